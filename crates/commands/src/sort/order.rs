//! Ordering by 64-bit keys, so that most comparisons follow no pointer.
//!
//! A smaller key means an earlier item. Equal keys say nothing, and the items themselves decide.

use std::cmp::Ordering;
use std::ops::Range;

use ruddle_datatypes::listpack::{Element, Text};

/// The indexes of the items whose ranks are in `window`. Items outside it are never put in order.
pub(super) fn order(
    mut items: Vec<(u64, usize)>,
    window: Range<usize>,
    break_tie: impl Fn(usize, usize) -> Ordering,
) -> Vec<usize> {
    let compare =
        |a: &(u64, usize), b: &(u64, usize)| a.0.cmp(&b.0).then_with(|| break_tie(a.1, b.1));
    if window.end < items.len() {
        items.select_nth_unstable_by(window.end, compare);
        items.truncate(window.end);
    }
    if 0 < window.start && window.start < items.len() {
        items.select_nth_unstable_by(window.start, compare);
    }
    let items = &mut items[window];
    items.sort_unstable_by_key(|&(key, _)| key);
    for tied in items.chunk_by_mut(|a, b| a.0 == b.0) {
        tied.sort_unstable_by(|a, b| break_tie(a.1, b.1));
    }
    items.iter().map(|&(_, index)| index).collect()
}

/// A key that orders as [`f64::total_cmp`] does.
pub(super) fn number_key(number: f64) -> u64 {
    let bits = number.to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}

/// Texts to order by their bytes. A missing one goes before all others.
pub(super) struct Texts<'a> {
    texts: Vec<Option<Text<'a>>>,
    /// For each text, the eight bytes after those that all of them start with.
    keys: Vec<u64>,
}

impl<'a> Texts<'a> {
    pub(super) fn whole(elements: impl Iterator<Item = Option<Element<'a>>>) -> Self {
        let texts: Vec<_> = elements.map(|element| element.map(Element::text)).collect();
        let present = texts.iter().flatten().map(|text| &**text);
        let shared = present.reduce(shared_prefix).map_or(0, <[u8]>::len);
        let keys =
            texts.iter().map(|text| text.as_ref().map_or(0, |text| text_key(&text[shared..])));
        Self { keys: keys.collect(), texts }
    }

    /// Each text up to its first zero byte.
    pub(super) fn until_nul(elements: impl Iterator<Item = Option<Element<'a>>>) -> Self {
        Self::whole(elements.map(|element| match element {
            Some(Element::Bytes(bytes)) if bytes.contains(&0) => {
                Some(Element::Bytes(ruddle_dispatch::until_nul(bytes)))
            }
            other => other,
        }))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = u64> {
        self.keys.iter().copied()
    }

    #[inline]
    pub(super) fn compare(&self, a: usize, b: usize) -> Ordering {
        let by_bytes = || self.texts[a].as_deref().cmp(&self.texts[b].as_deref());
        self.keys[a].cmp(&self.keys[b]).then_with(by_bytes)
    }
}

fn shared_prefix<'a>(so_far: &'a [u8], text: &'a [u8]) -> &'a [u8] {
    if text.starts_with(so_far) {
        return so_far;
    }
    &so_far[..so_far.iter().zip(text).take_while(|(a, b)| a == b).count()]
}

fn text_key(text: &[u8]) -> u64 {
    match text.first_chunk() {
        Some(&first) => u64::from_be_bytes(first),
        None => text.iter().rfold(0, |key, &byte| key >> 8 | u64::from(byte) << 56),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_window_is_that_of_a_plain_sort() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let text = |_| {
                let tail = Vec::from_iter((0..rng.usize(..12)).map(|_| rng.u8(..8) / 7 * 200));
                (rng.u8(..10) > 0).then(|| [&b"user:"[..round % 6], &tail].concat())
            };
            let mut plain: Vec<_> = (0..round % 70).map(text).collect();
            let texts = Texts::whole(plain.iter().map(|text| text.as_deref().map(Element::Bytes)));
            let end = rng.usize(..=plain.len());
            let window = rng.usize(..=end)..end;
            let indexes =
                order(texts.keys().zip(0..).collect(), window.clone(), |a, b| texts.compare(a, b));
            let found: Vec<_> = indexes.into_iter().map(|index| plain[index].clone()).collect();
            plain.sort();
            assert_eq!(found, plain[window]);
        }
    }

    #[test]
    fn keys_of_numbers_ascend_with_them() {
        let numbers = [f64::NEG_INFINITY, -2.5, -5e-324, 0.0, 5e-324, 1.0, f64::INFINITY];
        assert!(numbers.map(number_key).is_sorted_by(|a, b| a < b));
    }
}
