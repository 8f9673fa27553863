//! The replicated log of quorum mode, on openraft. Internal to Ruddle; nothing here is stable.
//!
//! [`Log`] is the executor's handle. Behind it, one thread runs openraft and the links to the other
//! members, and another writes and syncs the log. Nothing here knows what the commands mean.
//!
//! | Module | Its job |
//! |---|---|
//! | `store` | The files: their format, group commit, and telling a torn end from damage |
//! | `wire` | The protocol between members, and both of its ends |
//! | `machine` | Noting what is committed, and which snapshot the log starts from |
//! | `node` | Founding, sessions, changes of the members, compaction |
//! | `codec` | The encoding of the files and the protocol |

mod board;
mod codec;
mod log;
mod machine;
mod node;
mod store;
mod types;
mod wire;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use ruddle_net::TlsContext;
use ruddle_quorum::Address;

pub use crate::log::{Log, Login};

/// Fuzz targets. Each takes any bytes, and panics on a fault.
pub mod fuzz {
    pub use crate::store::fuzz::{files, files_seeds};
    pub use crate::wire::fuzz::{messages, messages_seeds};
}

/// How a member is set up.
#[derive(Clone)]
pub struct Options {
    /// The folder of the log and its snapshot. It is made if it is missing.
    pub folder: PathBuf,
    /// Those who found the quorum, this member among them. Afterwards the log knows the members.
    pub members: Vec<Address>,
    /// Where the others reach this member.
    pub address: Address,
    /// Members with another name are refused.
    pub name: String,
    /// Members elect a leader after 1.5 to 2 times this much silence from the last.
    pub election_timeout: Duration,
    /// A snapshot is wanted once the log is larger than both this and the last snapshot.
    pub log_bytes: u64,
    /// For tests: unsynced bytes stay in the process, and files in the folder switch faults on.
    pub simulates_disk_faults: bool,
    /// What to send with `AUTH`.
    pub credentials: Option<Credentials>,
    /// The certificates with which to dial, if members speak TLS.
    pub tls: Option<TlsContext>,
    /// Called, on another thread, when the log's `Progress` has changed.
    pub wake: Arc<dyn Fn() + Send + Sync>,
}

/// A user and its password.
#[derive(Clone)]
pub struct Credentials {
    /// `None` for the default user.
    pub user: Option<Vec<u8>>,
    /// The password.
    pub password: Vec<u8>,
}

/// No lock here guards an invariant that a panic could leave broken.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random() -> u64 {
    getrandom::u64().unwrap_or_else(|_| RandomState::new().hash_one(SystemTime::now()))
}

/// How much longer a disk or another member may take for this many bytes: 20 MB a second.
fn time_for_bytes(bytes: u64) -> Duration {
    Duration::from_micros(bytes / 20)
}

/// Waits for the disk on another thread.
async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}
