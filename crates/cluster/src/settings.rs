//! What the protocol needs of the server's settings.

use crate::{Address, MigrationSettings, Password, Transport};

/// The settings of one node. The defaults are Redis's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What the node gives out. With no host, peers use the address that they see.
    pub address: Address,
    /// A host name for clients, or nothing.
    pub hostname: String,
    /// A name for logs, or nothing.
    pub name: String,
    /// The availability zone, or nothing.
    pub zone: String,
    /// What the bus speaks, which decides the client port that its messages name first.
    pub transport: Transport,
    /// What other nodes must show on the bus.
    pub password: Option<Password>,
    /// The silence after which a node is suspected.
    pub node_timeout_ms: i64,
    /// The time between pings of one node, if not half the node timeout.
    pub ping_interval_ms: Option<i64>,
    /// How long a replica may have been cut off and still take over unasked, if there is a limit.
    pub replica_validity_ms: Option<i64>,
    /// Whether this node, as a replica, takes over unasked.
    pub may_fail_over: bool,
    /// Whether this node may move to another shard unasked.
    pub may_migrate: bool,
    /// The healthy replicas that a primary keeps when one moves away.
    pub migration_barrier: usize,
    /// Whether the cluster is down while any slot has no working node.
    pub needs_full_coverage: bool,
    /// How long a forgotten node is kept from coming back through gossip.
    pub forget_ms: i64,
    /// How long a manual failover may take.
    pub manual_failover_ms: i64,
    /// The most that a published message and its channel may take together.
    pub max_payload_bytes: usize,
    /// For atomic slot migration.
    pub migration: MigrationSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: Address::default(),
            hostname: String::new(),
            zone: String::new(),
            name: String::new(),
            transport: Transport::Tcp,
            password: None,
            node_timeout_ms: 15_000,
            ping_interval_ms: None,
            replica_validity_ms: Some(160_000),
            may_fail_over: true,
            may_migrate: true,
            migration_barrier: 1,
            needs_full_coverage: true,
            forget_ms: 60_000,
            manual_failover_ms: 5000,
            max_payload_bytes: 1 << 30,
            migration: MigrationSettings::default(),
        }
    }
}

impl Settings {
    /// So many node timeouts.
    pub(crate) fn timeouts(&self, count: i64) -> i64 {
        self.node_timeout_ms.saturating_mul(count)
    }
}
