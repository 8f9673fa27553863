//! `HIGHLIGHT` and `SUMMARIZE`: marks the words by which a document matches, and cuts its text down
//! to the fragments around them. The text is split again for this, so an index stores no offsets.

use std::ops::Range;

use ruddle_dispatch::Args;

use crate::query::QueryError;
use crate::query::options::parse_count;
use crate::schema::{Field, FieldKind, Schema, Source};
use crate::text::{Language, STEM_MARK, is_separator, tokenize};

/// The terms by which a document matches, with their inverse frequencies.
pub(super) type Terms<'a> = &'a [(&'a [u8], f64)];

/// Matches with more words than this between them are in different fragments.
const MOST_WORDS_BETWEEN: usize = 7;

/// What a word is taken to be, to turn a length in words into one in bytes.
const WORD_BYTES: usize = 6;

/// The longest tag or separator. A reply has a copy for each match.
const MAX_MARK_BYTES: usize = 256;

/// An option, and the fields that it is for. None named is all of them.
type ForFields<'a, T> = Vec<(&'a [&'a [u8]], T)>;

#[derive(Clone, Copy)]
struct Tags<'a> {
    open: &'a [u8],
    close: &'a [u8],
}

#[derive(Clone, Copy)]
struct Summary<'a> {
    fragments: usize,
    words: usize,
    separator: &'a [u8],
}

#[derive(Default)]
pub(super) struct Markup<'a> {
    tags: ForFields<'a, Tags<'a>>,
    summaries: ForFields<'a, Summary<'a>>,
}

fn read_fields<'a>(args: &mut Args<'a>) -> Option<&'a [&'a [u8]]> {
    if !args.flag("FIELDS") {
        return Some(&[]);
    }
    let count = parse_count(args.optional()?)?;
    args.take(count).ok()
}

impl<'a> Markup<'a> {
    pub(super) fn read_highlight(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let mut read = || {
            let (fields, mut tags) = (read_fields(args)?, Tags { open: b"<b>", close: b"</b>" });
            while args.flag("TAGS") {
                tags = Tags { open: args.optional()?, close: args.optional()? };
            }
            Some((fields, tags))
        };
        let (fields, tags) = read().ok_or(QueryError::Option("Bad arguments for HIGHLIGHT"))?;
        if tags.open.len().max(tags.close.len()) > MAX_MARK_BYTES {
            return Err(QueryError::OverLimit("The length of a HIGHLIGHT tag", MAX_MARK_BYTES));
        }
        self.tags.push((fields, tags));
        Ok(())
    }

    pub(super) fn read_summarize(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let mut read = || {
            let (fields, mut summary) =
                (read_fields(args)?, Summary { fragments: 3, words: 20, separator: b"... " });
            loop {
                if args.flag("FRAGS") {
                    summary.fragments = parse_count(args.optional()?)?;
                } else if args.flag("LEN") {
                    summary.words = parse_count(args.optional()?)?;
                } else if args.flag("SEPARATOR") {
                    summary.separator = args.optional()?;
                } else {
                    return Some((fields, summary));
                }
            }
        };
        let (fields, summary) = read().ok_or(QueryError::Option("Bad arguments for SUMMARIZE"))?;
        if summary.separator.len() > MAX_MARK_BYTES {
            return Err(QueryError::OverLimit(
                "The length of a SUMMARIZE separator",
                MAX_MARK_BYTES,
            ));
        }
        self.summaries.push((fields, summary));
        Ok(())
    }
}

/// The last option that names `field`, or else the last that is for all.
fn option_for<T: Copy>(options: &ForFields<'_, T>, field: &Field) -> Option<T> {
    let naming = options.iter().rfind(|(names, _)| names.contains(&&field.name[..]));
    naming
        .or_else(|| options.iter().rfind(|(names, _)| names.is_empty()))
        .map(|&(_, option)| option)
}

/// A word that matches.
struct Hit {
    bytes: Range<usize>,
    /// Its place among the words that are indexed.
    position: usize,
    /// The place of its term in [`Terms`].
    term: usize,
}

pub(super) struct Marker<'a> {
    markup: &'a Markup<'a>,
    schema: &'a Schema,
    language: Language,
}

impl<'a> Marker<'a> {
    pub(super) fn new(
        markup: &'a Markup<'a>,
        schema: &'a Schema,
        language: Language,
    ) -> Result<Self, QueryError> {
        let named = markup.tags.iter().map(|it| it.0).chain(markup.summaries.iter().map(|it| it.0));
        match named.flatten().find(|name| schema.field(name).is_none()) {
            _ if schema.source == Source::Json => Err(QueryError::HighlightInJson),
            _ if !schema.records.highlights => Err(QueryError::HighlightWithoutOffsets),
            Some(name) => Err(QueryError::NoSuchProperty(name.to_vec())),
            None => Ok(Self { markup, schema, language }),
        }
    }

    /// What to send for a field's text, unless that is the text itself.
    pub(super) fn apply(&self, field: &Field, text: &[u8], terms: Terms<'_>) -> Option<Vec<u8>> {
        let FieldKind::Text(options) = field.kind else { return None };
        let (tags, summary) =
            (option_for(&self.markup.tags, field), option_for(&self.markup.summaries, field));
        let hits =
            || if field.is_indexed { self.hits(text, terms, options.stems) } else { Vec::new() };
        let mut out = Vec::new();
        match summary {
            Some(summary) => summary.write(&mut out, text, &hits(), tags, terms),
            None => write_marked(&mut out, text, 0..text.len(), &hits(), Some(tags?)),
        }
        Some(out)
    }

    fn hits(&self, text: &[u8], terms: Terms<'_>, stems: bool) -> Vec<Hit> {
        let place = |term: &[u8]| terms.iter().position(|&(name, _)| name == term);
        let has_stems = stems && terms.iter().any(|(name, _)| name.first() == Some(&STEM_MARK));
        let words = tokenize(text).filter(|token| !self.schema.stop_words.contains(&token.term));
        let hits = words.enumerate().filter_map(|(position, token)| {
            let by_group =
                || self.schema.synonyms.terms_of(&token.term).iter().find_map(|group| place(group));
            let by_stem = || {
                place(
                    &[&[STEM_MARK], &*has_stems.then(|| self.language.stem(&token.term))??]
                        .concat(),
                )
            };
            let term = place(&token.term).or_else(by_group).or_else(by_stem)?;
            Some(Hit { bytes: token.range, position, term })
        });
        hits.collect()
    }
}

/// Writes a `part` of `text` that has all these hits.
fn write_marked(
    out: &mut Vec<u8>,
    text: &[u8],
    part: Range<usize>,
    hits: &[Hit],
    tags: Option<Tags<'_>>,
) {
    let mut written = part.start;
    if let Some(Tags { open, close }) = tags {
        for Hit { bytes, .. } in hits {
            out.extend(
                [&text[written..bytes.start], open, &text[bytes.clone()], close]
                    .into_iter()
                    .flatten(),
            );
            written = bytes.end;
        }
    }
    out.extend_from_slice(&text[written..part.end]);
}

/// From the start of a fragment's first hit to the end of its last.
fn span(fragment: &[Hit]) -> Range<usize> {
    fragment[0].bytes.start..fragment[fragment.len() - 1].bytes.end
}

/// Where `text[..limit]` ends once a last word, which may go on, and the separators before that are cut off.
fn end_of_words(text: &[u8], start: usize, limit: usize) -> usize {
    let mut bytes =
        text[start..limit].iter().enumerate().rev().skip_while(|&(_, &byte)| !is_separator(byte));
    start + 1 + bytes.find(|&(_, &byte)| !is_separator(byte)).map_or(0, |(at, _)| at)
}

fn write_collapsing_spaces(out: &mut Vec<u8>, text: &[u8]) {
    let runs = text.chunk_by(|a, b| a.is_ascii_whitespace() && b.is_ascii_whitespace());
    out.extend(runs.map(|run| if run[0].is_ascii_whitespace() { b' ' } else { run[0] }));
}

impl Summary<'_> {
    fn write(
        self,
        out: &mut Vec<u8>,
        text: &[u8],
        hits: &[Hit],
        tags: Option<Tags<'_>>,
        terms: Terms<'_>,
    ) {
        if hits.is_empty() {
            return write_collapsing_spaces(out, &text[..self.head_len(text)]);
        }
        let mut fragments = Vec::from_iter(
            hits.chunk_by(|a, b| b.position - a.position <= MOST_WORDS_BETWEEN + 1).map(
                |fragment| {
                    let mut distinct = Vec::from_iter(fragment.iter().map(|hit| hit.term));
                    distinct.sort_unstable();
                    distinct.dedup();
                    (fragment, distinct.into_iter().map(|term| terms[term].1).sum::<f64>())
                },
            ),
        );
        fragments.sort_by(|a, b| b.1.total_cmp(&a.1));
        fragments.truncate(self.fragments);
        fragments.sort_by_key(|(fragment, _)| fragment[0].position);
        let (mut floor, mut marked) = (0, Vec::new());
        for (place, &(fragment, _)) in fragments.iter().enumerate() {
            let ceiling =
                fragments.get(place + 1).map_or(text.len() - 1, |(next, _)| span(next).start);
            marked.clear();
            write_marked(
                &mut marked,
                text,
                self.with_context(text, fragment, floor..ceiling),
                fragment,
                tags,
            );
            write_collapsing_spaces(out, &marked);
            out.extend_from_slice(self.separator);
            floor = span(fragment).end;
        }
    }

    /// How much of a text with no match is shown.
    fn head_len(self, text: &[u8]) -> usize {
        match self.words.saturating_mul(self.fragments).saturating_mul(WORD_BYTES) {
            0 => 0,
            limit if limit >= text.len() => text.len(),
            limit if text[..=limit].iter().any(|&byte| is_separator(byte)) => {
                end_of_words(text, 0, limit + 1)
            }
            limit => (1..=limit).rfind(|&at| text[at] & 0xc0 != 0x80).unwrap_or(0),
        }
    }

    /// A fragment with whole words around it, within `bounds`.
    fn with_context(self, text: &[u8], fragment: &[Hit], bounds: Range<usize>) -> Range<usize> {
        let Range { start, end } = span(fragment);
        let other_words =
            fragment[fragment.len() - 1].position - fragment[0].position + 1 - fragment.len();
        if self.words <= other_words {
            return start..end;
        }
        let context = ((self.words - other_words) / 2).saturating_mul(WORD_BYTES);
        let (first, last) = (
            start.saturating_sub(context).max(bounds.start),
            end.saturating_add(context).min(bounds.end),
        );
        let before = text[first..start].iter().skip_while(|&&byte| !is_separator(byte));
        let before = before.skip_while(|&&byte| is_separator(byte)).count();
        start - before..if last < end { end } else { end_of_words(text, end, last + 1) }
    }
}
