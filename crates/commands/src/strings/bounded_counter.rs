//! INCREX: a counter with bounds and an expiry, which is a rate limiter in one command.

use std::fmt::Display;

use ruddle_datatypes::number::{LongDouble, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{KeyMut, StringRef};
use ruddle_resp::Writer;

use super::set::expire_on_arrival;
use crate::keys::expire::TimeOption;

command! {
    name: "increx", arity: -2, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key [BYINT integer|BYFLOAT float] [SATURATE] [LBOUND min] [UBOUND max] \
        [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST] [ENX]",
    summary: "Adds to a counter within bounds and sets its expiry. Replies with the counter and what was added.",
    run: increx,
}

fn increx(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let options = Options::parse(args)?;
    match options.step.unwrap_or(Step::Integer(1)) {
        Step::Integer(step) => add(cx, key, step, &options),
        Step::Float(step) => add(cx, key, step, &options),
    }
}

fn add<N: Number>(cx: &mut Context, key: &[u8], step: N, options: &Options) -> Outcome {
    let lower = options.lower.map_or(Ok(N::MIN), |text| N::parse(text, "LBOUND"))?;
    let upper = options.upper.map_or(Ok(N::MAX), |text| N::parse(text, "UBOUND"))?;
    if lower > upper {
        return Err(Error::BackwardBounds);
    }
    if options.keeps_earlier_deadline && options.time.is_none() {
        return Err(Error::EnxWithoutExpiry);
    }
    let (now, removes_past) = (cx.now(), cx.removes_past_deadlines());
    let deadline = options.time.map(|time| time.deadline(now, "increx")).transpose()?;

    let mut open = cx.db.open(key);
    let current = open.string()?.map_or(Ok(N::ZERO), N::of_string)?;
    let total = match current.plus(step) {
        Some(sum) if lower <= sum && sum <= upper => sum,
        _ if !options.saturates => {
            reply(cx.reply, current, N::ZERO);
            return Ok(());
        }
        Some(sum) if sum < lower => lower,
        None if step < N::ZERO => lower,
        _ => upper,
    };
    reply(cx.reply, total, total.minus(current).ok_or(Error::AppliedIncrement(N::TOO_LARGE))?);

    let had_deadline = open.deadline().is_some();
    let deadline = deadline.filter(|_| !(options.keeps_earlier_deadline && had_deadline));
    if deadline.is_some_and(|deadline| removes_past && deadline <= now) {
        expire_on_arrival(&mut open, cx.effects);
        return Ok(());
    }
    total.store(&mut open);
    if deadline.is_some() || (options.persists && had_deadline) {
        open.set_deadline(deadline);
    }
    if cx.effects.is_on() {
        let mut effect = cx.effects.command("SET");
        effect.arg(key).arg(total.to_string());
        match deadline {
            Some(deadline) => effect.arg("PXAT").arg(deadline),
            None => effect.args((!options.persists).then_some("KEEPTTL")),
        };
    }
    Ok(())
}

fn reply<N: Number>(reply: &mut Writer, total: N, added: N) {
    reply.array(2);
    total.write(reply);
    added.write(reply);
}

#[derive(Clone, Copy)]
enum Step {
    Integer(i64),
    Float(LongDouble),
}

#[derive(Default)]
struct Options<'a> {
    step: Option<Step>,
    /// The bounds are read once it is known which kind of number they are.
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    /// A sum out of bounds becomes the bound. Otherwise it changes nothing.
    saturates: bool,
    time: Option<TimeOption<'a>>,
    persists: bool,
    /// `ENX`.
    keeps_earlier_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(option) = args.option() {
            let has_lifetime = options.time.is_some() || options.persists;
            match &*option {
                b"BYINT" if options.step.is_none() => {
                    options.step = Some(Step::Integer(Number::parse(args.bytes()?, "Increment")?));
                }
                b"BYFLOAT" if options.step.is_none() => {
                    let step: LongDouble = Number::parse(args.bytes()?, "Increment")?;
                    options.step = Some(Step::Float(finite(step, "BYFLOAT increment")?));
                }
                b"LBOUND" if options.lower.is_none() => options.lower = Some(args.bytes()?),
                b"UBOUND" if options.upper.is_none() => options.upper = Some(args.bytes()?),
                b"SATURATE" if !options.saturates => options.saturates = true,
                b"ENX" if !options.keeps_earlier_deadline && !options.persists => {
                    options.keeps_earlier_deadline = true;
                }
                b"PERSIST" if !has_lifetime && !options.keeps_earlier_deadline => {
                    options.persists = true;
                }
                _ if !has_lifetime => {
                    options.time = Some(TimeOption::parse(&option, None, &mut args)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

/// What differs between `BYINT` and `BYFLOAT`.
trait Number: Copy + PartialOrd + Display {
    const ZERO: Self;
    const MIN: Self;
    const MAX: Self;
    /// Ends the error for a difference that does not fit.
    const TOO_LARGE: &'static str;

    /// Reads the argument that an error would call `name`.
    fn parse(text: &[u8], name: &'static str) -> Result<Self, Error>;
    fn of_string(string: StringRef<'_>) -> Result<Self, Error>;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Option<Self>;
    fn store(self, open: &mut KeyMut);
    fn write(self, reply: &mut Writer);
}

impl Number for i64 {
    const ZERO: Self = 0;
    const MIN: Self = i64::MIN;
    const MAX: Self = i64::MAX;
    const TOO_LARGE: &'static str = "overflow";

    fn parse(text: &[u8], name: &'static str) -> Result<Self, Error> {
        parse_integer(text).ok_or(Error::NamedNotInteger(name))
    }

    fn of_string(string: StringRef<'_>) -> Result<Self, Error> {
        string.integer().ok_or(Error::NotInteger)
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn store(self, open: &mut KeyMut) {
        open.update_integer(self, Event::IncrBy);
    }

    fn write(self, reply: &mut Writer) {
        reply.integer(self);
    }
}

impl Number for LongDouble {
    const ZERO: Self = LongDouble::ZERO;
    const MIN: Self = LongDouble::MIN;
    const MAX: Self = LongDouble::MAX;
    const TOO_LARGE: &'static str = "be Infinity";

    fn parse(text: &[u8], name: &'static str) -> Result<Self, Error> {
        LongDouble::parse(text).ok_or(Error::NamedNotFloat(name))
    }

    fn of_string(string: StringRef<'_>) -> Result<Self, Error> {
        finite(LongDouble::parse(&string.text()).ok_or(Error::NotFloat)?, "value")
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_add(-other)
    }

    fn store(self, open: &mut KeyMut) {
        open.update_text(self.to_string().as_bytes(), Event::IncrByFloat);
    }

    fn write(self, reply: &mut Writer) {
        reply.double_text(self.to_string());
    }
}

fn finite(number: LongDouble, name: &'static str) -> Result<LongDouble, Error> {
    if number.is_finite() { Ok(number) } else { Err(Error::Infinite(name)) }
}
