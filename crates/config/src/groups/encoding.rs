use crate::setting::{named, settings};

settings! {
    /// When a collection leaves its compact encoding.
    encoding: Encoding {
        /// The most fields in a compact hash.
        hash_max_listpack_entries: usize = 512,
            named("hash-max-listpack-entries").alias("hash-max-ziplist-entries").count();
        /// The longest field or value in a compact hash.
        hash_max_listpack_value: usize = 64,
            named("hash-max-listpack-value").alias("hash-max-ziplist-value").size();
        /// The most elements in a node of a list; -1 to -5 instead limit it to 4, 8, 16, 32 or 64 KB.
        list_max_listpack_size: i32 = -2,
            named("list-max-listpack-size").alias("list-max-ziplist-size").range(i32::MIN as i64, i32::MAX as i64);
        /// How many nodes at each end of a list stay uncompressed; 0 compresses none.
        list_compress_depth: u32 = 0, named("list-compress-depth");
        /// The most members in a set stored as an array of integers.
        set_max_intset_entries: usize = 512, named("set-max-intset-entries").count();
        /// The most members in a compact set.
        set_max_listpack_entries: usize = 128, named("set-max-listpack-entries").count();
        /// The longest member of a compact set.
        set_max_listpack_value: usize = 64, named("set-max-listpack-value").count();
        /// The most members in a compact sorted set.
        zset_max_listpack_entries: usize = 128,
            named("zset-max-listpack-entries").alias("zset-max-ziplist-entries").count();
        /// The longest member of a compact sorted set.
        zset_max_listpack_value: usize = 64,
            named("zset-max-listpack-value").alias("zset-max-ziplist-value").size();
        /// The largest HyperLogLog in the sparse encoding.
        hll_sparse_max_bytes: usize = 3000, named("hll-sparse-max-bytes").size();
        /// The largest node of a stream; 0 is no limit.
        stream_node_max_bytes: usize = 4096, named("stream-node-max-bytes").size();
        /// The most entries in a node of a stream; 0 is no limit.
        stream_node_max_entries: usize = 100, named("stream-node-max-entries").at_least(0);
        /// Seconds for which a stream remembers a message of `XADD IDMP`, unless `XCFGSET` says otherwise.
        stream_idmp_duration_secs: u32 = 100, named("stream-idmp-duration").range(1, 86_400);
        /// How many such messages it remembers of each producer, unless `XCFGSET` says otherwise.
        stream_idmp_maxsize: u32 = 100, named("stream-idmp-maxsize").range(1, 10_000);
    }
}
