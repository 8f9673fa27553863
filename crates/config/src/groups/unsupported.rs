//! Settings whose absence would cost safety, data or reachability, so they are never ignored.

use crate::setting::{named, settings};
use crate::{Config, Invalid};

settings! {
    /// Features that Ruddle lacks and that are not safe to ignore. Any value but the default is refused.
    unsupported: Unsupported {
        /// Scorers and query expanders in C cannot be loaded.
        search_ext_load: String = String::new(), named("search-ext-load").immutable().check(refuse);
        /// Sockets are not marked for routing or filtering.
        socket_mark_id: u32 = 0,
            named("socket-mark-id").count().range(0, u32::MAX as i64).immutable().check(refuse);
        /// From Valkey. Put the socket in a set-group-ID directory instead.
        unixsocketgroup: String = String::new(), named("unixsocketgroup").immutable().hidden().check(refuse);
        /// From Valkey. Expiry and eviction cannot be paused for an import.
        import_mode: bool = false, named("import-mode").hidden().check(refuse);
        /// From Valkey. There is no RDMA listener.
        rdma_port: u16 = 0, named("rdma-port").port().hidden().check(refuse);
        /// From Valkey. A cluster has only database 0.
        cluster_databases: u32 = 1, named("cluster-databases").immutable().hidden().check(refuse);
        /// From Valkey. Clients and nodes are given the same address, `cluster-announce-ip`.
        cluster_announce_client_ipv4: String = String::new(),
            named("cluster-announce-client-ipv4").hidden().check(refuse);
        /// From Valkey. Clients and nodes are given the same address, `cluster-announce-ip`.
        cluster_announce_client_ipv6: String = String::new(),
            named("cluster-announce-client-ipv6").hidden().check(refuse);
        /// From Valkey. Clients and nodes are given the same port, `cluster-announce-port`.
        cluster_announce_client_port: u16 = 0, named("cluster-announce-client-port").port().hidden().check(refuse);
        /// From Valkey. Clients and nodes are given the same port, `cluster-announce-tls-port`.
        cluster_announce_client_tls_port: u16 = 0,
            named("cluster-announce-client-tls-port").port().hidden().check(refuse);
    }
}

fn refuse(config: &mut Config) -> Result<(), Invalid> {
    let defaults = Config::default();
    match GROUP.settings.iter().find(|setting| setting.get(config) != setting.get(&defaults)) {
        None => Ok(()),
        Some(setting) => Err(format!("not supported by Ruddle. {}", setting.help()).into()),
    }
}
