use crate::Invalid;
use crate::setting::{named, settings};
use crate::values::{choice, is_file_name};

choice! {
    /// When the append-only file is flushed to disk.
    AppendFsync {
        /// Once a second, in the background.
        EverySecond = "everysec",
        /// Before each write is acknowledged.
        Always = "always",
        /// When the system chooses.
        No = "no",
    }
}

settings! {
    /// The append-only file.
    aof: Aof {
        /// Log every write, and restore from that log at start-up.
        appendonly: bool = false, named("appendonly").frozen_while_loading();
        /// When the log is flushed to disk.
        appendfsync: AppendFsync = AppendFsync::EverySecond, named("appendfsync");
        /// The stem of the log's file names.
        appendfilename: String = "appendonly.aof".into(), named("appendfilename").immutable()
            .check(|config| check_name("appendfilename", &config.aof.appendfilename, "filename"));
        /// The log's directory in `dir`.
        appenddirname: String = "appendonlydir".into(), named("appenddirname").immutable()
            .check(|config| check_name("appenddirname", &config.aof.appenddirname, "dirname"));
        /// Skip flushes while a snapshot is being written.
        no_appendfsync_on_rewrite: bool = false, named("no-appendfsync-on-rewrite");
        /// Rewrite the log when it has grown by this percentage; 0 for never.
        auto_aof_rewrite_percentage: u32 = 100, named("auto-aof-rewrite-percentage");
        /// The size below which the log is not rewritten on its own.
        auto_aof_rewrite_min_size: u64 = 64 << 20, named("auto-aof-rewrite-min-size").size();
        /// Start even if the log ends in the middle of a command.
        aof_load_truncated: bool = true, named("aof-load-truncated");
        /// Start even if the log is damaged, when fewer than this many bytes are lost with its end.
        aof_load_corrupt_tail_max_size: u64 = 0, named("aof-load-corrupt-tail-max-size").at_least(0);
        /// Write the log's base file as RDB rather than as commands.
        aof_use_rdb_preamble: bool = true, named("aof-use-rdb-preamble");
        /// Note the time in the log, once a second.
        aof_timestamp_enabled: bool = false, named("aof-timestamp-enabled");
        /// Keep the files that rewrites replace for this long, for `--restore`, and note the time in the log; 0 for no history.
        aof_history_secs: u32 = 0, named("aof-history").duration();
        /// The most that the history may take. The oldest of it goes first.
        aof_history_bytes: u64 = 10 << 30, named("aof-history-size").size();
        /// Flush a rewrite to disk as it is written rather than all at the end.
        aof_rewrite_incremental_fsync: bool = true, named("aof-rewrite-incremental-fsync");
        /// For tests: keep the files that a rewrite has replaced.
        aof_disable_auto_gc: bool = false, named("aof-disable-auto-gc").hidden();
    }
}

fn check_name(setting: &str, name: &str, kind: &str) -> Result<(), Invalid> {
    match name {
        "" => Err(format!("{setting} can't be empty").into()),
        _ if is_file_name(name) => Ok(()),
        _ => Err(format!("{setting} can't be a path, just a {kind}").into()),
    }
}
