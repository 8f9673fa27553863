//! The declarations. Adding a setting is one entry in one of these files.

mod aof;
mod cluster;
mod defrag;
mod encoding;
mod general;
mod inert;
mod limits;
mod memory;
mod monitoring;
mod network;
mod quorum;
mod replication;
mod scripting;
mod search;
mod security;
mod sketches;
mod snapshot;
mod timeseries;
mod tls;
mod unsupported;

pub use aof::{Aof, AppendFsync};
pub use cluster::{Cluster, EndpointType};
pub use defrag::Defrag;
pub use encoding::Encoding;
pub use general::{General, LogFormat, LogLevel, OomScoreAdj, Supervised, SyslogFacility};
pub use inert::{Inert, SanitizePayload};
pub use limits::Limits;
pub use memory::{EvictionPolicy, Memory};
pub use monitoring::Monitoring;
pub use network::Network;
pub use quorum::Quorum;
pub use replication::{DisklessLoad, PropagationErrorBehavior, Replication};
pub use scripting::Scripting;
pub use search::{OnTimeout, Scorer, Search};
pub use security::{ChannelDefault, Guard, Security};
pub use sketches::{ErrorRate, Sketches};
pub use snapshot::{RdbFormat, Snapshot};
pub use timeseries::{
    DefaultCompaction, SeriesDuplicatePolicy, SeriesEncoding, Timeseries, ValueDifference,
};
pub use tls::{Tls, TlsAuthClients, TlsAuthClientsUser};
pub use unsupported::Unsupported;

/// In the order of the manual.
pub(crate) static GROUPS: [&crate::setting::Group; 20] = [
    &network::GROUP,
    &tls::GROUP,
    &general::GROUP,
    &limits::GROUP,
    &memory::GROUP,
    &defrag::GROUP,
    &encoding::GROUP,
    &sketches::GROUP,
    &timeseries::GROUP,
    &snapshot::GROUP,
    &aof::GROUP,
    &replication::GROUP,
    &cluster::GROUP,
    &quorum::GROUP,
    &security::GROUP,
    &scripting::GROUP,
    &search::GROUP,
    &monitoring::GROUP,
    &inert::GROUP,
    &unsupported::GROUP,
];
