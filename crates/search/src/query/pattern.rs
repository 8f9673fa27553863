//! Finds the terms or tags that a prefix, a suffix, a wildcard or a fuzzy word stands for.
//!
//! The dictionary is read in order, from the pattern's literal start. A fuzzy word shares its table
//! of edit distances among terms that start alike, and jumps over those that start too far from it.

use memchr::memmem::Finder;

use super::Deadline;
use super::syntax::{Affix, Form, Word};

/// Calls `visit` with each entry that matches `word`, until that returns false. `from` gives the
/// entries that are not below a name, in order.
pub(super) fn expand<'i, T, I: Iterator<Item = (&'i [u8], T)>>(
    word: &Word<'_>,
    from: impl Fn(&[u8]) -> I,
    deadline: &Deadline,
    mut visit: impl FnMut(&'i [u8], T) -> bool,
) {
    let text = &*word.text;
    let mut scan = |start: &[u8], is_match: &dyn Fn(&[u8]) -> bool| {
        for (name, value) in from(start).take_while(|(name, _)| name.starts_with(start)) {
            if deadline.is_past_after(1 + name.len() / 16) || is_match(name) && !visit(name, value)
            {
                break;
            }
        }
    };
    match word.form {
        Form::Plain | Form::Verbatim => scan(text, &|name| name == text),
        Form::Affixed(Affix::Prefix) => scan(text, &|_| true),
        Form::Affixed(Affix::Suffix) => scan(b"", &|name| name.ends_with(text)),
        Form::Affixed(Affix::Infix) => {
            let finder = Finder::new(text);
            scan(b"", &|name| finder.find(name).is_some());
        }
        Form::Wildcard => {
            let parts = wildcard_parts(text);
            let start = Vec::from_iter(parts.iter().map_while(|part| match part {
                Part::Byte(byte) => Some(*byte),
                _ => None,
            }));
            scan(&start, &|name| matches_wildcard(&parts, name, deadline));
        }
        Form::Fuzzy(edits) => expand_fuzzy(text, edits, from, deadline, visit),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Byte(u8),
    /// `?`
    Character,
    /// `*`
    Anything,
}

fn wildcard_parts(pattern: &[u8]) -> Vec<Part> {
    let mut bytes = pattern.iter().copied();
    let next = || {
        bytes.next().map(|byte| match byte {
            b'*' => Part::Anything,
            b'?' => Part::Character,
            b'\\' => Part::Byte(bytes.next().unwrap_or(byte)),
            _ => Part::Byte(byte),
        })
    };
    std::iter::from_fn(next).collect()
}

/// The bytes of the character that starts `text`, which is not empty.
fn character_len(text: &[u8]) -> usize {
    1 + text[1..].iter().take(3).take_while(|&&byte| byte & 0xc0 == 0x80).count()
}

/// On a mismatch, only the last `*` takes one more character.
fn matches_wildcard(mut parts: &[Part], mut name: &[u8], deadline: &Deadline) -> bool {
    let mut retry = None;
    while !deadline.is_past_after(1) {
        (parts, name) = match (parts, name) {
            ([], []) | ([Part::Anything], _) => return true,
            ([Part::Anything, rest @ ..], _) => *retry.insert((rest, name)),
            ([Part::Byte(wanted), rest @ ..], [byte, after @ ..]) if wanted == byte => {
                (rest, after)
            }
            ([Part::Character, rest @ ..], [_, ..]) => (rest, &name[character_len(name)..]),
            _ => match retry {
                Some((rest, from @ [_, ..])) => *retry.insert((rest, &from[character_len(from)..])),
                _ => break,
            },
        };
    }
    false
}

fn characters(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(
        move || if text.is_empty() { None } else { text.split_off(..character_len(text)) },
    )
}

/// That of `FT.SPELLCHECK`. A query can ask for three.
const MOST_EDITS: usize = 4;

/// The distances from the start of a term to the starts of the word whose lengths are within
/// [`MOST_EDITS`] of its own. No other can be near enough.
type Row = [u8; 2 * MOST_EDITS + 1];

const FAR: u8 = MOST_EDITS as u8 + 1;

/// The row of a term's first `len` characters, of which `character` is the last.
fn next_row(above: &Row, word: &[&[u8]], character: &[u8], len: usize) -> Row {
    let mut row = [FAR; _];
    for cell in 0..row.len() {
        let Some(word_len) = (len + cell).checked_sub(MOST_EDITS).filter(|&it| it <= word.len())
        else {
            continue;
        };
        let replaced = above[cell] + u8::from(word_len == 0 || word[word_len - 1] != character);
        let inserted = above.get(cell + 1).map_or(FAR, |distance| distance + 1);
        let removed = cell.checked_sub(1).map_or(FAR, |before| row[before] + 1);
        row[cell] = replaced.min(inserted).min(removed).min(FAR);
    }
    row
}

/// As [`expand`], for the entries within `edits` of `text`.
pub(crate) fn expand_fuzzy<'i, T, I: Iterator<Item = (&'i [u8], T)>>(
    text: &[u8],
    edits: u8,
    from: impl Fn(&[u8]) -> I,
    deadline: &Deadline,
    mut visit: impl FnMut(&'i [u8], T) -> bool,
) {
    /// Stepping over this many terms is cheaper than looking up where they end.
    const STEPS_BEFORE_JUMP: usize = 16;
    let word = Vec::from_iter(characters(text));
    let first_row =
        std::array::from_fn(|cell| cell.checked_sub(MOST_EDITS).map_or(FAR, |len| len as u8));
    let (mut rows, mut path): (Vec<Row>, Vec<&[u8]>) = (vec![first_row], Vec::new());
    let (mut entries, mut too_far, mut stepped) = (from(b""), None::<&[u8]>, 0);
    while let Some((name, value)) = entries.next().filter(|_| !deadline.is_past_after(2)) {
        if let Some(start) = too_far.filter(|start| name.starts_with(start)) {
            stepped += 1;
            if let (STEPS_BEFORE_JUMP, [head @ .., last @ ..=0xfe]) = (stepped, start) {
                entries = from(&[head, &[last + 1]].concat());
            }
            continue;
        }
        let shared = characters(name).zip(&path).take_while(|(new, old)| new == *old).count();
        path.truncate(shared);
        rows.truncate(shared + 1);
        (too_far, stepped) = (None, 0);
        for character in characters(name).skip(shared) {
            let row = next_row(&rows[path.len()], &word, character, rows.len());
            if row.iter().all(|&distance| distance > edits) {
                too_far =
                    Some(&name[..path.iter().map(|it| it.len()).sum::<usize>() + character.len()]);
                break;
            }
            path.push(character);
            rows.push(row);
        }
        let cell = (word.len() + MOST_EDITS).checked_sub(path.len());
        let distance =
            cell.and_then(|cell| rows[path.len()].get(cell)).filter(|_| too_far.is_none());
        if distance.is_some_and(|&distance| distance <= edits) && !visit(name, value) {
            break;
        }
    }
}
