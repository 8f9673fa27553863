//! Places by name.

use ruddle_datatypes::SortedSet;
use ruddle_dispatch::prelude::*;

use super::{Unit, locate, read_point, write_distance, write_point};
use crate::sorted_sets::{AddOptions, add};

command! {
    name: "geoadd", arity: -5, flags: [WRITE, DENYOOM], acl: [GEO], keys: [at(1, RW | UPDATE)], member: 4,
    syntax: "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
    summary: "Puts members on the map, or moves them.",
    run: geoadd,
}

fn geoadd(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, mut options) = (args.key()?, AddOptions::default());
    let after_key = args;
    loop {
        match () {
            () if args.flag("NX") => options.only_new = true,
            () if args.flag("XX") => options.only_existing = true,
            () if args.flag("CH") => options.count_changed = true,
            () => break,
        }
    }
    if args.is_empty()
        || !args.len().is_multiple_of(3)
        || (options.only_new && options.only_existing)
    {
        return Err(Error::Syntax);
    }
    let option_words = &after_key.rest()[..after_key.len() - args.len()];
    let members = (0..args.len() / 3).map(|_| Ok((read_point(&mut args)?.score(), args.bytes()?)));
    let members = members.collect::<Result<Vec<_>, Error>>()?;

    let changes = cx.db.changes();
    add(cx, key, options, &members)?;
    if cx.effects.is_on() && cx.db.changes() != changes {
        let mut zadd = cx.effects.command("zadd");
        zadd.arg(key).args(option_words);
        for (score, member) in members {
            zadd.arg(score).arg(member);
        }
    }
    Ok(())
}

command! {
    name: "geopos", arity: -2, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key [member ...]",
    summary: "Gets the longitude and latitude of members.",
    run: geopos,
}

fn geopos(cx: &mut Context, mut args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    for member in args.rest() {
        match locate(set, member) {
            Some(point) => write_point(cx.reply, point),
            None => cx.reply.null_array(),
        }
    }
    Ok(())
}

command! {
    name: "geohash", arity: -2, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key [member ...]",
    summary: "Gets the places of members as standard geohash strings.",
    run: geohash,
}

fn geohash(cx: &mut Context, mut args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    for member in args.rest() {
        cx.reply.bulk_or_null(locate(set, member).map(|point| point.to_text()));
    }
    Ok(())
}

command! {
    name: "geodist", arity: -4, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member member [M | KM | FT | MI]",
    summary: "Measures how far apart two members are.",
    run: geodist,
}

fn geodist(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let unit = match args.len() {
        0 => Unit::METRE,
        1 => Unit::read(&mut args)?,
        _ => return Err(Error::Syntax),
    };
    let set = cx.db.read::<SortedSet>(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => write_distance(cx.reply, unit.measure(from.distance_m(to))),
        None => cx.reply.null(),
    }
    Ok(())
}
