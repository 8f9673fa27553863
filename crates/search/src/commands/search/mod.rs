//! FT.SEARCH: runs a query, ranks its matches, and replies with one page of them.

mod content;
mod highlight;
mod rank;
mod reply;
mod request;
mod shards;

use std::cell::Cell;

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_json::TooCostly;
use ruddle_keyspace::Keyspace;
use ruddle_resp::{Value, Writer};

use self::content::Content;
pub(crate) use self::content::write_expanded;
use self::rank::{Order, Ranked, SortKey};
use self::reply::Row;
pub(super) use self::request::Request;
use super::find;
use super::profile::{self, Profile};
use crate::Search;
use crate::document::Document;
use crate::index::{DocId, Index};
use crate::query::{Details, Matches, Query, QueryError};

command! {
    name: "ft.search", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index query [NOCONTENT] [VERBATIM] [NOSTOPWORDS] [WITHSCORES] [WITHPAYLOADS] [WITHSORTKEYS] \
        [FILTER field min max ...] [GEOFILTER field longitude latitude radius M|KM|MI|FT ...] \
        [INKEYS count key [key ...]] [INFIELDS count field [field ...]] [RETURN count identifier [AS name] ...] \
        [SUMMARIZE [FIELDS count field [field ...]] [FRAGS count] [LEN words] [SEPARATOR text]] \
        [HIGHLIGHT [FIELDS count field [field ...]] [TAGS open close]] [SLOP slop] [TIMEOUT milliseconds] \
        [INORDER] [LANGUAGE language] [EXPANDER expander] [SCORER scorer] [EXPLAINSCORE] [PAYLOAD payload] \
        [SORTBY field [ASC|DESC]] [LIMIT offset count] [PARAMS count name value [name value ...]] [DIALECT dialect]",
    summary: "Returns the documents of an index that match a query, the best first.",
    run_or_block: search,
}

fn search<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    run(cx, args.bytes()?, args, None)
}

/// `args` are the query and its options.
pub(super) fn run<'a>(
    cx: &mut Context,
    name: &[u8],
    args: Args<'a>,
    mut profile: Option<Profile>,
) -> BlockingOutcome<'a> {
    find(cx, name)?;
    let (request, scope) = (Request::read(args, cx)?, cx.caller.scope());
    let index = cx.states.get::<Search>().open(name, cx.db)?;
    let query = Query::parse(request.query, index.schema(), &request.options)?;
    let order = Order::new(&request, &query, index.schema())?;
    let content = Content::new(&request, &query, order, index.schema())?;
    if scope == Scope::Cluster {
        return Ok(shards::gather(args, &request, query.k(), profile.is_some()));
    }
    profile.iter_mut().for_each(Profile::parsed);

    let mut matches = query.run(index, cx.db)?;
    profile.iter_mut().for_each(Profile::prepared);
    let page = if scope == Scope::Shard {
        shards::page(&request, query.k())
    } else {
        request.page.clone()
    };
    let is_scored = rank::is_scored(&request, order, &matches, scope) || profile.is_some();
    let lacks_scores = !is_scored && (request.layout.has_scores || scope == Scope::Shard);
    let needs_details = lacks_scores || request.explains_scores || request.markup.is_some();
    let rewound = needs_details.then(|| matches.rewound());
    let (total, mut ranked) = rank::rank(&mut matches, index, cx.db, order, is_scored, page.end)?;
    let warnings = matches.finish()?;
    ranked.drain(..page.start.min(ranked.len()));
    profile.iter_mut().for_each(|profile| profile.step("Index", total));

    let mut details = Vec::new();
    if let Some(mut rewound) = rewound {
        let mut by_id = Vec::from_iter(0..ranked.len());
        by_id.sort_unstable_by_key(|&place| ranked[place].doc);
        details.resize_with(ranked.len(), || None);
        for place in by_id {
            let found = matches.details(&mut rewound, ranked[place].doc, request.explains_scores);
            ranked[place].score = found.score;
            details[place] = Some(found);
        }
    }
    let source = Source {
        index,
        db: cx.db,
        matches: &matches,
        content: &content,
        outcome: Cell::new(Ok(())),
    };
    let rows = ranked.iter().enumerate().map(|(place, ranked)| Found {
        source: &source,
        ranked,
        details: details.get(place).and_then(Option::as_ref),
    });
    let finish = |mut profile: Profile| {
        profile.step("Loader", ranked.len());
        let iterators = matches.profile(profile.detail);
        profile.finish(iterators, &warnings)
    };
    let texts = warnings.iter().map(|warning| warning.text().as_bytes());
    if scope == Scope::Shard {
        shards::write_part(cx.reply, request.layout, total, rows, texts, matches.best_score());
        cx.reply.value(&profile.map_or(Value::Null, finish));
    } else if let Some(profile) = profile {
        profile::write_head(cx.reply);
        reply::write(cx.reply, request.layout, total, rows, texts);
        profile::write_tail(cx.reply, vec![finish(profile)]);
    } else {
        reply::write(cx.reply, request.layout, total, rows, texts);
    }
    source.outcome.get().map_err(QueryError::from)?;
    Ok(Progress::Done)
}

/// What the rows of this server are read from.
struct Source<'s> {
    index: &'s Index,
    db: &'s Keyspace,
    matches: &'s Matches<'s>,
    content: &'s Content<'s>,
    /// A failure to read a row, whose error then takes the place of the reply.
    outcome: Cell<Result<(), TooCostly>>,
}

impl<'s> Source<'s> {
    fn document(&self, doc: DocId) -> Option<Document<'s>> {
        Document::open(self.db, self.index.key(doc), self.index.schema().source)
    }
}

/// A row of this server.
struct Found<'s> {
    source: &'s Source<'s>,
    ranked: &'s Ranked<'s>,
    details: Option<&'s Details<'s>>,
}

impl Row for Found<'_> {
    fn key(&self) -> &[u8] {
        self.source.index.key(self.ranked.doc)
    }

    fn score(&self) -> f64 {
        self.source.matches.final_score(self.ranked.score)
    }

    fn score_report(&self) -> Option<&Value> {
        self.details?.report.as_ref()
    }

    fn sort_key(&self) -> &SortKey<'_> {
        &self.ranked.key
    }

    fn write_payload(&self, reply: &mut Writer) {
        let field = self.source.index.schema().payload_field.as_ref();
        match field.and_then(|field| self.source.document(self.ranked.doc)?.field(field.text())) {
            Some(payload) => reply.element(payload),
            None => reply.null(),
        }
    }

    fn write_content(&self, reply: &mut Writer) {
        let (Source { matches, content, outcome, .. }, doc) = (self.source, self.ranked.doc);
        let terms = self.details.map_or(&[][..], |details| &details.terms);
        let distance = |clause| matches.distance(clause, doc);
        outcome.set(outcome.get().and_then(|()| {
            content.write(reply, self.key(), self.source.document(doc), &distance, terms)
        }));
    }
}
