//! Reading or setting fields and changing their deadlines in one step.

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::Expiry;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::deadlines::Deadline;
use super::{counted_fields, unexpected, write, write_or_create};
use crate::keys::expire::TimeForm;

command! {
    name: "hgetex", arity: -5, flags: [WRITE, FAST], acl: [HASH],
    keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] FIELDS numfields field [field ...]",
    summary: "Reads fields, and can set or clear their deadlines.",
    run: hgetex,
}

/// What HGETEX does to deadlines.
enum Change {
    Persist,
    Expire(Deadline),
}

fn hgetex(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key)?;
    let (mut change, mut list) = (None, None);
    while let (from_here, Some(option)) = (args.rest(), args.option()) {
        match (&*option, TimeForm::of_option(&option)) {
            (b"FIELDS", _) if list.is_none() => {
                let names = counted_fields(&mut args, 1, Error::InvalidFieldCount)?;
                list = Some(&from_here[..names.len() + 2]);
            }
            (b"PERSIST", _) | (_, Some(_)) if change.is_some() => {
                return Err(Error::SeveralFieldLifetimes("PERSIST"));
            }
            (b"PERSIST", _) => change = Some(Change::Persist),
            (_, Some(_)) if args.is_empty() => return Err(Error::ExpireTimeMissing),
            (_, Some(time)) => change = Some(Change::Expire(Deadline::parse(time, &mut args, cx)?)),
            _ => return Err(unexpected(&option)),
        }
    }
    let Some(list @ [_, _, names @ ..]) = list else { return Err(Error::NoFieldList) };
    let (persists, deadline) = match change {
        None => (false, None),
        Some(Change::Persist) => (true, None),
        Some(Change::Expire(deadline)) => (false, Some(deadline)),
    };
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
        hash.note_fields([*name]);
        changes += 1;
    }
    hash.commit_fields(deadline.map_or(Event::HPersist, Deadline::event), changes);
    match deadline {
        _ if changes == 0 => {}
        None => _ = cx.effects.command("HPERSIST").arg(key).args(list),
        Some(Deadline { has_passed: true, .. }) => {}
        Some(Deadline { at, .. }) => {
            cx.effects.command("HPEXPIREAT").arg(key).arg(at).args(list);
        }
    }
    Ok(())
}

command! {
    name: "hsetex", arity: -6, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | UPDATE)],
    syntax: "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]",
    summary: "Sets fields with a deadline, or only if none or all of them exist.",
    run: hsetex,
}

fn hsetex(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, now) = (args.key()?, cx.now());
    let SetOptions { key_must_exist, fields_must_exist, lifetime, pairs, is_portable } =
        SetOptions::parse(cx, args)?;
    let names = || pairs.iter().map(|&[name, _]| name);
    let mut hash = write_or_create(cx.db, key, names())?;
    let proceeds = key_must_exist.is_none_or(|must| (hash.len() > hash.count_expired(now)) == must)
        && fields_must_exist.is_none_or(|must| names().all(|name| hash.contains(name) == must));
    cx.reply.flag(proceeds);
    if !proceeds {
        return Ok(());
    }
    let (expiry, deadline) = match lifetime {
        None => (Expiry::Never, None),
        Some(Lifetime::Kept) => (Expiry::Keep, None),
        Some(Lifetime::Until { deadline, .. }) => (Expiry::At(deadline.at), Some(deadline)),
    };
    hash.insert_all(pairs, expiry, limits::hash(cx.config));
    hash.note_fields(names());
    hash.commit_fields(Event::HSet, pairs.len());
    match lifetime {
        Some(Lifetime::Until { deadline, .. }) if deadline.has_passed => {
            names().for_each(|name| deadline.apply(&mut hash, key, name, cx.effects));
        }
        _ if !is_portable => {
            let mut effect = cx.effects.command("HSETEX");
            effect.arg(key).args(matches!(lifetime, Some(Lifetime::Kept)).then_some("KEEPTTL"));
            deadline.inspect(|deadline| _ = effect.arg("PXAT").arg(deadline.at));
            effect.arg("FIELDS").arg(pairs.len()).args(pairs.as_flattened());
        }
        Some(Lifetime::Until { deadline, time, position }) if time != TimeForm::UnixMillis => {
            let (before, after) = (&args.request()[1..position], &args.request()[position + 2..]);
            cx.effects.command("HSETEX").args(before).arg("PXAT").arg(deadline.at).args(after);
        }
        _ => {}
    }
    if let Some(deadline) = deadline {
        hash.note_fields(names());
        hash.commit_fields(deadline.event(), 1);
    }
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

#[derive(Default)]
struct SetOptions<'a> {
    key_must_exist: Option<bool>,
    /// Whether all the fields must exist, or none.
    fields_must_exist: Option<bool>,
    lifetime: Option<Lifetime>,
    pairs: &'a [[&'a [u8]; 2]],
    /// Whether Redis 8.2 would accept the request as it is spelled.
    is_portable: bool,
}

impl<'a> SetOptions<'a> {
    fn parse(cx: &Context, mut args: Args<'a>) -> Result<Self, Error> {
        let mut options = Self { is_portable: true, ..Self::default() };
        while let Some(option) = args.option() {
            let position = args.request().len() - args.len() - 1;
            let follows_fields = !options.pairs.is_empty();
            options.is_portable &= !follows_fields;
            match (&*option, TimeForm::of_option(&option)) {
                (b"FIELDS", _) if !follows_fields => {
                    let words = counted_fields(&mut args, 2, Error::InvalidFieldCount)?;
                    options.pairs = words.as_chunks().0;
                }
                (b"NX" | b"XX", _) => {
                    let must = &*option == b"XX";
                    if options.key_must_exist.replace(must) == Some(!must) {
                        return Err(Error::Syntax);
                    }
                    options.is_portable = false;
                }
                (b"FNX" | b"FXX", _) if options.fields_must_exist.is_some() => {
                    return Err(Error::SeveralFieldConditions);
                }
                (b"FNX" | b"FXX", _) => options.fields_must_exist = Some(&*option == b"FXX"),
                // Valkey lets a lifetime repeat, and propagates them all. The last one counts.
                (b"KEEPTTL", _) | (_, Some(_))
                    if options.lifetime.is_some() && !cx.is_replaying() =>
                {
                    return Err(Error::SeveralFieldLifetimes("KEEPTTL"));
                }
                (b"KEEPTTL", _) => options.set_lifetime(Lifetime::Kept),
                (_, Some(_)) if args.is_empty() => {
                    return Err(Error::ExpireTimeMissing);
                }
                (_, Some(time)) => {
                    let deadline = Deadline::parse(time, &mut args, cx)?;
                    options.set_lifetime(Lifetime::Until { deadline, time, position });
                }
                _ => return Err(unexpected(&option)),
            }
        }
        if options.pairs.is_empty() { Err(Error::NoFieldList) } else { Ok(options) }
    }

    fn set_lifetime(&mut self, lifetime: Lifetime) {
        self.is_portable &= self.lifetime.replace(lifetime).is_none();
    }
}
