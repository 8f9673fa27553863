//! The links between a compaction's source and its destination.
//!
//! Each names the other, and a rule is *live* only while both do. So deleting, expiring or replacing either
//! key ends the rule with no further work, restoring both in any order brings it back, and a forged payload cannot
//! write to a key that does not name it. Only a rename has to mend the other side.

use std::mem;

use ruddle_keyspace::{Event, Keyspace};

use super::{Identity, StoredSeries};
use crate::compaction::{Rule, Update};
use crate::{COMPACTED, Sample};

/// Updates, each with the index of its rule.
pub(crate) type Updates = Vec<(usize, Update)>;

fn peek<'a>(db: &'a Keyspace, key: &[u8]) -> Option<&'a StoredSeries> {
    db.peek(key)?.extension().ok()
}

/// Changes a series, if there is one, as a side effect that has no event.
fn edit<R>(
    db: &mut Keyspace,
    key: &[u8],
    change: impl FnOnce(&mut StoredSeries) -> R,
) -> Option<R> {
    Some(change(&mut *db.write_extension::<StoredSeries>(key).ok()??))
}

fn is_live(db: &Keyspace, source: &[u8], rule: &Rule) -> bool {
    *rule.destination != *source
        && peek(db, &rule.destination).is_some_and(|it| it.has_source(source))
}

/// The live rules of a series.
pub(crate) fn rules<'a>(
    db: &'a Keyspace,
    source: &'a StoredSeries,
) -> impl Iterator<Item = &'a Rule> {
    source.rules.iter().filter(|rule| is_live(db, source.identity.key(), rule))
}

/// The series that is compacted into this one, with the rule.
pub(crate) fn source<'a>(
    db: &'a Keyspace,
    destination: &StoredSeries,
) -> Option<(&'a StoredSeries, &'a Rule)> {
    let key = destination.identity.key();
    let source = peek(db, destination.source.as_deref().filter(|&source| source != key)?)?;
    Some((source, source.rules.iter().find(|rule| *rule.destination == *key)?))
}

/// The open bucket of the rule that writes to this series, unless the series has later samples.
pub(crate) fn latest(db: &Keyspace, destination: &StoredSeries) -> Option<Sample> {
    let (source, rule) = source(db, destination)?;
    let latest = rule.latest(&source.series)?;
    destination
        .series
        .last()
        .is_none_or(|last| last.timestamp <= latest.timestamp)
        .then_some(latest)
}

/// Forgets the rules of a series that are not live.
pub(crate) fn drop_dead_rules(db: &mut Keyspace, key: &[u8]) {
    let Some(source) = peek(db, key) else { return };
    let live = Vec::from_iter(source.rules.iter().map(|rule| is_live(db, key, rule)));
    if live.contains(&false) {
        let mut live = live.into_iter();
        edit(db, key, |source| source.rules.retain(|_| live.next() == Some(true)));
    }
}

/// Writes to the destinations what the rules of the series under `key` have found.
pub(crate) fn apply(db: &mut Keyspace, key: &[u8], updates: Updates) {
    let mut has_dead_rules = false;
    for (index, update) in updates {
        let Some(rule) = peek(db, key).and_then(|source| source.rules.get(index)) else { continue };
        let name = rule.destination.clone();
        let destination = db.write_extension::<StoredSeries>(&name).ok().flatten();
        let Some(mut destination) = destination.filter(|it| it.has_source(key) && *name != *key)
        else {
            has_dead_rules = true;
            continue;
        };
        match update {
            Update::Closed(sample) => {
                destination.series.set(sample);
                destination.commit(COMPACTED);
            }
            Update::Corrected(sample) => {
                destination.series.set(sample);
                destination.commit(Event::Modified);
            }
            Update::Emptied(range) => {
                let removed = destination.series.remove(range);
                destination.commit_many(Event::Modified, removed);
            }
        }
    }
    if has_dead_rules {
        drop_dead_rules(db, key);
    }
}

/// Tells the series under `key` that this is its name. One that was renamed keeps its live links, and one
/// that is a copy of another has none.
pub(super) fn take_name(db: &mut Keyspace, key: &[u8], was_renamed: bool) {
    let Some((old, source, mut rules)) = edit(db, key, |stored| {
        let identity = Identity::new(key, stored.identity.labels());
        (
            mem::replace(&mut stored.identity, identity),
            stored.source.take(),
            mem::take(&mut stored.rules),
        )
    }) else {
        return;
    };
    if !was_renamed {
        return;
    }
    let old = old.key();
    rules.retain(|rule| {
        let relinked = edit(db, &rule.destination, |destination| {
            destination
                .source
                .as_mut()
                .filter(|name| ***name == *old)
                .map(|name| *name = key.into())
        });
        relinked.flatten().is_some()
    });
    let source = source.filter(|source| {
        let relinked = edit(db, source, |source| {
            source.rules.retain(|rule| *rule.destination != *key);
            let rule = source.rules.iter_mut().find(|rule| *rule.destination == *old);
            rule.map(|rule| rule.destination = key.into())
        });
        relinked.flatten().is_some()
    });
    edit(db, key, |stored| (stored.source, stored.rules) = (source, rules));
}
