//! Internal: the load generator of `cargo xtask bench`.
//!
//! It is a crate of its own so that it is optimised in every profile, while `xtask` stays quick to
//! build. It uses none of Ruddle's code.

mod batch;
mod cache;
mod cpu;
mod load;
mod measurement;
mod replies;
mod template;
mod yes;

pub use batch::{await_batch, encode_commands};
pub use cache::Zipf;
pub use cpu::{allowed_cpus, pin_thread};
pub use load::{Connected, Load, Running, Until};
pub use measurement::Measurement;
pub use template::Template;
pub use yes::YesServer;
