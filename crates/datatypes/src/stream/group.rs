//! A consumer group: how far it has read, and which consumer holds each unacknowledged entry.

use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::StreamId;
use super::claim_order::ClaimOrder;
use crate::memory::size_class;
use crate::shared::{Deque, OrderedMap};

/// Stands for a consumer of one group, until that consumer is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConsumerId(u32);

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pending {
    /// Who holds it. Nobody does once it is released, until it is claimed.
    pub consumer: Option<ConsumerId>,
    /// When it was last delivered, in Unix milliseconds, or 0 if it was released since.
    pub delivered_ms: i64,
    /// How often it was delivered.
    pub deliveries: u64,
}

impl Pending {
    /// The record of a delivery.
    #[must_use]
    pub const fn new(consumer: ConsumerId, delivered_ms: i64, deliveries: u64) -> Self {
        Self { consumer: Some(consumer), delivered_ms, deliveries }
    }

    /// The state of an entry that was given back to its group, as by `XNACK`.
    #[must_use]
    pub const fn released(deliveries: u64) -> Self {
        Self { consumer: None, delivered_ms: 0, deliveries }
    }
}

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The greatest ID handed to a consumer.
    pub last_delivered: StreamId,
    /// How many entries the stream had been given up to that one, if that is known.
    pub entries_read: Option<u64>,
}

impl Progress {
    /// A place in a stream.
    #[must_use]
    pub const fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read }
    }
}

/// When a consumer was last heard of, in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// Its last attempt to read or claim.
    pub seen_ms: i64,
    /// The last attempt that gave it an entry.
    pub active_ms: Option<i64>,
}

impl Activity {
    /// The times of a consumer.
    #[must_use]
    pub const fn new(seen_ms: i64, active_ms: Option<i64>) -> Self {
        Self { seen_ms, active_ms }
    }
}

/// The IDs of the entries that a consumer holds.
type Held = OrderedMap<StreamId, ()>;

/// A reader within a group.
#[derive(Clone)]
pub struct Consumer {
    name: Arc<[u8]>,
    activity: Activity,
    pending: Held,
}

impl Consumer {
    /// The consumer's name.
    #[must_use]
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// When it was last heard of.
    #[must_use]
    pub fn activity(&self) -> Activity {
        self.activity
    }

    /// How many entries it holds.
    #[must_use]
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// The IDs of the entries that it holds, from `start` on.
    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.iter_from(&start).map(|(&id, ())| id)
    }

    fn heap_bytes(&self) -> usize {
        name_bytes(&self.name) + self.pending.heap_bytes()
    }
}

/// The allocation behind an `Arc<[u8]>` of this name.
pub(super) fn name_bytes(name: &[u8]) -> usize {
    size_class(name.len() + 2 * size_of::<usize>())
}

const NO_CONSUMER: &str = "the group has no such consumer";

/// What a [`ConsumerId`] is the number of.
#[derive(Clone)]
enum Slot {
    Taken(Consumer),
    Vacant { next: Option<ConsumerId> },
}

impl Slot {
    #[inline]
    fn consumer_mut(&mut self) -> &mut Consumer {
        let Self::Taken(consumer) = self else { panic!("{NO_CONSUMER}") };
        consumer
    }
}

/// Readers that share a stream's entries between them.
#[derive(Clone, Default)]
pub struct Group {
    progress: Progress,
    pending: OrderedMap<StreamId, Pending>,
    names: OrderedMap<Arc<[u8]>, ConsumerId>,
    consumers: Deque<Slot>,
    first_vacant: Option<ConsumerId>,
    consumer_heap_bytes: usize,
    claim_order: Option<Box<ClaimOrder>>,
}

impl Group {
    /// A group with no consumers.
    #[must_use]
    pub fn new(progress: Progress) -> Self {
        Self { progress, ..Self::default() }
    }

    /// How far the group has read.
    #[must_use]
    pub fn progress(&self) -> Progress {
        self.progress
    }

    /// Moves the group, leaving its pending entries as they are.
    pub fn set_progress(&mut self, progress: Progress) {
        self.progress = progress;
    }

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.names.iter().map(|(_, &id)| self.consumer(id))
    }

    /// The consumers whose names are `start` or come after it, in order.
    pub fn consumers_from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = &'a Consumer> + use<'a> {
        self.names.iter_from(start).map(|(_, &id)| self.consumer(id))
    }

    /// Looks a consumer up by name.
    #[must_use]
    pub fn find_consumer(&self, name: &[u8]) -> Option<ConsumerId> {
        self.names.get(name).copied()
    }

    /// The consumer that `id` stands for.
    ///
    /// # Panics
    /// Like every method that takes a [`ConsumerId`], if the group has no such consumer.
    #[must_use]
    pub fn consumer(&self, id: ConsumerId) -> &Consumer {
        let Slot::Taken(consumer) = &self.consumers[id.0 as usize] else { panic!("{NO_CONSUMER}") };
        consumer
    }

    /// The name of the consumer that holds a pending entry, unless it was released.
    #[must_use]
    pub fn holder(&self, pending: Pending) -> Option<&[u8]> {
        pending.consumer.map(|id| self.consumer(id).name())
    }

    /// Adds a consumer, unless the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], activity: Activity) -> Option<ConsumerId> {
        if self.names.get(name).is_some() {
            return None;
        }
        let id = self.first_vacant.unwrap_or_else(|| {
            self.consumers.push_back(Slot::Vacant { next: None });
            ConsumerId(u32::try_from(self.consumers.len() - 1).expect("under 2^32 consumers"))
        });
        let consumer = Consumer { name: name.into(), activity, pending: Held::default() };
        self.consumer_heap_bytes += consumer.heap_bytes();
        self.names.insert(Arc::clone(&consumer.name), id);
        let slot = mem::replace(&mut self.consumers[id.0 as usize], Slot::Taken(consumer));
        let Slot::Vacant { next } = slot else { unreachable!("the slot was vacant") };
        self.first_vacant = next;
        Some(id)
    }

    /// Removes a consumer with the entries that it holds, and says how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let id = self.names.remove(name)?;
        let vacant = Slot::Vacant { next: self.first_vacant.replace(id) };
        let slot = mem::replace(&mut self.consumers[id.0 as usize], vacant);
        let Slot::Taken(consumer) = slot else { unreachable!("a name stands for a consumer") };
        self.consumer_heap_bytes -= consumer.heap_bytes();
        for entry in consumer.pending_from(StreamId::MIN) {
            self.remove_pending(entry);
        }
        Some(consumer.pending_len())
    }

    /// When a consumer was last heard of, to update.
    pub fn activity_mut(&mut self, id: ConsumerId) -> &mut Activity {
        &mut self.consumers[id.0 as usize].consumer_mut().activity
    }

    /// How many entries are pending.
    #[must_use]
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// The state of an entry, if it is pending.
    #[must_use]
    pub fn pending(&self, id: StreamId) -> Option<Pending> {
        self.pending.get(&id).copied()
    }

    /// The pending entries from `start` on.
    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, Pending)> {
        self.pending.iter_from(&start).map(|(&id, &pending)| (id, pending))
    }

    /// The least and the greatest pending ID.
    #[must_use]
    pub fn pending_bounds(&self) -> Option<RangeInclusive<StreamId>> {
        Some(self.pending_from(StreamId::MIN).next()?.0..=*self.pending.last()?.0)
    }

    /// How many pending entries have no owner.
    #[must_use]
    pub fn released_len(&self) -> usize {
        self.claim_order.as_ref().map_or(0, |order| order.released_len())
    }

    /// The pending entries without an owner, in the order of their release, each after a number
    /// from which to resume. The first `place` is 0.
    pub fn released_from(&self, place: u64) -> impl Iterator<Item = (u64, StreamId)> {
        self.claim_order.iter().flat_map(move |order| order.released_from(place))
    }

    /// Every pending entry: those without an owner in the order of their release, then the others
    /// from the longest idle. The first call builds an index, which the group then keeps.
    pub fn pending_by_idle_time(&mut self) -> impl Iterator<Item = (StreamId, Pending)> {
        let (order, pending) = (self.claim_order.get_or_insert_default(), &self.pending);
        order.index_deliveries(pending);
        order.iter().map(move |id| (id, *pending.get(&id).expect("the entry is pending")))
    }

    /// Makes an entry pending, taking it from whoever held it, and returns its former state. One
    /// without an owner goes after the others that have none.
    pub fn assign(&mut self, id: StreamId, pending: Pending) -> Option<Pending> {
        let former = self.pending.insert(id, pending);
        let holder = former.and_then(|former| former.consumer);
        if holder != pending.consumer {
            if let Some(consumer) = pending.consumer {
                self.edit_held(consumer, |held| held.insert(id, ()));
            }
            if let Some(holder) = holder {
                self.edit_held(holder, |held| held.remove(&id));
            }
        }
        if pending.consumer.is_none() || self.claim_order.is_some() {
            let order = self.claim_order.get_or_insert_default();
            if let Some(former) = former {
                order.remove(id, former);
            }
            order.insert(id, pending);
        }
        former
    }

    /// Ends an entry's being pending, and says whether it was.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.remove_pending(id) else { return false };
        if let Some(holder) = pending.consumer {
            self.edit_held(holder, |held| held.remove(&id));
        }
        true
    }

    /// Leaves the entry with its consumer.
    fn remove_pending(&mut self, id: StreamId) -> Option<Pending> {
        let pending = self.pending.remove(&id)?;
        if let Some(order) = &mut self.claim_order {
            order.remove(id, pending);
        }
        Some(pending)
    }

    /// Whether the group has yet to read or to acknowledge this ID.
    pub(super) fn needs(&self, id: StreamId) -> bool {
        id > self.progress.last_delivered || self.pending.get(&id).is_some()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pending.heap_bytes()
            + self.names.heap_bytes()
            + self.consumers.heap_bytes()
            + self.consumer_heap_bytes
            + self.claim_order.as_ref().map_or(0, |order| order.heap_bytes())
    }

    fn edit_held(&mut self, id: ConsumerId, change: impl FnOnce(&mut Held) -> Option<()>) {
        let held = &mut self.consumers[id.0 as usize].consumer_mut().pending;
        self.consumer_heap_bytes -= held.heap_bytes();
        change(held);
        self.consumer_heap_bytes += held.heap_bytes();
    }
}
