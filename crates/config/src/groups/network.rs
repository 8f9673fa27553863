use std::path::PathBuf;

use crate::BindAddress;
use crate::setting::{named, settings};

settings! {
    /// Where the server listens, and the threads that serve its sockets.
    network: Network {
        /// Addresses to listen on. `*` is all of IPv4, `::*` all of IPv6; a leading `-` makes one optional.
        bind: Vec<BindAddress> = vec!["*".into(), "-::*".into()], named("bind");
        /// The TCP port; 0 turns plain TCP off.
        port: u16 = 6379, named("port").port();
        /// While the default user has no password, serve only loopback and Unix socket clients.
        protected_mode: bool = true, named("protected-mode");
        /// The local address of outgoing connections, such as a replica's.
        bind_source_addr: Option<String> = None, named("bind-source-addr");
        /// A Unix socket to listen on.
        unixsocket: Option<PathBuf> = None, named("unixsocket").immutable();
        /// The mode of the Unix socket; 0 leaves it to the umask.
        unixsocketperm: u32 = 0, named("unixsocketperm").octal().range(0, 0o777).immutable();
        /// How many connections may wait to be accepted.
        tcp_backlog: u32 = 511, named("tcp-backlog").immutable();
        /// Seconds of silence before TCP probes a peer; 0 turns probes off.
        tcp_keepalive_secs: u32 = 300, named("tcp-keepalive");
        /// Threads that serve sockets, counting the one that runs commands.
        io_threads: usize = 1, named("io-threads").range(1, 128).immutable();
        /// How many requests have their keys prefetched together. More than 32 acts as 32.
        lookahead: u32 = 32, named("lookahead").range(1, i32::MAX as i64);
        /// How many connections one turn of the event loop accepts.
        max_new_connections_per_cycle: usize = 10,
            named("max-new-connections-per-cycle").count().range(1, 1000);
    }
}
