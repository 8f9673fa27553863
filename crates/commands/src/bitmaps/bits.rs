//! Single bits, runs of them, and whole strings combined.

use std::ops::Range;

use ruddle_datatypes::bits::{self, Operation};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Keyword, integer};
use ruddle_keyspace::RawString;

use super::{bit_offset, bits_mut, read_or_empty};

command! {
    name: "setbit", arity: 4, flags: [WRITE, DENYOOM], acl: [BITMAP], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key offset 0 | 1",
    summary: "Changes one bit of a string, padding it with zeros if need be, and returns the old bit.",
    run: setbit,
}

fn setbit(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, offset) = (args.key()?, bit_offset(cx, args.bytes()?, 1)?);
    let bit = args.integer_or(0..=1, Error::BitValue)? == 1;
    let mut string = cx.db.write_or_create::<RawString>(key)?;
    let grew = offset / 8 >= string.len() as u64;
    let (bytes, offset) = bits_mut(&mut string, offset, 1);
    let old = bits::set(bytes, offset, bit);
    if grew || old != bit {
        string.commit(Event::SetBit);
    }
    cx.reply.flag(old);
    Ok(())
}

command! {
    name: "getbit", arity: 3, flags: [READONLY, FAST], acl: [BITMAP], keys: [at(1, RO | ACCESS)],
    syntax: "key offset",
    summary: "Gets one bit of a string.",
    run: getbit,
}

fn getbit(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, offset) = (args.key()?, bit_offset(cx, args.bytes()?, 1)?);
    cx.reply.flag(bits::get(&read_or_empty(cx.db, key)?.text(), offset));
    Ok(())
}

/// A part of a string. Both ends are included, and count back from its end if negative.
struct Span {
    first: i64,
    last: i64,
    unit_bits: i64,
}

impl Span {
    const ALL: Self = Self { first: 0, last: -1, unit_bits: 8 };

    fn unit_bits(word: Option<&&[u8]>) -> Result<i64, Error> {
        match word.map(|word| Keyword::new(word)).as_deref() {
            None | Some(b"BYTE") => Ok(8),
            Some(b"BIT") => Ok(1),
            Some(_) => Err(Error::Syntax),
        }
    }

    /// The offsets in a string of `bytes`. An end before its start is taken as the start.
    fn offsets(&self, bytes: usize) -> Range<u64> {
        let len = bytes as i64 * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { (index + len).max(0) } else { index.min(len) };
        let bit = |index: i64| (index * self.unit_bits) as u64;
        bit(place(self.first))..bit(len.min(place(self.last) + 1))
    }
}

command! {
    name: "bitcount", arity: -2, flags: [READONLY], acl: [BITMAP], keys: [at(1, RO | ACCESS)],
    syntax: "key [start end [BYTE | BIT]]",
    summary: "Counts the ones in a string, or in a part of it.",
    run: bitcount,
}

fn bitcount(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let span = match args.len() {
        0 => Span::ALL,
        2 | 3 => Span {
            first: args.integer()?,
            last: args.integer()?,
            unit_bits: Span::unit_bits(args.rest().first())?,
        },
        _ => return Err(Error::Syntax),
    };
    let bytes = read_or_empty(cx.db, key)?.text();
    let is_backwards = span.last < span.first && span.first < 0;
    cx.reply.integer(if is_backwards {
        0
    } else {
        bits::count(&bytes, span.offsets(bytes.len())) as i64
    });
    Ok(())
}

command! {
    name: "bitpos", arity: -3, flags: [READONLY], acl: [BITMAP], keys: [at(1, RO | ACCESS)],
    syntax: "key 0 | 1 [start [end [BYTE | BIT]]]",
    summary: "Finds the first one or zero in a string, or in a part of it.",
    run: bitpos,
}

fn bitpos(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let bit = match args.integer()? {
        0 => false,
        1 => true,
        _ => return Err(Error::BitArgument),
    };
    let span = match args.rest() {
        [] => Span::ALL,
        [first] => Span { first: integer(first)?, ..Span::ALL },
        [first, last, unit @ ..] if unit.len() <= 1 => Span {
            first: integer(first)?,
            unit_bits: Span::unit_bits(unit.first())?,
            last: integer(last)?,
        },
        _ => return Err(Error::Syntax),
    };
    let position = match cx.db.read_string(key)?.map(|string| string.text()) {
        None => (!bit).then_some(0),
        Some(bytes) => {
            let offsets = span.offsets(bytes.len());
            // With no end given, the string counts as followed by zeros.
            let padding = (!bit && args.len() < 2 && !offsets.is_empty()).then_some(offsets.end);
            bits::position(&bytes, bit, offsets).or(padding)
        }
    };
    cx.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

command! {
    name: "bitop", arity: -4, flags: [WRITE, DENYOOM], acl: [BITMAP],
    keys: [at(2, OW | UPDATE), range(3, -1, 1, RO | ACCESS)],
    syntax: "AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE destination key [key ...]",
    summary: "Combines strings bit by bit, and stores the result.",
    run: bitop,
}

fn bitop(cx: &mut Context, mut args: Args) -> Outcome {
    let (name, destination) = (args.keyword()?, args.key()?);
    let operation = match (&*name, args.len()) {
        (b"NOT", 2..) => return Err(Error::NotTakesOneSource),
        (b"DIFF" | b"DIFF1" | b"ANDOR", 1) => {
            return Err(Error::OperationTakesTwoSources(name.to_vec()));
        }
        (b"AND", _) => Operation::And,
        (b"OR", _) => Operation::Or,
        (b"XOR", _) => Operation::Xor,
        (b"NOT", _) => Operation::Not,
        (b"DIFF", _) => Operation::Diff,
        (b"DIFF1", _) => Operation::Diff1,
        (b"ANDOR", _) => Operation::AndOr,
        (b"ONE", _) => Operation::One,
        _ => return Err(Error::Syntax),
    };
    let result = {
        let texts = args.rest().iter().map(|key| Ok(read_or_empty(cx.db, key)?.text()));
        bits::combine(operation, &texts.collect::<Result<Vec<_>, Error>>()?)
    };
    cx.reply.count(result.len());
    if result.is_empty() {
        cx.db.store_nothing(destination);
    } else {
        cx.db.store(destination, RawString::from(result), Event::Set);
    }
    Ok(())
}
