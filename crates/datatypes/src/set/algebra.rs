//! Intersection, union and difference.
//!
//! A set that is given many times is looked at once, so naming one key over and over costs nothing.

use std::collections::HashSet;
use std::ptr;

use super::{Form, Set, SetLimits};
use crate::dict::PREFETCH_BATCH;
use crate::listpack::Element;
use crate::pack::Pack;

/// A set of up to this many members soon lies in the cache, and prefetching it only costs time.
const CACHED_MEMBERS: usize = 4096;

impl Set {
    /// The members that all of `sets` have, in the order of the smallest.
    pub fn common_members<'a>(sets: &[&'a Self]) -> impl Iterator<Item = Element<'a>> + use<'a> {
        let mut sets = distinct(sets);
        sets.sort_by_key(|set| set.len());
        let next = sets.get(1).copied();
        let candidates = sets.first().map(|set| set.members_to_find_in(next)).into_iter().flatten();
        candidates.filter(move |&member| sets[1..].iter().all(|set| set.contains(member)))
    }

    /// The [common members](Self::common_members), as a set.
    #[must_use]
    pub fn intersection(sets: &[&Self], limits: SetLimits) -> Self {
        let members: Vec<_> = Self::common_members(sets).collect();
        let integers = || members.iter().map(|member| member.integer());
        if members.len() <= limits.intset_entries()
            && let Some(integers) = integers().collect()
        {
            return Self(Form::Integers(integers));
        }
        let mut common = Self(Form::Packed(Pack::new()));
        let smallest = sets.iter().min_by_key(|set| set.len());
        if members.len() > limits.max_listpack_entries
            || smallest.is_some_and(|set| matches!(set.0, Form::Integers(_)))
        {
            common.make_table(members.len());
        }
        common.extend(members, limits);
        common
    }

    /// The members that any of `sets` has.
    #[must_use]
    pub fn union(sets: &[&Self], limits: SetLimits) -> Self {
        let largest = sets.iter().map(|set| set.len()).max().unwrap_or(0);
        let mut all = Self::new();
        if largest > limits.intset_entries().max(limits.max_listpack_entries) {
            all.make_table(largest);
        }
        all.extend(distinct(sets).into_iter().flatten(), limits);
        all
    }

    /// The members that none of `others` has.
    #[must_use]
    pub fn difference(&self, others: &[&Self], limits: SetLimits) -> Self {
        let mut rest = Self::new();
        if others.iter().any(|&other| ptr::eq(self, other)) {
            return rest;
        }
        // Either look each member up in every other set, or copy them all and strike the others'
        // out. A lookup is the cheaper step, and the first way stops at a member's first hit.
        let in_use = others.iter().filter(|set| !set.is_empty()).count();
        let lookups = self.len().saturating_mul(in_use + 1) / 2;
        let changes = others.iter().fold(self.len(), |sum, set| sum.saturating_add(set.len()));
        let mut others = distinct(others);
        if lookups <= changes {
            others.sort_by_key(|set| std::cmp::Reverse(set.len()));
            let is_left = |&member: &Element<'_>| !others.iter().any(|set| set.contains(member));
            rest.extend(self.members_to_find_in(others.first().copied()).filter(is_left), limits);
        } else {
            rest.extend(self, limits);
            for member in others.into_iter().flatten() {
                if rest.remove(member) && rest.is_empty() {
                    break;
                }
            }
        }
        rest
    }

    /// The members, with their places in `other` loaded a batch at a time, so that the cache misses
    /// of looking them up there overlap.
    fn members_to_find_in<'a>(
        &'a self,
        other: Option<&'a Self>,
    ) -> impl Iterator<Item = Element<'a>> {
        let mut tables = match (&self.0, other.map(|set| &set.0)) {
            (Form::Table(own), Some(Form::Table(other))) if other.len() > CACHED_MEMBERS => {
                Some((own.iter(), other))
            }
            _ => None,
        };
        self.iter().enumerate().map(move |(index, member)| {
            if let Some((ahead, other)) = &mut tables
                && index % PREFETCH_BATCH == 0
            {
                other.prefetch_keys(ahead.take(PREFETCH_BATCH));
            }
            member
        })
    }

    fn extend<'a>(&mut self, members: impl IntoIterator<Item = Element<'a>>, limits: SetLimits) {
        members.into_iter().for_each(|member| _ = self.insert(member, limits));
    }
}

fn distinct<'a>(sets: &[&'a Set]) -> Vec<&'a Set> {
    let mut seen = HashSet::with_hasher(foldhash::fast::FixedState::default());
    sets.iter().copied().filter(|&set| seen.insert(ptr::from_ref(set))).collect()
}
