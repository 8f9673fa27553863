//! The CLIENT subcommands of client-side caching.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use super::{Mode, Tracker};
use crate::prelude::*;

command! {
    name: "client|tracking", arity: -3, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ON|OFF [REDIRECT id] [PREFIX prefix ...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
    summary: "Asks to be told when keys that this connection may have cached change.",
    run: tracking,
}

fn tracking(cx: &mut Engine, mut args: Args) -> Outcome {
    let (switch, mut tracker, mut prefixes) = (args.keyword()?, Tracker::default(), Vec::new());
    let (mut broadcasts, mut opts_in, mut opts_out) = (false, false, false);
    while let Some(option) = args.option() {
        match &*option {
            b"REDIRECT" if !args.is_empty() && tracker.redirect.is_some() => {
                return Err(Error::SeveralRedirects);
            }
            b"REDIRECT" => {
                let target = cx.clients.numbered(args.integer()? as u64);
                tracker.redirect = Some(target.ok_or(Error::NoSuchRedirect)?.number());
            }
            b"PREFIX" => prefixes.push(args.bytes()?),
            b"BCAST" => broadcasts = true,
            b"OPTIN" => opts_in = true,
            b"OPTOUT" => opts_out = true,
            b"NOLOOP" => tracker.is_no_loop = true,
            _ => return Err(Error::Syntax),
        }
    }
    match &*switch {
        b"OFF" => cx.stop_tracking(cx.caller),
        b"ON" if !broadcasts && !prefixes.is_empty() => return Err(Error::PrefixWithoutBroadcast),
        b"ON" => {
            let old = cx.tracking.of(cx.caller);
            if old.is_some_and(|old| (old.mode == Mode::Broadcast) != broadcasts) {
                return Err(Error::BroadcastSwitch);
            }
            tracker.mode = match (broadcasts, opts_in, opts_out, old.map(|old| old.mode)) {
                (true, false, false, _) => Mode::Broadcast,
                (true, ..) => return Err(Error::OptWithBroadcast),
                (_, true, true, _) => return Err(Error::OptInAndOut),
                (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                    return Err(Error::OptSwitch);
                }
                (_, true, ..) => Mode::OptIn,
                (_, _, true, _) => Mode::OptOut,
                _ => Mode::Reads,
            };
            tracker.prefixes = disjoint(&prefixes, old)?;
            if broadcasts && prefixes.is_empty() {
                tracker.prefixes.insert(Box::default());
            }
            cx.start_tracking(tracker);
        }
        _ => return Err(Error::Syntax),
    }
    cx.reply.ok();
    Ok(())
}

/// The prefixes as a set, if none overlaps another or one that the client has.
fn disjoint(prefixes: &[&[u8]], old: Option<&Tracker>) -> Result<BTreeSet<Box<[u8]>>, Error> {
    let mut set = BTreeSet::new();
    for &prefix in prefixes {
        if let Some(held) = old.and_then(|old| overlap(&old.prefixes, prefix)) {
            return Err(Error::PrefixOverlap(prefix.to_vec(), "an existing", held.to_vec()));
        }
        if let Some(earlier) = overlap(&set, prefix) {
            return Err(Error::PrefixOverlap(
                earlier.to_vec(),
                "another provided",
                prefix.to_vec(),
            ));
        }
        set.insert(prefix.into());
    }
    Ok(set)
}

/// In a set without overlaps only a prefix's two neighbours can overlap it.
fn overlap<'a>(set: &'a BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'a [u8]> {
    let before = set.range::<[u8], _>((Unbounded, Included(prefix))).next_back();
    let after = set.range::<[u8], _>((Included(prefix), Unbounded)).next();
    let found =
        before.filter(|it| prefix.starts_with(it)).or(after.filter(|it| it.starts_with(prefix)));
    found.map(|it| &**it)
}

command! {
    name: "client|caching", arity: 3, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "YES|NO",
    summary: "Opts the next command in to tracking, or out of it.",
    run: caching,
}

fn caching(cx: &mut Engine, mut args: Args) -> Outcome {
    let tracker = cx.tracking.of_mut(cx.caller).ok_or(Error::CachingWithoutTracking)?;
    match (&*args.keyword()?, tracker.mode) {
        (b"YES", Mode::OptIn) | (b"NO", Mode::OptOut) => tracker.has_exception = true,
        (b"YES", _) => return Err(Error::CachingInWrongMode("YES", "OPTIN")),
        (b"NO", _) => return Err(Error::CachingInWrongMode("NO", "OPTOUT")),
        _ => return Err(Error::Syntax),
    }
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|getredir", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Tells which connection hears of this one's keys: 0 for itself, -1 if it tracks none.",
    run: getredir,
}

fn getredir(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.integer(cx.tracking.redirect_of(cx.caller));
    Ok(())
}

command! {
    name: "client|trackinginfo", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Tells how this connection tracks keys.",
    run: trackinginfo,
}

fn trackinginfo(cx: &mut Engine, _: Args) -> Outcome {
    let tracker = cx.tracking.of(cx.caller);
    let flags = tracker.map_or_else(|| vec!["off"], flag_names);
    cx.reply.map(3);
    cx.reply.field("flags").set(flags.len());
    flags.into_iter().for_each(|flag| cx.reply.bulk(flag));
    cx.reply.field("redirect").integer(cx.tracking.redirect_of(cx.caller));
    cx.reply.field("prefixes").bulks(tracker.map(|it| it.prefixes.iter()).unwrap_or_default());
    Ok(())
}

fn flag_names(tracker: &Tracker) -> Vec<&'static str> {
    let mut names = match (tracker.mode, tracker.has_exception) {
        (Mode::Reads, _) => vec!["on"],
        (Mode::Broadcast, _) => vec!["on", "bcast"],
        (Mode::OptIn, false) => vec!["on", "optin"],
        (Mode::OptIn, true) => vec!["on", "optin", "caching-yes"],
        (Mode::OptOut, false) => vec!["on", "optout"],
        (Mode::OptOut, true) => vec!["on", "optout", "caching-no"],
    };
    names.extend(tracker.is_no_loop.then_some("noloop"));
    names.extend(tracker.is_redirect_broken.then_some("broken_redirect"));
    names
}
