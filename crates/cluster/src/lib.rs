//! One node's part in the Redis Cluster protocol. Internal to Ruddle; nothing here is stable.
//!
//! A [`Cluster`] has no socket, file, thread or clock. In each turn its host
//!
//! 1. tells it the time and how far replication has come ([`observe`](Cluster::observe));
//! 2. passes on what happened to its links, and what an operator asked for;
//! 3. lets it [`settle`](Cluster::settle), at the latest by its [`deadline`](Cluster::deadline);
//! 4. stores `nodes.conf` if that is [`unsaved`](Cluster::unsaved);
//! 5. carries out each [`next_action`](Cluster::next_action).
//!
//! | Module | Holds |
//! |---|---|
//! | `wire` | the messages of the bus and their bytes |
//! | `links` | connections, and sending and receiving on them |
//! | `auth` | the password: who must show it, and the keys of links |
//! | `gossip` | heartbeats: who is a member, and at what address |
//! | `failure` | who has failed, and whether the cluster is up |
//! | `claims` | who owns a slot and who follows whom, as epochs decide it |
//! | `election`, `manual` | how a replica takes over, unasked and on request |
//! | `restart` | a primary that comes back with less data than a replica |
//! | `transfers` | slots that are being moved, which a whole shard knows of |
//! | `slot_migration` | moving slots atomically, with their keys |
//! | `migration` | spare replicas moving to primaries that have none |
//! | `admin`, `view` | what operators change, and what they and the router see |
//! | `conf` | `nodes.conf` |

#![forbid(unsafe_code)]

mod admin;
mod auth;
mod claims;
mod cluster;
mod conf;
mod election;
mod failure;
mod gossip;
mod id;
mod links;
mod manual;
mod migration;
mod node;
mod restart;
mod settings;
mod slot_migration;
mod slots;
mod transfers;
mod view;
mod wire;

pub use admin::{Refusal, Reset, SlotChange};
pub use auth::Password;
pub use cluster::{Action, Cluster, Replication, Urgency};
pub use conf::ConfError;
pub use id::NodeId;
pub use links::{Direction, LinkId, LinkInfo, Traffic};
pub use manual::Failover;
pub use node::{Address, Node, Transport};
pub use restart::DataSource;
pub use ruddle_keyspace::{Slot, UnixMs};
pub use settings::Settings;
pub use slot_migration::{
    CAPABILITY, Channel, INTERNAL_USER, MigrationSettings, MigrationStep, Operation, State, Task,
    TaskId,
};
pub use slots::SlotSet;
pub use transfers::{SlotStep, Transfer};
pub use wire::{Kind, Scope};

/// Orders changes of ownership: of two claims to a slot, that of the later epoch wins.
pub type Epoch = u64;
