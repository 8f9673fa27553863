//! Writing a whole string.

use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::keys::{ACCESS, KeyFlags, OW, RW, UPDATE};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::KeyMut;

use super::condition::Comparison;
use crate::keys::expire::{TimeForm, TimeOption};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Condition {
    #[default]
    Always,
    Absent,
    Present,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Options<'a> {
    pub(super) condition: Condition,
    pub(super) comparison: Option<Comparison<'a>>,
    pub(super) time: Option<TimeOption<'a>>,
    pub(super) keeps_deadline: bool,
    pub(super) replies_old: bool,
}

impl<'a> Options<'a> {
    #[inline]
    pub(super) fn parse(cx: &Context, args: &mut Args<'a>) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(option) = args.option() {
            match (&*option, options.condition) {
                (b"NX", Condition::Always | Condition::Absent) => {
                    options.condition = Condition::Absent
                }
                (b"XX", Condition::Always | Condition::Present) => {
                    options.condition = Condition::Present
                }
                (b"GET", _) => options.replies_old = true,
                (b"KEEPTTL", _) if options.time.is_none() => options.keeps_deadline = true,
                ([b'I', b'F', ..], Condition::Always) => {
                    let new = Comparison::new(&option, args.bytes()?).ok_or(Error::Syntax)?;
                    if options.comparison.replace(new).is_some_and(|old| !old.is_same_kind(new)) {
                        return Err(Error::Syntax);
                    }
                }
                _ if !options.keeps_deadline => {
                    // A primary that is given `EX 1 EX 2` rewrites only the last as `PXAT`.
                    let earlier = options.time.filter(|_| !cx.is_replaying());
                    options.time = Some(TimeOption::parse(&option, earlier, args)?)
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    #[inline]
    pub(super) fn deadline(
        &self,
        now: UnixMs,
        command: &'static str,
    ) -> Result<Option<UnixMs>, Error> {
        self.time.map(|time| time.deadline(now, command)).transpose()
    }

    /// The deadline that the key is to have, given what [`deadline`](Self::deadline) gave.
    #[inline]
    pub(super) fn expiry(&self, open: &KeyMut, deadline: Option<UnixMs>) -> Option<UnixMs> {
        if self.keeps_deadline { open.deadline() } else { deadline }
    }
}

command! {
    name: "set", arity: -3, flags: [WRITE, DENYOOM], acl: [STRING],
    keys: [at(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS)],
    find_keys: set_key,
    syntax: "key value [NX|XX|IFEQ value|IFNE value|IFDEQ digest|IFDNE digest] [GET] \
        [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]",
    summary: "Writes a string over whatever a key holds, optionally under a condition and with an expiry.",
    run: set,
}

/// A comparison tells of the old value just as GET does, so it needs the same permission.
fn set_key(request: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    let reads = |word: &&[u8]| {
        ["GET", "IFEQ", "IFNE", "IFDEQ", "IFDNE"]
            .iter()
            .any(|it| word.eq_ignore_ascii_case(it.as_bytes()))
    };
    found(1, if request[3..].iter().any(reads) { RW | ACCESS | UPDATE } else { OW | UPDATE });
}

fn set(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, value) = (args.key()?, args.bytes()?);
    if args.is_empty() {
        cx.db.open(key).set_string(value, None, Event::Set);
        cx.reply.ok();
        return Ok(());
    }
    let options = Options::parse(cx, &mut args)?;
    set_with(cx, args, key, value, &options)
}

#[inline]
fn set_with(cx: &mut Context, args: Args, key: &[u8], value: &[u8], options: &Options) -> Outcome {
    let deadline = options.deadline(cx.now(), args.command())?;
    let has_passed = deadline.is_some_and(|at| at <= cx.now() && cx.removes_past_deadlines());
    let mut open = cx.db.open(key);
    if options.replies_old {
        cx.reply.string_or_null(open.read_string()?);
    }
    let mut is_met = match options.condition {
        Condition::Always => true,
        Condition::Absent => open.get().is_none(),
        Condition::Present => open.get().is_some(),
    };
    if is_met && let Some(comparison) = options.comparison {
        is_met = comparison.holds(open.string()?)?;
    }
    match (options.replies_old, is_met) {
        (true, _) => {}
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    if !is_met {
        return Ok(());
    }
    if has_passed {
        expire_on_arrival(&mut open, cx.effects);
        return Ok(());
    }

    open.set_string(value, options.expiry(&open, deadline), Event::Set);
    if deadline.is_some() {
        open.announce(Event::Expire);
    }
    if cx.effects.is_on() {
        propagate(cx.effects, args, [key, value], options, deadline);
    }
    Ok(())
}

/// Takes the place of storing a string whose deadline has passed.
#[cold]
pub(super) fn expire_on_arrival(open: &mut KeyMut, effects: &mut Effects) {
    open.count_as_expired();
    if open.get().is_some() {
        open.remove(Event::Del);
        effects.command("DEL").arg(open.key());
    }
}

/// Replaces the request where it depends on the clock, reads the old value, or has a comparison,
/// which a server that follows may not know.
fn propagate(
    effects: &mut Effects,
    args: Args,
    pair: [&[u8]; 2],
    options: &Options,
    deadline: Option<UnixMs>,
) {
    let is_absolute = options.time.is_none_or(|time| time.form == TimeForm::UnixMillis);
    if !is_absolute || options.comparison.is_some() {
        let mut effect = effects.command("SET");
        effect.args(pair).args(options.keeps_deadline.then_some("KEEPTTL"));
        deadline.inspect(|deadline| _ = effect.arg("PXAT").arg(deadline));
    } else if options.replies_old && deadline.is_none() {
        let kept = args.request()[3..].iter().filter(|word| !word.eq_ignore_ascii_case(b"GET"));
        effects.command("SET").args(pair).args(kept);
    }
}

command! {
    name: "getset", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key value",
    summary: "Writes a string and returns the one it replaces.",
    run: getset,
}

fn getset(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, value) = (args.key()?, args.bytes()?);
    set_with(cx, args, key, value, &Options { replies_old: true, ..Options::default() })
}

command! {
    name: "setnx", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, OW | INSERT)],
    syntax: "key value",
    summary: "Writes a string unless the key exists.",
    run: setnx,
}

fn setnx(cx: &mut Context, mut args: Args) -> Outcome {
    let (mut open, value) = (cx.db.open(args.key()?), args.bytes()?);
    let is_absent = open.get().is_none();
    if is_absent {
        open.set_string(value, None, Event::Set);
    }
    cx.reply.flag(is_absent);
    Ok(())
}

command! {
    name: "setex", arity: 4, flags: [WRITE, DENYOOM], acl: [STRING], keys: [at(1, OW | UPDATE)],
    syntax: "key seconds value",
    summary: "Writes a string that expires after some seconds.",
    run: |cx, args| set_expiring(cx, args, TimeForm::Seconds),
}

command! {
    name: "psetex", arity: 4, flags: [WRITE, DENYOOM], acl: [STRING], keys: [at(1, OW | UPDATE)],
    syntax: "key milliseconds value",
    summary: "Writes a string that expires after some milliseconds.",
    run: |cx, args| set_expiring(cx, args, TimeForm::Millis),
}

fn set_expiring(cx: &mut Context, mut args: Args, form: TimeForm) -> Outcome {
    let (key, amount, value) = (args.key()?, args.bytes()?, args.bytes()?);
    set_with(
        cx,
        args,
        key,
        value,
        &Options { time: Some(TimeOption { form, amount }), ..Options::default() },
    )
}
