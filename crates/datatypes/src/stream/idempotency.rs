//! What a stream remembers so that a producer can send an entry twice and have it added once.
//!
//! A *record* ties a producer's own name for a message, its idempotent ID, to the ID of the entry
//! that it became. A producer keeps its newest records, each for a time counted from the milliseconds
//! of the entry's ID. A record outlives its entry.
//!
//! All of it is behind one pointer, which a stream that never had a record or limits leaves null.

use std::hash::BuildHasher;
use std::ops::RangeInclusive;
use std::sync::Arc;

use foldhash::fast::RandomState;

use super::group::name_bytes;
use super::{Stream, StreamId};
use crate::memory::size_class;
use crate::shared::OrderedMap;

/// Redis drops old records once a second. Keeping ours that much longer means that a Redis replica
/// has forgotten a message by the time that we add it again.
const GRACE_MS: u64 = 1000;

/// How long and how many records each producer of a stream keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdempotencyLimits {
    /// The least time for which a record is kept, unless newer ones displace it.
    pub duration_secs: u32,
    /// The most records of one producer.
    pub max_records: u32,
}

impl IdempotencyLimits {
    /// The durations that Redis accepts.
    pub const DURATIONS_SECS: RangeInclusive<u32> = 1..=86_400;
    /// The numbers of records that Redis accepts.
    pub const RECORD_COUNTS: RangeInclusive<u32> = 1..=10_000;
}

impl Default for IdempotencyLimits {
    fn default() -> Self {
        Self { duration_secs: 100, max_records: 100 }
    }
}

/// What a stream has counted of its producers' messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IdempotencyCounts {
    /// The records ever made.
    pub added: u64,
    /// The messages that were sent again, and not added.
    pub duplicates: u64,
}

type Name = Arc<[u8]>;

/// The records of one producer, of which there is at least one.
#[derive(Clone, Default)]
pub struct Producer {
    /// The hash of each idempotent ID and the place of its record, so that a search reads no name.
    by_message: OrderedMap<(u64, u64), ()>,
    hasher: RandomState,
    /// Under numbers that ascend in the order in which the records were made.
    by_place: OrderedMap<u64, (StreamId, Name)>,
    name_heap_bytes: usize,
}

impl Producer {
    /// How many records it has.
    #[must_use]
    pub fn record_count(&self) -> usize {
        self.by_message.len()
    }

    /// The entry and the idempotent ID of each record, oldest first, each after a number from which
    /// to resume. The first `place` is 0.
    pub fn records_from(&self, place: u64) -> impl Iterator<Item = (u64, StreamId, &[u8])> {
        self.by_place
            .iter_from(&place)
            .map(|(&place, (entry, message))| (place, *entry, &**message))
    }

    fn find(&self, message: &[u8]) -> Option<StreamId> {
        self.locate(message).map(|(_, entry)| entry)
    }

    /// The place of a message's record, and its entry.
    fn locate(&self, message: &[u8]) -> Option<(u64, StreamId)> {
        let hash = self.hasher.hash_one(message);
        let candidates = self.by_message.iter_from(&(hash, 0)).map(|(&key, ())| key);
        candidates.take_while(|&(other, _)| other == hash).find_map(|(_, place)| {
            let (entry, name) = self.by_place.get(&place)?;
            (**name == *message).then_some((place, *entry))
        })
    }

    fn oldest(&self) -> Option<&(StreamId, Name)> {
        self.by_place.iter().next().map(|(_, record)| record)
    }

    fn insert(&mut self, message: &[u8], entry: StreamId) {
        let place = self.by_place.last().map_or(0, |(last, _)| last + 1);
        let message = Name::from(message);
        self.name_heap_bytes += name_bytes(&message);
        self.by_message.insert((self.hasher.hash_one(&*message), place), ());
        self.by_place.insert(place, (entry, message));
    }

    fn remove(&mut self, message: &[u8]) {
        if let Some((place, _)) = self.locate(message) {
            self.remove_at(place);
        }
    }

    fn remove_oldest(&mut self) {
        let oldest = self.by_place.iter().next().map(|(&place, _)| place);
        if let Some(place) = oldest {
            self.remove_at(place);
        }
    }

    fn remove_at(&mut self, place: u64) {
        let (_, message) = self.by_place.remove(&place).expect("a record has the place");
        self.by_message.remove(&(self.hasher.hash_one(&*message), place));
        self.name_heap_bytes -= name_bytes(&message);
    }

    fn heap_bytes(&self) -> usize {
        self.by_message.heap_bytes() + self.by_place.heap_bytes() + self.name_heap_bytes
    }
}

/// The limits, records and counts of a stream's idempotent producers.
#[derive(Clone, Default)]
pub struct Idempotency {
    limits: IdempotencyLimits,
    counts: IdempotencyCounts,
    producers: OrderedMap<Name, Producer>,
    /// Each producer under the milliseconds of its oldest record.
    by_age: OrderedMap<(u64, Name), ()>,
    record_count: usize,
    /// Of the producers and their names.
    producer_heap_bytes: usize,
}

impl Idempotency {
    /// The limits in force.
    #[must_use]
    pub fn limits(&self) -> IdempotencyLimits {
        self.limits
    }

    /// Sets the limits. As in Redis, a change drops every record.
    pub fn set_limits(&mut self, limits: IdempotencyLimits) {
        if limits != self.limits {
            *self = Self { limits, counts: self.counts, ..Self::default() };
        }
    }

    /// What has been counted so far.
    #[must_use]
    pub fn counts(&self) -> IdempotencyCounts {
        self.counts
    }

    /// The counts, to update.
    pub fn counts_mut(&mut self) -> &mut IdempotencyCounts {
        &mut self.counts
    }

    /// How many producers have a record.
    #[must_use]
    pub fn producer_count(&self) -> usize {
        self.producers.len()
    }

    /// How many records there are.
    #[must_use]
    pub fn record_count(&self) -> usize {
        self.record_count
    }

    /// The producers whose names are `start` or come after it, in order.
    pub fn producers_from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a Producer)> + use<'a> {
        self.producers.iter_from(start).map(|(name, producer)| (&**name, producer))
    }

    /// The entry that a message became, whether or not its record has expired.
    #[must_use]
    pub fn find(&self, producer: &[u8], message: &[u8]) -> Option<StreamId> {
        self.producers.get(producer)?.find(message)
    }

    /// The last Unix millisecond in which the record of `entry` counts.
    #[must_use]
    pub fn deadline_of(&self, entry: StreamId) -> i64 {
        let kept_ms = u64::from(self.limits.duration_secs) * 1000 + GRACE_MS;
        i64::try_from(entry.ms.saturating_add(kept_ms)).unwrap_or(i64::MAX)
    }

    /// The earliest deadline of a producer's oldest record.
    #[must_use]
    pub fn next_deadline(&self) -> Option<i64> {
        self.by_age.iter().next().map(|(&(ms, _), ())| self.deadline_of(StreamId::new(ms, 0)))
    }

    /// Notes that a message became `entry`, in place of any record of that message. A producer that
    /// is at its limit loses its oldest record.
    pub fn record(&mut self, producer: &[u8], message: &[u8], entry: StreamId) {
        let max_records = self.limits.max_records as usize;
        self.counts.added = self.counts.added.wrapping_add(1);
        self.edit(producer, |producer| {
            producer.remove(message);
            if producer.record_count() >= max_records {
                producer.remove_oldest();
            }
            producer.insert(message, entry);
        });
    }

    /// Drops up to `limit` records whose deadlines are before `now_ms`, oldest first.
    pub fn remove_expired(&mut self, now_ms: i64, limit: usize) {
        for _ in 0..limit {
            if self.next_deadline().is_none_or(|deadline| deadline >= now_ms) {
                return;
            }
            let ((_, name), ()) = self.by_age.iter().next().expect("a record has the deadline");
            self.edit(&Arc::clone(name), Producer::remove_oldest);
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>())
            + self.producers.heap_bytes()
            + self.by_age.heap_bytes()
            + self.producer_heap_bytes
    }

    /// Changes a producer, which exists for as long as it has a record, and keeps the totals.
    fn edit(&mut self, name: &[u8], change: impl FnOnce(&mut Producer)) {
        let known = self.producers.floor(name).filter(|(found, _)| ***found == *name);
        let name = known.map(|(name, _)| Arc::clone(name)).unwrap_or_else(|| {
            let name = Name::from(name);
            self.producer_heap_bytes += name_bytes(&name);
            self.producers.insert(Arc::clone(&name), Producer::default());
            name
        });
        let producer = self.producers.get_mut(&name).expect("the producer is there");
        let oldest_ms = |producer: &Producer| producer.oldest().map(|(entry, _)| entry.ms);
        let before = oldest_ms(producer);
        self.record_count -= producer.record_count();
        self.producer_heap_bytes -= producer.heap_bytes();
        change(producer);
        let after = oldest_ms(producer);
        if after.is_some() {
            self.record_count += producer.record_count();
            self.producer_heap_bytes += producer.heap_bytes();
        } else {
            self.producer_heap_bytes -= name_bytes(&name);
            self.producers.remove(&name);
        }
        if before != after {
            if let Some(ms) = before {
                self.by_age.remove(&(ms, Arc::clone(&name)));
            }
            if let Some(ms) = after {
                self.by_age.insert((ms, name), ());
            }
        }
    }

    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        let (mut ages, mut records, mut bytes) = (Vec::new(), 0, 0);
        for (name, producer) in self.producers.iter() {
            assert!((1..=self.limits.max_records as usize).contains(&producer.record_count()));
            assert_eq!(producer.by_place.len(), producer.record_count());
            bytes += name_bytes(name);
            bytes += producer.by_message.heap_bytes() + producer.by_place.heap_bytes();
            for (_, entry, message) in producer.records_from(0) {
                assert_eq!(self.find(name, message), Some(entry));
                (records, bytes) = (records + 1, bytes + name_bytes(message));
            }
            ages.push((producer.oldest().unwrap().0.ms, Arc::clone(name)));
        }
        ages.sort();
        assert!(self.by_age.iter().map(|(age, ())| age).eq(&ages));
        assert_eq!((self.record_count, self.producer_heap_bytes), (records, bytes));
    }
}

impl Stream {
    /// What it knows of idempotent producers, if it ever had one or was given limits for them.
    #[inline]
    #[must_use]
    pub fn idempotency(&self) -> Option<&Idempotency> {
        self.0.idempotency.as_deref()
    }

    /// As [`idempotency`](Self::idempotency), to change it.
    pub fn idempotency_mut(&mut self) -> Option<&mut Idempotency> {
        self.0.idempotency.as_deref_mut()
    }

    /// As [`idempotency_mut`](Self::idempotency_mut). A stream that has none starts with `limits`.
    pub fn idempotency_or(&mut self, limits: IdempotencyLimits) -> &mut Idempotency {
        let new = || Box::new(Idempotency { limits, ..Idempotency::default() });
        self.0.idempotency.get_or_insert_with(new)
    }
}
