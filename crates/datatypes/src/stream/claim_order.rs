//! The order in which a group's pending entries are offered to a consumer that claims as it reads:
//! those without an owner as they were released, then the others from the longest idle.
//!
//! A group has none of this until an entry is released or a read claims, and only the latter makes it
//! index the times of delivery.

use super::{Pending, StreamId};
use crate::memory::size_class;
use crate::shared::OrderedMap;

#[derive(Clone, Default)]
pub(super) struct ClaimOrder {
    /// The entries without an owner, under numbers that ascend in the order of their release.
    released: OrderedMap<u64, StreamId>,
    places: OrderedMap<StreamId, u64>,
    /// The other entries, by their time of delivery.
    delivered: Option<OrderedMap<(i64, StreamId), ()>>,
}

impl ClaimOrder {
    pub(super) fn insert(&mut self, id: StreamId, pending: Pending) {
        if pending.consumer.is_none() {
            let place = self.released.last().map_or(0, |(last, _)| last + 1);
            self.released.insert(place, id);
            self.places.insert(id, place);
        } else if let Some(delivered) = &mut self.delivered {
            delivered.insert((pending.delivered_ms, id), ());
        }
    }

    pub(super) fn remove(&mut self, id: StreamId, pending: Pending) {
        if pending.consumer.is_none() {
            let place = self.places.remove(&id).expect("a released entry has a place");
            self.released.remove(&place);
        } else if let Some(delivered) = &mut self.delivered {
            delivered.remove(&(pending.delivered_ms, id));
        }
    }

    /// Starts to index the times of delivery, given every pending entry, unless it does already.
    pub(super) fn index_deliveries(&mut self, pending: &OrderedMap<StreamId, Pending>) {
        self.delivered.get_or_insert_with(|| {
            let mut delivered = OrderedMap::default();
            for (&id, pending) in pending.iter().filter(|(_, it)| it.consumer.is_some()) {
                delivered.insert((pending.delivered_ms, id), ());
            }
            delivered
        });
    }

    pub(super) fn released_len(&self) -> usize {
        self.released.len()
    }

    pub(super) fn released_from(&self, place: u64) -> impl Iterator<Item = (u64, StreamId)> {
        self.released.iter_from(&place).map(|(&place, &id)| (place, id))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = StreamId> {
        let delivered = self.delivered.iter().flat_map(OrderedMap::iter).map(|(&(_, id), ())| id);
        self.released.iter().map(|(_, &id)| id).chain(delivered)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>())
            + self.released.heap_bytes()
            + self.places.heap_bytes()
            + self.delivered.as_ref().map_or(0, OrderedMap::heap_bytes)
    }
}
