//! The groups of one stream, and what they do that involves its entries.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::group::{Group, Pending, Progress, name_bytes};
use super::log::Log;
use super::{Entry, Stream, StreamId};
use crate::memory::size_class;
use crate::shared::OrderedMap;

#[derive(Clone, Default)]
pub(super) struct Groups {
    by_name: OrderedMap<Arc<[u8]>, Box<Group>>,
    totals: Totals,
}

/// What is summed over the groups.
#[derive(Clone, Copy, Default)]
struct Totals {
    heap_bytes: usize,
    released: usize,
}

impl Totals {
    /// What can change in a group.
    fn within(group: &Group) -> Self {
        Self { heap_bytes: group.heap_bytes(), released: group.released_len() }
    }

    /// All that a group adds, with its name.
    fn of(name: &[u8], group: &Group) -> Self {
        let mut totals = Self::within(group);
        totals.heap_bytes += name_bytes(name) + size_class(size_of::<Group>());
        totals
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.heap_bytes = self.heap_bytes - old.heap_bytes + new.heap_bytes;
        self.released = self.released - old.released + new.released;
    }
}

impl Groups {
    #[inline]
    pub(super) fn prefetch(&self) {
        self.by_name.prefetch_last();
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.by_name.heap_bytes() + self.totals.heap_bytes
    }

    pub(super) fn need(&self, id: StreamId) -> bool {
        self.by_name.iter().any(|(_, group)| group.needs(id))
    }

    /// The ID up to which every group has read.
    pub(super) fn read_by_all(&self) -> StreamId {
        let positions = self.by_name.iter().map(|(_, group)| group.progress().last_delivered);
        positions.min().unwrap_or(StreamId::MAX)
    }

    pub(super) fn acknowledge(&mut self, id: StreamId) -> bool {
        let mut was_pending = false;
        self.by_name.for_each_mut(|group| {
            let counted = Totals::within(group);
            was_pending |= group.acknowledge(id);
            self.totals.replace(counted, Totals::within(group));
        });
        was_pending
    }
}

impl Stream {
    /// The groups with their names, in the order of those.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.by_name.iter().map(|(name, group)| (&**name, &**group))
    }

    /// The groups whose names are `start` or come after it, in order.
    pub fn groups_from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a Group)> + use<'a> {
        self.0.groups.by_name.iter_from(start).map(|(name, group)| (&**name, &**group))
    }

    /// Looks a group up by name.
    #[must_use]
    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.by_name.get(name).map(|group| &**group)
    }

    /// Looks a group up by name, to change it.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<GroupMut<'_>> {
        let Groups { by_name, totals } = &mut self.0.groups;
        let group = &mut **by_name.get_mut(name)?;
        Some(GroupMut { counted: Totals::within(group), log: &self.0.log, group, totals })
    }

    /// Adds a group, and says whether the name was free.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let groups = &mut self.0.groups;
        let is_free = groups.by_name.get(name).is_none();
        if is_free {
            groups.totals.replace(Totals::default(), Totals::of(name, &group));
            groups.by_name.insert(name.into(), Box::new(group));
        }
        is_free
    }

    /// Removes a group, and says whether it was there.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let groups = &mut self.0.groups;
        let Some(group) = groups.by_name.remove(name) else { return false };
        groups.totals.replace(Totals::of(name, &group), Totals::default());
        true
    }

    /// How many pending entries have no owner, in all groups.
    #[inline]
    #[must_use]
    pub fn released_len(&self) -> usize {
        self.0.groups.totals.released
    }

    /// Whether some group has yet to read or to acknowledge this ID.
    #[must_use]
    pub fn is_needed(&self, id: StreamId) -> bool {
        self.0.groups.need(id)
    }

    /// Acknowledges an ID in every group, and says whether it was pending in any.
    pub fn acknowledge_everywhere(&mut self, id: StreamId) -> bool {
        self.0.groups.acknowledge(id)
    }

    /// How many entries were added up to `id`, unless deletions hide that.
    #[must_use]
    pub fn entries_up_to(&self, id: StreamId) -> Option<u64> {
        self.0.log.entries_up_to(id)
    }

    /// How many entries a group at `progress` has yet to read, unless deletions hide that.
    ///
    /// Counters that were set by hand can make this negative.
    #[must_use]
    pub fn lag(&self, progress: Progress) -> Option<i64> {
        let (log, position) = (&self.0.log, progress.last_delivered);
        if log.history.entries_added == 0 || log.len == 0 {
            return Some(0);
        }
        if position < log.first_id && log.history.max_deleted_id < log.first_id {
            return Some(log.len as i64);
        }
        let counted = progress.entries_read.filter(|_| !log.has_holes_from(position));
        let read = counted.or_else(|| log.entries_up_to(position))?;
        Some(log.history.entries_added.wrapping_sub(read) as i64)
    }
}

/// A [`Group`] open for change, with its stream's entries still there to read.
pub struct GroupMut<'a> {
    log: &'a Log,
    group: &'a mut Group,
    totals: &'a mut Totals,
    counted: Totals,
}

impl<'a> GroupMut<'a> {
    /// The stream's entry with this ID.
    #[must_use]
    pub fn entry(&self, id: StreamId) -> Option<Entry<'a>> {
        self.log.get(id)
    }

    /// As [`Group::pending_by_idle_time`], with the entries, and without those that were deleted.
    pub fn claimable(&mut self) -> impl Iterator<Item = (Entry<'a>, Pending)> {
        let log = self.log;
        self.group.pending_by_idle_time().filter_map(move |(id, it)| Some((log.get(id)?, it)))
    }

    /// Moves the group over up to `limit` entries that it has not read, showing each to `deliver`,
    /// and says how many there were.
    pub fn read_new(
        &mut self,
        limit: usize,
        mut deliver: impl FnMut(&mut Group, Entry<'a>),
    ) -> usize {
        let log = self.log;
        let start = self.group.progress().last_delivered.next();
        let Some(start) = start.filter(|&start| start <= log.history.last_id) else { return 0 };
        let mut count = 0;
        for entry in log.range(start..=StreamId::MAX).take(limit) {
            let Progress { last_delivered, entries_read } = self.group.progress();
            let entries_read = match entries_read {
                Some(read)
                    if last_delivered >= log.first_id && !log.has_holes_from(last_delivered) =>
                {
                    Some(read.wrapping_add(1))
                }
                _ if log.history.entries_added > 0 => log.entries_up_to(entry.id()),
                unchanged => unchanged,
            };
            self.group.set_progress(Progress { last_delivered: entry.id(), entries_read });
            deliver(self.group, entry);
            count += 1;
        }
        count
    }
}

impl Deref for GroupMut<'_> {
    type Target = Group;

    fn deref(&self) -> &Group {
        self.group
    }
}

impl DerefMut for GroupMut<'_> {
    fn deref_mut(&mut self) -> &mut Group {
        self.group
    }
}

impl Drop for GroupMut<'_> {
    fn drop(&mut self) {
        self.totals.replace(self.counted, Totals::within(self.group));
    }
}
