//! Reading or setting fields and changing their deadlines in one step.

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::Expiry;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::deadlines::Deadline;
use super::{field_names, write, write_or_create};
use crate::keys::expire::TimeForm;

command! {
    name: "hgetex", arity: -5, flags: [WRITE, FAST], acl: [HASH],
    keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] FIELDS numfields field [field ...]",
    summary: "Reads fields, and can set or clear their deadlines.",
    run: hgetex,
}

fn hgetex(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key)?;
    let mut after_option = args;
    let mut deadline = None;
    if let Some(time) = TimeForm::of_option(&after_option.keyword()?) {
        args = after_option;
        deadline = Some(Deadline::parse(time, &mut args, cx)?);
    }
    let persists = deadline.is_none() && args.flag("PERSIST");
    let names = field_names(args, Error::FieldCountNotPositive)?;
    cx.reply.array(names.len());
    let Some(mut hash) = write(cx.db, key, names)? else {
        names.iter().for_each(|_| cx.reply.null());
        return Ok(());
    };
    if persists || deadline.is_some() {
        hash.allow_deadlines();
    }
    let mut changes = 0;
    for name in names {
        let field = hash.field(name);
        cx.reply.element_or_null(field.map(|field| field.value));
        match (field, deadline) {
            (Some(_), Some(deadline)) => deadline.apply(&mut hash, key, name, cx.effects),
            (Some(field), None) if persists && field.deadline_ms.is_some() => {
                hash.set_deadline(name, None);
            }
            _ => continue,
        }
        changes += 1;
    }
    hash.commit_many(deadline.map_or(Event::HPersist, Deadline::event), changes);
    match deadline {
        _ if changes == 0 => {}
        None => _ = cx.effects.command("HPERSIST").arg(key).args(args.rest()),
        Some(Deadline { has_passed: true, .. }) => {}
        Some(Deadline { at, .. }) => {
            cx.effects.command("HPEXPIREAT").arg(key).arg(at).args(args.rest());
        }
    }
    Ok(())
}

command! {
    name: "hsetex", arity: -6, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | UPDATE)],
    syntax: "key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]",
    summary: "Sets fields with a deadline, or only if none or all of them exist.",
    run: hsetex,
}

fn hsetex(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let SetOptions { must_exist, lifetime, pairs } = SetOptions::parse(cx, args)?;
    let names = || pairs.iter().map(|&[name, _]| name);
    let mut hash = write_or_create(cx.db, key, names())?;
    let proceeds = must_exist.is_none_or(|must| names().all(|name| hash.contains(name) == must));
    cx.reply.flag(proceeds);
    if !proceeds {
        return Ok(());
    }
    let expiry = match lifetime {
        None => Expiry::Never,
        Some(Lifetime::Kept) => Expiry::Keep,
        Some(Lifetime::Until { deadline, .. }) => Expiry::At(deadline.at),
    };
    hash.insert_all(pairs, expiry, limits::hash(cx.config));
    hash.commit_many(Event::HSet, pairs.len());
    let Some(Lifetime::Until { deadline, time, position }) = lifetime else { return Ok(()) };
    if deadline.has_passed {
        names().for_each(|name| deadline.apply(&mut hash, key, name, cx.effects));
    } else if time != TimeForm::UnixMillis {
        let (before, after) = (&args.request()[1..position], &args.request()[position + 2..]);
        cx.effects.command("HSETEX").args(before).arg("PXAT").arg(deadline.at).args(after);
    }
    hash.commit(deadline.event());
    Ok(())
}

#[derive(Clone, Copy)]
enum Lifetime {
    Kept,
    /// With how the deadline was written, and where in the request its option is.
    Until {
        deadline: Deadline,
        time: TimeForm,
        position: usize,
    },
}

struct SetOptions<'a> {
    /// Whether all the fields must exist, or none.
    must_exist: Option<bool>,
    lifetime: Option<Lifetime>,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> SetOptions<'a> {
    fn parse(cx: &Context, mut args: Args<'a>) -> Result<Self, Error> {
        let (mut must_exist, mut lifetime) = (None, None);
        while let Some(option) = args.option() {
            let position = args.request().len() - args.len() - 1;
            match (&*option, TimeForm::of_option(&option)) {
                (b"FIELDS", _) if args.len() < 3 => break,
                (b"FIELDS", _) => {
                    let count = args.integer_or(1..=i32::MAX.into(), Error::InvalidFieldCount)?;
                    let pairs = args.pairs()?;
                    if pairs.len() as i64 != count {
                        break;
                    }
                    return Ok(Self { must_exist, lifetime, pairs });
                }
                (b"FNX" | b"FXX", _) if must_exist.is_some() => {
                    return Err(Error::SeveralFieldConditions);
                }
                (b"FNX" | b"FXX", _) => must_exist = Some(&*option == b"FXX"),
                (b"KEEPTTL", _) | (_, Some(_)) if lifetime.is_some() => {
                    return Err(Error::SeveralFieldLifetimes);
                }
                (b"KEEPTTL", _) => lifetime = Some(Lifetime::Kept),
                (_, Some(time)) => {
                    let deadline = Deadline::parse(time, &mut args, cx)?;
                    lifetime = Some(Lifetime::Until { deadline, time, position });
                }
                _ => return Err(Error::UnknownArgument(option.sent.to_vec())),
            }
        }
        Err(args.wrong_arity())
    }
}
