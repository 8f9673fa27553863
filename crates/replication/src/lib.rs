//! Internal to Ruddle: nothing here is a stable interface.
//!
//! Redis's replication protocol, as a state machine without sockets, threads, keys or a clock. A
//! [`Node`] is one server's part in it, as a primary, as a replica, or as both in a chain. Its host
//! tells it what has happened and carries out its [`Action`]s.
//!
//! ```text
//! replica                           primary
//!   PING, AUTH, REPLCONF ...   ->
//!   PSYNC id offset+1          ->
//!                              <-   +CONTINUE id                      if the backlog reaches back that far
//!                              <-   +FULLRESYNC id offset, snapshot   if not
//!                              <-   the stream of writes
//!   REPLCONF ACK offset        ->                                     once a second
//! ```
//!
//! An offset counts the bytes of a stream. Two servers with the same id and offset hold the same data.
#![forbid(unsafe_code)]

mod backlog;
mod failover;
mod following;
mod history;
mod node;
mod replica;
mod restart;
mod serving;
mod settings;
mod transfer;
mod upstream;

pub use backlog::Backlog;
pub use failover::{FailoverRefusal, FailoverRequest, FailoverState};
pub use history::{History, Id, Position};
pub use node::{Action, Counters, Node, Pings};
pub use replica::{Contents, Framing, Introduction, Order, Reader, Replica, Stage};
pub use restart::{Claim, Holdings, Intent, Start, Verdict};
pub use serving::{SyncRefusal, SyncRequest};
pub use settings::{Address, Credentials, Settings};
pub use upstream::{LinkState, Origin, Upstream};

/// A number of bytes from the start of a stream.
pub type Offset = u64;

/// A time in milliseconds, on any one clock.
pub type Millis = i64;

/// How often a replica acknowledges, a waiting peer is shown a sign of life, and a lost primary is dialled.
const HEARTBEAT_MS: Millis = 1000;

/// A request, as it goes on the wire.
fn encode(words: &[&[u8]]) -> bytes::Bytes {
    let mut request = Vec::new();
    ruddle_resp::encode::command(&mut request, words);
    request.into()
}
