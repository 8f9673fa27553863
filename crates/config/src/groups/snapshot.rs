use std::path::PathBuf;

use crate::setting::{named, settings};
use crate::values::{choice, is_file_name};
use crate::{Config, Invalid, SavePoint};

choice! {
    /// Whose RDB dialect is written. All of them are read.
    RdbFormat {
        /// Redis 8's.
        Redis = "redis",
        /// Valkey's.
        Valkey = "valkey",
        /// Redis 7.0's, which both can read.
        Redis70 = "redis-7.0",
    }
}

const DEFAULT_SAVE_POINTS: [SavePoint; 3] = [
    SavePoint { after_secs: 3600, changes: 1 },
    SavePoint { after_secs: 300, changes: 100 },
    SavePoint { after_secs: 60, changes: 10_000 },
];

settings! {
    /// RDB snapshots.
    snapshot: Snapshot {
        /// Take a snapshot after so many seconds if so many changes were made; empty for never.
        save: Vec<SavePoint> = DEFAULT_SAVE_POINTS.to_vec(), named("save");
        /// The snapshot's file in `dir`.
        dbfilename: PathBuf = "dump.rdb".into(), named("dbfilename").protected().check(check_dbfilename);
        /// Whose RDB dialect to write; all are read. Not in Redis.
        rdb_format: RdbFormat = RdbFormat::Redis, named("rdb-format");
        /// Refuse writes while the last snapshot has failed.
        stop_writes_on_bgsave_error: bool = true, named("stop-writes-on-bgsave-error");
        /// Compress long strings with LZF.
        rdbcompression: bool = true, named("rdbcompression");
        /// Write and verify the checksum at the end of a snapshot.
        rdbchecksum: bool = true, named("rdbchecksum").immutable();
        /// Flush a snapshot to disk as it is written rather than all at the end.
        rdb_save_incremental_fsync: bool = true, named("rdb-save-incremental-fsync");
        /// Changes nothing: the files that replication makes have no name, and go when it is done.
        rdb_del_sync_files: bool = false, named("rdb-del-sync-files");
        /// For tests: microseconds to pause after saving each key; -N pauses one every N keys.
        rdb_key_save_delay_us: i32 = 0,
            named("rdb-key-save-delay").range(i32::MIN as i64, i32::MAX as i64).hidden();
        /// For tests: microseconds to pause after loading each key; -N pauses one every N keys.
        key_load_delay_us: i32 = 0, named("key-load-delay").range(i32::MIN as i64, i32::MAX as i64).hidden();
        /// How much is loaded between two turns of answering clients.
        loading_process_events_interval_bytes: usize = 512 << 10,
            named("loading-process-events-interval-bytes").range(1024, i32::MAX as i64).hidden();
    }
}

fn check_dbfilename(config: &mut Config) -> Result<(), Invalid> {
    match &config.snapshot.dbfilename {
        name if name.as_os_str().is_empty() => Err("dbfilename can't be empty".into()),
        name if is_file_name(name) => Ok(()),
        _ => Err("dbfilename can't be a path, just a filename".into()),
    }
}
