//! The large form of a set: a dict of members, which is read directly and changed only here.

use std::ops::Deref;

use crate::CompactString;
use crate::defrag::{Defragment, Mover};
use crate::dict::{Dict, Entry, Frozen};
use crate::freeze::{Demand, FrozenSummary};
use crate::listpack::Element;

pub(super) struct Table {
    members: Dict<CompactString>,
    frozen: Option<Box<Frozen<CompactString>>>,
}

impl Table {
    pub(super) fn of<'a>(members: impl Iterator<Item = Element<'a>>, capacity: usize) -> Box<Self> {
        let mut table = Box::new(Self { members: Dict::with_capacity(capacity), frozen: None });
        members.for_each(|member| _ = table.insert(&member.text()));
        table
    }

    /// Says whether the member is new.
    #[inline]
    pub(super) fn insert(&mut self, member: &[u8]) -> bool {
        if let Some(frozen) = &mut self.frozen
            && !self.members.contains(member)
        {
            frozen.before_write(&self.members, member);
        }
        let Entry::Vacant(vacant) = self.members.entry(member) else { return false };
        vacant.insert(CompactString::new(member));
        true
    }

    /// Says whether the member was there.
    #[inline]
    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        self.members.remove(member).map(|member| self.after_removal(member)).is_some()
    }

    /// Removes any one member, showing it to `removed`.
    pub(super) fn remove_random(&mut self, removed: impl FnOnce(Element<'_>)) {
        if let Some(member) = self.members.remove_random() {
            removed(Element::Bytes(&member));
            self.after_removal(member);
        }
    }

    pub(super) fn freeze(&mut self) {
        self.frozen = Some(Box::new(Frozen::new(&self.members)));
    }

    #[inline]
    pub(super) fn frozen(&self) -> Option<FrozenSummary> {
        let frozen = self.frozen.as_ref()?;
        Some(FrozenSummary {
            len: frozen.len(),
            next_deadline: None,
            kept_bytes: frozen.kept_bytes(),
        })
    }

    #[inline]
    pub(super) fn read_frozen(&mut self, mut visit: impl FnMut(Element<'_>) -> Demand) -> bool {
        let Some(frozen) = &mut self.frozen else { return false };
        frozen.read(&self.members, |member| visit(Element::Bytes(member)))
    }

    pub(super) fn thaw(&mut self) -> Option<Box<dyn Send>> {
        self.frozen.take().map(|frozen| frozen as _)
    }

    #[inline]
    fn after_removal(&mut self, member: CompactString) {
        if let Some(frozen) = &mut self.frozen {
            frozen.after_removal(&self.members, member);
        }
    }
}

impl Deref for Table {
    type Target = Dict<CompactString>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.members
    }
}

impl Clone for Table {
    fn clone(&self) -> Self {
        Self { members: self.members.clone(), frozen: None }
    }
}

impl Defragment for Table {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        self.members.defragment_with(cursor, mover, |member, mover| _ = member.defragment(0, mover))
    }
}
