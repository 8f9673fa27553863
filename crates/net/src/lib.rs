//! Internal to Ruddle: everything that touches a socket, and nothing that knows a command.
//!
//! Three owners share the executor's event loop, and [`Source::of`] tells whose a file event is:
//!
//! - [`Listeners`] accept sockets.
//! - [`Connections`] turn clients' sockets into [`Batch`]es of parsed requests and write their
//!   replies, on the executor's thread or on I/O threads.
//! - [`Links`] are plain byte streams for the protocols that servers speak among themselves.
//!
//! None of them calls back or stays borrowed, so the executor may make a nested turn of the
//! loop in the middle of a batch.

mod channel;
mod clients;
mod links;
mod listeners;
mod mailbox;
mod slots;
mod source;
mod sync_stream;
mod sys;
mod tls;
mod transport;

pub use clients::{
    Access, Batch, Buffers, Claim, ConnectionEvent, ConnectionId, Connections, End, InputLimits,
    NewOwner, StageTimes, Standing,
};
pub use links::{Dial, LinkEvent, LinkId, Links};
pub use listeners::{Accepted, Address, ListenOptions, Listeners};
pub use source::Source;
pub use sync_stream::SyncStream;
pub use tls::{ClientAuth, Identity, NameField, ProtocolOptions, TlsContext, TlsError, TlsOptions};
pub use transport::{Inflow, Transport};
