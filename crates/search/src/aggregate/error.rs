//! The errors of aggregations and their cursors.

use ruddle_dispatch::Error;

use super::{MAX_GROUPINGS, MAX_MENTIONS, MAX_NESTED_BYTES, MAX_SORT_KEYS, MAX_STEPS};

ruddle_dispatch::errors! {
    pub(crate) enum AggregateError;

    // Steps
    GroupWithoutSign(name: Vec<u8>) =>
        "SEARCH_PARSE_ARGS Bad arguments for GROUPBY: Unknown property `", name, "`. Did you mean `@", name, "`?";
    NoDirection(word: Vec<u8>) => "SEARCH_PARSE_ARGS MISSING ASC or DESC after sort field (", word, ")";
    LoadAfterGroup => "SEARCH_QUERY_BAD LOAD cannot be applied after projectors or reducers";
    NotLoaded(name: Vec<u8>) => "SEARCH_PROP_NOT_FOUND Property not loaded nor in pipeline: `", name, "`";
    RepeatedProperty(name: Vec<u8>) => "SEARCH_FIELD_DUP Property `", name, "` specified more than once";

    // Reducers
    NoSuchReducer(name: Vec<u8>) => "SEARCH_REDUCER_NOT_FOUND No such reducer: ", name;
    UnsupportedReducer(name: &'static str) => "SEARCH_QUERY_BAD The reducer ", name, " is not supported";
    CountWithArguments => "SEARCH_ATTR_BAD Count accepts 0 values only";
    BadReducerArguments(name: Vec<u8>, cause: &'static str) => "SEARCH_PARSE_ARGS Bad arguments for ", name, ": ", cause;
    MissingReducerArguments(name: Vec<u8>) => "SEARCH_PARSE_ARGS Missing arguments for ", name;
    UnknownReducerArgument(word: Vec<u8>, position: usize, name: Vec<u8>) =>
        "SEARCH_ARG_UNRECOGNIZED Unknown argument `", word, "` at position ", position, " for ", name;

    // Limits
    TooManySortKeys => "SEARCH_LIMIT_OVER Cannot sort by more than ", MAX_SORT_KEYS, " fields";
    TooManySteps => "SEARCH_LIMIT_OVER An aggregation may have ", MAX_STEPS, " steps, ", MAX_GROUPINGS, " of them GROUPBY";
    TooManyMentions => "SEARCH_LIMIT_OVER The steps of an aggregation may name ", MAX_MENTIONS, " properties";
    ListsTooLarge => "SEARCH_LIMIT_OVER The nested and repeated lists of an aggregation may have ", MAX_NESTED_BYTES, " bytes";

    // Cursors
    TooManyCursors(limit: usize) => "SEARCH_LIMIT_OVER INDEX_CURSOR_LIMIT of ", limit, " has been reached for an index";
    ProfiledCursor => "FT.PROFILE does not support cursor";
    BadCursorId => "Bad cursor ID";
    BadCursorCount(count: Vec<u8>) => "Bad value for COUNT: `", count, "`";
    UnknownCursorArgument(word: Vec<u8>) => "Unknown argument `", word, "`";
    NoCursorToRead(id: i64) => "Cursor not found, id: ", id;
    NoCursorToDelete => "Cursor does not exist";
}

impl From<AggregateError> for Error {
    fn from(error: AggregateError) -> Self {
        Self::OfModule(error.text())
    }
}
