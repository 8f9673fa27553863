//! Giving fields a deadline, asking for it, and taking it away.

use std::cmp::Ordering;

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::{MAX_DEADLINE_MS, MAX_SETTABLE_DEADLINE_MS};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Write;

use super::{Live, counted_fields, field_names, unexpected, write};
use crate::keys::expire::{Rounding, TimeForm};

// What the commands reply for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const UNCHANGED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub(super) at: UnixMs,
    /// Setting it deletes the field. That is for a primary to decide: a replica or a replayed AOF
    /// stores any deadline, as later commands may still expect the field.
    pub(super) has_passed: bool,
}

impl Deadline {
    pub(super) fn parse(time: TimeForm, args: &mut Args<'_>, cx: &Context) -> Result<Self, Error> {
        let amount = args.integer()?;
        if amount < 0 {
            return Err(Error::NegativeFieldExpireTime);
        }
        let at = time.deadline(amount, cx.now()).unwrap_or(UnixMs::MAX);
        if at > MAX_SETTABLE_DEADLINE_MS && !cx.is_replaying() {
            return Err(Error::InvalidExpireTime(args.command()));
        }
        // Valkey allows later ones than a hash can store, and its replica must not refuse them.
        let at = at.min(MAX_DEADLINE_MS);
        Ok(Self { at, has_passed: at <= cx.now() && cx.removes_past_deadlines() })
    }

    /// Applies to a field that exists. A deletion is propagated from here.
    pub(super) fn apply(
        self,
        hash: &mut Write<Hash>,
        key: &[u8],
        name: &[u8],
        effects: &mut Effects,
    ) {
        if self.has_passed {
            hash.remove(name);
            effects.command("HDEL").arg(key).arg(name);
        } else {
            hash.set_deadline(name, Some(self.at));
        }
    }

    pub(super) fn event(self) -> Event {
        if self.has_passed { Event::HDel } else { Event::HExpire }
    }
}

command! {
    name: "hexpire", arity: -6, flags: [WRITE, FAST], acl: [HASH], keys: [at(1, RW | UPDATE)],
    syntax: "key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
    summary: "Makes fields expire after a number of seconds.",
    run: |cx, args| set_deadlines(cx, args, TimeForm::Seconds),
}

command! {
    name: "hpexpire", arity: -6, flags: [WRITE, FAST], acl: [HASH], keys: [at(1, RW | UPDATE)],
    syntax: "key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
    summary: "Makes fields expire after a number of milliseconds.",
    run: |cx, args| set_deadlines(cx, args, TimeForm::Millis),
}

command! {
    name: "hexpireat", arity: -6, flags: [WRITE, FAST], acl: [HASH], keys: [at(1, RW | UPDATE)],
    syntax: "key unix-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
    summary: "Makes fields expire at a Unix time in seconds.",
    run: |cx, args| set_deadlines(cx, args, TimeForm::UnixSeconds),
}

command! {
    name: "hpexpireat", arity: -6, flags: [WRITE, FAST], acl: [HASH], keys: [at(1, RW | UPDATE)],
    syntax: "key unix-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
    summary: "Makes fields expire at a Unix time in milliseconds.",
    run: |cx, args| set_deadlines(cx, args, TimeForm::UnixMillis),
}

/// What a field's present deadline must be like for it to get a new one.
#[derive(Clone, Copy, Default)]
struct Conditions {
    /// `XX` or `NX`.
    has_deadline: Option<bool>,
    /// `GT` or `LT`: how the new deadline compares with the present one.
    order: Option<Ordering>,
}

impl Conditions {
    /// Returns whether `word` is a condition that goes with the others. As for `EXPIRE`, that is one
    /// that repeats, or `XX` with `GT` or `LT`.
    fn add(&mut self, word: &[u8]) -> bool {
        match (word, self.has_deadline, self.order) {
            (b"NX", None | Some(false), None) => self.has_deadline = Some(false),
            (b"XX", None | Some(true), _) => self.has_deadline = Some(true),
            (b"GT", None | Some(true), None | Some(Ordering::Greater)) => {
                self.order = Some(Ordering::Greater)
            }
            (b"LT", None | Some(true), None | Some(Ordering::Less)) => {
                self.order = Some(Ordering::Less)
            }
            _ => return false,
        }
        true
    }

    fn allow(self, present: Option<UnixMs>, new: UnixMs) -> bool {
        self.has_deadline.is_none_or(|wanted| present.is_some() == wanted)
            && self.order.is_none_or(|wanted| new.cmp(&present.unwrap_or(UnixMs::MAX)) == wanted)
    }
}

fn set_deadlines(cx: &mut Context, mut args: Args, time: TimeForm) -> Outcome {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key)?;
    let deadline = Deadline::parse(time, &mut args, cx)?;
    let (mut conditions, mut last_condition) = (Conditions::default(), None);
    let (mut list, mut are_compatible) = (None, true);
    while let Some(option) = args.option() {
        match &*option {
            b"NX" | b"XX" | b"GT" | b"LT" => {
                are_compatible &= conditions.add(&option);
                last_condition = Some(option.sent);
            }
            b"FIELDS" if list.is_none() && args.len() < 2 => return Err(Error::ShortFieldList),
            b"FIELDS" if list.is_none() => {
                let names = counted_fields(&mut args, 1, Error::ExpireFieldCountNotPositive)?;
                list = Some((option.sent, names));
            }
            _ => return Err(unexpected(&option)),
        }
    }
    let (fields_keyword, names) = list.ok_or(Error::NoFieldList)?;
    if !are_compatible {
        return Err(Error::SeveralExpireConditions);
    }
    cx.reply.array(names.len());
    let Some(mut hash) = write(cx.db, key, names)? else {
        names.iter().for_each(|_| cx.reply.integer(NO_FIELD));
        return Ok(());
    };
    hash.allow_deadlines();
    let (mut changes, mut propagated) = (0, Vec::new());
    for &name in names {
        cx.reply.integer(match hash.field(name) {
            None => NO_FIELD,
            Some(field) if !conditions.allow(field.deadline_ms, deadline.at) => UNCHANGED,
            Some(_) => {
                deadline.apply(&mut hash, key, name, cx.effects);
                hash.note_fields([name]);
                changes += 1;
                propagated.extend((cx.effects.is_on() && !deadline.has_passed).then_some(name));
                if deadline.has_passed { DELETED } else { CHANGED }
            }
        });
    }
    hash.commit_fields(deadline.event(), changes);
    if !propagated.is_empty() {
        // At most one condition, and before the fields, which is all that Redis 8.2 reads.
        let mut effect = cx.effects.command("HPEXPIREAT");
        effect.arg(key).arg(deadline.at).args(last_condition).arg(fields_keyword);
        effect.arg(changes).args(propagated);
    }
    Ok(())
}

command! {
    name: "httl", arity: -5, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 4,
    tips: ["nondeterministic_output"],
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Tells the seconds that fields have left.",
    run: |cx, args| tell_deadlines(cx, args, TimeForm::Seconds),
}

command! {
    name: "hpttl", arity: -5, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 4,
    tips: ["nondeterministic_output"],
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Tells the milliseconds that fields have left.",
    run: |cx, args| tell_deadlines(cx, args, TimeForm::Millis),
}

command! {
    name: "hexpiretime", arity: -5, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 4,
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Tells when fields expire, in Unix seconds.",
    run: |cx, args| tell_deadlines(cx, args, TimeForm::UnixSeconds),
}

command! {
    name: "hpexpiretime", arity: -5, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 4,
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Tells when fields expire, in Unix milliseconds.",
    run: |cx, args| tell_deadlines(cx, args, TimeForm::UnixMillis),
}

fn tell_deadlines(cx: &mut Context, mut args: Args, time: TimeForm) -> Outcome {
    let (key, now) = (args.key()?, cx.now());
    let hash = Live::find(cx.db, key)?;
    let names = field_names(cx, args, Error::FieldCountNotPositive)?;
    cx.reply.array(names.len());
    for name in names {
        let field = hash.and_then(|hash| hash.field(name));
        cx.reply.integer(match field.map(|field| field.deadline_ms) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            // Up, so that a field that is alive never has 0 seconds left.
            Some(Some(at)) => time.amount(at, now, Rounding::Up),
        });
    }
    Ok(())
}

command! {
    name: "hpersist", arity: -5, flags: [WRITE, FAST], acl: [HASH],
    keys: [at(1, RW | UPDATE)], member: 4,
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Takes the deadlines off fields.",
    run: hpersist,
}

fn hpersist(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key)?;
    let names = field_names(cx, args, Error::FieldCountNotPositive)?;
    cx.reply.array(names.len());
    let Some(mut hash) = write(cx.db, key, names)? else {
        names.iter().for_each(|_| cx.reply.integer(NO_FIELD));
        return Ok(());
    };
    let mut changed = false;
    for name in names {
        cx.reply.integer(match hash.field(name).map(|field| field.deadline_ms) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(_)) => {
                changed = hash.set_deadline(name, None);
                hash.note_fields([*name]);
                CHANGED
            }
        });
    }
    if changed {
        hash.commit_fields(Event::HPersist, 1);
    }
    Ok(())
}
