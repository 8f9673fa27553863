//! Internal: what the black-box tests and `cargo xtask` share.
//!
//! Everything here sees a server as a client does, through a socket, and works as well on Redis
//! and Valkey as on Ruddle. The crate uses none of Ruddle's own code, not even the codec, so that
//! a fault there cannot cancel itself out.

mod certificates;
mod client;
pub mod cluster;
mod contents;
mod crash;
mod deployment;
mod notation;
mod peer;
mod process;
mod reply;
mod request;
pub mod transcript;
mod wait;

pub use certificates::Certificates;
pub use client::{Client, Protocol};
pub use contents::{Contents, Times};
pub use crash::{Crashes, crash_rounds};
pub use deployment::{CONFIG_FILE, Deployment, GROUP};
pub use peer::Peer;
pub use process::{
    Port, Process, Profile, build_program, cargo, copy_folder, ruddle_binary, workspace_root,
};
pub use reply::Reply;
pub use request::{Argument, Request};
pub use wait::{TIMEOUT, poll, wait_until};
