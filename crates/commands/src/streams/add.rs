//! Adding entries, trimming old ones, and setting the counters behind both.

use ruddle_datatypes::stream::{
    AppendError, NewId, Precision, References, Stream, StreamId, Threshold,
};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::idempotency::Origin;
use super::{id, limit_or_all, references_named};

command! {
    name: "xadd", arity: -5, flags: [WRITE, DENYOOM, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    tips: ["nondeterministic_output"],
    syntax: "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMP producer idempotent-id|IDMPAUTO producer] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]",
    summary: "Adds an entry to a stream, making the stream if need be.",
    run: xadd,
}

fn xadd(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, limits) = (args.key()?, limits::stream(cx.config));
    let (mut options, mut may_create, mut origin) = (TrimOptions::default(), true, None);
    while args.rest().first().is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic))
    {
        if args.flag("NOMKSTREAM") {
            may_create = false;
        } else if !options.read_one(&mut args)? && !Origin::read_one(&mut origin, &mut args)? {
            break;
        }
    }
    let id_at = position(&args);
    let new_id = args.optional().map(|text| id::new(text, cx.now() as u64)).transpose()?;
    if origin.is_some()
        && !cx.is_replaying()
        && new_id.is_some_and(|id| !matches!(id, NewId::Auto { .. }))
    {
        return Err(Error::IdempotencyWithId);
    }
    let mut trim = options.finish(cx)?;
    let (Some(new_id), fields @ [_, ..]) = (new_id, args.pairs()?) else {
        return Err(args.wrong_arity());
    };
    if new_id == NewId::Exact(StreamId::MIN) {
        return Err(Error::ZeroStreamId);
    }
    let message = origin.map(|origin| origin.message(cx, fields));

    let stream =
        if may_create { Some(cx.db.write_or_create(key)?) } else { cx.db.write::<Stream>(key)? };
    let Some(mut stream) = stream else {
        cx.reply.null();
        return Ok(());
    };
    if let Some(message) = &message
        && !stream.is_new()
        && let Some(id) = message.count_if_duplicate(&mut stream, new_id)
    {
        // Propagated, so that WAIT and `appendfsync always` cover the first attempt too.
        stream.commit_quietly(1);
        cx.reply.bulk(id.text());
        propagate_outcome(cx.effects, args.request(), None, Some((id_at, &id.text())));
        return Ok(());
    }
    let id = stream.append(new_id, args.rest(), limits).map_err(|error| match error {
        AppendError::Exhausted => Error::StreamExhausted,
        AppendError::IdTooSmall => Error::StreamIdTooSmall,
        _ => Error::StreamEntryTooLarge,
    })?;
    if let Some(message) = &message {
        message.record(&mut stream, id);
    }
    stream.commit(Event::XAdd);
    if trim.as_mut().is_some_and(|trim| trim.apply(&mut stream) > 0) {
        stream.announce(Event::XTrim);
    }
    let id = id.text();
    cx.reply.bulk(id);
    let chosen_id = (!matches!(new_id, NewId::Exact(_))).then_some((id_at, &*id));
    propagate_outcome(cx.effects, args.request(), trim, chosen_id);
    Ok(())
}

command! {
    name: "xtrim", arity: -4, flags: [WRITE], acl: [STREAM], keys: [at(1, RW | DELETE)],
    tips: ["nondeterministic_output"],
    syntax: "key MAXLEN|MINID [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]",
    summary: "Removes the oldest entries of a stream.",
    run: xtrim,
}

fn xtrim(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, mut options) = (args.key()?, TrimOptions::default());
    while options.read_one(&mut args)? {}
    args.finish()?;
    if options.threshold.is_none() && options.limit.is_none_or(|limit| limit == 0) {
        return Err(Error::TrimWithoutStrategy);
    }
    let mut trim = options.finish(cx)?;
    let mut removed = 0;
    if let (Some(trim), Some(mut stream)) = (&mut trim, cx.db.write::<Stream>(key)?) {
        removed = trim.apply(&mut stream);
        stream.commit_many(Event::XTrim, removed);
        if removed > 0 {
            propagate_outcome(cx.effects, args.request(), Some(*trim), None);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

command! {
    name: "xsetid", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    syntax: "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
    summary: "Sets the last ID and the counters of a stream.",
    run: xsetid,
}

fn xsetid(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, last_id) = (args.key()?, id::exact(args.bytes()?)?);
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    while let Some(option) = args.option() {
        match &*option {
            b"ENTRIESADDED" => {
                entries_added =
                    Some(u64::try_from(args.integer()?).or(Err(Error::NegativeEntriesAdded))?);
            }
            b"MAXDELETEDID" => max_deleted_id = id::exact(args.bytes()?)?,
            _ => return Err(Error::Syntax),
        }
        if last_id < max_deleted_id {
            return Err(Error::LastIdBelow("the provided max_deleted_entry_id"));
        }
    }

    let mut stream = cx.db.write::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let (mut history, below_top) =
        (stream.history(), Error::LastIdBelow("the target stream top item"));
    if last_id < history.max_deleted_id {
        return Err(Error::LastIdBelow("current max_deleted_entry_id"));
    }
    if entries_added.is_some_and(|added| added < stream.len() as u64) {
        let is_below_top = stream.last_entry().is_some_and(|top| last_id < top.id());
        return Err(if is_below_top { below_top } else { Error::EntriesAddedBelowLength });
    }
    history.last_id = last_id;
    history.entries_added = entries_added.unwrap_or(history.entries_added);
    if max_deleted_id != StreamId::MIN {
        history.max_deleted_id = max_deleted_id;
    }
    stream.set_history(history).or(Err(below_top))?;
    stream.commit(Event::XSetId);
    cx.reply.ok();
    Ok(())
}

/// The position in the request of the next argument.
fn position(args: &Args) -> usize {
    args.request().len() - args.len()
}

/// The trimming options of XADD and XTRIM, as far as they have been read.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    /// The position of `~` in the request.
    approximate_at: Option<usize>,
    limit: Option<i64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Reads the next option, and says whether it was one of these.
    fn read_one(&mut self, args: &mut Args) -> Result<bool, Error> {
        let mut rest = *args;
        let Some(option) = rest.option() else { return Ok(false) };
        match &*option {
            name @ (b"MAXLEN" | b"MINID") if !rest.is_empty() => {
                if self.threshold.is_some() {
                    return Err(Error::TwoTrimStrategies);
                }
                let at = position(&rest);
                if rest.len() > 1 && !rest.flag("=") && rest.flag("~") {
                    self.approximate_at = Some(at);
                }
                self.threshold = Some(if name == b"MAXLEN" {
                    let max = usize::try_from(rest.integer()?);
                    Threshold::MaxLen(max.or(Err(Error::NegativeTrimArgument("MAXLEN")))?)
                } else {
                    Threshold::MinId(id::exact(rest.bytes()?)?)
                });
            }
            b"LIMIT" if !rest.is_empty() => match rest.integer()? {
                ..0 => return Err(Error::NegativeTrimArgument("LIMIT")),
                limit => self.limit = Some(limit),
            },
            name => match references_named(name) {
                Some(references) if self.references.is_none() => self.references = Some(references),
                _ => return Ok(false),
            },
        }
        *args = rest;
        Ok(true)
    }

    #[inline]
    fn finish(self, cx: &Context) -> Result<Option<Trim>, Error> {
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::LimitWithoutStrategy);
        }
        // A primary sends `=` in place of `~`, and leaves the limit where it stood.
        if self.limit.is_some() && self.approximate_at.is_none() && !cx.is_replaying() {
            return Err(Error::LimitWithoutApproximation);
        }
        let Some(threshold) = self.threshold else { return Ok(None) };
        let limit = match (self.limit, cx.config.encoding.stream_node_max_entries) {
            _ if cx.is_replaying() => usize::MAX,
            (Some(limit), _) => limit_or_all(limit),
            (None, 0) => 10_000,
            (None, node_entries) => node_entries.saturating_mul(100).min(1_000_000),
        };
        let (approximate_at, references) =
            (self.approximate_at, self.references.unwrap_or_default());
        let precision =
            approximate_at.map_or(Precision::Exact, |_| Precision::WholeNodes { limit });
        Ok(Some(Trim { threshold, precision, references, approximate_at }))
    }
}

#[derive(Clone, Copy)]
struct Trim {
    threshold: Threshold,
    precision: Precision,
    references: References,
    approximate_at: Option<usize>,
}

impl Trim {
    /// Says how many entries went, and leaves the threshold that an approximate trim came to.
    fn apply(&mut self, stream: &mut Stream) -> usize {
        let removed;
        (removed, self.threshold) =
            stream.trim_for_replay(self.threshold, self.precision, self.references);
        removed
    }
}

/// Propagates the request with what it left open filled in: the ID at its position, and the exact
/// threshold that an approximate trim came to, since a replica's nodes may end elsewhere.
#[inline]
fn propagate_outcome(
    effects: &mut Effects,
    request: &[&[u8]],
    trim: Option<Trim>,
    chosen_id: Option<(usize, &[u8])>,
) {
    if !effects.is_on() {
        return;
    }
    let approximate = trim.and_then(|trim| Some((trim.approximate_at?, trim.threshold)));
    let mut effect = effects.command(request[0]);
    for (at, word) in request.iter().enumerate().skip(1) {
        match (approximate, chosen_id) {
            (Some((sign_at, Threshold::MaxLen(_))), _) if at + 1 == sign_at => effect.arg("MAXLEN"),
            (Some((sign_at, Threshold::MinId(_))), _) if at + 1 == sign_at => effect.arg("MINID"),
            (Some((sign_at, _)), _) if at == sign_at => effect.arg("="),
            (Some((sign_at, Threshold::MaxLen(max))), _) if at == sign_at + 1 => effect.arg(max),
            (Some((sign_at, Threshold::MinId(min))), _) if at == sign_at + 1 => effect.arg(min),
            (_, Some((id_at, id))) if at == id_at => effect.arg(id),
            _ => effect.arg(word),
        };
    }
}
