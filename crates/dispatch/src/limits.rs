//! The settings, as the limits that the data structures and replies take.

use ruddle_config::Config;
use ruddle_datatypes::hash::HashLimits;
use ruddle_datatypes::list::ListLimits;
use ruddle_datatypes::set::SetLimits;
use ruddle_datatypes::sorted_set::SortedSetLimits;
use ruddle_datatypes::stream::{IdempotencyLimits, StreamLimits};
use ruddle_resp::Writer;

use crate::{Context, Error, Outcome};

/// An empty string on the wire.
const SMALLEST_PICK_BYTES: usize = "$0\r\n\r\n".len();

/// How a list is divided into nodes, and which of them are compressed.
#[inline]
#[must_use]
pub fn list(config: &Config) -> ListLimits {
    let encoding = &config.encoding;
    let limits = ListLimits::new(
        encoding.list_max_listpack_size.into(),
        encoding.list_compress_depth as usize,
    );
    config.list_plain_element_bytes.map_or(limits, |bytes| limits.with_plain_threshold(bytes))
}

/// When a set leaves its compact encoding.
#[inline]
#[must_use]
pub fn set(config: &Config) -> SetLimits {
    let mut limits = SetLimits::default();
    limits.max_intset_entries = config.encoding.set_max_intset_entries;
    limits.max_listpack_entries = config.encoding.set_max_listpack_entries;
    limits.max_listpack_value = config.encoding.set_max_listpack_value;
    limits
}

/// When a sorted set leaves its compact encoding.
#[inline]
#[must_use]
pub fn sorted_set(config: &Config) -> SortedSetLimits {
    let mut limits = SortedSetLimits::default();
    limits.max_listpack_entries = config.encoding.zset_max_listpack_entries;
    limits.max_listpack_value = config.encoding.zset_max_listpack_value;
    limits
}

/// When a hash leaves its compact encoding.
#[inline]
#[must_use]
pub fn hash(config: &Config) -> HashLimits {
    let mut limits = HashLimits::default();
    limits.max_listpack_entries = config.encoding.hash_max_listpack_entries;
    limits.max_listpack_value = config.encoding.hash_max_listpack_value;
    limits
}

/// How a stream is divided into nodes.
#[inline]
#[must_use]
pub fn stream(config: &Config) -> StreamLimits {
    let encoding = &config.encoding;
    StreamLimits::new(encoding.stream_node_max_bytes, encoding.stream_node_max_entries)
}

/// What a stream remembers of each idempotent producer, unless it has limits of its own.
#[must_use]
pub fn idempotency(config: &Config) -> IdempotencyLimits {
    IdempotencyLimits {
        duration_secs: config.encoding.stream_idmp_duration_secs,
        max_records: config.encoding.stream_idmp_maxsize,
    }
}

impl Context<'_> {
    /// Refuses to let a string grow past `proto-max-bulk-len`. What a primary or the AOF sends has
    /// passed a limit before.
    pub fn check_string_length(&self, length: usize) -> Outcome {
        let is_allowed = length <= self.config.limits.proto_max_bulk_len || self.is_replaying();
        if is_allowed { Ok(()) } else { Err(Error::StringTooLong) }
    }
}

/// Writes `count` of `draws`. Nothing stored bounds such a reply, so `proto-max-bulk-len` does.
pub fn reply_repeating<T>(
    reply: &mut Writer,
    config: &Config,
    count: usize,
    draws: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Writer, T),
) -> Outcome {
    let (start, limit) = (reply.len(), config.limits.proto_max_bulk_len);
    if count > limit / SMALLEST_PICK_BYTES {
        return Err(Error::TooManyPicks);
    }
    for drawn in draws.take(count) {
        write(reply, drawn);
        if reply.overflow().is_some() {
            break;
        }
        if reply.len() - start > limit {
            return Err(Error::TooManyPicks);
        }
    }
    Ok(())
}
