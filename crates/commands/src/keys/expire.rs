//! Setting, reading and clearing deadlines.

use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::integer;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::KeyMut;

/// The four ways to give a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

/// How a part of a second counts.
#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    Nearest,
    Up,
}

impl TimeForm {
    #[inline]
    pub(crate) fn of_option(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The moment that `amount` stands for, unless it is too far to count in milliseconds.
    #[inline]
    pub(crate) fn deadline(self, amount: i64, now: UnixMs) -> Option<UnixMs> {
        match self {
            Self::Seconds => amount.checked_mul(1000)?.checked_add(now),
            Self::Millis => amount.checked_add(now),
            Self::UnixSeconds => amount.checked_mul(1000),
            Self::UnixMillis => Some(amount),
        }
    }

    /// The reverse of [`deadline`](Self::deadline).
    pub(crate) fn amount(self, deadline: UnixMs, now: UnixMs, rounding: Rounding) -> i64 {
        let least_counted_ms = match rounding {
            Rounding::Nearest => 500,
            Rounding::Up => 1,
        };
        let seconds = |millis: i64| millis / 1000 + i64::from(millis % 1000 >= least_counted_ms);
        match self {
            Self::Seconds => seconds(deadline.saturating_sub(now).max(0)),
            Self::Millis => deadline.saturating_sub(now).max(0),
            Self::UnixSeconds => seconds(deadline),
            Self::UnixMillis => deadline,
        }
    }
}

/// An `EX`, `PX`, `EXAT` or `PXAT` option. Its number is read last, as syntax errors come first.
#[derive(Clone, Copy)]
pub(crate) struct TimeOption<'a> {
    pub(crate) form: TimeForm,
    pub(crate) amount: &'a [u8],
}

impl<'a> TimeOption<'a> {
    /// Reads the amount after `keyword`. It may repeat an `earlier` option, but not change its form.
    #[inline]
    pub(crate) fn parse(
        keyword: &[u8],
        earlier: Option<Self>,
        args: &mut Args<'a>,
    ) -> Result<Self, Error> {
        let form = TimeForm::of_option(keyword).ok_or(Error::Syntax)?;
        if earlier.is_some_and(|earlier| earlier.form != form) {
            return Err(Error::Syntax);
        }
        Ok(Self { form, amount: args.bytes()? })
    }

    #[inline]
    pub(crate) fn deadline(self, now: UnixMs, command: &'static str) -> Result<UnixMs, Error> {
        let amount = integer(self.amount)?;
        match self.form.deadline(amount, now) {
            Some(deadline) if amount > 0 => Ok(deadline),
            _ => Err(Error::InvalidExpireTime(command)),
        }
    }
}

/// Gives an existing key a deadline, or deletes it if that `has_passed`.
pub(crate) fn expire_at(
    open: &mut KeyMut,
    effects: &mut Effects,
    deadline: UnixMs,
    has_passed: bool,
    options: &[&[u8]],
) {
    if has_passed {
        open.remove(Event::Del);
        effects.command("DEL").arg(open.key());
    } else {
        open.set_deadline(Some(deadline));
        effects.command("PEXPIREAT").arg(open.key()).arg(deadline).args(options);
    }
}

command! {
    name: "expire", arity: -3, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | UPDATE)],
    syntax: "key seconds [NX|XX|GT|LT]",
    summary: "Makes a key expire after some seconds.",
    run: |cx, args| expire(cx, args, TimeForm::Seconds),
}

command! {
    name: "pexpire", arity: -3, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | UPDATE)],
    syntax: "key milliseconds [NX|XX|GT|LT]",
    summary: "Makes a key expire after some milliseconds.",
    run: |cx, args| expire(cx, args, TimeForm::Millis),
}

command! {
    name: "expireat", arity: -3, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | UPDATE)],
    syntax: "key unix-seconds [NX|XX|GT|LT]",
    summary: "Makes a key expire at a Unix time in seconds.",
    run: |cx, args| expire(cx, args, TimeForm::UnixSeconds),
}

command! {
    name: "pexpireat", arity: -3, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | UPDATE)],
    syntax: "key unix-milliseconds [NX|XX|GT|LT]",
    summary: "Makes a key expire at a Unix time in milliseconds.",
    run: |cx, args| expire(cx, args, TimeForm::UnixMillis),
}

fn expire(cx: &mut Context, mut args: Args, form: TimeForm) -> Outcome {
    let (key, amount, options) = (args.key()?, args.bytes()?, args.rest());
    let [mut if_none, mut if_some, mut if_later, mut if_sooner] = [false; 4];
    while let Some(option) = args.option() {
        match &*option {
            b"NX" => if_none = true,
            b"XX" => if_some = true,
            b"GT" => if_later = true,
            b"LT" => if_sooner = true,
            _ => return Err(Error::UnsupportedOption(option.sent.to_vec())),
        }
    }
    if if_none && (if_some || if_later || if_sooner) {
        return Err(Error::ExpireNxWithOthers);
    }
    if if_later && if_sooner {
        return Err(Error::ExpireGtWithLt);
    }
    let deadline = form
        .deadline(integer(amount)?, cx.now())
        .ok_or(Error::InvalidExpireTime(args.command()))?;
    let has_passed = deadline <= cx.now() && cx.removes_past_deadlines();

    let mut open = cx.db.open(key);
    let applies = open.get().is_some_and(|entry| match entry.deadline() {
        None => !if_some && !if_later,
        Some(current) => {
            !if_none && (!if_later || deadline > current) && (!if_sooner || deadline < current)
        }
    });
    if applies {
        expire_at(&mut open, cx.effects, deadline, has_passed, options);
    }
    cx.reply.flag(applies);
    Ok(())
}

command! {
    name: "persist", arity: 2, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | UPDATE)],
    syntax: "key",
    summary: "Stops a key from expiring.",
    run: persist,
}

fn persist(cx: &mut Context, mut args: Args) -> Outcome {
    let mut open = cx.db.open(args.key()?);
    let had_deadline = open.deadline().is_some();
    if had_deadline {
        open.set_deadline(None);
    }
    cx.reply.flag(had_deadline);
    Ok(())
}

command! {
    name: "ttl", arity: 2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Returns the seconds until a key expires.",
    run: |cx, args| ttl(cx, args, TimeForm::Seconds),
}

command! {
    name: "pttl", arity: 2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Returns the milliseconds until a key expires.",
    run: |cx, args| ttl(cx, args, TimeForm::Millis),
}

command! {
    name: "expiretime", arity: 2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns when a key expires, as a Unix time in seconds.",
    run: |cx, args| ttl(cx, args, TimeForm::UnixSeconds),
}

command! {
    name: "pexpiretime", arity: 2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns when a key expires, as a Unix time in milliseconds.",
    run: |cx, args| ttl(cx, args, TimeForm::UnixMillis),
}

fn ttl(cx: &mut Context, mut args: Args, form: TimeForm) -> Outcome {
    const NO_KEY: i64 = -2;
    const NO_DEADLINE: i64 = -1;
    let deadline = cx.db.inspect(args.key()?).map(|entry| entry.deadline());
    cx.reply.integer(match deadline {
        None => NO_KEY,
        Some(None) => NO_DEADLINE,
        Some(Some(at)) => form.amount(at, cx.now(), Rounding::Nearest),
    });
    Ok(())
}
