//! Integers packed into a string at any width and offset.

use ruddle_datatypes::bits::{Field, Overflow};
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::keys::{ACCESS, KeyFlags, RO, RW, UPDATE};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::until_nul;
use ruddle_keyspace::RawString;

use super::{bit_offset, bits_mut, reach, read_or_empty};

command! {
    name: "bitfield", arity: -2, flags: [WRITE, DENYOOM], acl: [BITMAP],
    keys: [at(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS)], find_keys: bitfield_keys,
    syntax: "key [GET type offset | SET type offset value | INCRBY type offset increment \
        | OVERFLOW WRAP | SAT | FAIL ...]",
    summary: "Gets, sets and adds to integers of any width inside a string.",
    run: bitfield,
}

fn bitfield(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, steps) = (args.key()?, read_steps(cx, args)?);
    let Some(bits) = steps.iter().filter(|step| step.writes()).map(Step::end).max() else {
        return get_all(cx, key, &steps);
    };
    let mut string = cx.db.write_or_create::<RawString>(key)?;
    let grew = reach(&mut string, bits);
    let mut changes = 0;
    cx.reply.array(steps.len());
    for Step { field, offset, action, overflow } in steps {
        let old = field.get(&string, offset);
        let wanted = match action {
            Action::Get => {
                cx.reply.integer(old);
                continue;
            }
            Action::Set(value) => widen(field, value),
            Action::Add(increment) => i128::from(old) + i128::from(increment),
        };
        let Some(new) = field.fit(wanted, overflow) else {
            cx.reply.null();
            continue;
        };
        let (bytes, offset) = bits_mut(&mut string, offset, field.width());
        field.set(bytes, offset, new);
        changes += usize::from(grew || new != old);
        cx.reply.integer(if matches!(action, Action::Set(_)) { old } else { new });
    }
    // Growth alone is a change too, or replicas and the AOF would keep a shorter string.
    string.commit_many(Event::SetBit, changes.max(usize::from(grew)));
    Ok(())
}

/// A request that only gets needs only the right to read.
fn bitfield_keys(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut rest = &request[2..];
    while let [word, _, after @ ..] = rest {
        rest = match after {
            [_, after @ ..] if word.eq_ignore_ascii_case(b"GET") => after,
            _ if word.eq_ignore_ascii_case(b"OVERFLOW") => after,
            _ => break,
        };
    }
    visit(1, if rest.is_empty() { RO | ACCESS } else { RW | ACCESS | UPDATE });
}

command! {
    name: "bitfield_ro", arity: -2, flags: [READONLY, FAST], acl: [BITMAP], keys: [at(1, RO | ACCESS)],
    syntax: "key [GET type offset ...]",
    summary: "Gets integers of any width from inside a string.",
    run: bitfield_ro,
}

fn bitfield_ro(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, steps) = (args.key()?, read_steps(cx, args)?);
    if steps.iter().any(Step::writes) {
        Err(Error::FieldsReadOnly)
    } else {
        get_all(cx, key, &steps)
    }
}

fn get_all(cx: &mut Context, key: &[u8], steps: &[Step]) -> Outcome {
    let bytes = read_or_empty(cx.db, key)?.text();
    cx.reply.array(steps.len());
    steps.iter().for_each(|step| cx.reply.integer(step.field.get(&bytes, step.offset)));
    Ok(())
}

struct Step {
    field: Field,
    offset: u64,
    action: Action,
    overflow: Overflow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

impl Step {
    fn writes(&self) -> bool {
        self.action != Action::Get
    }

    fn end(&self) -> u64 {
        self.offset + u64::from(self.field.width())
    }
}

fn read_steps(cx: &Context, mut args: Args) -> Result<Vec<Step>, Error> {
    let (mut steps, mut overflow) = (Vec::with_capacity(args.len() / 3), Overflow::Wrap);
    while let Some(word) = args.option() {
        let with_operand: Option<fn(i64) -> Action> = match (&*word, args.len()) {
            (b"GET", 2..) => None,
            (b"SET", 3..) => Some(Action::Set),
            (b"INCRBY", 3..) => Some(Action::Add),
            (b"OVERFLOW", _) => {
                overflow = read_overflow(&mut args)?;
                continue;
            }
            _ => return Err(Error::Syntax),
        };
        let field = parse_field(args.bytes()?).ok_or(Error::FieldType)?;
        let offset = match args.bytes()? {
            [b'#', index @ ..] => bit_offset(cx, index, field.width())?,
            offset => bit_offset(cx, offset, 1)?,
        };
        let action = match with_operand {
            Some(action) => action(args.integer()?),
            None => Action::Get,
        };
        steps.push(Step { field, offset, action, overflow });
    }
    Ok(steps)
}

fn read_overflow(args: &mut Args) -> Result<Overflow, Error> {
    match &*args.keyword()? {
        b"WRAP" => Ok(Overflow::Wrap),
        b"SAT" => Ok(Overflow::Saturate),
        b"FAIL" => Ok(Overflow::Fail),
        _ => Err(Error::OverflowType),
    }
}

fn parse_field(text: &[u8]) -> Option<Field> {
    let (kind, width) = until_nul(text).split_first()?;
    let width = u32::try_from(parse_integer(width)?).ok()?;
    match kind {
        b'i' => Field::signed(width),
        b'u' => Field::unsigned(width),
        _ => None,
    }
}

/// The number that SET's operand stands for. Redis takes a negative one for a huge positive one if
/// the field is unsigned, or if its distance from the field's maximum overflows. BITFIELD is
/// propagated as it was sent, so a Redis replica must come to the same bits.
fn widen(field: Field, value: i64) -> i128 {
    let signed_max = i64::MAX >> (64 - field.width());
    let keeps_sign =
        field.is_signed() && (field.width() == 64 || signed_max.checked_sub(value).is_some());
    if keeps_sign { value.into() } else { (value as u64).into() }
}
