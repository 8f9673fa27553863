//! The options of `FT.CREATE`, up to its fields.

use ruddle_datatypes::number::parse_double;
use ruddle_dispatch::{Args, Error};

use super::arguments::{self, BadArgument};
use super::{Identifier, Schema, Source};
use crate::expression::Filter;
use crate::text::{Language, StopWords};

ruddle_dispatch::errors! {
    pub enum SchemaError;
    UnknownOption(option: Vec<u8>) => "SEARCH_ARG_UNRECOGNIZED Unknown argument `", option, "`";
    BadArguments(option: String, cause: String) => "SEARCH_PARSE_ARGS Bad arguments for ", option, ": ", cause;
    NoSchema => "SEARCH_PARSE_ARGS No schema found";
    NoFields => "SEARCH_PARSE_ARGS Fields arguments are missing";
    UnknownSource(name: Vec<u8>) => "SEARCH_ADD_ARGS Invalid rule type: ", name;
    UnknownLanguage => "SEARCH_ADD_ARGS Invalid language";
    BadFilter(text: Vec<u8>) => text;
    BadScore => "SEARCH_ADD_ARGS Invalid score";
    BadIndexAll => "SEARCH_ADD_ARGS Invalid argument for `INDEXALL`, use ENABLE/DISABLE";
    WideWithoutFields => "SEARCH_QUERY_BAD MAXTEXTFIELDS cannot be used with NOFIELDS";
    NeedsArgument(option: &'static str) => "SEARCH_PARSE_ARGS ", option, " requires an argument";
    NoFieldType(field: Vec<u8>) => "SEARCH_PARSE_ARGS Field `", field, "` does not have a type";
    UnknownFieldType(field: Vec<u8>) => "SEARCH_PARSE_ARGS Invalid field type for field `", field, "`";
    BadPath(path: Vec<u8>, field: Vec<u8>, index: Vec<u8>) =>
        "SEARCH_PATH_BAD Invalid JSONPath '", path, "' in attribute '", field, "' in index '", index, "'";
    DuplicateField(field: Vec<u8>) => "SEARCH_QUERY_BAD Duplicate field in schema - ", field;
    MissingButNotIndexed(field: Vec<u8>) =>
        "SEARCH_PARSE_ARGS 'Field cannot be defined with both `NOINDEX` and `INDEXMISSING` `", field, "` '";
    BadSeparator(found: Vec<u8>) => "SEARCH_PARSE_ARGS Tag separator must be a single character. Got `%s`", found;
    TooManyFields(limit: usize) => "SEARCH_LIMIT_OVER Schema is limited to ", limit, " fields";
    TooManyTextFields(limit: usize) => "SEARCH_LIMIT_OVER Schema is limited to ", limit, " TEXT fields";
    OddVectorParameters(count: usize) => "SEARCH_PARSE_ARGS Bad number of arguments for vector similarity index: got ",
        count, " but expected even number as algorithm parameters (should be submitted as named arguments)";
    TooFewVectorParameters(expected: usize, found: usize) =>
        "SEARCH_PARSE_ARGS Expected ", expected, " parameters but got ", found;
    UnknownVectorParameter(algorithm: &'static str, name: Vec<u8>) =>
        "SEARCH_PARSE_ARGS Bad arguments for algorithm ", algorithm, ": ", name;
    NoVectorParameter(algorithm: &'static str, name: &'static str) =>
        "SEARCH_PARSE_ARGS Missing mandatory parameter: cannot create ", algorithm, " index without specifying ", name, " argument";
    Unsupported(feature: String) => "SEARCH_UNSUPPORTED Ruddle does not support ", feature;
}

impl From<SchemaError> for Error {
    fn from(error: SchemaError) -> Self {
        Self::OfModule(error.text())
    }
}

/// Names the option whose arguments are bad.
pub(super) fn of(option: impl Into<String>) -> impl FnOnce(BadArgument) -> SchemaError {
    |cause| SchemaError::BadArguments(option.into(), cause.to_string())
}

/// The options that can be made sense of only once all are known.
#[derive(Default)]
struct Deferred<'a> {
    source: Option<&'a [u8]>,
    filter: Option<&'a [u8]>,
    language: Option<&'a [u8]>,
    language_field: Option<&'a [u8]>,
    score: Option<&'a [u8]>,
    score_field: Option<&'a [u8]>,
    payload_field: Option<&'a [u8]>,
    indexes_all: Option<&'a [u8]>,
}

impl Schema {
    /// Reads what follows the index's name in `FT.CREATE`.
    pub fn parse(name: &[u8], mut args: Args<'_>) -> Result<Self, SchemaError> {
        let (mut schema, mut deferred) = (Self::new(name), Deferred::default());
        while !args.flag("SCHEMA") {
            schema.parse_option(&mut args, &mut deferred)?;
        }
        if schema.is_wide && !schema.records.fields {
            return Err(SchemaError::WideWithoutFields);
        }
        schema.apply(&deferred)?;
        schema.add_fields(schema.parse_fields(args)?);
        if let Some(text) = deferred.filter {
            Filter::new(text, &schema).map_err(|error| SchemaError::BadFilter(error.text()))?;
            schema.filter = Some(text.to_vec());
        }
        Ok(schema)
    }

    fn parse_option<'a>(
        &mut self,
        args: &mut Args<'a>,
        deferred: &mut Deferred<'a>,
    ) -> Result<(), SchemaError> {
        let option = args.option().ok_or(SchemaError::NoSchema)?;
        let bad = of(String::from_utf8_lossy(&option));
        let place = match &*option {
            b"ON" => Some(&mut deferred.source),
            b"FILTER" => Some(&mut deferred.filter),
            b"LANGUAGE" => Some(&mut deferred.language),
            b"LANGUAGE_FIELD" => Some(&mut deferred.language_field),
            b"SCORE" => Some(&mut deferred.score),
            b"SCORE_FIELD" => Some(&mut deferred.score_field),
            b"PAYLOAD_FIELD" => Some(&mut deferred.payload_field),
            b"INDEXALL" => Some(&mut deferred.indexes_all),
            _ => None,
        };
        match &*option {
            _ if let Some(place) = place => *place = Some(arguments::string(args).map_err(bad)?),
            b"PREFIX" => {
                self.prefixes = match arguments::list(args).map_err(bad)? {
                    [] => vec![Vec::new()],
                    prefixes => prefixes.iter().map(|prefix| prefix.to_vec()).collect(),
                };
            }
            b"STOPWORDS" => self.stop_words = StopWords::of(arguments::list(args).map_err(bad)?),
            b"TEMPORARY" => {
                let secs = arguments::integer(args, i64::MIN..=i64::MAX / 1000).map_err(bad)?;
                self.idle_limit_ms = u64::try_from(secs).ok().map(|secs| secs * 1000);
            }
            b"MAXTEXTFIELDS" => self.is_wide = true,
            b"NOOFFSETS" => (self.records.positions, self.records.highlights) = (false, false),
            b"NOHL" => self.records.highlights = false,
            b"NOFIELDS" => self.records.fields = false,
            b"NOFREQS" => self.records.frequencies = false,
            b"SKIPINITIALSCAN" => self.skips_initial_scan = true,
            // Redis accepts these from older clients, and they change no result there either.
            b"ASYNC" | b"NOSCOREIDX" => {}
            _ => return Err(SchemaError::UnknownOption(option.sent.to_vec())),
        }
        Ok(())
    }

    fn apply(&mut self, deferred: &Deferred<'_>) -> Result<(), SchemaError> {
        self.source = match deferred.source {
            Some(name) if name.eq_ignore_ascii_case(b"JSON") => Source::Json,
            Some(name) if !name.eq_ignore_ascii_case(b"HASH") => {
                return Err(SchemaError::UnknownSource(name.to_vec()));
            }
            _ => Source::Hash,
        };
        if let Some(score) = deferred.score {
            let score = parse_double(score).filter(|score| (0.0..=1.0).contains(score));
            self.score = score.ok_or(SchemaError::BadScore)?;
        }
        if let Some(name) = deferred.language {
            if Language::is_unsupported(name) {
                return Err(SchemaError::Unsupported(format!("LANGUAGE {}", name.escape_ascii())));
            }
            self.language = Language::named(name).ok_or(SchemaError::UnknownLanguage)?;
        }
        self.indexes_all = match deferred.indexes_all {
            Some(word) if word.eq_ignore_ascii_case(b"ENABLE") => true,
            Some(word) if !word.eq_ignore_ascii_case(b"DISABLE") => {
                return Err(SchemaError::BadIndexAll);
            }
            _ => false,
        };
        let fields = [deferred.language_field, deferred.score_field, deferred.payload_field];
        [self.language_field, self.score_field, self.payload_field] =
            fields.map(|field| field.map(|field| Identifier::new(field, self.source)));
        Ok(())
    }
}
