//! DEBUG OBJECT: how one value is stored, in the line that memory analysers parse.

use ruddle_datatypes::{Encoding, List};
use ruddle_keyspace::ValueRef;
use ruddle_persistence::rdb::{Compression, Dialect, payload};

use crate::prelude::*;

/// The type, the version and the checksum around a value in a `DUMP` payload.
const PAYLOAD_FRAME_BYTES: usize = 11;

/// Redis's clock of last uses counts seconds in this many bits.
const LRU_CLOCK_BITS: u32 = 24;

pub(super) fn describe(cx: &mut Engine, mut args: Args) -> Outcome {
    // A key that has expired but is still in memory is described too.
    let entry = cx.db.current().get(args.key()?).ok_or(Error::NoSuchKey)?;
    let compression =
        if cx.config.snapshot.rdbcompression { Compression::Lzf } else { Compression::Off };
    let payload = payload::of_value(entry, Dialect::Redis, compression).unwrap_or_default();
    let mut line = format!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{}",
        entry.key().as_ptr(),
        entry.encoding_name(),
        payload.len().saturating_sub(PAYLOAD_FRAME_BYTES),
    );
    if let Some(idle_secs) = cx.db.usage().idle_seconds(entry, cx.now()) {
        let used = (cx.now() / 1000 - i64::from(idle_secs)).rem_euclid(1 << LRU_CLOCK_BITS);
        line += &format!(" lru:{used} lru_seconds_idle:{idle_secs}");
    }
    if let (ValueRef::List(list), Encoding::Quicklist) = (entry.value(), entry.encoding()) {
        line += &describe_nodes(cx, list);
    }
    cx.reply.status(line);
    Ok(())
}

fn describe_nodes(cx: &Engine, list: &List) -> String {
    let (nodes, settings) = (list.node_count(), &cx.config.encoding);
    format!(
        " ql_nodes:{nodes} ql_avg_node:{:.2} ql_listpack_max:{} ql_compressed:{} ql_uncompressed_size:{}",
        list.len() as f64 / nodes as f64,
        settings.list_max_listpack_size,
        u8::from(settings.list_compress_depth > 0),
        list.stored_bytes(),
    )
}
