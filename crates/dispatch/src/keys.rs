//! Where a command's keys are, as Redis's key specifications describe it.

use ruddle_datatypes::number::parse_integer;

use crate::Command;

/// What a command does to a key: one of the first four, and any of the rest.
pub type KeyFlags = u16;

/// Only read.
pub const RO: KeyFlags = 1 << 0;
/// Read and written.
pub const RW: KeyFlags = 1 << 1;
/// Overwritten unread.
pub const OW: KeyFlags = 1 << 2;
/// Removed unread.
pub const RM: KeyFlags = 1 << 3;
/// Its data reaches the client.
pub const ACCESS: KeyFlags = 1 << 4;
/// Its value is changed or replaced.
pub const UPDATE: KeyFlags = 1 << 5;
/// Its value only gains.
pub const INSERT: KeyFlags = 1 << 6;
/// Its value, or a part of it, is removed.
pub const DELETE: KeyFlags = 1 << 7;
/// Routed like a key, but not one: a shard channel.
pub const NOT_KEY: KeyFlags = 1 << 8;
/// The spec may miss keys.
pub const INCOMPLETE: KeyFlags = 1 << 9;
/// What is done depends on the arguments.
pub const VARIABLE_FLAGS: KeyFlags = 1 << 10;

/// The names of the flags, bit by bit.
pub const FLAG_NAMES: [&str; 11] = [
    "RO",
    "RW",
    "OW",
    "RM",
    "access",
    "update",
    "insert",
    "delete",
    "not_key",
    "incomplete",
    "variable_flags",
];

/// Reports the position and flags of each key in a request that has the right arity.
pub type KeyFinder = fn(&[&[u8]], &mut dyn FnMut(usize, KeyFlags));

/// A run of keys in a request.
#[derive(Clone, Copy)]
pub struct KeySpec {
    /// What the command does to them.
    pub flags: KeyFlags,
    /// Where the first is.
    pub start: Start,
    /// How many there are.
    pub extent: Extent,
}

/// Where a run of keys begins.
#[derive(Clone, Copy)]
pub enum Start {
    /// At this position.
    Index(usize),
    /// After a keyword, searched for from a position; backwards from the end if that is negative.
    Keyword(&'static str, isize),
    /// Only the command's `find_keys` can tell.
    Unknown,
}

/// How far a run of keys goes.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Extent {
    /// `last` counts from the start, or from the end if negative. A `limit` of 2 takes half of what is left.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// A count, and then that many keys.
    Counted {
        step: usize,
    },
    Unknown,
}

/// One key at `index`.
pub const fn at(index: usize, flags: KeyFlags) -> KeySpec {
    range(index, 0, 1, flags)
}

/// Every `step`th word from `index`, up to `last` as in [`Extent::Range`].
pub const fn range(index: usize, last: isize, step: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { flags, start: Start::Index(index), extent: Extent::Range { last, step, limit: 0 } }
}

/// A count at `index`, and then that many keys.
pub const fn counted(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { flags, start: Start::Index(index), extent: Extent::Counted { step: 1 } }
}

/// A count at `index`, and then that many keys with a value each.
pub const fn counted_pairs(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { flags, start: Start::Index(index), extent: Extent::Counted { step: 2 } }
}

/// Keys after `keyword`, with `last` and `limit` as in [`Extent::Range`].
pub const fn after(
    keyword: &'static str,
    from: isize,
    last: isize,
    limit: usize,
    flags: KeyFlags,
) -> KeySpec {
    KeySpec {
        flags,
        start: Start::Keyword(keyword, from),
        extent: Extent::Range { last, step: 1, limit },
    }
}

/// Keys that only the command's `find_keys` can place.
pub const fn unknown(flags: KeyFlags) -> KeySpec {
    KeySpec { flags, start: Start::Unknown, extent: Extent::Unknown }
}

impl KeySpec {
    /// Whether the positions follow from the length of the request alone.
    pub const fn is_fixed(&self) -> bool {
        matches!((self.start, self.extent), (Start::Index(_), Extent::Range { .. }))
    }

    /// The positions of the keys; none if the request is malformed, which its handler will say.
    fn positions(&self, request: &[&[u8]]) -> Option<impl Iterator<Item = usize> + use<>> {
        let argc = request.len();
        let start = match self.start {
            Start::Index(index) => index,
            Start::Keyword(keyword, from) => {
                let is_keyword =
                    |index: &usize| request[*index].eq_ignore_ascii_case(keyword.as_bytes());
                1 + match usize::try_from(from) {
                    Ok(from) => (from..argc).find(is_keyword)?,
                    Err(_) => (1..=argc.checked_add_signed(from)?).rfind(is_keyword)?,
                }
            }
            Start::Unknown => return None,
        };
        let (first, last, step) = match self.extent {
            Extent::Range { last, step, .. } if last >= 0 => {
                (start, start.checked_add_signed(last)?, step)
            }
            Extent::Range { last, step, limit } => (
                start,
                (start + argc.checked_sub(start)? / limit.max(1)).checked_add_signed(last)?,
                step,
            ),
            Extent::Counted { step } => {
                let count = usize::try_from(parse_integer(request.get(start)?)?).ok()?;
                (start + 1, start.checked_add(count.checked_mul(step)?)?, step)
            }
            Extent::Unknown => return None,
        };
        (last < argc).then(|| (first..=last).step_by(step))
    }
}

impl Command {
    /// Reports the position and flags of each key, and shard channel, in a request of the right arity.
    pub fn for_each_key(&self, request: &[&[u8]], mut visit: impl FnMut(usize, KeyFlags)) {
        if let Some(find_keys) = self.find_keys {
            return find_keys(request, &mut visit);
        }
        for spec in self.keys {
            spec.positions(request)
                .into_iter()
                .flatten()
                .for_each(|position| visit(position, spec.flags));
        }
    }

    /// Whether a count of keys in this request is malformed, zero or more than what follows it.
    pub fn miscounts_keys(&self, request: &[&[u8]]) -> bool {
        let mut counted = self.keys.iter().filter(|it| matches!(it.extent, Extent::Counted { .. }));
        counted.any(|spec| spec.positions(request).and_then(|mut keys| keys.next()).is_none())
    }

    /// Whether every request of the right arity has just one key, at one place.
    pub(crate) const fn is_one_key(&self) -> bool {
        matches!(
            *self.keys,
            [KeySpec { start: Start::Index(index), extent: Extent::Range { last: 0, .. }, flags }]
                if flags & NOT_KEY == 0 && index < self.arity.unsigned_abs() as usize
        )
    }

    /// Where the first key most likely is, without looking at a request; 0 if that cannot be told.
    pub(crate) const fn likely_first_key(&self) -> usize {
        match *self.keys {
            [KeySpec { flags, .. }, ..] if flags & NOT_KEY != 0 => 0,
            [KeySpec { start: Start::Index(index), extent: Extent::Counted { .. }, .. }, ..] => {
                index + 1
            }
            [KeySpec { start: Start::Index(index), .. }, ..] => index,
            _ => 0,
        }
    }
}
