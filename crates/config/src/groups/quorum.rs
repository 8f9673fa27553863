use crate::setting::{named, settings};

settings! {
    /// Quorum mode, in which a reply means that a majority of the members has the write on disk.
    quorum: Quorum {
        /// The `host:port` of each of three or more members, this one among them. Any turns the mode on.
        members: Vec<String> = Vec::new(), named("quorum-members").immutable();
        /// The name for which members answer Sentinel's commands.
        name: String = "mymaster".into(), named("quorum-name").immutable();
        /// The folder of the log and its snapshot, inside `dir`.
        dirname: String = "quorum".into(), named("quorum-dirname").immutable();
        /// Milliseconds. Members elect a leader after 1.5 to 2 times this much silence from the last.
        election_timeout_ms: u64 = 400, named("quorum-election-timeout").range(40, 60_000).immutable();
        /// Milliseconds for which a leader holds a reply without a majority, before it closes its clients.
        timeout_ms: u64 = 3000, named("quorum-timeout").range(100, 3_600_000).immutable();
        /// The log is replaced by a snapshot once it is larger than both this and the last snapshot.
        log_bytes: u64 = 64 << 20, named("quorum-log-size").size().at_least(1024).immutable();
        /// Requests wait while the replies and writes that wait for a majority take more than this.
        held_bytes: usize = 64 << 20, named("quorum-held-size").size().at_least(1024);
        /// Stop if a command of the log fails here, rather than go on with data that differs.
        stops_on_failed_command: bool = true, named("quorum-stop-on-failed-command");
        /// For tests: keep the log's unsynced bytes in the process, so that killing it loses them.
        simulates_disk_faults: bool = false, named("quorum-simulate-disk-faults").hidden().immutable();
    }
}
