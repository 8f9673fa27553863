//! AROP: one result from a range of an array.

use std::cmp::Ordering;
use std::ops::{BitAnd, BitOr, BitXor};

use ruddle_datatypes::Array;
use ruddle_datatypes::array::Value;
use ruddle_datatypes::number::LongDouble;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::Span;
use super::number::{Number, whole_part};

command! {
    name: "arop", arity: -5, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key start end SUM|MIN|MAX|AND|OR|XOR|MATCH value|USED",
    summary: "Combines the numbers in a range of an array, or counts its elements or the copies of a value.",
    run: arop,
}

enum Operation<'a> {
    Sum,
    /// The first number that no other is to this side of.
    Extreme(Ordering),
    And,
    Or,
    Xor,
    Match(Value<'a>),
    Used,
}

impl Operation<'_> {
    /// The quick way, for a span with only integers. A sum that never overflows is exact in either order.
    fn of_integers(&self, array: &Array, span: &Span) -> Option<i64> {
        let indexes = span.indexes.clone();
        let result = match self {
            Self::Sum => array.fold_integers(indexes, 0, i64::checked_add),
            Self::Extreme(Ordering::Less) => {
                array.fold_integers(indexes, i64::MAX, |a, b| Some(a.min(b)))
            }
            Self::Extreme(_) => array.fold_integers(indexes, i64::MIN, |a, b| Some(a.max(b))),
            Self::And => array.fold_integers(indexes, -1, |a, b| Some(a & b)),
            Self::Or => array.fold_integers(indexes, 0, |a, b| Some(a | b)),
            Self::Xor => array.fold_integers(indexes, 0, |a, b| Some(a ^ b)),
            Self::Match(_) | Self::Used => None,
        }?;
        array.range(span.indexes.clone()).next().map(|_| result)
    }
}

fn arop(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, span) = (args.key()?, Span::parse(&mut args)?);
    let operation = match &*args.keyword()? {
        b"SUM" => Operation::Sum,
        b"MIN" => Operation::Extreme(Ordering::Less),
        b"MAX" => Operation::Extreme(Ordering::Greater),
        b"AND" => Operation::And,
        b"OR" => Operation::Or,
        b"XOR" => Operation::Xor,
        b"USED" => Operation::Used,
        b"MATCH" if args.len() == 1 => Operation::Match(args.bytes()?.into()),
        b"MATCH" => return Err(Error::ArrayMatchNeedsValue),
        _ => return Err(Error::UnknownArrayOperation),
    };
    if !args.is_empty() {
        return Err(args.wrong_arity());
    }
    let (reply, array) = (&mut *cx.reply, cx.db.read::<Array>(key)?);
    if let Some(result) = array.and_then(|array| operation.of_integers(array, &span)) {
        match operation {
            Operation::Sum | Operation::Extreme(_) => reply_number(reply, Number::Integer(result)),
            _ => reply.integer(result),
        }
        return Ok(());
    }
    match (array, operation) {
        (None, Operation::Used | Operation::Match(_)) => reply.count(0),
        (None, _) => reply.null(),
        (Some(array), Operation::Used) => reply.count(array.count_in(span.indexes)),
        (Some(array), Operation::Match(wanted)) => {
            reply.count(array.range(span.indexes).filter(|(_, value)| *value == wanted).count());
        }
        (Some(array), Operation::Sum) => combine_numbers(reply, array, &span, Number::plus),
        (Some(array), Operation::Extreme(side)) => {
            let further = |best: Number, next: Number| match next.compare(best) == Some(side) {
                true => next,
                false => best,
            };
            combine_numbers(reply, array, &span, further);
        }
        (Some(array), Operation::And) => combine_bits(reply, array, span, i64::bitand),
        (Some(array), Operation::Or) => combine_bits(reply, array, span, i64::bitor),
        (Some(array), Operation::Xor) => combine_bits(reply, array, span, i64::bitxor),
    }
    Ok(())
}

/// In the span's direction, since rounding depends on the order.
fn combine_numbers(
    reply: &mut Writer,
    array: &Array,
    span: &Span,
    combine: impl Fn(Number, Number) -> Number,
) {
    let number = |(_, value)| Number::of(value);
    let result = match span.is_reversed {
        true => array.range_rev(span.indexes.clone()).filter_map(number).reduce(combine),
        false => array.range(span.indexes.clone()).filter_map(number).reduce(combine),
    };
    match result {
        Some(number) => reply_number(reply, number),
        None => reply.null(),
    }
}

fn reply_number(reply: &mut Writer, number: Number) {
    const FIRST_WITH_EXPONENT: u64 = 10_u64.pow(17);
    match number {
        Number::Integer(short) if short.unsigned_abs() < FIRST_WITH_EXPONENT => {
            reply.bulk_integer(short)
        }
        _ => reply.bulk(number.long().map_or_else(|| "nan".into(), LongDouble::to_general)),
    }
}

fn combine_bits(reply: &mut Writer, array: &Array, span: Span, combine: impl Fn(i64, i64) -> i64) {
    match array.range(span.indexes).filter_map(|(_, value)| whole_part(value)).reduce(combine) {
        Some(bits) => reply.integer(bits),
        None => reply.null(),
    }
}
