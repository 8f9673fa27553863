//! Adding members and changing their scores.

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::dict::KeyHash;
use ruddle_datatypes::number::parse_double;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::score_or_null;

/// The members of one request whose cache misses are overlapped.
const PREFETCH_BATCH: usize = 16;

/// ZADD's options, as they were given: `check` refuses those that contradict each other.
#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub(crate) only_new: bool,
    pub(crate) only_existing: bool,
    pub(crate) count_changed: bool,
    only_greater: bool,
    only_less: bool,
    increment: bool,
}

impl AddOptions {
    fn read(&mut self, args: &mut Args) {
        // A score comes first in nearly every request, and no option starts as one does.
        while args.rest().first().and_then(|word| word.first()).is_some_and(u8::is_ascii_alphabetic)
        {
            let options = [
                ("NX", &mut self.only_new),
                ("XX", &mut self.only_existing),
                ("CH", &mut self.count_changed),
                ("GT", &mut self.only_greater),
                ("LT", &mut self.only_less),
                ("INCR", &mut self.increment),
            ];
            match options.into_iter().find(|(name, _)| args.flag(name)) {
                Some((_, option)) => *option = true,
                None => return,
            }
        }
    }

    fn check(self, members: usize) -> Outcome {
        if self.only_new && self.only_existing {
            Err(Error::AddXxWithNx)
        } else if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less)
            > 1
        {
            Err(Error::AddGtLtNx)
        } else if self.increment && members > 1 {
            Err(Error::AddIncrementsOne)
        } else {
            Ok(())
        }
    }

    /// The score that a member gets, if the conditions let it. An increment can make it NaN.
    #[inline]
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increment { old + given } else { given };
        let held =
            self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!held).then_some(new)
    }
}

command! {
    name: "zadd", arity: -4, flags: [WRITE, DENYOOM, FAST], acl: [SORTEDSET], keys: [at(1, RW | UPDATE)], member: 3,
    syntax: "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
    summary: "Gives members of a sorted set their scores, adding those that are new.",
    run: |cx, args| zadd(cx, args, AddOptions::default()),
}

command! {
    name: "zincrby", arity: 4, flags: [WRITE, DENYOOM, FAST], acl: [SORTEDSET],
    keys: [at(1, RW | ACCESS | UPDATE)], member: 3,
    syntax: "key increment member",
    summary: "Adds a number to a member's score, which starts from zero.",
    run: |cx, args| zadd(cx, args, AddOptions { increment: true, ..AddOptions::default() }),
}

fn zadd(cx: &mut Context, mut args: Args, mut options: AddOptions) -> Outcome {
    let key = args.key()?;
    options.read(&mut args);
    let (pairs @ [_, ..], []) = args.rest().as_chunks() else { return Err(Error::Syntax) };
    options.check(pairs.len())?;
    let parse = |&[score, member]: &[_; 2]| {
        parse_double(score).map(|score| (score, member)).ok_or(Error::NotFloat)
    };
    match pairs {
        [pair] => add(cx, key, options, &[parse(pair)?]),
        _ => add(cx, key, options, &pairs.iter().map(parse).collect::<Result<Vec<_>, _>>()?),
    }
}

/// Does ZADD's work and sends its reply.
pub(crate) fn add(
    cx: &mut Context,
    key: &[u8],
    options: AddOptions,
    members: &[(f64, &[u8])],
) -> Outcome {
    let limits = limits::sorted_set(cx.config);
    let mut set = cx.db.write_or_create::<SortedSet>(key)?;
    set.expect_len(members.len(), limits);

    let (mut added, mut changed, mut new) = (0, 0, None);
    for batch in members.chunks(PREFETCH_BATCH) {
        if batch.len() > 1 {
            prefetch(&set, batch);
        }
        for &(given, member) in batch {
            let old = set.update(member, limits, |old| {
                new = options.new_score(old, given);
                new.filter(|new| !new.is_nan())
            });
            // Only an increment makes NaN, and it comes alone, so nothing has changed yet.
            if new.is_some_and(f64::is_nan) {
                return Err(Error::ScoreIsNan);
            }
            added += usize::from(new.is_some() && old.is_none());
            changed += usize::from(new.is_some() && old != new);
        }
    }

    if options.increment {
        set.commit_many(Event::ZIncr, changed);
        score_or_null(cx.reply, new);
    } else {
        set.commit_many(Event::ZAdd, changed);
        cx.reply.count(if options.count_changed { changed } else { added });
    }
    Ok(())
}

fn prefetch(set: &SortedSet, batch: &[(f64, &[u8])]) {
    let mut hashes = [KeyHash::default(); PREFETCH_BATCH];
    for (hash, (_, member)) in hashes.iter_mut().zip(batch) {
        *hash = set.prefetch_bucket(member);
    }
    hashes[..batch.len()].iter().for_each(|&hash| set.prefetch_item(hash));
}
