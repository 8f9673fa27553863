//! The errors of queries and their options.

use ruddle_dispatch::Error;
use ruddle_json::TooCostly;

use super::{MAX_BYTES, MAX_DEPTH, MAX_TERMS, MAX_TOKENS, MAX_VECTOR_CLAUSES};
use crate::document::PATH_TOO_COSTLY;

const IN_VECTOR_SETTINGS: &str = " (Error parsing vector similarity parameters)";
const BAD_VECTOR_QUERY: &str = "SEARCH_QUERY_BAD Error parsing vector similarity query: ";

/// Why `Bad arguments for ...` is said.
pub(crate) const MISSING: &str = "Expected an argument, but none provided";
pub(crate) const NOT_CONVERTED: &str = "Could not convert argument to expected type";

ruddle_dispatch::errors! {
    pub(crate) enum QueryError;

    // Syntax
    Syntax(offset: usize, near: Vec<u8>) => "SEARCH_SYNTAX Syntax error at offset ", offset, " near ", near;
    NotKnn(offset: usize, near: Vec<u8>) =>
        "SEARCH_SYNTAX Syntax error: Expecting Vector Similarity command at offset ", offset, " near ", near;
    NotVectorRange(offset: usize, near: Vec<u8>) =>
        "SEARCH_SYNTAX Syntax error: expecting vector similarity range command at offset ", offset, " near ", near;
    NoSuchParameter(name: Vec<u8>) => "SEARCH_PARAM_NOT_FOUND Parameter not found `", name, "`";
    ParameterNotNumber(value: Vec<u8>, name: Vec<u8>) =>
        "SEARCH_NUMERIC_VALUE_INVALID Invalid numeric value (", value, ") for parameter `", name, "`";
    BadBound(end: &'static str, value: Vec<u8>) => "SEARCH_PARSE_ARGS Bad ", end, " range: ", value;

    // Limits
    TooDeep => "SEARCH_SYNTAX Parser stack overflow. A query may nest ", MAX_DEPTH, " levels deep";
    TooLong => "SEARCH_LIMIT_OVER A query may have ", MAX_TOKENS, " tokens";
    TooLarge => "SEARCH_LIMIT_OVER A query may have ", MAX_BYTES, " bytes, with its parameters";
    TooManyVectorClauses => "SEARCH_LIMIT_OVER A query may have ", MAX_VECTOR_CLAUSES, " vector clauses";
    TooManyFilters => "SEARCH_LIMIT_OVER A query may have ", MAX_DEPTH, " FILTER and GEOFILTER options";
    TooManyTerms => "SEARCH_LIMIT_OVER The patterns of a query may stand for ", MAX_TERMS, " terms";
    PathTooCostly => PATH_TOO_COSTLY;
    Timeout => "SEARCH_TIMEOUT Timeout limit was reached";

    // Fields and attributes
    UnknownField(offset: usize, name: Vec<u8>) => "SEARCH_SYNTAX Unknown field at offset ", offset, " near ", name;
    WrongFieldType(expected: &'static str, offset: usize, name: Vec<u8>) =>
        "SEARCH_SYNTAX Expected a ", expected, " field at offset ", offset, " near ", name;
    MissingNotIndexed(offset: usize, name: Vec<u8>) =>
        "SEARCH_SYNTAX 'ismissing' requires defining the field with 'INDEXMISSING' at offset ", offset, " near ", name;
    EmptyNotIndexed => "SEARCH_SYNTAX Use `INDEXEMPTY` in field creation in order to index and query for empty strings";
    BackwardRange(field: Vec<u8>, range: String) => "SEARCH_SYNTAX Invalid numeric range (min > max): @", field, ":[", range, "]";
    BadCircle(part: &'static str) => "SEARCH_SYNTAX Invalid GeoFilter ", part;
    UnknownAttribute(name: Vec<u8>) => "SEARCH_OPTION_INVALID Invalid attribute ", name;
    BadAttribute(value: Vec<u8>, name: Vec<u8>) => "SEARCH_SYNTAX Invalid value (", value, ") for `", name, "`";
    NoPhonetics => "SEARCH_QUERY_BAD field does not support phonetics";

    // Vectors
    UnknownVectorSetting => "SEARCH_OPTION_INVALID Invalid option", IN_VECTOR_SETTINGS;
    BadVectorSetting => "SEARCH_VALUE_BAD Invalid value was given", IN_VECTOR_SETTINGS;
    RepeatedVectorSetting => "SEARCH_PARAM_DUP Parameter was specified twice", IN_VECTOR_SETTINGS;
    NotARange => "SEARCH_RANGE_ATTR_NON_RANGE range query attributes were sent for a non-range query", IN_VECTOR_SETTINGS;
    NotFiltered =>
        "SEARCH_HYBRID_ATTR_NON_HYBRID hybrid query attributes were sent for a non-hybrid query", IN_VECTOR_SETTINGS;
    BadPolicy => "SEARCH_HYBRID_POLICY_BAD invalid hybrid policy was given", IN_VECTOR_SETTINGS;
    BatchSizeInScan =>
        "SEARCH_ADHOC_BATCH_SIZE_IRRELEVANT 'batch size' is irrelevant for the selected policy", IN_VECTOR_SETTINGS;
    EfInScan => "SEARCH_ADHOC_EF_RUNTIME_IRRELEVANT 'EF_RUNTIME' is irrelevant for the selected policy", IN_VECTOR_SETTINGS;
    BadShardRatio(value: Vec<u8>) =>
        "SEARCH_QUERY_BAD Invalid shard k ratio value: Shard k ratio must be greater than 0 and at most 1 (got ", value, ")";
    DistanceInSchema(name: Vec<u8>) => "SEARCH_INDEX_EXISTS Property `", name, "` already exists in schema";
    DistanceNamedTwice(first: Vec<u8>, second: Vec<u8>) =>
        "SEARCH_FIELD_DUP Distance field was specified twice for vector query: ", first, " and ", second;
    RepeatedDistance(name: Vec<u8>) => "SEARCH_FIELD_DUP Property `", name, "` specified more than once";
    NegativeRadius(radius: String) => BAD_VECTOR_QUERY, "negative radius (", radius, ") given in a range query";
    TooManyNeighbors(limit: u64) => BAD_VECTOR_QUERY, "query KNN K parameter is too large, must not exceed ", limit;
    WrongVectorSize(found: usize, expected: usize) =>
        BAD_VECTOR_QUERY, "query vector blob size (", found, ") does not match index's expected size (", expected, ").";
    BadVector(cause: String) => BAD_VECTOR_QUERY, cause;

    // Options
    Option(problem: &'static str) => "SEARCH_PARSE_ARGS ", problem;
    BadArguments(option: &'static str, cause: &'static str) => "SEARCH_PARSE_ARGS Bad arguments for ", option, ": ", cause;
    UnknownArgument(name: Vec<u8>, position: usize) =>
        "SEARCH_ARG_UNRECOGNIZED Unknown argument `", name, "` at position ", position, " for <main>";
    Parameters(problem: &'static str) => "SEARCH_ADD_ARGS ", problem;
    RepeatedParameter(name: Vec<u8>) => "SEARCH_ADD_ARGS Duplicate parameter `", name, "`";
    Unsupported(option: &'static str, name: Vec<u8>) => "SEARCH_UNSUPPORTED Ruddle does not support ", option, " ", name;
    NoSuchLanguage => "SEARCH_QUERY_BAD No such language";
    NoSuchScorer(name: Vec<u8>) => "SEARCH_QUERY_BAD No such scorer ", name;
    UnknownUnit(name: Vec<u8>) => "SEARCH_PARSE_ARGS Unknown distance unit ", name;
    UnknownFilterField(name: Vec<u8>) => "SEARCH_QUERY_BAD Unknown Field '", name, "'";
    WrongFilterField(kind: &'static str, name: Vec<u8>) => "SEARCH_QUERY_BAD Field is not a ", kind, " field, field: ", name;
    OffsetWithoutCount => "SEARCH_LIMIT_OVER The `offset` of the LIMIT must be 0 when `num` is 0";
    OverLimit(what: &'static str, limit: usize) => "SEARCH_LIMIT_OVER ", what, " exceeds maximum of ", limit;
    UnknownSortField(name: Vec<u8>) => "SEARCH_PROP_NOT_FOUND Property `", name, "` not loaded nor in schema";
    UnknownFormat(name: Vec<u8>) => "SEARCH_PARSE_ARGS FORMAT ", name, " is not supported";
    CannotExpand(needed: &'static str) => "SEARCH_VALUE_BAD EXPAND format is only supported with ", needed;
    NoSuchProperty(name: Vec<u8>) => "SEARCH_PROP_NOT_FOUND No such property `", name, "`";
    HighlightInJson => "SEARCH_QUERY_BAD HIGHLIGHT/SUMMARIZE is not supported with JSON indexes";
    HighlightWithoutOffsets => "SEARCH_QUERY_BAD Cannot use HIGHLIGHT/SUMMARIZE because NOOFSETS was specified at index level";
    NothingToProfile => "No `SEARCH`, `AGGREGATE`, or `HYBRID` provided";
    ProfileWithoutQuery => "The QUERY keyword is expected";
    BadShardReply => "ERR A shard's part of the search could not be read";
}

impl From<QueryError> for Error {
    fn from(error: QueryError) -> Self {
        Self::OfModule(error.text())
    }
}

impl From<TooCostly> for QueryError {
    fn from(_: TooCostly) -> Self {
        Self::PathTooCostly
    }
}
