//! Totals by prefix, in bounded memory.
//!
//! A key is cut into parts at its separators, and a part that looks like an id becomes `*`. The
//! parts are a path in a tree, each node of which has the totals of the keys below it.
//!
//! Ids that look like words, such as user names, show themselves by their number. When the tree has
//! [`MAX_NODES`], each node that has less than a [`RARE`]th of both the keys and the bytes is folded
//! into its sibling `*`. At most `2 * RARE` nodes at each depth escape that. No key is ever dropped,
//! but a part that is folded and comes again has some of its keys under `*`, and is marked so.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;

const MAX_NODES: usize = 50_000;
const RARE: u64 = 500;
const MAX_DEPTH: usize = 6;
/// A longer part is taken for an id.
const MAX_PART_BYTES: usize = 64;
/// How much is kept of the name of a prefix's largest key.
const MAX_NAME_BYTES: usize = 200;
/// More siblings than this are taken for ids in the report: at the root, and below it.
const MAX_SIBLINGS: [usize; 2] = [64, 16];

const SEPARATORS: &[u8] = b":/|#";
/// These separate only in a key that has none of the others, since ids and words contain them too.
const WEAK_SEPARATORS: &[u8] = b"._- ";

#[derive(Clone, Default)]
pub(super) struct Totals {
    pub(super) keys: u64,
    pub(super) bytes: u64,
    pub(super) largest_key: Vec<u8>,
    pub(super) largest_bytes: u64,
    /// More keys of this prefix may have been counted under `*`.
    pub(super) is_lower_bound: bool,
}

impl Totals {
    fn add(&mut self, keys: u64, bytes: u64, largest_key: &[u8], largest_bytes: u64) {
        if self.keys == 0 || largest_bytes > self.largest_bytes {
            largest_key[..largest_key.len().min(MAX_NAME_BYTES)].clone_into(&mut self.largest_key);
            self.largest_bytes = largest_bytes;
        }
        self.keys += keys;
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

/// A line of the report. It is a part of the last line before it that has a lower depth.
pub(super) struct Row {
    pub(super) depth: usize,
    pub(super) prefix: Vec<u8>,
    pub(super) totals: Totals,
}

#[derive(Default)]
struct Node {
    totals: Totals,
    /// By their parts, each with the separator that ends it.
    children: BTreeMap<Vec<u8>, Node>,
    has_folded: bool,
}

#[derive(Default)]
pub(super) struct Tree {
    root: Node,
    nodes: usize,
    /// The part that is being looked up.
    part: Vec<u8>,
}

impl Tree {
    pub(super) fn totals(&self) -> &Totals {
        &self.root.totals
    }

    pub(super) fn insert(&mut self, key: &[u8], bytes: u64) {
        let (mut node, mut rest) = (&mut self.root, key);
        let is_weak = !key.iter().any(|byte| SEPARATORS.contains(byte));
        node.totals.add(1, bytes, key, bytes);
        for depth in 1..=MAX_DEPTH {
            rest = cut(rest, is_weak, depth == MAX_DEPTH, &mut self.part);
            if !node.children.contains_key(&self.part) {
                let mut child = Node::default();
                child.totals.is_lower_bound =
                    node.totals.is_lower_bound || (node.has_folded && !self.part.starts_with(b"*"));
                node.children.insert(self.part.clone(), child);
                self.nodes += 1;
            }
            node = node.children.get_mut(&self.part).expect("it was just inserted");
            node.totals.add(1, bytes, key, bytes);
            if rest.is_empty() {
                break;
            }
        }
        if self.nodes >= MAX_NODES {
            let Totals { keys, bytes, .. } = self.root.totals;
            self.nodes = self.root.prune(&|it| it.keys <= keys / RARE && it.bytes <= bytes / RARE);
        }
    }

    /// Each prefix before those within it, and the largest first.
    pub(super) fn into_rows(self) -> Vec<Row> {
        let mut rows = Vec::new();
        self.root.list_children(b"", 0, &mut rows);
        rows
    }
}

impl Node {
    fn merge(&mut self, other: Self) {
        let Totals { keys, bytes, largest_key, largest_bytes, .. } = &other.totals;
        self.totals.add(*keys, *bytes, largest_key, *largest_bytes);
        self.has_folded |= other.has_folded;
        other
            .children
            .into_iter()
            .for_each(|it| self.children.entry(it.0).or_default().merge(it.1));
    }

    fn fold(&mut self, is_minor: impl Fn(&Totals) -> bool) {
        let minor = self.children.extract_if(.., |_, child| is_minor(&child.totals));
        for (part, child) in minor.collect::<Vec<_>>() {
            let separator = part.last().filter(|byte| SEPARATORS.contains(byte));
            let wildcard: Vec<u8> = b"*".iter().chain(separator).copied().collect();
            self.has_folded |= part != wildcard;
            self.children.entry(wildcard).or_default().merge(child);
        }
    }

    /// Returns how many nodes are left below this one.
    fn prune(&mut self, is_rare: &impl Fn(&Totals) -> bool) -> usize {
        self.fold(is_rare);
        self.children.values_mut().map(|child| 1 + child.prune(is_rare)).sum()
    }

    fn list_children(mut self, prefix: &[u8], depth: usize, rows: &mut Vec<Row>) {
        if self.has_folded {
            // These came after the last fold, and would have gone in the next.
            let rare = self.totals.bytes / RARE;
            self.fold(|it| it.is_lower_bound && it.bytes <= rare);
        }
        let most = MAX_SIBLINGS[usize::from(!prefix.is_empty())];
        if self.children.len() > most {
            // Those stay that stand out from the crowd.
            let mut sizes: Vec<_> = self.children.values().map(|it| it.totals.bytes).collect();
            sizes.sort_by_key(|&bytes| Reverse(bytes));
            let crowd = sizes[sizes.len() / 2].saturating_mul(4).max(sizes[most]);
            let crowd = crowd.max(self.totals.bytes / RARE);
            self.fold(|it| it.bytes <= crowd);
        }
        let mut children: Vec<_> = mem::take(&mut self.children).into_iter().collect();
        children.sort_by_key(|(_, child)| Reverse(child.totals.bytes));
        // An only child says more than its parent, and takes that line.
        let is_only = matches!(&children[..], [(_, it)] if it.totals.keys == self.totals.keys);
        let depth = depth - usize::from(is_only && depth > 0 && rows.pop().is_some());
        for (part, child) in children {
            let prefix = [prefix, &part].concat();
            let goes_on = !child.children.is_empty() && !prefix.ends_with(b"*");
            let shown = [&prefix[..], if goes_on { b"*" } else { b"" }].concat();
            rows.push(Row { depth, prefix: shown, totals: child.totals.clone() });
            child.list_children(&prefix, depth + 1, rows);
        }
    }
}

/// Puts the first part of `text` in `part`, with `*` for an id, and returns the rest.
fn cut<'a>(text: &'a [u8], is_weak: bool, is_last: bool, part: &mut Vec<u8>) -> &'a [u8] {
    let separators = if is_weak { WEAK_SEPARATORS } else { SEPARATORS };
    let end = text.iter().position(|byte| separators.contains(byte)).unwrap_or(text.len());
    let (word, rest) = text.split_at(end);
    let (separator, rest) = rest.split_at(rest.len().min(1));
    let stem = stem_of_id(word);
    part.clear();
    part.extend(stem.unwrap_or(word));
    if stem.is_some() {
        part.push(b'*');
        if is_weak {
            // The separator may be one within the id, as in a UUID or a date.
            return &[];
        }
    }
    part.extend(separator);
    if is_last && !rest.is_empty() {
        part.push(b'*');
    }
    rest
}

/// If the word is or ends in an id, what comes before that: `order` of `order1033`.
fn stem_of_id(word: &[u8]) -> Option<&[u8]> {
    if word.len() > MAX_PART_BYTES || word.iter().any(u8::is_ascii_control) {
        return Some(b"");
    }
    let stem = &word[..word.iter().position(u8::is_ascii_digit)?];
    if word.len() == 2 && stem.len() == 1 && !stem[0].is_ascii_hexdigit() {
        // A name such as `v2` or `s3`.
        return None;
    }
    let is_hex = |text: &[u8]| text.iter().all(|it| it.is_ascii_hexdigit() || b"{-".contains(it));
    let after_mark = stem.iter().rposition(|byte| WEAK_SEPARATORS.contains(byte)).map(|it| it + 1);
    let is_number = word[stem.len()..].iter().all(|byte| !byte.is_ascii_alphabetic());
    Some(match after_mark {
        _ if is_hex(stem) => b"",
        _ if is_number => stem,
        Some(end) => &stem[..end],
        None => b"",
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(tree: Tree) -> Vec<String> {
        let line = |Row { depth, prefix, totals }| {
            let bound = if totals.is_lower_bound { "+" } else { "" };
            format!("{:depth$}{} {}{bound}", "", String::from_utf8_lossy(&prefix), totals.keys)
        };
        tree.into_rows().into_iter().map(line).collect()
    }

    fn word(random: &mut fastrand::Rng) -> String {
        (0..12).map(|_| random.lowercase()).collect()
    }

    #[test]
    fn ids_are_told_from_names() {
        let (mut tree, mut random) = (Tree::default(), fastrand::Rng::with_seed(1));
        for n in 100..200 {
            tree.insert(format!("user:{n}:cart").as_bytes(), 90);
            tree.insert(format!("user:{}:profile", word(&mut random)).as_bytes(), 80);
            tree.insert(
                format!("cache/v{}/{:032x}", n % 2, random.u128(..)).as_bytes(),
                70 + n % 2,
            );
            tree.insert(format!("session_{n:08x}-beef-4{n}").as_bytes(), 60);
            tree.insert(format!("order{n}").as_bytes(), 50);
        }
        tree.insert(b"counter", 1);
        let expected = [
            "user:*:* 200",
            " user:*:cart 100",
            " user:*:profile 100",
            "cache/* 100",
            " cache/v1/* 50",
            " cache/v0/* 50",
            "session_* 100",
            "order* 100",
            "counter 1",
        ];
        assert_eq!(outline(tree), expected);
    }

    #[test]
    fn ids_that_come_just_after_a_fold_get_no_lines() {
        let (mut tree, mut random) = (Tree::default(), fastrand::Rng::with_seed(1));
        for _ in 0..MAX_NODES + 3 {
            tree.insert(word(&mut random).as_bytes(), 10);
        }
        assert_eq!(outline(tree), ["* 50003"]);
    }

    #[test]
    fn the_tree_stays_small_and_admits_what_it_may_have_missed() {
        let (mut tree, mut random) = (Tree::default(), fastrand::Rng::with_seed(1));
        for _ in 0..30_000 {
            tree.insert([(); 4].map(|()| word(&mut random)).join(":").as_bytes(), 10);
            tree.insert(b"early:1", 10);
            assert!(tree.nodes < MAX_NODES);
        }
        tree.insert(b"late:1", 100_000);
        assert_eq!(outline(tree), ["*:*:*:* 30000", "early:* 30000", "late:* 1+"]);
    }
}
