//! The steps of a pipeline as a request spells them. FT.AGGREGATE and FT.HYBRID share them.

use ruddle_config::Config;
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::{Args, Error, Outcome};

use super::{AggregateError, MAX_GROUPINGS, MAX_SORT_KEYS, MAX_STEPS};
use crate::query::QueryError;
use crate::query::error::{MISSING, NOT_CONVERTED};
use crate::query::options::{argument, counted, parse_count};

/// How many rows a `SORTBY` gives when neither `MAX` nor `LIMIT` says.
pub(crate) const DEFAULT_LIMIT: usize = 10;

pub(crate) enum Step<'a> {
    Load(Vec<Loaded<'a>>),
    LoadAll,
    Apply { expression: &'a [u8], name: &'a [u8] },
    Filter(&'a [u8]),
    Group { keys: Vec<&'a [u8]>, reducers: Vec<ReducerCall<'a>> },
    Arrange(Arrange<'a>),
}

#[derive(Clone, Copy)]
pub(crate) struct Loaded<'a> {
    /// As it was sent, with or without its `@`.
    pub(crate) path: &'a [u8],
    pub(crate) alias: Option<&'a [u8]>,
}

pub(crate) struct ReducerCall<'a> {
    pub(super) name: &'a [u8],
    pub(super) arguments: &'a [&'a [u8]],
    pub(super) alias: Option<&'a [u8]>,
}

/// The `SORTBY` and `LIMIT` between two groupings. They are one step, in the place of the first of them.
#[derive(Default)]
pub(crate) struct Arrange<'a> {
    pub(super) keys: Option<Vec<(&'a [u8], Direction)>>,
    pub(super) offset: usize,
    pub(super) count: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    pub(super) fn named(word: &[u8]) -> Option<Self> {
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        is("ASC").then_some(Self::Ascending).or(is("DESC").then_some(Self::Descending))
    }

    #[inline]
    pub(super) fn apply(self, order: std::cmp::Ordering) -> std::cmp::Ordering {
        if self == Self::Descending { order.reverse() } else { order }
    }
}

/// A property's name without its `@`.
pub(crate) fn bare(name: &[u8]) -> &[u8] {
    name.strip_prefix(b"@").unwrap_or(name)
}

#[derive(Default)]
pub(crate) struct Steps<'a> {
    pub(crate) list: Vec<Step<'a>>,
    /// The place of the [`Arrange`] since the last grouping.
    arrange: Option<usize>,
    groupings: usize,
}

impl<'a> Steps<'a> {
    /// Reads the arguments of `option`, which is in capitals. Returns whether it is a step.
    pub(crate) fn read(
        &mut self,
        option: &[u8],
        args: &mut Args<'a>,
        config: &Config,
    ) -> Result<bool, Error> {
        match option {
            b"LOAD" => self.list.push(load(args)?),
            b"FILTER" => self.list.push(Step::Filter(argument(args, "APPLY/FILTER")?)),
            b"APPLY" => {
                let expression = argument(args, "APPLY/FILTER")?;
                let name = if args.flag("AS") { args.optional() } else { Some(expression) };
                let name = name.ok_or(QueryError::Option("AS needs argument"))?;
                self.list.push(Step::Apply { expression, name });
            }
            b"GROUPBY" => {
                self.list.push(group(args)?);
                (self.arrange, self.groupings) = (None, self.groupings + 1);
            }
            b"SORTBY" => self.sort_by(args)?,
            b"LIMIT" => self.limit(args, config)?,
            _ => return Ok(false),
        }
        if self.list.len() > MAX_STEPS || self.groupings > MAX_GROUPINGS {
            return Err(AggregateError::TooManySteps.into());
        }
        Ok(true)
    }

    /// Whether there is one that is neither `SORTBY` nor `LIMIT`.
    pub(super) fn have_begun(&self) -> bool {
        self.list.iter().any(|step| !matches!(step, Step::Arrange(_)))
    }

    /// Limits the result to [`DEFAULT_LIMIT`] rows, unless it has a limit.
    pub(crate) fn limit_by_default(&mut self) {
        self.arrange().count.get_or_insert(DEFAULT_LIMIT);
    }

    fn arrange(&mut self) -> &mut Arrange<'a> {
        let at = *self.arrange.get_or_insert_with(|| {
            self.list.push(Step::Arrange(Arrange::default()));
            self.list.len() - 1
        });
        match &mut self.list[at] {
            Step::Arrange(arrange) => arrange,
            _ => unreachable!("the place was noted when the step was added"),
        }
    }

    fn sort_by(&mut self, args: &mut Args<'a>) -> Outcome {
        let arrange = self.arrange();
        if arrange.keys.is_some() {
            let problem =
                "Multiple SORTBY steps are not allowed. Sort multiple fields in a single step";
            return Err(QueryError::Option(problem).into());
        }
        let keys = arrange.keys.insert(Vec::new());
        for &word in counted(args, "SORTBY")? {
            match (word.strip_prefix(b"@"), Direction::named(word)) {
                (Some(_), _) if keys.len() == MAX_SORT_KEYS => {
                    return Err(AggregateError::TooManySortKeys.into());
                }
                (Some(name), _) => keys.push((name, Direction::Ascending)),
                (None, Some(direction)) => {
                    keys.last_mut().into_iter().for_each(|key| key.1 = direction)
                }
                (None, None) => return Err(AggregateError::NoDirection(word.to_vec()).into()),
            }
        }
        if args.flag("MAX") {
            let most = args.optional().and_then(parse_count);
            let most = most.ok_or(QueryError::BadArguments("MAX", NOT_CONVERTED))?;
            arrange.count = Some(most).filter(|&most| most > 0);
        }
        Ok(())
    }

    fn limit(&mut self, args: &mut Args<'a>, config: &Config) -> Result<(), QueryError> {
        let Ok(&[offset, count]) = args.take(2) else {
            return Err(QueryError::Option("LIMIT requires two arguments"));
        };
        let numbers = parse_count(offset).zip(parse_count(count));
        let (offset, count) =
            numbers.ok_or(QueryError::Option("LIMIT needs two numeric arguments"))?;
        let search = &config.search;
        if count == 0 && offset > 0 {
            return Err(QueryError::OffsetWithoutCount);
        } else if count > search.max_aggregate_results {
            return Err(QueryError::OverLimit("LIMIT", search.max_aggregate_results));
        } else if offset > search.max_search_results {
            return Err(QueryError::OverLimit("OFFSET", search.max_search_results));
        }
        let arrange = self.arrange();
        (arrange.offset, arrange.count) = (offset, Some(count));
        Ok(())
    }
}

fn load<'a>(args: &mut Args<'a>) -> Result<Step<'a>, QueryError> {
    if args.flag("*") {
        return Ok(Step::LoadAll);
    }
    if args.rest().first().is_some_and(|count| parse_integer(count).is_none()) {
        return Err(QueryError::BadArguments("LOAD", "Expected number of fields or `*`"));
    }
    let (mut words, mut loaded) =
        (Args::new(args.command(), counted(args, "LOAD")?, 0), Vec::new());
    while let Some(path) = words.optional() {
        let no_name = QueryError::Option("LOAD path AS name - must be accompanied with NAME");
        let alias = words.flag("AS").then(|| words.optional().ok_or(no_name)).transpose()?;
        loaded.push(Loaded { path, alias });
    }
    Ok(Step::Load(loaded))
}

fn group<'a>(args: &mut Args<'a>) -> Result<Step<'a>, Error> {
    let keys = counted(args, "GROUPBY")?.iter().map(|key| {
        key.strip_prefix(b"@").ok_or_else(|| AggregateError::GroupWithoutSign(key.to_vec()))
    });
    let (keys, mut reducers) = (keys.collect::<Result<_, _>>()?, Vec::new());
    while args.flag("REDUCE") {
        let name = argument(args, "REDUCE")?;
        let arguments = counted(args, "REDUCE").map_err(|error| {
            let cause =
                if let QueryError::BadArguments(_, cause) = error { cause } else { MISSING };
            AggregateError::BadReducerArguments(name.to_vec(), cause)
        })?;
        let alias = args.flag("AS").then(|| argument(args, "AS")).transpose()?;
        reducers.push(ReducerCall { name, arguments, alias });
    }
    Ok(Step::Group { keys, reducers })
}
