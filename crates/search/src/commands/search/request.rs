//! The arguments of FT.SEARCH.

use std::ops::Range;

use ruddle_dispatch::prelude::*;
use ruddle_resp::Protocol;

use super::highlight::Markup;
use super::reply::Layout;
use crate::query::options::{counted, parse_count};
use crate::query::{QueryError, QueryOptions};

const DEFAULT_PAGE_LEN: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Ascending,
    Descending,
}

/// An entry of `RETURN`.
pub(super) struct Returned<'a> {
    pub(super) identifier: &'a [u8],
    pub(super) name: &'a [u8],
}

pub(in crate::commands) struct Request<'a> {
    pub(in crate::commands) query: &'a [u8],
    pub(in crate::commands) options: QueryOptions<'a>,
    pub(super) layout: Layout,
    pub(super) explains_scores: bool,
    pub(super) returned: Option<Vec<Returned<'a>>>,
    pub(super) sort_by: Option<(&'a [u8], Direction)>,
    /// The places, among all matches in order, of those to reply with.
    pub(super) page: Range<usize>,
    pub(super) markup: Option<Markup<'a>>,
}

impl<'a> Request<'a> {
    /// Reads the query and all that follows it.
    pub(in crate::commands) fn read(mut args: Args<'a>, cx: &Context) -> Result<Self, Error> {
        let max_results = cx.config.search.max_search_results;
        let mut request = Self {
            query: args.optional().ok_or_else(|| args.wrong_arity())?,
            options: QueryOptions::new(cx.config),
            layout: Layout { has_content: true, ..Layout::default() },
            explains_scores: false,
            returned: None,
            sort_by: None,
            page: 0..DEFAULT_PAGE_LEN.min(max_results),
            markup: None,
        };
        let option_count = args.len();
        while let Some(option) = args.option() {
            match &*option {
                b"NOCONTENT" => request.layout.has_content = false,
                b"WITHSCORES" => request.layout.has_scores = true,
                b"WITHPAYLOADS" => request.layout.has_payloads = true,
                b"WITHSORTKEYS" => request.layout.has_sort_keys = true,
                b"EXPLAINSCORE" => request.explains_scores = true,
                // The total is always counted.
                b"WITHCOUNT" | b"WITHOUTCOUNT" => {}
                b"LIMIT" => request.page = read_limit(&mut args, max_results)?,
                b"RETURN" => request.returned = Some(read_returned(&mut args)?),
                b"SORTBY" => request.read_sort_by(&mut args)?,
                b"FORMAT" => request.read_format(&mut args)?,
                b"FILTER" => request.options.read_range_filter(&mut args)?,
                b"GEOFILTER" => request.options.read_radius_filter(&mut args)?,
                b"HIGHLIGHT" => request.markup.get_or_insert_default().read_highlight(&mut args)?,
                b"SUMMARIZE" => request.markup.get_or_insert_default().read_summarize(&mut args)?,
                b"ADDSCORES" => {
                    return Err(
                        QueryError::Option("ADDSCORES is not supported on FT.SEARCH").into()
                    );
                }
                other if request.options.read(other, &mut args)? => {}
                _ => {
                    return Err(QueryError::UnknownArgument(
                        option.sent.to_vec(),
                        option_count - args.len(),
                    )
                    .into());
                }
            }
        }
        if request.explains_scores && !request.layout.has_scores {
            return Err(
                QueryError::Option("EXPLAINSCORE must be accompanied with WITHSCORES").into()
            );
        }
        if request.layout.is_expanded && cx.reply.protocol() == Protocol::Resp2 {
            return Err(QueryError::CannotExpand("RESP3").into());
        }
        request.layout.has_content &= !request.returned.as_ref().is_some_and(Vec::is_empty);
        Ok(request)
    }

    fn read_sort_by(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        if self.sort_by.is_some() {
            return Err(QueryError::Option("Multiple SORTBY steps are not allowed"));
        }
        let name = args.optional().ok_or(QueryError::Option("Bad SORTBY arguments"))?;
        let is_descending = !args.flag("ASC") && args.flag("DESC");
        self.sort_by =
            Some((name, if is_descending { Direction::Descending } else { Direction::Ascending }));
        Ok(())
    }

    fn read_format(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let format = args.option().ok_or(QueryError::Option("Need an argument for FORMAT"))?;
        self.layout.is_expanded = match &*format {
            b"EXPAND" => true,
            b"STRING" => false,
            _ => return Err(QueryError::UnknownFormat(format.sent.to_vec())),
        };
        Ok(())
    }
}

fn read_limit(args: &mut Args<'_>, max_results: usize) -> Result<Range<usize>, QueryError> {
    let Ok(&[offset, count]) = args.take(2) else {
        return Err(QueryError::Option("LIMIT requires two arguments"));
    };
    match parse_count(offset).zip(parse_count(count)) {
        None => Err(QueryError::Option("LIMIT needs two numeric arguments")),
        Some((1.., 0)) => Err(QueryError::OffsetWithoutCount),
        Some((_, count)) if count > max_results => Err(QueryError::OverLimit("LIMIT", max_results)),
        Some((offset, _)) if offset > max_results => {
            Err(QueryError::OverLimit("OFFSET", max_results))
        }
        Some((offset, count)) => Ok(offset..offset + count),
    }
}

fn read_returned<'a>(args: &mut Args<'a>) -> Result<Vec<Returned<'a>>, QueryError> {
    let mut rest = counted(args, "RETURN")?;
    let mut returned = Vec::with_capacity(rest.len());
    while let [identifier, after @ ..] = rest {
        let name;
        (name, rest) = match after {
            [word, named @ ..] if word.eq_ignore_ascii_case(b"AS") => named
                .split_first()
                .ok_or(QueryError::Option("RETURN path AS name - must be accompanied with NAME"))?,
            _ => (identifier, after),
        };
        returned.push(Returned { identifier, name });
    }
    Ok(returned)
}
