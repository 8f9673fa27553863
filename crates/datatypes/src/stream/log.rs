//! The entries of a stream and its counters, apart from its consumer groups.

use std::ops::RangeInclusive;

use super::node::{Entry, Node};
use super::{InvalidStream, StreamId, StreamLimits};
use crate::listpack::Position;
use crate::shared::OrderedMap;

/// No node grows past this, whatever the settings say.
pub(super) const MAX_NODE_BYTES: usize = 1 << 30;

/// What a stream remembers of entries that may be gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct History {
    /// The greatest ID ever added. A new entry needs a greater one.
    pub last_id: StreamId,
    /// The greatest ID ever deleted by name rather than trimmed, or `0-0`.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub entries_added: u64,
}

impl History {
    /// The past of a stream.
    #[must_use]
    pub const fn new(last_id: StreamId, max_deleted_id: StreamId, entries_added: u64) -> Self {
        Self { last_id, max_deleted_id, entries_added }
    }
}

#[derive(Clone, Default)]
pub(super) struct Log {
    /// The last is never on a shelf.
    pub(super) nodes: OrderedMap<StreamId, Node>,
    pub(super) len: usize,
    /// The ID of the first live entry, or `0-0`.
    pub(super) first_id: StreamId,
    pub(super) history: History,
    node_heap_bytes: usize,
}

impl Log {
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.nodes.heap_bytes() + self.node_heap_bytes
    }

    pub(super) fn range(&self, range: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = range.into_inner();
        let first_base = self.nodes.floor(&start).map_or(start, |(&base, _)| base);
        self.nodes
            .iter_from(&first_base)
            .flat_map(|(&base, node)| node.entries(base))
            .take_while(move |entry| entry.id() <= end)
            .filter(move |entry| entry.id() >= start && entry.is_live())
    }

    pub(super) fn range_rev(
        &self,
        range: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = range.into_inner();
        self.nodes
            .iter_back_from(&end)
            .flat_map(|(&base, node)| node.entries(base).rev())
            .take_while(move |entry| entry.id() >= start)
            .filter(move |entry| entry.id() <= end && entry.is_live())
    }

    pub(super) fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        let (&base, node) = self.nodes.floor(&id)?;
        let entry = node.entries(base).find(|entry| entry.id() >= id)?;
        (entry.id() == id && entry.is_live()).then_some(entry)
    }

    /// Adds an entry whose ID is greater than the last.
    pub(super) fn append(
        &mut self,
        id: StreamId,
        fields: &[&[u8]],
        bytes: usize,
        limits: StreamLimits,
    ) {
        match self.nodes.last_mut().filter(|(_, node)| limits.has_room(node, bytes)) {
            Some((&base, node)) => {
                self.node_heap_bytes -= node.heap_bytes();
                node.append(base, id, fields);
                self.node_heap_bytes += node.heap_bytes();
            }
            None => {
                self.shelve();
                let mut node = Node::new(fields);
                node.append(id, id, fields);
                self.node_heap_bytes += node.heap_bytes();
                self.nodes.insert(id, node);
            }
        }
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.wrapping_add(1);
    }

    /// Sets the counters. The last ID may move back over deleted entries; those go for good, so
    /// that new entries stay in order.
    pub(super) fn set_history(&mut self, history: History) {
        self.history = history;
        while let Some((&base, node)) = self.nodes.last_mut()
            && node.last_id(base) > history.last_id
        {
            if base > history.last_id {
                self.remove_node(base);
            } else {
                self.node_heap_bytes -= node.heap_bytes();
                node.drop_deleted_after(base, history.last_id);
                self.node_heap_bytes += node.heap_bytes();
            }
        }
    }

    pub(super) fn push_node(&mut self, base: StreamId, node: Node) -> Result<(), InvalidStream> {
        if self.nodes.last().is_some_and(|(&last_base, last)| last.last_id(last_base) >= base) {
            return Err(InvalidStream::NodesOutOfOrder);
        }
        // Redis and earlier releases store nodes whose entries are all deleted.
        if node.counts().0 == 0 {
            return Ok(());
        }
        if self.len == 0 {
            let first = node.entries(base).find(Entry::is_live);
            self.first_id = first.map(|entry| entry.id()).unwrap_or_default();
        }
        self.len += node.counts().0;
        self.history.last_id = self.history.last_id.max(node.last_id(base));
        self.node_heap_bytes += node.heap_bytes();
        self.shelve();
        self.nodes.insert(base, node);
        Ok(())
    }

    pub(super) fn remove(&mut self, id: StreamId) -> bool {
        let Some(position) = self.get(id).map(|entry| entry.position()) else { return false };
        let (&base, _) = self.nodes.floor(&id).expect("the entry is in a node");
        self.delete_in_node(base, &[position]);
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        if id == self.first_id {
            self.find_first_id();
        }
        true
    }

    pub(super) fn remove_node(&mut self, base: StreamId) {
        self.unshelve(base);
        let node = self.nodes.remove(&base).expect("the node exists");
        self.len -= node.counts().0;
        self.node_heap_bytes -= node.heap_bytes();
        if let Some((&last, Node::Shelved(_))) = self.nodes.last() {
            self.unshelve(last);
        }
    }

    pub(super) fn release_nodes_before(&mut self, id: StreamId) {
        let Some((&kept, _)) = self.nodes.floor(&id) else { return };
        let bases: Vec<_> =
            self.nodes.iter().map(|(&base, _)| base).take_while(|&base| base < kept).collect();
        for node in bases.iter().filter_map(|base| self.nodes.remove(base)) {
            self.node_heap_bytes -= node.heap_bytes();
        }
    }

    /// Deletes the live entries at `positions`, and the node with them if they are all that it has.
    pub(super) fn delete_in_node(&mut self, base: StreamId, positions: &[Position]) {
        if self.nodes.get(&base).is_some_and(|node| node.counts().0 == positions.len()) {
            self.remove_node(base);
        } else if !positions.is_empty() {
            self.unshelve(base);
            self.change_node(base, |node| node.delete(positions));
            self.len -= positions.len();
        }
    }

    /// Keeps the count of memory across a change to one node.
    pub(super) fn change_node(&mut self, base: StreamId, change: impl FnOnce(&mut Node)) {
        let node = self.nodes.get_mut(&base).expect("the node exists");
        self.node_heap_bytes -= node.heap_bytes();
        change(node);
        self.node_heap_bytes += node.heap_bytes();
    }

    pub(super) fn find_first_id(&mut self) {
        let first =
            self.nodes.iter().find_map(|(&base, node)| node.entries(base).find(Entry::is_live));
        self.first_id = first.map(|entry| entry.id()).unwrap_or_default();
    }

    /// How many entries were added up to `id`, where the counters can tell.
    pub(super) fn entries_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history;
        if entries_added == 0 || (self.len == 0 && id <= last_id) {
            return Some(entries_added);
        }
        if id != StreamId::MIN && id < max_deleted_id {
            return None;
        }
        if id >= last_id {
            return (id == last_id).then_some(entries_added);
        }
        let has_no_holes = max_deleted_id == StreamId::MIN || max_deleted_id < self.first_id;
        let gone = entries_added.wrapping_sub(self.len as u64);
        (has_no_holes && id <= self.first_id)
            .then(|| gone.wrapping_add((id == self.first_id).into()))
    }

    /// Whether an entry from `id` on was deleted, so that counting from there would go wrong.
    pub(super) fn has_holes_from(&self, id: StreamId) -> bool {
        let max_deleted_id = self.history.max_deleted_id;
        self.len > 0 && max_deleted_id != StreamId::MIN && id <= max_deleted_id
    }
}
