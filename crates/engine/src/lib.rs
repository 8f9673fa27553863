//! Everything between a parsed request and its reply, but the data commands. Internal to Ruddle;
//! nothing here is stable.
//!
//! The crate has no sockets. The server drives an [`Engine`] with requests and the passing of time,
//! and takes output and [`Action`]s from it. `pipeline` is the way of a request, and the only module
//! that sees every subsystem. Each subsystem keeps its state in private fields, with its commands, its
//! fields of INFO and its cron beside it, and the others call it by named functions.
//!
//! | Subsystem | Its job |
//! |---|---|
//! | `clients` | who is connected, their output, and the limits on them |
//! | `acl` | users, their rules, and holding clients to them |
//! | `transactions` | `MULTI` and `WATCH` |
//! | `blocking` | clients that wait: blocked by a command, or with a request postponed |
//! | `pause` | `CLIENT PAUSE`, and the pauses of a failover or a shutdown |
//! | `pubsub` | channels, and keyspace notifications |
//! | `tracking` | client-side caching |
//! | `scripting` | Lua scripts and functions |
//! | `families` | driving what families keep beside the keys, such as indexes |
//! | `modules` | what an embedding program adds |
//! | `expiry`, `memory` | removing expired keys; eviction and defragmenting |
//! | `persistence` | when the data is saved, and how it is loaded |
//! | `replication` | feeding replicas and following a primary |
//! | `cluster`, `migrate` | routing, the bus and `nodes.conf`; moving keys to another server |
//! | `quorum` | logging writes, holding output and following the log, in quorum mode |
//! | `sentinel` | the links, file and scripts of the Sentinel state machine |
//! | `monitoring`, `info` | counters, the slow log, `MONITOR` and the metrics; the sections of INFO |
//! | `hotkeys` | which keys take the most time and traffic |
//! | `admin` | `COMMAND`, `CONFIG`, `DEBUG`, `SHUTDOWN`, and whole databases |
//!
//! Two streams connect them: `changes`, of what has happened to keys, and `propagation`, of the
//! commands that repeat it.

mod acl;
mod admin;
mod blocking;
mod changes;
mod clients;
mod clock;
mod cluster;
mod engine;
mod expiry;
mod families;
mod hotkeys;
mod inbox;
mod info;
mod key_map;
mod links;
mod machine;
mod memory;
mod migrate;
pub mod modules;
mod monitoring;
mod owned_request;
mod pause;
mod persistence;
mod pipeline;
mod prelude;
mod propagation;
mod pubsub;
mod quorum;
mod refusal;
mod replication;
mod rig;
mod scripting;
mod sentinel;
mod stopwatch;
#[cfg(test)]
mod tests;
mod tracking;
mod transactions;

pub use clients::connections::Refusal;
pub use clients::{ClientId, Peer};
pub use clock::Clock;
pub use engine::Engine;
pub use links::{Link, LinkEvent, LinkMap, LinkOrder, Role};
pub use machine::{Allocator, AllocatorUsage};
pub use migrate::{Dialer, MigrationTarget, Wire};
pub use monitoring::stats::StageTimes;
pub use persistence::check_file;
pub use pipeline::{Action, ApplyError, Flow, Preparer, Request};
pub use rig::Socketless;
pub use ruddle_config::REDIS_VERSION;
pub use ruddle_datatypes::defrag::Mover;
pub use ruddle_dispatch::Family;
ruddle_dispatch::collect_commands! {
    handler: pipeline::handlers::Handler,
    groups: {
        acl: "server",
        admin::databases: "generic",
        admin: "server",
        clients: "connection",
        cluster: "cluster",
        hotkeys: "server",
        info: "server",
        memory: "server",
        migrate: "generic",
        modules: "server",
        monitoring: "server",
        pause: "connection",
        persistence::dump: "generic",
        persistence: "server",
        pubsub: "pubsub",
        quorum: "quorum",
        replication: "server",
        scripting: "scripting",
        sentinel: "sentinel",
        tracking: "connection",
        transactions: "transactions",
    },
}
