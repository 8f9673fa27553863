//! FT.SPELLCHECK: for each word of a query that an index lacks, the words that are near it.
//!
//! A shard replies with `[documents, [word ...]]`. A word is null if the shard knows it, and otherwise a map
//! from each near word to the number of documents that have it.

use std::collections::BTreeMap;

use ruddle_config::Config;
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::{Protocol, Value, Writer};

use super::Dictionaries;
use crate::Search;
use crate::commands::{gather, open};
use crate::index::{DocId, Index, Postings};
use crate::query::{Deadline, Query, QueryError, QueryOptions, expand_fuzzy};
use crate::schema::FieldMask;
use crate::suggestions::Suggestions;
use crate::text::{STEM_MARK, SYNONYM_MARK};

ruddle_dispatch::errors! {
    enum SpellingError;
    NoDistance => "DISTANCE arg is given but no DISTANCE comes after";
    BadDistance => "bad distance given, distance must be a natural number between 1 to 4";
    NoDictionary => "TERM arg is given but no TERM params comes after";
    BadOperation => "bad format, exclude/include operation was not given";
    NoSuchDictionary(name: Vec<u8>) => "Dict does not exist: ", name;
}

impl From<SpellingError> for Error {
    fn from(error: SpellingError) -> Self {
        Self::OfModule(error.text())
    }
}

command! {
    name: "ft.spellcheck", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index query [DISTANCE edits] [TERMS INCLUDE|EXCLUDE dictionary ...] [DIALECT dialect]",
    summary: "Suggests spellings for the words of a query that an index lacks.",
    run_or_block: check,
}

struct Request<'a> {
    options: QueryOptions<'a>,
    edits: u8,
    included: Vec<&'a Suggestions>,
    excluded: Vec<&'a Suggestions>,
    scoring: Scoring,
}

/// How a suggestion's score is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scoring {
    /// As the share of the documents that have it.
    Share,
    /// `FULLSCOREINFO`: as their number.
    Count,
}

/// The words near a word with their numbers of documents, or `None` if it is spelled right.
type Verdict<'a> = Option<BTreeMap<&'a [u8], usize>>;

impl<'a> Request<'a> {
    fn parse(
        mut args: Args<'a>,
        dictionaries: &'a Dictionaries,
        config: &Config,
    ) -> Result<Self, Error> {
        let options = QueryOptions { keeps_stop_words: true, ..QueryOptions::new(config) };
        let mut request = Self {
            options,
            edits: 1,
            included: Vec::new(),
            excluded: Vec::new(),
            scoring: Scoring::Share,
        };
        while let Some(option) = args.option() {
            match &*option {
                b"DISTANCE" => {
                    let edits = parse_integer(args.optional().ok_or(SpellingError::NoDistance)?);
                    request.edits = edits
                        .filter(|edits| (1..=4).contains(edits))
                        .ok_or(SpellingError::BadDistance)?
                        as u8;
                }
                b"TERMS" if args.len() < 2 => return Err(SpellingError::NoDictionary.into()),
                b"TERMS" => {
                    let lists = match &*args.keyword()? {
                        b"INCLUDE" => &mut request.included,
                        b"EXCLUDE" => &mut request.excluded,
                        _ => return Err(SpellingError::BadOperation.into()),
                    };
                    let name = args.bytes()?;
                    lists.push(
                        dictionaries
                            .get(name)
                            .ok_or_else(|| SpellingError::NoSuchDictionary(name.to_vec()))?,
                    );
                }
                b"FULLSCOREINFO" => request.scoring = Scoring::Count,
                b"DIALECT" | b"PARAMS" | b"TIMEOUT" => {
                    _ = request.options.read(&option, &mut args)?
                }
                // Redis passes over what it does not know, and clients list further words there.
                _ => {}
            }
        }
        Ok(request)
    }
}

struct Checker<'a> {
    request: &'a Request<'a>,
    index: &'a Index,
    /// Which documents are this server's, unless all are.
    is_shown: Option<&'a dyn Fn(DocId) -> bool>,
    deadline: Deadline,
}

impl<'a> Checker<'a> {
    fn verdict(&self, word: &[u8], fields: FieldMask) -> Verdict<'a> {
        let (Request { edits, included, excluded, .. }, terms) = (self.request, self.index.terms());
        let is_listed = |list: &&Suggestions| {
            list.entries_from(word).next().is_some_and(|it| it.folded() == word)
        };
        let is_known =
            terms.get(word).is_some_and(|postings| self.count(postings, FieldMask::MAX) > 0);
        if is_known
            || self.deadline.is_past_after(1 + excluded.len())
            || excluded.iter().any(is_listed)
        {
            return None;
        }
        let mut near = BTreeMap::new();
        expand_fuzzy(
            word,
            *edits,
            |start| terms.terms_from(start),
            &self.deadline,
            |term, postings| {
                if !matches!(term, [] | [STEM_MARK | SYNONYM_MARK, ..]) {
                    near.extend(
                        Some((term, self.count(postings, fields))).filter(|&(_, count)| count > 0),
                    );
                }
                true
            },
        );
        for &list in included {
            let words = |start: &[u8]| list.entries_from(start).map(|entry| (entry.folded(), ()));
            expand_fuzzy(word, *edits, words, &self.deadline, |listed, ()| {
                near.entry(listed).or_insert(0);
                true
            });
        }
        Some(near)
    }

    /// How many documents have a term in one of these fields.
    fn count(&self, postings: &Postings, fields: FieldMask) -> usize {
        if fields == FieldMask::MAX && self.is_shown.is_none() {
            return postings.len();
        }
        let (mut cursor, mut count, mut next) = (postings.cursor(), 0, 0);
        while let Some(doc) = cursor.seek(next).filter(|_| !self.deadline.is_past_after(1)) {
            count += usize::from(
                cursor.fields() & fields != 0 && self.is_shown.is_none_or(|is_shown| is_shown(doc)),
            );
            next = doc + 1;
        }
        count
    }
}

fn check<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let (id, text) = (open(cx, args.bytes()?)?, args.bytes()?);
    let search = &*cx.states.get::<Search>();
    let (index, request) = (&search[id], Request::parse(args, &search.dictionaries, cx.config)?);
    let query = Query::parse(text, index.schema(), &request.options)?;
    let (terms, scoring) = (query.terms(), request.scoring);
    if cx.caller.scope() == Scope::Cluster {
        let words = Vec::from_iter(terms.iter().map(|(word, _)| word.to_vec()));
        return Ok(gather(args, move |cx, replies| {
            let (documents, verdicts) =
                read_parts(&replies, words.len()).ok_or(QueryError::BadShardReply)?;
            write(cx.reply, words.iter().map(Vec::as_slice).zip(verdicts), documents, scoring);
            Ok(())
        }));
    }
    let (is_shown, deadline) = (index.shown(cx.db), Deadline::after_ms(request.options.timeout_ms));
    let is_shown = is_shown.as_ref().map(|is_shown| is_shown as &dyn Fn(DocId) -> bool);
    let checker = Checker { request: &request, index, is_shown, deadline };
    let verdicts =
        Vec::from_iter(terms.iter().map(|&(word, fields)| checker.verdict(word, fields)));
    if checker.deadline.is_past() {
        return Err(QueryError::Timeout.into());
    }
    if cx.caller.scope() == Scope::Shard {
        write_part(cx.reply, index.len(), &verdicts);
    } else {
        write(cx.reply, terms.iter().map(|&(word, _)| word).zip(verdicts), index.len(), scoring);
    }
    Ok(Progress::Done)
}

fn write_part(reply: &mut Writer, documents: usize, verdicts: &[Verdict<'_>]) {
    reply.array(2);
    reply.count(documents);
    reply.array(verdicts.len());
    for verdict in verdicts {
        let Some(near) = verdict else {
            reply.null();
            continue;
        };
        reply.map(near.len());
        for (word, &count) in near {
            reply.bulk(word);
            reply.count(count);
        }
    }
}

/// A word is spelled right if any shard knows it.
fn read_parts(replies: &[Value], word_count: usize) -> Option<(usize, Vec<Verdict<'_>>)> {
    let count = |value: &Value| u32::try_from(value.as_integer()?).ok().map(|count| count as usize);
    let (mut all_documents, mut verdicts) = (0, vec![Some(BTreeMap::new()); word_count]);
    for reply in replies {
        let [documents, words] = reply.as_slice()? else { return None };
        all_documents += count(documents)?;
        for (verdict, word) in
            verdicts.iter_mut().zip(words.as_slice().filter(|it| it.len() == word_count)?)
        {
            match (verdict.as_mut(), word) {
                (Some(near), Value::Map(pairs)) => {
                    for (word, documents) in pairs {
                        *near.entry(word.as_bytes()?).or_insert(0) += count(documents)?;
                    }
                }
                _ => *verdict = None,
            }
        }
    }
    Some((all_documents, verdicts))
}

fn write<'a>(
    reply: &mut Writer,
    verdicts: impl Iterator<Item = (&'a [u8], Verdict<'a>)>,
    documents: usize,
    scoring: Scoring,
) {
    let wrong = Vec::from_iter(verdicts.filter_map(|(word, near)| Some((word, near?))));
    let (is_resp3, has_total) = (reply.protocol() == Protocol::Resp3, scoring == Scoring::Count);
    if is_resp3 {
        reply.map(1 + usize::from(has_total));
        if has_total {
            reply.status("total_docs");
            reply.count(documents);
        }
        reply.status("results");
        reply.map(wrong.len());
    } else {
        reply.array(wrong.len() + usize::from(has_total));
        if has_total {
            reply.count(documents);
        }
    }
    for (word, near) in wrong {
        if !is_resp3 {
            reply.array(3);
            reply.status("TERM");
        }
        reply.bulk(word);
        let mut near = Vec::from_iter(near);
        near.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        reply.array(near.len());
        for (word, count) in near {
            let score = count as f64 / if has_total { 1.0 } else { documents.max(1) as f64 };
            if is_resp3 {
                reply.map(1);
                reply.bulk(word);
                reply.double(score);
            } else {
                reply.array(2);
                reply.double(score);
                reply.bulk(word);
            }
        }
    }
}
