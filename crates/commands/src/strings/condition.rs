//! Acting on a string only if it has a certain value: a lock's release without a script.

use std::mem::discriminant;

use ruddle_dispatch::keys::{ACCESS, DELETE, KeyFlags, RM, RW};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::StringRef;
use twox_hash::XxHash3_64;

const DIGEST_LEN: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operand<'a> {
    Value(&'a [u8]),
    Digest(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Comparison<'a> {
    operand: Operand<'a>,
    wants_equal: bool,
}

impl<'a> Comparison<'a> {
    pub(super) fn new(keyword: &[u8], operand: &'a [u8]) -> Option<Self> {
        let (operand, wants_equal) = match keyword {
            b"IFEQ" => (Operand::Value(operand), true),
            b"IFNE" => (Operand::Value(operand), false),
            b"IFDEQ" => (Operand::Digest(operand), true),
            b"IFDNE" => (Operand::Digest(operand), false),
            _ => return None,
        };
        Some(Self { operand, wants_equal })
    }

    /// Whether both were made from the same keyword.
    pub(super) fn is_same_kind(self, other: Self) -> bool {
        self.wants_equal == other.wants_equal
            && discriminant(&self.operand) == discriminant(&other.operand)
    }

    /// A missing string is equal to nothing.
    pub(super) fn holds(self, string: Option<StringRef<'_>>) -> Result<bool, Error> {
        let is_equal = match (string, self.operand) {
            (None, _) => false,
            (Some(string), Operand::Value(value)) => *string.text() == *value,
            (Some(_), Operand::Digest(digest)) if digest.len() != DIGEST_LEN => {
                return Err(Error::InvalidDigest);
            }
            (Some(string), Operand::Digest(digest)) => {
                digest.eq_ignore_ascii_case(&digest_of(string))
            }
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn digest_of(string: StringRef<'_>) -> [u8; DIGEST_LEN] {
    let hash = XxHash3_64::oneshot(&string.text());
    std::array::from_fn(|at| b"0123456789abcdef"[(hash >> (60 - 4 * at)) as usize % 16])
}

command! {
    name: "digest", arity: 2, flags: [READONLY, FAST], acl: [STRING], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns the XXH3 hash of a string, for IFDEQ and IFDNE.",
    run: digest,
}

fn digest(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.bulk_or_null(cx.db.read_string(args.key()?)?.map(digest_of));
    Ok(())
}

command! {
    name: "delex", arity: -2, flags: [WRITE, FAST], acl: [STRING], keys: [at(1, RW | DELETE | VARIABLE_FLAGS)],
    find_keys: delex_key,
    syntax: "key [IFEQ value|IFNE value|IFDEQ digest|IFDNE digest]",
    summary: "Deletes a key, optionally only if its string passes a comparison.",
    run: delex,
}

fn delex_key(request: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, if request.len() > 2 { RW | ACCESS | DELETE } else { RM | DELETE });
}

fn delex(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let comparison = match args.len() {
        0 => None,
        2 => Some(Comparison::new(&args.keyword()?, args.bytes()?)),
        _ => return Err(args.wrong_arity()),
    };
    delete_if(cx, key, |string| match comparison {
        None => Ok(true),
        Some(comparison) => {
            let string = string.ok_or(Error::ConditionNeedsString)?;
            comparison.ok_or(Error::InvalidCondition)?.holds(Some(string))
        }
    })
}

command! {
    name: "delifeq", arity: 3, flags: [WRITE, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key value",
    summary: "Deletes a string if it equals a value.",
    run: delifeq,
}

fn delifeq(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, value) = (args.key()?, args.bytes()?);
    delete_if(cx, key, |string| Ok(*string.ok_or(Error::WrongType)?.text() == *value))
}

/// `test` is asked only if the key exists, and gets `None` if it is not a string.
fn delete_if(
    cx: &mut Context,
    key: &[u8],
    test: impl FnOnce(Option<StringRef<'_>>) -> Result<bool, Error>,
) -> Outcome {
    let mut open = cx.db.open(key);
    let passes = open.get().map(|entry| test(entry.string().ok())).transpose()? == Some(true);
    if passes {
        open.remove(Event::Del);
        cx.effects.command("DEL").arg(key);
    }
    cx.reply.flag(passes);
    Ok(())
}
