//! FT.SUGADD, FT.SUGGET, FT.SUGDEL and FT.SUGLEN.

use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;

use super::{MAX_CHARACTERS, Matching, Suggestions, characters};
use crate::query::error::{MISSING, NOT_CONVERTED};

const DEFAULT_COUNT: usize = 5;

/// `TRIM` leaves out what ranks below the best by more than this factor.
const TRIM_FACTOR: f32 = 10.0;

ruddle_dispatch::errors! {
    enum SuggestionError;
    BadScore => "ERR invalid score";
    TooLong => "ERR a suggestion may have at most ", MAX_CHARACTERS, " characters";
    NoPayload => "Invalid payload: ", MISSING;
    UnknownAddOption(word: Vec<u8>) => "Unknown argument `", word, "`";
    UnknownGetOption(word: Vec<u8>) => "SEARCH_PARSE_ARGS Unrecognized argument: ", word;
    BadCount(cause: &'static str) => "SEARCH_PARSE_ARGS MAX: ", cause;
    PrefixTooLong => "Invalid query length";
}

impl From<SuggestionError> for Error {
    fn from(error: SuggestionError) -> Self {
        Self::OfModule(error.text())
    }
}

command! {
    name: "ft.sugadd", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key string score [INCR] [PAYLOAD payload]",
    summary: "Adds a suggestion or changes its score, and returns how many there are.",
    run: add,
}

fn add(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 6 {
        return Err(args.wrong_arity());
    }
    let (key, text, score) = (args.key()?, args.bytes()?, args.bytes()?);
    let (mut increments, mut payload) = (false, None);
    while let Some(option) = args.option() {
        match &*option {
            b"INCR" => increments = true,
            b"PAYLOAD" => payload = Some(args.optional().ok_or(SuggestionError::NoPayload)?),
            _ => return Err(SuggestionError::UnknownAddOption(option.sent.to_vec()).into()),
        }
    }
    let given = parse_double(score).ok_or(SuggestionError::BadScore)? as f32;
    if characters(text) > MAX_CHARACTERS {
        return Err(SuggestionError::TooLong.into());
    }
    let mut suggestions = cx.db.write_or_create_extension(key, Suggestions::default)?;
    let score = |old: Option<f32>| {
        Some(given + old.filter(|_| increments).unwrap_or(0.0)).filter(|sum| !sum.is_nan())
    };
    // As in Redis, a score of zero or an empty text adds nothing.
    if given != 0.0 && !text.is_empty() {
        let payload = payload.filter(|payload| !payload.is_empty());
        suggestions.update(text, score, payload).ok_or(SuggestionError::BadScore)?;
    }
    suggestions.commit(Event::Modified);
    cx.reply.count(suggestions.len());
    Ok(())
}

command! {
    name: "ft.sugget", arity: -3, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key prefix [FUZZY] [WITHSCORES] [WITHPAYLOADS] [TRIM] [MAX count]",
    summary: "Returns the best suggestions for a prefix.",
    run: get,
}

fn get(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, prefix) = (args.key()?, args.bytes()?);
    let (mut matching, mut count) = (Matching::Exact, DEFAULT_COUNT);
    let (mut has_scores, mut has_payloads, mut trims) = (false, false, false);
    while let Some(option) = args.option() {
        match &*option {
            b"FUZZY" => matching = Matching::Fuzzy,
            b"WITHSCORES" => has_scores = true,
            b"WITHPAYLOADS" => has_payloads = true,
            b"TRIM" => trims = true,
            b"MAX" => count = most(&mut args).map_err(SuggestionError::BadCount)?,
            _ => return Err(SuggestionError::UnknownGetOption(option.sent.to_vec()).into()),
        }
    }
    if characters(prefix) > MAX_CHARACTERS {
        return Err(SuggestionError::PrefixTooLong.into());
    }
    let suggestions = cx.db.read_extension::<Suggestions>(key)?;
    let mut found = suggestions.map_or(Vec::new(), |it| it.complete(prefix, matching, count));
    if let Some(&(_, best)) = found.first().filter(|&&(_, best)| trims && best > 0.0) {
        found.retain(|&(_, rank)| rank >= best / TRIM_FACTOR);
    }
    cx.reply.array(found.len() * (1 + usize::from(has_scores) + usize::from(has_payloads)));
    for (entry, rank) in found {
        cx.reply.bulk(entry.text());
        if has_scores {
            cx.reply.double(rank.into());
        }
        if has_payloads {
            cx.reply.bulk_or_null(entry.payload());
        }
    }
    Ok(())
}

fn most(args: &mut Args) -> Result<usize, &'static str> {
    let count = parse_integer(args.optional().ok_or(MISSING)?).ok_or(NOT_CONVERTED)?;
    let count = u32::try_from(count).ok().filter(|&count| count > 0);
    Ok(count.ok_or("Value is outside acceptable bounds")? as usize)
}

command! {
    name: "ft.sugdel", arity: 3, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key string",
    summary: "Removes a suggestion.",
    run: delete,
}

fn delete(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, text) = (args.key()?, args.bytes()?);
    let suggestions =
        cx.db.write_extension::<Suggestions>(key)?.filter(|it| it.get(text).is_some());
    cx.reply.flag(suggestions.is_some());
    if let Some(mut suggestions) = suggestions {
        suggestions.remove(text);
        suggestions.commit(Event::Modified);
        if suggestions.is_empty() {
            suggestions.delete_key();
        }
    }
    Ok(())
}

command! {
    name: "ft.suglen", arity: 2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns the number of suggestions.",
    run: |cx, mut args| {
        cx.reply.count(cx.db.read_extension::<Suggestions>(args.key()?)?.map_or(0, Suggestions::len));
        Ok(())
    },
}
