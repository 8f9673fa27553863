//! Bitwise operations across strings.
//!
//! One or two sources take a single pass. With more, the result is built a block at a time, so that
//! it stays in the first-level cache while every source passes over it, and main memory sees each
//! byte once.

use std::ops::Deref;

use crate::vector::vectorized;

const BLOCK: usize = 4096;

/// What [`combine`] makes of the bits at one offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Set in every source.
    And,
    /// Set in any source.
    Or,
    /// Set in an odd number of sources.
    Xor,
    /// Clear in the first source; other sources only lend their length.
    Not,
    /// Set in the first source and in no other.
    Diff,
    /// Clear in the first source and set in some other.
    Diff1,
    /// Set in the first source and in some other.
    AndOr,
    /// Set in exactly one source.
    One,
}

/// Applies `operation` to `sources`. The result is as long as the longest of them, and the others
/// count as padded with zeros.
#[must_use]
pub fn combine(operation: Operation, sources: &[impl Deref<Target = [u8]>]) -> Vec<u8> {
    match (operation, sources) {
        (_, []) => Vec::new(),
        (Operation::And, [only]) => only.to_vec(),
        (_, [only]) => combine_two(operation, only, &[]),
        (_, [first, second]) => combine_two(operation, first, second),
        (_, [first, others @ ..]) => {
            combine_many(operation, first, others.iter().map(|it| &**it).collect())
        }
    }
}

vectorized! {
    fn combine_two(operation: Operation, first: &[u8], second: &[u8]) -> Vec<u8> {
        match operation {
            Operation::And | Operation::AndOr => zip_padded(first, second, |a, b| a & b),
            Operation::Or => zip_padded(first, second, |a, b| a | b),
            Operation::Xor | Operation::One => zip_padded(first, second, |a, b| a ^ b),
            Operation::Not => zip_padded(first, second, |a, _| !a),
            Operation::Diff => zip_padded(first, second, |a, b| a & !b),
            Operation::Diff1 => zip_padded(first, second, |a, b| !a & b),
        }
    }
}

/// The loops are written out because those of `Vec::extend` may not be inlined, and so not widened.
#[inline(always)]
#[allow(unsafe_code)]
fn zip_padded(first: &[u8], second: &[u8], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let (common, len) = (first.len().min(second.len()), first.len().max(second.len()));
    let mut result = Vec::with_capacity(len);
    let (both, rest) = result.spare_capacity_mut()[..len].split_at_mut(common);
    for (out, (&a, &b)) in both.iter_mut().zip(first.iter().zip(second)) {
        out.write(operator(a, b));
    }
    for (out, &a) in rest.iter_mut().zip(&first[common..]) {
        out.write(operator(a, 0));
    }
    for (out, &b) in rest.iter_mut().zip(&second[common..]) {
        out.write(operator(0, b));
    }
    // SAFETY: the first loop wrote `both`, and that of the longer source wrote `rest`.
    unsafe { result.set_len(len) };
    result
}

fn combine_many(operation: Operation, first: &[u8], mut others: Vec<&[u8]>) -> Vec<u8> {
    // Long sources go first, so that those that have run out can be dropped from the end: many
    // short sources beside a long one then cost only their own length.
    let count = others.len();
    others.sort_unstable_by_key(|source| std::cmp::Reverse(source.len()));
    let len = first.len().max(others.first().map_or(0, |longest| longest.len()));

    let mut result = Vec::with_capacity(len);
    while result.len() < len {
        let start = result.len();
        let end = len.min(start + BLOCK);
        others.truncate(others.partition_point(|source| source.len() > start));
        if operation == Operation::And && others.len() < count {
            result.resize(len, 0);
            break;
        }
        result.extend_from_slice(part(first, start, end));
        result.resize(end, 0);
        combine_block(operation, &mut result[start..], &others, start);
    }
    result
}

#[inline(always)]
fn part(source: &[u8], start: usize, end: usize) -> &[u8] {
    source.get(start..end.min(source.len())).unwrap_or_default()
}

#[inline(always)]
fn fold(into: &mut [u8], from: &[u8], operator: impl Fn(u8, u8) -> u8) {
    for (into, from) in into.iter_mut().zip(from) {
        *into = operator(*into, *from);
    }
}

vectorized! {
    /// Folds the bytes of `others` from `start` on into `block`, which holds the first source's.
    fn combine_block(operation: Operation, block: &mut [u8], others: &[&[u8]], start: usize) {
        let end = start + block.len();
        let others = others.iter().map(|source| part(source, start, end));
        match operation {
            Operation::And => {
                for other in others {
                    fold(block, other, |a, b| a & b);
                    block[other.len()..].fill(0);
                }
            }
            Operation::Or => {
                for other in others {
                    fold(block, other, |a, b| a | b);
                }
            }
            Operation::Xor => {
                for other in others {
                    fold(block, other, |a, b| a ^ b);
                }
            }
            Operation::Diff => {
                for other in others {
                    fold(block, other, |a, b| a & !b);
                }
            }
            Operation::Not => {
                for byte in block {
                    *byte = !*byte;
                }
            }
            Operation::Diff1 | Operation::AndOr => {
                let mut any = [0; BLOCK];
                for other in others {
                    fold(&mut any, other, |a, b| a | b);
                }
                let flip = if operation == Operation::Diff1 { 0xff } else { 0 };
                fold(block, &any, |first, any| (first ^ flip) & any);
            }
            Operation::One => {
                let mut twice = [0; BLOCK];
                for other in others {
                    for ((once, twice), other) in block.iter_mut().zip(&mut twice).zip(other) {
                        *twice |= *once & other;
                        *once |= other;
                    }
                }
                fold(block, &twice, |once, twice| once & !twice);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Operation::*, *};
    use crate::bits::get;

    #[test]
    fn every_operation_matches_its_definition() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..40 {
            let sources: Vec<Vec<u8>> = (0..rng.usize(1..5))
                .map(|_| {
                    let len = [0, 3, 70, BLOCK, BLOCK + 9, 2 * BLOCK + 1][rng.usize(..6)];
                    (0..len).map(|_| rng.u8(..)).collect()
                })
                .collect();
            let sources: Vec<&[u8]> = sources.iter().map(Vec::as_slice).collect();
            for operation in [And, Or, Xor, Not, Diff, Diff1, AndOr, One] {
                let result = combine(operation, &sources);
                assert_eq!(Some(result.len()), sources.iter().map(|source| source.len()).max());
                for offset in (0..result.len() as u64 * 8).step_by(37) {
                    let first = get(sources[0], offset);
                    let ones = sources.iter().filter(|source| get(source, offset)).count();
                    let expected = match operation {
                        And => ones == sources.len(),
                        Or => ones > 0,
                        Xor => ones % 2 == 1,
                        Not => !first,
                        Diff => first && ones == 1,
                        Diff1 => !first && ones > 0,
                        AndOr => first && ones > 1,
                        One => ones == 1,
                    };
                    assert_eq!(get(&result, offset), expected, "{operation:?} at {offset}");
                }
            }
        }
    }
}
