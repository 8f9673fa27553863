//! XNACK: giving pending entries back to their group, for any consumer to claim at once.

use ruddle_datatypes::stream::{Pending, Stream};
use ruddle_dispatch::prelude::*;

use super::delivery::MAX_DELIVERIES;
use super::id;

command! {
    name: "xnack", arity: -7, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    syntax: "key group SILENT|FAIL|FATAL IDS numids id [id ...] [RETRYCOUNT count] [FORCE]",
    summary: "Takes pending entries from their consumers, and puts them first in line to be claimed.",
    run: xnack,
}

fn xnack(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let no_group = || Error::NoStreamOrGroup(key.to_vec(), name.to_vec());
    let mut stream = cx.db.write::<Stream>(key)?.ok_or_else(no_group)?;
    let mut group = stream.group_mut(name).ok_or_else(no_group)?;
    let (release, mut released) = (Release::parse(args)?, 0);
    for id in id::all_exact(release.ids)? {
        let former = match group.pending(id) {
            Some(pending) => pending.deliveries,
            None if release.is_forced && group.entry(id).is_some() => 0,
            None => continue,
        };
        group.assign(id, Pending::released(release.deliveries.after(former)));
        released += 1;
    }
    drop(group);
    stream.commit_many(Event::XNack, released);
    cx.reply.count(released);
    Ok(())
}

/// What a release does to an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Deliveries {
    /// The last delivery does not count.
    Decremented,
    Kept,
    Set(u64),
}

impl Deliveries {
    fn after(self, former: u64) -> u64 {
        match self {
            Self::Decremented => former.saturating_sub(1),
            Self::Kept => former,
            Self::Set(count) => count,
        }
    }
}

struct Release<'a> {
    ids: &'a [&'a [u8]],
    deliveries: Deliveries,
    /// Releases an entry even if it is not pending.
    is_forced: bool,
}

impl<'a> Release<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let mut deliveries = match &*args.keyword()? {
            b"SILENT" => Deliveries::Decremented,
            b"FAIL" => Deliveries::Kept,
            b"FATAL" => Deliveries::Set(MAX_DELIVERIES),
            _ => return Err(Error::UnknownNackMode),
        };
        let (mut ids, mut is_forced) = (None, false);
        while let Some(option) = args.option() {
            match (&*option, args.rest()) {
                (b"FORCE", _) => is_forced = true,
                (b"IDS", [_, ..]) => {
                    let count =
                        args.integer_or(1..=i32::MAX.into(), Error::NackCountNotPositive)?;
                    ids = Some(args.take(count as usize).or(Err(Error::NackCountMismatch))?);
                }
                (b"RETRYCOUNT", [_, ..]) => {
                    let count = u64::try_from(args.integer()?);
                    deliveries = Deliveries::Set(count.or(Err(Error::NegativeRetryCount))?);
                }
                _ => return Err(Error::UnknownNackOption(option.sent.to_vec())),
            }
        }
        Ok(Self { ids: ids.ok_or(Error::NackWithoutIds)?, deliveries, is_forced })
    }
}
