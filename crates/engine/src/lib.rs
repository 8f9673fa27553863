//! Everything between a parsed request and its reply. Internal to Ruddle; nothing here is stable.
//!
//! The crate has no sockets. The server drives an [`Engine`] with requests and the passing of time,
//! and takes output and [`Action`]s from it.
//!
//! | Module | Holds |
//! |---|---|
//! | `engine` | what the server calls, and the way of a command: `process_command`, `admit`, `call` |
//! | `handlers` | what runs each command of the table |
//! | `state` | the small owners that make up a [`Context`]: clients, blocking, effects, pub/sub, ... |
//! | `acl` | users, their rules, and holding clients to them |
//! | `info` | the sections of INFO, to which each subsystem adds its lines |
//! | `monitoring` | the slow log, latency events, `MONITOR` and the metrics port |
//! | `tracking` | client-side caching |
//! | `modules` | what an embedding program adds: commands, filters and hooks |
//! | `persistence` | when the data is saved, and how it is loaded |
//! | `sentinel` | sentinel mode: the links, file and scripts of the Sentinel state machine |
//! | `replication` | feeding replicas and following a primary |
//! | `cluster` | cluster mode: routing, the bus and `nodes.conf` |
//! | `families` | the handlers, each beside its declaration |

mod acl;
mod clock;
mod cluster;
mod context;
mod engine;
mod families;
mod handlers;
mod info;
mod machine;
pub mod modules;
mod monitoring;
mod persistence;
mod prelude;
mod propagation;
mod refusal;
mod replication;
mod sentinel;
mod state;
mod stopwatch;
#[cfg(test)]
mod tests;
mod tracking;

pub use clock::Clock;
pub use context::Context;
pub use engine::{Action, ApplyError, Engine, Flow, Preparer, Refusal, Request};
pub use machine::{Allocator, AllocatorUsage};
pub use persistence::check_file;
pub use ruddle_config::REDIS_VERSION;
pub use ruddle_datatypes::defrag::Mover;
pub use ruddle_dispatch::Family;
pub use state::clients::{ClientId, Peer};
pub use state::links::{Link, LinkEvent, LinkOrder, Role};
pub use state::migrations::{Dialer, MigrationTarget, Wire};
pub use state::stats::StageTimes;
ruddle_dispatch::collect_commands! {
    handler: handlers::Handler,
    groups: {
        families::cluster: "cluster",
        families::connection: "connection",
        families::databases: "generic",
        families::dump: "generic",
        families::migrate: "generic",
        families::pubsub: "pubsub",
        families::scripting: "scripting",
        families::sentinel: "sentinel",
        families::transactions: "transactions",
        families: "server",
    },
}
