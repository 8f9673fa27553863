//! Idempotent producers: XADD's `IDMP` and `IDMPAUTO`, and the commands that set what a stream remembers.

use std::ops::RangeInclusive;

use ruddle_datatypes::stream::{IdempotencyLimits, NewId, Stream, StreamId};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use twox_hash::XxHash3_128;

use super::id;

/// The expired records that an entry drops as it is added. A replica does not sweep, so this is how
/// its records go.
const EXPIRED_PER_ENTRY: usize = 2;

command! {
    name: "xcfgset", arity: -2, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    syntax: "key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]",
    summary: "Sets how long a stream remembers each producer's messages, and how many. A change forgets them all.",
    run: xcfgset,
}

fn xcfgset(cx: &mut Context, mut args: Args) -> Outcome {
    let defaults = limits::idempotency(cx.config);
    let mut stream = cx.db.write::<Stream>(args.key()?)?.ok_or(Error::NoSuchKey)?;
    if args.is_empty() {
        return Err(Error::NoStreamSetting);
    }
    let (mut duration_secs, mut max_records) = (None, None);
    while let Some(option) = args.option() {
        let (setting, name, range, unit) = match &*option {
            _ if args.is_empty() => return Err(Error::Syntax),
            b"IDMP-DURATION" => {
                (&mut duration_secs, "IDMP-DURATION", IdempotencyLimits::DURATIONS_SECS, "seconds")
            }
            b"IDMP-MAXSIZE" => {
                (&mut max_records, "IDMP-MAXSIZE", IdempotencyLimits::RECORD_COUNTS, "entries")
            }
            _ => return Err(Error::Syntax),
        };
        if setting.is_some() {
            return Err(Error::RepeatedStreamSetting(name));
        }
        *setting = Some(within(args.integer()?, range, name, unit)?);
    }

    let old = stream.idempotency().map(|it| it.limits());
    let new = IdempotencyLimits {
        duration_secs: duration_secs.unwrap_or(old.unwrap_or(defaults).duration_secs),
        max_records: max_records.unwrap_or(old.unwrap_or(defaults).max_records),
    };
    stream.idempotency_or(new).set_limits(new);
    stream.commit_quietly((old != Some(new)).into());
    cx.reply.ok();
    Ok(())
}

fn within(
    number: i64,
    range: RangeInclusive<u32>,
    name: &'static str,
    unit: &'static str,
) -> Result<u32, Error> {
    let number = u32::try_from(number).ok().filter(|number| range.contains(number));
    number.ok_or(Error::StreamSettingOutOfRange(name, i64::from(*range.end()), unit))
}

command! {
    name: "xidmprecord", arity: 5, flags: [WRITE, DENYOOM, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    syntax: "key producer idempotent-id id",
    summary: "Notes that an entry is a producer's message. Redis writes it when it rewrites an AOF.",
    run: xidmprecord,
}

fn xidmprecord(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, producer, message) = (args.key()?, args.bytes()?, args.bytes()?);
    let (entry, defaults) = (id::exact(args.bytes()?)?, limits::idempotency(cx.config));
    if producer.is_empty() || message.is_empty() {
        return Err(Error::EmptyRecordName(if producer.is_empty() { PRODUCER } else { MESSAGE }));
    }
    let is_replaying = cx.is_replaying();
    let mut stream = cx.db.write::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    if stream.get(entry).is_none() {
        return Err(Error::NoSuchStreamEntry);
    }
    let idempotency = stream.idempotency_or(defaults);
    match idempotency.find(producer, message) {
        Some(recorded) if recorded == entry => {}
        // A replica may still have a record that its primary has dropped.
        Some(_) if !is_replaying => return Err(Error::MessageRecordedOtherwise),
        _ => {
            idempotency.record(producer, message, entry);
            stream.commit_quietly(1);
        }
    }
    cx.reply.ok();
    Ok(())
}

const PRODUCER: &str = "producer";
const MESSAGE: &str = "idempotent";

/// What `IDMP` or `IDMPAUTO` says of the entry that XADD adds.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    producer: &'a [u8],
    /// `None` if the entry's fields stand for it.
    message: Option<&'a [u8]>,
}

impl<'a> Origin<'a> {
    /// Reads the next option into `origin`, and says whether it was one of these.
    pub(super) fn read_one(origin: &mut Option<Self>, args: &mut Args<'a>) -> Result<bool, Error> {
        let is_named = args.len() > 2 && args.flag("IDMP");
        if !(is_named || args.len() > 1 && args.flag("IDMPAUTO")) {
            return Ok(false);
        }
        if origin.is_some() {
            return Err(Error::TwoIdempotencyOptions);
        }
        let (producer, message) = (args.bytes()?, is_named.then(|| args.bytes()).transpose()?);
        if producer.is_empty() {
            return Err(Error::EmptyIdempotencyName(
                if is_named { "IDMP" } else { "IDMPAUTO" },
                PRODUCER,
            ));
        }
        if message.is_some_and(<[u8]>::is_empty) {
            return Err(Error::EmptyIdempotencyName("IDMP", MESSAGE));
        }
        *origin = Some(Self { producer, message });
        Ok(true)
    }

    /// The message that has these fields.
    pub(super) fn message(self, cx: &Context, fields: &[[&[u8]; 2]]) -> Message<'a> {
        Message {
            origin: self,
            digest: if self.message.is_none() { digest(fields) } else { [0; 16] },
            defaults: limits::idempotency(cx.config),
            now: cx.now(),
            is_replaying: cx.is_replaying(),
        }
    }
}

/// One attempt of a producer to add an entry.
pub(super) struct Message<'a> {
    origin: Origin<'a>,
    digest: [u8; 16],
    defaults: IdempotencyLimits,
    now: UnixMs,
    is_replaying: bool,
}

impl Message<'_> {
    fn name(&self) -> &[u8] {
        self.origin.message.unwrap_or(&self.digest)
    }

    /// If the stream was given this message before, counts that and returns the entry that it became.
    ///
    /// A replay goes by what the primary did, since records expire there at other moments: it added
    /// an entry if it gives a new ID. For a duplicate we send the old ID, and Redis sends `*`.
    pub(super) fn count_if_duplicate(&self, stream: &mut Stream, id: NewId) -> Option<StreamId> {
        let last_id = stream.history().last_id;
        let idempotency = stream.idempotency();
        let recorded = idempotency.and_then(|it| it.find(self.origin.producer, self.name()));
        let entry = match id {
            // XSETID may have moved the last ID back past the recorded one.
            NewId::Exact(id) => (id <= last_id || recorded == Some(id)).then_some(id)?,
            _ if self.is_replaying => recorded.unwrap_or(last_id),
            _ => (self.now <= idempotency?.deadline_of(recorded?)).then_some(recorded?)?,
        };
        let counts = stream.idempotency_or(self.defaults).counts_mut();
        counts.duplicates = counts.duplicates.wrapping_add(1);
        Some(entry)
    }

    /// Notes that the message became `entry`.
    pub(super) fn record(&self, stream: &mut Stream, entry: StreamId) {
        let idempotency = stream.idempotency_or(self.defaults);
        idempotency.remove_expired(self.now, EXPIRED_PER_ENTRY);
        idempotency.record(self.origin.producer, self.name(), entry);
    }
}

/// The idempotent ID of `IDMPAUTO`, which no order of the fields changes. It is stored, and each
/// replica computes its own, so it has to be the same as Redis's.
fn digest(fields: &[[&[u8]; 2]]) -> [u8; 16] {
    let (mut sums, mut xors, mut pair) = ([0_u64; 2], [0_u64; 2], Vec::with_capacity(256));
    for [name, value] in fields {
        pair.clear();
        pair.extend_from_slice(name);
        pair.extend_from_slice(&(name.len() as u64).to_le_bytes());
        pair.extend_from_slice(value);
        let hash = XxHash3_128::oneshot(&pair);
        for (half, word) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            sums[half] = sums[half].wrapping_add(word);
            xors[half] ^= word;
        }
    }
    let (low, high) = (sums[0] ^ xors[1].rotate_left(1), sums[1] ^ xors[0].rotate_left(1));
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::digest;

    /// The expected values are from payloads of Redis 8.8.
    #[test]
    fn the_digest_of_fields_is_that_of_redis() {
        let of = |fields: &[[&[u8]; 2]]| u128::from_be_bytes(digest(fields));
        assert_eq!(of(&[[b"", b""]]), 0x1a9f_7ebb_aea1_d61d_30b6_b8da_a3e3_8da7);
        assert_eq!(of(&[[b"ab", b""]]), 0x49a5_ba74_a79b_ae84_90af_fdb3_a351_965f);
        assert_eq!(of(&[[b"c", b"d"], [b"a", b"b"]]), 0x6532_0e3f_13a7_1f52_e061_6326_fab8_9970);
        assert_eq!(of(&[[b"a", b"b"], [b"a", b"b"]]), 0x242e_89ab_e84b_3bb5_c44e_cc0d_6bac_f753);
    }
}
