//! Editing numbers, booleans and strings.

use ruddle_dispatch::prelude::*;
use ruddle_resp::Protocol;

use super::edit::{Edit, Order};
use super::workspace::{Limits, Values, Workspace};
use super::{ROOT, bad_operand, next_path, next_text, reply};
use crate::FamilyError::*;
use crate::path::Dialect;
use crate::store::number::Number;
use crate::store::value::Value;
use crate::store::view::Shape;
use crate::text::{number_of, write_number};
use crate::{NUMINCRBY, NUMMULTBY, NUMPOWBY, STRAPPEND, TOGGLE};

#[derive(Clone, Copy)]
enum Operation {
    Add,
    Multiply,
    Raise,
}

impl Operation {
    /// The result is an integer only if both are, within 64 signed bits.
    #[inline]
    fn apply(self, left: Number, right: Number) -> Result<Number, Error> {
        if let (Number::Integer(left), Number::Integer(right)) = (left, right) {
            let result = match self {
                Self::Add => left.checked_add(right),
                Self::Multiply => left.checked_mul(right),
                Self::Raise => u32::try_from(right).ok().and_then(|power| left.checked_pow(power)),
            };
            return Ok(Number::Integer(result.ok_or(Overflow)?));
        }
        let (left, right) = (left.to_f64(), right.to_f64());
        let result = match self {
            Self::Add => left + right,
            Self::Multiply => left * right,
            Self::Raise => left.powf(right),
        };
        Ok(Number::float(result).ok_or(NotFinite)?)
    }
}

command! {
    name: "json.numincrby", arity: 4, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)], member: 1,
    syntax: "key path number",
    summary: "Adds to the numbers at a path.",
    run: |cx, args| calculate(cx, args, Operation::Add, NUMINCRBY),
}

command! {
    name: "json.nummultby", arity: 4, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)], member: 1,
    syntax: "key path number",
    summary: "Multiplies the numbers at a path.",
    run: |cx, args| calculate(cx, args, Operation::Multiply, NUMMULTBY),
}

command! {
    name: "json.numpowby", arity: 4, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)], member: 1,
    syntax: "key path number",
    summary: "Raises the numbers at a path to a power.",
    run: |cx, args| calculate(cx, args, Operation::Raise, NUMPOWBY),
}

fn calculate(cx: &mut Context, mut args: Args, operation: Operation, event: Event) -> Outcome {
    let (key, path, text) = (args.key()?, next_path(&mut args)?, next_text(&mut args)?);
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut edit = Edit::open(cx.db, key, path, workspace, limits)?;
    // A bad operand is an error only once there is a number to apply it to.
    let operand = read_operand(text, &mut workspace.values);
    let before = (workspace.found.len() > 1).then(|| edit.document.clone());
    let buffer = &mut workspace.values.buffer;
    let results = edit.apply(&workspace.found, Order::AsMatched, event, |document, location| {
        let Some(old) = document.root().at(location).number() else { return Ok(None) };
        let new = operation.apply(old, operand.clone()?)?;
        document.value.replace_number(location, new, buffer);
        Ok(Some(new))
    });
    let results =
        results.inspect_err(|_| before.into_iter().for_each(|before| *edit.document = before))?;
    if cx.reply.protocol() == Protocol::Resp3 {
        return results.reply(cx.reply, |reply, &number| {
            reply::number(reply, number);
            Ok(())
        });
    }
    buffer.clear();
    match edit.dialect {
        Dialect::Legacy => write_number(*results.last().ok_or(NoNumber)?, buffer),
        Dialect::JsonPath => write_numbers(results.all(), buffer),
    }
    cx.reply.bulk(buffer);
    Ok(())
}

#[inline]
fn read_operand(text: &str, values: &mut Values) -> Result<Number, Error> {
    number_of(text.as_bytes()).map_or_else(
        || Ok(values.operand(text).map_err(bad_operand)?.with(None).number().ok_or(NotNumber)?),
        Ok,
    )
}

#[inline]
fn write_numbers(numbers: &[Option<Number>], out: &mut Vec<u8>) {
    out.push(b'[');
    for (index, number) in numbers.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        match number {
            Some(number) => write_number(*number, out),
            None => out.extend_from_slice(b"null"),
        }
    }
    out.push(b']');
}

command! {
    name: "json.toggle", arity: 3, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)], member: 1,
    syntax: "key path",
    summary: "Negates the booleans at a path.",
    run: toggle,
}

fn toggle(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, path) = (args.key()?, next_path(&mut args)?);
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut edit = Edit::open(cx.db, key, path, workspace, limits)?;
    let results =
        edit.apply(&workspace.found, Order::AsMatched, TOGGLE, |document, location| {
            let Shape::Bool(old) = document.root().at(location).shape() else { return Ok(None) };
            document.value.replace(location, &Value::boolean(!old));
            Ok(Some(!old))
        })?;
    edit.reply(cx.reply, &results, NoPathTo("a bool"), |reply, &value| {
        match edit.dialect {
            Dialect::Legacy => reply.bulk(if value { "true" } else { "false" }),
            Dialect::JsonPath => reply.count(value.into()),
        }
        Ok(())
    })
}

command! {
    name: "json.strappend", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 1,
    syntax: "key [path] json-string",
    summary: "Appends to the strings at a path.",
    run: strappend,
}

fn strappend(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let path = if args.len() > 1 { next_path(&mut args)? } else { ROOT };
    let text = next_text(&mut args)?;
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut edit = Edit::open(cx.db, key, path, workspace, limits)?;
    limits.check_copies(text.len(), workspace.found.len())?;
    // A bad operand fails at the first string, before any has changed.
    let operand = workspace.values.operand(text);
    let lengths =
        edit.apply(&workspace.found, Order::AsMatched, STRAPPEND, |document, location| {
            let Some(old_len) = document.root().at(location).string().map(<[u8]>::len) else {
                return Ok(None);
            };
            let operand = operand.as_ref().map_err(|&error| bad_operand(error))?;
            let more = operand.with(None).string().ok_or(WrongType("string"))?;
            document.update(location, |string, _| string.append(more));
            Ok(Some(old_len + more.len()))
        })?;
    edit.reply_lengths(cx.reply, &lengths, "a string")
}
