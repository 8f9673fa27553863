//! Intersection, union and difference.
//!
//! A set that is given many times is looked at once, so naming one key over and over costs nothing.

use std::collections::HashSet;
use std::ptr;

use super::{Form, Set, SetLimits};
use crate::dict::PREFETCH_BATCH;
use crate::listpack::Element;
use crate::pack::Pack;

/// Two sets of integers are merged unless the second is this many times as large as the first.
const MAX_MERGE_RATIO: usize = 8;

static EMPTY: Set = Set::new();

/// Which members a pass over another set keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keep {
    Present,
    Absent,
}

impl Set {
    /// The members that all of `sets` have, in the order of the smallest.
    pub fn common_members<'a>(sets: &[&'a Self]) -> impl Iterator<Item = Element<'a>> + use<'a> {
        let mut sets = distinct(sets);
        sets.sort_by_key(|set| set.len());
        let smallest = (!sets.is_empty()).then(|| sets.remove(0));
        Filtered::new(smallest.unwrap_or(&EMPTY), sets, Keep::Present)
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
        let mut sets = distinct(sets);
        let Some(index) = (0..sets.len()).max_by_key(|&index| sets[index].len()) else {
            return Self::new();
        };
        let (largest, mut all) = (sets[index], Self::new());
        if largest.len() > limits.intset_entries().max(limits.max_listpack_entries) {
            if let Form::Table(_) = largest.0 {
                sets.swap_remove(index);
                all = largest.clone();
                for set in sets {
                    all.extend(Filtered::new(set, vec![largest], Keep::Absent), limits);
                }
                return all;
            }
            all.make_table(largest.len());
        } else if let Some(integers) = merged_integers(&sets, limits.intset_entries()) {
            return Self(Form::Integers(integers.into_iter().collect()));
        }
        all.extend(sets.into_iter().flatten(), limits);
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
            let left = Filtered::new(self, others, Keep::Absent);
            if matches!(self.0, Form::Integers(_)) && self.len() <= limits.intset_entries() {
                return Self(Form::Integers(left.filter_map(Element::integer).collect()));
            }
            rest.extend(left, limits);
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

    /// Filters `members`, a batch from `source`, by whether this set has them.
    fn filter(&self, members: &mut Vec<Element<'_>>, source: &Self, keep: Keep) {
        let wanted = keep == Keep::Present;
        match (&source.0, &self.0) {
            (Form::Integers(_), Form::Integers(own))
                if own.len() <= members.len() * MAX_MERGE_RATIO =>
            {
                let mut own = own.iter().peekable();
                members.retain(|member| {
                    let integer = member.integer();
                    while own.next_if(|&own| Some(own) < integer).is_some() {}
                    own.next_if(|&own| Some(own) == integer).is_some() == wanted
                });
            }
            (Form::Table(_), Form::Table(own)) => {
                // Each step is taken for the whole batch, so that the cache misses overlap.
                let mut hashes = [Default::default(); PREFETCH_BATCH];
                let hashes = &mut hashes[..members.len()];
                for (hash, member) in hashes.iter_mut().zip(&*members) {
                    *hash = own.hash(&member.text());
                    own.prefetch_bucket(*hash);
                }
                hashes.iter().for_each(|&hash| own.prefetch_item(hash));
                let mut hashes = hashes.iter();
                members.retain(|member| {
                    hashes.next().is_some_and(|&hash| own.contains_hashed(hash, &member.text()))
                        == wanted
                });
            }
            _ => members.retain(|&member| self.contains(member) == wanted),
        }
    }

    fn extend<'a>(&mut self, members: impl IntoIterator<Item = Element<'a>>, limits: SetLimits) {
        members.into_iter().for_each(|member| _ = self.insert(member, limits));
    }
}

/// The members of a set that pass each of some others, in the set's order.
struct Filtered<'a> {
    source: &'a Set,
    unread: super::Iter<'a>,
    others: Vec<&'a Set>,
    keep: Keep,
    batch: Vec<Element<'a>>,
    given: usize,
}

impl<'a> Filtered<'a> {
    fn new(source: &'a Set, others: Vec<&'a Set>, keep: Keep) -> Self {
        Self { source, unread: source.iter(), others, keep, batch: Vec::new(), given: 0 }
    }

    /// Says whether there was any member left to read. Integers are one batch, which is merged.
    fn refill(&mut self) -> bool {
        let most = if let Form::Integers(_) = self.source.0 { usize::MAX } else { PREFETCH_BATCH };
        self.batch.clear();
        self.given = 0;
        self.batch.extend(self.unread.by_ref().take(most));
        let has_read = !self.batch.is_empty();
        for other in &self.others {
            if self.batch.is_empty() {
                break;
            }
            other.filter(&mut self.batch, self.source, self.keep);
        }
        has_read
    }
}

impl<'a> Iterator for Filtered<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        while self.given == self.batch.len() {
            self.refill().then_some(())?;
        }
        self.given += 1;
        Some(self.batch[self.given - 1])
    }
}

/// The union of `sets`, if they are all integers and it has no more than `most`.
fn merged_integers(sets: &[&Set], most: usize) -> Option<Vec<i64>> {
    let mut all = Vec::new();
    for (index, set) in sets.iter().enumerate() {
        let Form::Integers(integers) = &set.0 else { return None };
        all.extend(integers.iter());
        if all.len() / 2 > most || index + 1 == sets.len() {
            // The stable sort merges runs that are in order already.
            all.sort();
            all.dedup();
            (all.len() <= most).then_some(())?;
        }
    }
    Some(all)
}

fn distinct<'a>(sets: &[&'a Set]) -> Vec<&'a Set> {
    if let [first, second] = *sets
        && !ptr::eq(first, second)
    {
        return sets.to_vec();
    }
    let mut seen = HashSet::with_hasher(foldhash::fast::FixedState::default());
    sets.iter().copied().filter(|&set| seen.insert(ptr::from_ref(set))).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_mix_of_forms_matches_plain_sets() {
        let mut rng = fastrand::Rng::with_seed(1);
        let limits =
            SetLimits { max_intset_entries: 60, max_listpack_entries: 20, ..SetLimits::default() };
        let texts =
            |set: &Set| BTreeSet::from_iter(set.iter().map(|member| member.text().to_vec()));
        for _ in 0..400 {
            let sets = Vec::from_iter((0..rng.usize(1..4)).map(|_| {
                let (mut set, count) = (Set::new(), [0, 3, 15, 50, 200][rng.usize(..5)]);
                (0..count).for_each(|_| _ = set.insert(rng.i64(-40..60), limits));
                if rng.u8(..4) == 0 {
                    set.insert(b"text", limits);
                }
                set
            }));
            let (models, sets) = (Vec::from_iter(sets.iter().map(texts)), Vec::from_iter(&sets));
            let fold = |operation: fn(&BTreeSet<_>, &BTreeSet<_>) -> _| {
                models[1..].iter().fold(models[0].clone(), |so_far, next| operation(&so_far, next))
            };
            for (found, expected) in [
                (Set::intersection(&sets, limits), fold(|a, b| a & b)),
                (Set::union(&sets, limits), fold(|a, b| a | b)),
                (sets[0].difference(&sets[1..], limits), fold(|a, b| a - b)),
            ] {
                assert_eq!((found.len(), texts(&found)), (expected.len(), expected));
                assert!(found.iter().all(|member| found.contains(member)));
            }
        }
    }
}
