//! Settings of Redis 6 to 8 and Valkey that tune machinery which Ruddle does not have.
//!
//! Ignoring one of these costs neither safety nor data. Each help text gives the reason. Those that
//! Redis 8.8 does not list are hidden, so that `CONFIG GET *` stays close to its own.

use crate::Config;
use crate::setting::{named, settings};
use crate::values::{Invalid, choice};

choice! {
    /// The values of `sanitize-dump-payload`.
    SanitizePayload {
        /// Never.
        No = "no",
        /// Always.
        Yes = "yes",
        /// For clients' payloads.
        Clients = "clients",
    }
}

settings! {
    /// Settings that are accepted, reported by `CONFIG GET` and logged once, but change nothing.
    inert: Inert {
        /// The defragmenter takes every collection in small steps.
        active_defrag_max_scan_fields: u64 = 1000, named("active-defrag-max-scan-fields").at_least(1);

        /// A query over the shards of a cluster needs no threads.
        ts_num_threads: u32 = 3, named("ts-num-threads").range(1, 16);
        /// The shards of a cluster are asked over their client ports.
        ts_libmr_protocol: String = "INTERNAL".into(), named("ts-libmr-protocol").immutable();

        /// No process is forked to rewrite the AOF.
        aof_rewrite_cpulist: String = String::new(),
            named("aof-rewrite-cpulist").alias("aof_rewrite_cpulist").immutable();
        /// No process is forked to save.
        bgsave_cpulist: String = String::new(), named("bgsave-cpulist").alias("bgsave_cpulist").immutable();
        /// The server always chooses its huge pages itself: only the parts of its heap that are full.
        disable_thp: bool = true, named("disable-thp").immutable();
        /// The process keeps its command line, less any passwords.
        set_proc_title: bool = true, named("set-proc-title").immutable();
        /// The process keeps its command line, less any passwords.
        proc_title_template: String = "{title} {listen-addr} {server-mode}".into(), named("proc-title-template");
        /// There is no logo.
        always_show_logo: bool = false, named("always-show-logo").immutable();
        /// No warning stops start-up.
        ignore_warnings: String = String::new(), named("ignore-warnings");
        /// Text is always ordered by its bytes.
        locale_collate: String = String::new(), named("locale-collate");
        /// A crash prints Rust's panic message.
        crash_log_enabled: bool = true, named("crash-log-enabled");
        /// A crash runs no memory test.
        crash_memcheck_enabled: bool = true, named("crash-memcheck-enabled");
        /// A crash prints Rust's panic message.
        use_exit_on_panic: bool = false, named("use-exit-on-panic").hidden();
        /// There is no watchdog.
        watchdog_period_ms: u32 = 0, named("watchdog-period").hidden();
        /// Background work runs at `hz` however many clients there are.
        dynamic_hz: bool = true, named("dynamic-hz");
        /// Payloads and snapshots are always checked in full.
        sanitize_dump_payload: SanitizePayload = SanitizePayload::No, named("sanitize-dump-payload");
        /// Key exchange uses elliptic curves only.
        tls_dh_params_file: String = String::new(), named("tls-dh-params-file");
        /// A full sync uses one connection, so a replica buffers nothing.
        replica_full_sync_buffer_limit: u64 = 0, named("replica-full-sync-buffer-limit").size();
        /// A full sync uses one connection.
        repl_rdb_channel: bool = true, named("repl-rdb-channel").hidden();
        /// Vector sets use no other thread.
        vset_force_single_threaded_execution: bool = false, named("vset-force-single-threaded-execution");
        /// See `lookahead`.
        prefetch_batch_max_size: u32 = 16, named("prefetch-batch-max-size").range(0, 128).hidden();
        /// An expired key is removed wherever it is met.
        lazyexpire_nested_arbitrary_keys: bool = true, named("lazyexpire-nested-arbitrary-keys").hidden();
        /// `getfenv`, `setfenv` and `newproxy` stay out of the sandbox.
        lua_enable_deprecated_api: bool = false,
            named("lua-enable-deprecated-api").in_valkey("lua-enable-insecure-api").immutable().hidden();

        /// An index always leaves out keys and fields that have expired.
        search_monitor_expiration: bool = true, named("search-monitor-expiration");
        /// A query runs whatever the memory in use.
        search_on_oom: String = "return".into(), named("search-on-oom");
        /// Queries and indexing run on the executor.
        search_workers: u64 = 2, named("search-workers").count();
        /// Queries and indexing run on the executor.
        search_min_operation_workers: u64 = 4, named("search-min-operation-workers").count();
        /// Queries and indexing run on the executor.
        search_workers_priority_bias_threshold: u64 = 1,
            named("search-workers-priority-bias-threshold").count();
        /// A vector enters its graph within the write.
        search_tiered_hnsw_buffer_limit: u64 = 1024, named("search-tiered-hnsw-buffer-limit").count();
        /// A vector index grows by small pieces.
        search_vss_max_resize: u64 = 0, named("search-vss-max-resize").count();
        /// An index's table of documents grows with them.
        search_max_doctablesize: u64 = 1_000_000, named("search-max-doctablesize").count();
        /// An index leaves no garbage to collect.
        search_no_gc: bool = false, named("search-no-gc");
        /// An index leaves no garbage to collect.
        search_gc_scan_size: u64 = 100, named("search-gc-scan-size").count();
        /// An index leaves no garbage to collect.
        search_fork_gc_run_interval: u64 = 30, named("search-fork-gc-run-interval").count();
        /// An index leaves no garbage to collect.
        search_fork_gc_retry_interval: u64 = 5, named("search-fork-gc-retry-interval").count();
        /// An index leaves no garbage to collect.
        search_fork_gc_clean_threshold: u64 = 100, named("search-fork-gc-clean-threshold").count();
        /// An index leaves no garbage to collect.
        search_fork_gc_sleep_before_exit: u64 = 0, named("search-fork-gc-sleep-before-exit").count();
        /// Indexes keep no pools of memory.
        search_no_mem_pools: bool = false, named("search-no-mem-pools");
        /// An update always skips the fields that have not changed.
        search_partial_indexed_docs: bool = false, named("search-partial-indexed-docs");
        /// Postings have one encoding.
        search_raw_docid_encoding: bool = false, named("search-raw-docid-encoding");
        /// A query chooses its own way to unite terms.
        search_union_iterator_heap: u64 = 20, named("search-union-iterator-heap").count();
        /// An index fills in slices of time.
        search_indexer_yield_every_ops: u64 = 1000, named("search-indexer-yield-every-ops").count();
        /// An index fills in slices of time.
        search_bg_index_sleep_gap: u64 = 100, named("search-bg-index-sleep-gap").count();
        /// An index fills in slices of time.
        search_bg_index_sleep_duration_us: u64 = 1, named("search-bg-index-sleep-duration-us").count();
        /// An index fills whatever the memory in use.
        search_bg_index_mem_pct_thr: u64 = 100, named("search-_bg-index-mem-pct-thr").count();
        /// An index fills whatever the memory in use.
        search_bg_index_oom_pause_time: u64 = 0, named("search-_bg-index-oom-pause-time").count();
        /// There is no phonetic matching.
        search_min_phonetic_term_len: u64 = 3, named("search-min-phonetic-term-len").count();
        /// Chinese text is not split into words.
        search_friso_ini: String = String::new(), named("search-friso-ini");
        /// Indexes are in memory.
        search_disk_buffer_percentage: u64 = 20, named("search-disk-buffer-percentage").count();
        /// Indexes are in memory.
        search_simulate_in_flex: bool = false, named("search-_simulate-in-flex");
        /// Search has no unstable features.
        search_enable_unstable_features: bool = false, named("search-enable-unstable-features");
        /// A large index is always freed in the background.
        search_free_resource_on_thread: bool = true, named("search-_free-resource-on-thread");
        /// Queries and indexing run on the executor.
        search_fallback_to_main_thread: bool = true,
            named("search-_fallback-to-main-thread-when-block-client-unavailable");
        /// `INFO` always reports on search.
        search_info_on_zero_indexes: bool = false, named("search-_info-on-zero-indexes");
        /// A profile always has its times.
        search_print_profile_clock: bool = true, named("search-_print-profile-clock");
        /// Numbers are indexed exactly.
        search_numeric_compress: bool = false, named("search-_numeric-compress");
        /// Numbers are indexed in one sorted list.
        search_numeric_ranges_parents: u64 = 0, named("search-_numeric-ranges-parents").count();
        /// A query chooses its own order of evaluation.
        search_prioritize_intersect_union_children: bool = false,
            named("search-_prioritize-intersect-union-children");
        /// The keys of a slot that has left are hidden from queries at once.
        search_min_trim_delay_ms: u64 = 2000, named("search-_min-trim-delay-ms").count();
        /// The keys of a slot that has left are hidden from queries at once.
        search_max_trim_delay_ms: u64 = 5000, named("search-_max-trim-delay-ms").count();
        /// The keys of a slot that has left are hidden from queries at once.
        search_trimming_state_check_delay_ms: u64 = 100, named("search-_trimming-state-check-delay-ms").count();
        /// A query is sent to other shards by the executor.
        search_threads: u64 = 20, named("search-threads").count().hidden();
        /// A query is sent to other shards by the executor.
        search_io_threads: u64 = 1, named("search-io-threads").count().hidden();
        /// A query is sent to other shards by the executor.
        search_conn_per_shard: u64 = 0, named("search-conn-per-shard").count().hidden();
        /// A query is sent to other shards by the executor.
        search_cursor_reply_threshold: u64 = 1, named("search-cursor-reply-threshold").count().hidden();
        /// A query is sent to other shards by the executor.
        search_topology_validation_timeout: u64 = 30_000,
            named("search-topology-validation-timeout").count().hidden();

        /// From Redis 6. I/O threads always read.
        io_threads_do_reads: bool = false, named("io-threads-do-reads").immutable().hidden();
        /// From Redis 6. A script is always replicated by its effects.
        lua_replicate_commands: bool = true, named("lua-replicate-commands").hidden();
        /// From Redis 6. Gopher is not served.
        gopher_enabled: bool = false, named("gopher-enabled").hidden();
        /// From Redis 3. See `list-max-listpack-size`.
        list_max_ziplist_entries: u64 = 512, named("list-max-ziplist-entries").count().hidden();
        /// From Redis 3. See `list-max-listpack-size`.
        list_max_ziplist_value: u64 = 64, named("list-max-ziplist-value").size().hidden();
        /// From Redis 8.8. An array sizes its slices by their contents.
        array_slice_size: u64 = 4096,
            named("array-slice-size").range(256, 65_536).check(check_slice_size);
        /// From Redis 8.8. A slice of an array has indexes only where it has gaps.
        array_sparse_kmin: u64 = 5,
            named("array-sparse-kmin").range(0, 256);
        /// From Redis 8.8. A slice of an array has indexes only where it has gaps.
        array_sparse_kmax: u64 = 10,
            named("array-sparse-kmax").range(0, 256);

        /// From Valkey. I/O threads sleep when they have no work.
        io_threads_always_active: bool = false,
            named("io-threads-always-active").hidden();
        /// From Valkey. Large values always go to the socket by reference.
        min_io_threads_avoid_copy_reply: u64 = 7,
            named("min-io-threads-avoid-copy-reply").count().hidden();
        /// From Valkey. Large values always go to the socket by reference.
        min_string_size_avoid_copy_reply: u64 = 16 << 10,
            named("min-string-size-avoid-copy-reply").size().hidden();
        /// From Valkey. Large values always go to the socket by reference.
        min_string_size_avoid_copy_reply_threaded: u64 = 64 << 10,
            named("min-string-size-avoid-copy-reply-threaded").size().hidden();
        /// From Valkey. The share of nodes that a message tells of is fixed.
        cluster_message_gossip_perc: u32 = 10,
            named("cluster-message-gossip-perc").hidden();
        /// From Valkey. A release build has no optional assertions.
        enable_debug_assert: bool = false,
            named("enable-debug-assert").hidden();
        /// From Valkey. A crash prints Rust's panic message.
        debug_context: String = String::new(),
            named("debug-context").hidden();
        /// From Valkey. Ruddle always presents itself as Redis.
        extended_redis_compatibility: bool = false, named("extended-redis-compatibility").hidden();
        /// From Valkey. A full sync uses one connection.
        dual_channel_replication_enabled: bool = false, named("dual-channel-replication-enabled").hidden();
        /// From Valkey. I/O threads sleep when they have no work.
        events_per_io_thread: u32 = 2, named("events-per-io-thread").hidden();
        /// From Valkey. Hashes are always keyed at random.
        hash_seed: String = String::new(), named("hash-seed").immutable().hidden();
        /// From Valkey. The log has one time format.
        log_timestamp_format: String = "legacy".into(), named("log-timestamp-format").hidden();
        /// From Valkey. A snapshot of an unknown version is always refused.
        rdb_version_check: String = "strict".into(), named("rdb-version-check").hidden();
        /// From Valkey. Connections use plain TCP.
        mptcp: bool = false, named("mptcp").immutable().hidden();
        /// From Valkey. Connections use plain TCP.
        repl_mptcp: bool = false, named("repl-mptcp").immutable().hidden();
        /// From Valkey. There is no RDMA listener.
        rdma_bind: Vec<String> = Vec::new(), named("rdma-bind").hidden();
        /// From Valkey. There is no RDMA listener.
        rdma_rx_size: u64 = 1 << 20, named("rdma-rx-size").size().hidden();
        /// From Valkey. There is no RDMA listener.
        rdma_completion_vector: i32 = -1, named("rdma-completion-vector").range(-1, 1024).hidden();
        /// From Valkey. A node waits for its file only before it votes or changes its own role or slots.
        cluster_config_save_behavior: String = "sync".into(), named("cluster-config-save-behavior").hidden();
        /// From Valkey. See `cluster-slot-migration-max-archived-tasks`.
        cluster_slot_migration_log_max_len: u64 = 1000,
            named("cluster-slot-migration-log-max-len").count().hidden();
        /// From Valkey. See `cluster-slot-migration-handoff-max-lag-bytes`.
        slot_migration_max_failover_repl_bytes: String = "0".into(),
            named("slot-migration-max-failover-repl-bytes").hidden();
    }
}

fn check_slice_size(config: &mut Config) -> Result<(), Invalid> {
    let is_valid = config.inert.array_slice_size.is_power_of_two();
    if is_valid { Ok(()) } else { Err("array-slice-size must be a power of two".into()) }
}
