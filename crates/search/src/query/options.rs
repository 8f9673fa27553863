//! The options that decide what a query matches and how it scores, which several commands share.

use std::collections::BTreeMap;
use std::ops::Bound;

use ruddle_config::{Config, OnTimeout, Scorer};
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::Args;

use super::error::{MISSING, NOT_CONVERTED};
use super::syntax::Circle;
use super::{QueryError, parse_bound, parse_number};
use crate::text::Language;

const SCORERS: [Scorer; 9] = [
    Scorer::Bm25Std,
    Scorer::Bm25StdNorm,
    Scorer::Bm25StdTanh,
    Scorer::Bm25,
    Scorer::TfIdf,
    Scorer::TfIdfDocNorm,
    Scorer::DisMax,
    Scorer::DocScore,
    Scorer::Hamming,
];

/// A version of the query language. The last three have one grammar.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    One,
    Two,
    /// A JSON path is returned as the array of all its matches.
    Three,
    Four,
}

impl Dialect {
    pub(crate) fn numbered(number: i64) -> Option<Self> {
        let place = usize::try_from(number).ok()?.checked_sub(1)?;
        [Self::One, Self::Two, Self::Three, Self::Four].get(place).copied()
    }
}

/// What a plain word also matches by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expander {
    Stems,
    Synonyms,
    Both,
}

/// The values of `PARAMS`, by name.
#[derive(Clone, Default)]
pub(crate) struct Parameters<'a>(BTreeMap<&'a [u8], &'a [u8]>);

impl<'a> Parameters<'a> {
    pub(crate) fn get(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.0.get(name).copied()
    }

    /// Reads what follows `PARAMS`.
    pub(crate) fn read(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let list = counted(args, "PARAMS")?;
        if !self.0.is_empty() {
            return Err(QueryError::Parameters(
                "Multiple PARAMS are not allowed. Parameters can be defined only once",
            ));
        }
        let (pairs @ [_, ..], []) = list.as_chunks() else {
            return Err(QueryError::Parameters(
                "Parameters must be specified in PARAM VALUE pairs",
            ));
        };
        match pairs.iter().find(|[name, value]| self.0.insert(name, value).is_some()) {
            Some([name, _]) => Err(QueryError::RepeatedParameter(name.to_vec())),
            None => Ok(()),
        }
    }
}

/// A condition that is given as an option, beside the query.
#[derive(Clone)]
pub(crate) enum Filter<'a> {
    /// `FILTER`
    Range(&'a [u8], Bound<f64>, Bound<f64>),
    /// `GEOFILTER`
    Radius(&'a [u8], Circle<'a>),
}

#[derive(Clone)]
pub(crate) struct QueryOptions<'a> {
    pub(crate) dialect: Dialect,
    pub(crate) parameters: Parameters<'a>,
    /// Words match neither by their stems nor by their synonyms.
    pub(crate) is_verbatim: bool,
    pub(crate) expander: Expander,
    pub(crate) keeps_stop_words: bool,
    /// The default is the index's.
    pub(crate) language: Option<Language>,
    /// How many other words may stand among those of an intersection.
    pub(crate) slop: Option<u32>,
    pub(crate) is_in_order: bool,
    pub(crate) in_fields: &'a [&'a [u8]],
    pub(crate) in_keys: Option<&'a [&'a [u8]]>,
    pub(crate) filters: Vec<Filter<'a>>,
    pub(crate) scorer: Scorer,
    /// Whether a tag adds to a score, or only filters.
    pub(crate) scores_tags: bool,
    pub(crate) tanh_factor: u32,
    /// What the `HAMMING` scorer compares with.
    pub(crate) payload: &'a [u8],
    /// Zero is no limit.
    pub(crate) timeout_ms: u64,
    pub(crate) on_timeout: OnTimeout,
    pub(crate) min_prefix: usize,
    /// The most terms that one pattern stands for, with a warning if it has more.
    pub(crate) max_expansions: usize,
}

/// The argument of `option`.
pub(crate) fn argument<'a>(
    args: &mut Args<'a>,
    option: &'static str,
) -> Result<&'a [u8], QueryError> {
    args.optional().ok_or(QueryError::BadArguments(option, MISSING))
}

/// An integer of zero or more.
pub(crate) fn parse_count(text: &[u8]) -> Option<usize> {
    parse_integer(text).and_then(|count| usize::try_from(count).ok())
}

/// A count, and then that many arguments.
pub(crate) fn counted<'a>(
    args: &mut Args<'a>,
    option: &'static str,
) -> Result<&'a [&'a [u8]], QueryError> {
    let count = parse_integer(argument(args, option)?);
    let count = count.ok_or(QueryError::BadArguments(option, NOT_CONVERTED))?;
    let count = usize::try_from(count)
        .map_err(|_| QueryError::BadArguments(option, "Value is outside acceptable bounds"))?;
    args.take(count).map_err(|_| QueryError::BadArguments(option, MISSING))
}

impl<'a> QueryOptions<'a> {
    /// The defaults that the settings give.
    pub(crate) fn new(config: &Config) -> Self {
        let search = &config.search;
        Self {
            dialect: Dialect::numbered(search.default_dialect.into()).unwrap_or(Dialect::One),
            parameters: Parameters::default(),
            is_verbatim: false,
            expander: Expander::Both,
            keeps_stop_words: false,
            language: None,
            slop: None,
            is_in_order: false,
            in_fields: &[],
            in_keys: None,
            filters: Vec::new(),
            scorer: search.default_scorer,
            scores_tags: true,
            tanh_factor: search.bm25std_tanh_factor,
            payload: b"",
            timeout_ms: search.timeout_ms,
            on_timeout: search.on_timeout,
            min_prefix: search.min_prefix,
            max_expansions: search.max_prefix_expansions,
        }
    }

    /// Reads the arguments of `option`, which is in capitals. Returns whether it is one of these.
    pub(crate) fn read(&mut self, option: &[u8], args: &mut Args<'a>) -> Result<bool, QueryError> {
        let mut needed = |problem| args.optional().ok_or(QueryError::Option(problem));
        match option {
            b"VERBATIM" => self.is_verbatim = true,
            b"NOSTOPWORDS" => self.keeps_stop_words = true,
            b"INORDER" => self.is_in_order = true,
            b"DIALECT" => {
                let number = parse_integer(needed("Need an argument for DIALECT")?);
                self.dialect = number.and_then(Dialect::numbered).ok_or(QueryError::Option(
                    "DIALECT requires a non negative integer >=1 and <= 4",
                ))?;
            }
            b"TIMEOUT" => {
                self.timeout_ms = parse_count(needed("Need argument for TIMEOUT")?)
                    .ok_or(QueryError::Option("TIMEOUT requires a non negative integer"))?
                    as u64;
            }
            b"BM25STD_TANH_FACTOR" => {
                let factor = parse_count(needed("Need an argument for BM25STD_TANH_FACTOR")?);
                self.tanh_factor = factor.filter(|it| (1..=10_000).contains(it)).ok_or(
                    QueryError::Option("BM25STD_TANH_FACTOR must be between 1 and 10000 inclusive"),
                )? as u32;
            }
            b"PARAMS" => self.parameters.read(args)?,
            b"INFIELDS" => self.in_fields = counted(args, "INFIELDS")?,
            b"INKEYS" => self.in_keys = Some(counted(args, "INKEYS")?),
            b"PAYLOAD" => self.payload = argument(args, "PAYLOAD")?,
            b"EXPANDER" => {
                self.expander = match argument(args, "EXPANDER")? {
                    b"DEFAULT" => Expander::Both,
                    b"SBSTEM" => Expander::Stems,
                    b"SYNONYM" => Expander::Synonyms,
                    other => return Err(QueryError::Unsupported("EXPANDER", other.to_vec())),
                }
            }
            b"SLOP" => {
                let slop = parse_integer(argument(args, "SLOP")?);
                let slop = slop.ok_or(QueryError::BadArguments("SLOP", NOT_CONVERTED))?;
                self.slop = u32::try_from(slop.min(u32::MAX.into())).ok();
            }
            b"LANGUAGE" => {
                let name = argument(args, "LANGUAGE")?;
                if Language::is_unsupported(name) {
                    return Err(QueryError::Unsupported("LANGUAGE", name.to_vec()));
                }
                self.language = Some(Language::named(name).ok_or(QueryError::NoSuchLanguage)?);
            }
            b"SCORER" => self.set_scorer(argument(args, "SCORER")?)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(crate) fn set_scorer(&mut self, name: &[u8]) -> Result<(), QueryError> {
        let scorer = SCORERS.into_iter().find(|scorer| scorer.name().as_bytes() == name);
        self.scorer = scorer.ok_or_else(|| QueryError::NoSuchScorer(name.to_vec()))?;
        Ok(())
    }

    /// Reads what follows `FILTER`.
    pub(crate) fn read_range_filter(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let Ok(&[field, min, max]) = args.take(3) else {
            return Err(QueryError::Option("FILTER requires 3 arguments"));
        };
        let bound = |end, text: &[u8]| {
            parse_bound(text).ok_or_else(|| QueryError::BadBound(end, text.to_vec()))
        };
        self.filters.push(Filter::Range(field, bound("lower", min)?, bound("upper", max)?));
        Ok(())
    }

    /// Reads what follows `GEOFILTER`.
    pub(crate) fn read_radius_filter(&mut self, args: &mut Args<'a>) -> Result<(), QueryError> {
        let Ok(&[field, longitude, latitude, radius, unit]) = args.take(5) else {
            return Err(QueryError::Option("GEOFILTER requires 5 arguments"));
        };
        let number =
            |name, text| parse_number(text).ok_or(QueryError::BadArguments(name, NOT_CONVERTED));
        let circle = Circle {
            longitude: number("<lon>", longitude)?,
            latitude: number("<lat>", latitude)?,
            radius: number("<radius>", radius)?,
            unit,
        };
        circle.radius_m().ok_or_else(|| QueryError::UnknownUnit(unit.to_vec()))?;
        self.filters.push(Filter::Radius(field, circle));
        Ok(())
    }
}
