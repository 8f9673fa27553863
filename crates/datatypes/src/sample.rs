//! Random choice, shared by the collections that have a compact form and a dict.

use std::collections::HashSet;

use crate::dict::{Dict, Item};

/// Answers `len` times whether to take the next item, such that `count` are taken and every choice
/// of that many is as likely as any other.
pub(crate) fn chooser(mut count: usize, mut len: usize) -> impl FnMut() -> bool {
    move || {
        let taken = count > 0 && fastrand::usize(..len) < count;
        count -= usize::from(taken);
        len -= 1;
        taken
    }
}

/// Up to `count` different items, in one pass over them.
pub(crate) fn from_walk<I: ExactSizeIterator>(items: I, count: usize) -> Vec<I::Item> {
    let count = count.min(items.len());
    let mut choose = chooser(count, items.len());
    let mut chosen = Vec::with_capacity(count);
    chosen.extend(items.filter(|_| choose()).take(count));
    chosen
}

/// Up to `count` different items, at a cost that follows `count` and not the size of the dict.
pub(crate) fn from_dict<T: Item>(dict: &Dict<T>, count: usize) -> Vec<T::Ref<'_>> {
    // A draw misses the cache, and so costs about as much as walking past this many items.
    const DRAW_COST: usize = 8;
    if count > dict.len() / DRAW_COST {
        return from_walk(dict.iter(), count);
    }
    let mut seen = HashSet::with_capacity_and_hasher(count, foldhash::fast::FixedState::default());
    let draws = std::iter::from_fn(|| dict.random());
    draws.filter(|&item| seen.insert(T::key_of(item).as_ptr())).take(count).collect()
}

/// Endless independent draws. `draw` makes one; if that is slow, `listed` gives all the items, and
/// is asked once a second draw is wanted.
pub(crate) fn repeating<T: Copy, I: Iterator<Item = T>>(
    draw: impl Fn() -> Option<T>,
    mut listed: Option<I>,
) -> impl Iterator<Item = T> {
    let mut items = Vec::new();
    draw().into_iter().chain(std::iter::from_fn(move || {
        items.extend(listed.take().into_iter().flatten());
        fastrand::choice(&items).copied().or_else(&draw)
    }))
}
