//! Members at random.

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::sorted_set::{Direction, Entry};
use ruddle_dispatch::limits::reply_repeating;
use ruddle_dispatch::prelude::*;

use super::Layout;
use crate::picks::Picks;

command! {
    name: "zrandmember", arity: -2, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key [count [WITHSCORES]]",
    summary: "Picks members of a sorted set at random; a negative count allows repeats.",
    run: zrandmember,
}

fn zrandmember(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    if args.is_empty() {
        let pick = cx.db.read::<SortedSet>(key)?.and_then(SortedSet::random);
        cx.reply.element_or_null(pick.map(Entry::member));
        return Ok(());
    }
    let (picks, with_scores) = Picks::parse_with(args, "WITHSCORES")?;
    let (reply, set) = (&mut *cx.reply, cx.db.read::<SortedSet>(key)?);
    let layout = Layout::of(with_scores, reply);
    match (set, picks) {
        (None, _) => reply.array(0),
        (Some(set), Picks::Distinct(count)) if count >= set.len() => {
            layout.write_all(reply, set.iter(), Direction::Descending);
        }
        (Some(set), Picks::Distinct(count)) => {
            layout.begin(reply, count);
            set.sample(count).into_iter().for_each(|entry| layout.write_entry(reply, entry));
        }
        (Some(set), Picks::Repeating(count)) => {
            layout.begin(reply, count);
            reply_repeating(reply, cx.config, count, set.draws(), |reply, entry| {
                layout.write_entry(reply, entry)
            })?;
        }
    }
    Ok(())
}
