//! Compressed time series, with their commands.
//!
//! A [`Series`] holds samples in order of time, in chunks that store each sample as its difference
//! from the one before. A [`Query`] reads a range of it, as it is or in buckets. Neither needs a server:
//!
//! ```
//! use std::num::NonZeroU64;
//!
//! use ruddle_timeseries::{Aggregation, Aggregator, DuplicatePolicy, Grid, Query, Sample, Series};
//!
//! let mut series = Series::default();
//! for (timestamp, value) in [(1000, 20.0), (2000, 22.0), (61_000, 30.0), (3000, 24.0)] {
//!     series.add(Sample { timestamp, value }, DuplicatePolicy::Block)?;
//! }
//! let minutes = Grid::new(NonZeroU64::new(60_000).unwrap(), 0);
//! let aggregation = Some(Aggregation::new(vec![Aggregator::Avg], minutes));
//! let mut means = Vec::new();
//! Query { aggregation, ..Query::default() }.run(&series, |start, values| means.push((start, values[0])));
//! assert_eq!(means, [(0, 22.0), (60_000, 30.0)]);
//! # Ok::<(), ruddle_timeseries::AddError>(())
//! ```
//!
//! `keys` adds what a series has in a server: a name, labels and compaction rules.
#![forbid(unsafe_code)]

mod aggregate;
mod commands;
mod compaction;
mod keys;
mod query;
mod series;

pub use self::aggregate::{Aggregator, Grid};
#[doc(hidden)]
pub use self::keys::StoredSeries;
pub use self::query::{Aggregation, BucketTimestamp, Query};
pub use self::series::{
    AddError, Added, Direction, DuplicatePolicy, Encoding, Options, Sample, Series, Timestamp,
};

ruddle_dispatch::family! {
    groups: { commands: "timeseries" },
    categories: { commands: "timeseries" },
    types: [StoredSeries],
    module: ("timeseries", 80800),
    state: keys::Indexes,
    events: {
        CREATED: "ts.create",
        ALTERED: "ts.alter",
        ADDED: "ts.add",
        COMPACTED: "ts.add:dest",
        INCREMENTED: "ts.incrby",
        DECREMENTED: "ts.decrby",
        DELETED: "ts.del",
        SOURCE_LINKED: "ts.createrule:src",
        DESTINATION_LINKED: "ts.createrule:dest",
        SOURCE_UNLINKED: "ts.deleterule:src",
        DESTINATION_UNLINKED: "ts.deleterule:dest",
    },
    errors: {
        NoKey => "ERR TSDB: the key does not exist";
        KeyExists => "ERR TSDB: key already exists";
        NotSeries => "ERR TSDB: the key is not a TSDB key";
        WrongType => "ERR WRONGTYPE Operation against a key holding the wrong kind of value";
        Unparsed(what: &'static str) => "ERR TSDB: Couldn't parse ", what;
        UnknownParameter(option: &'static str) => "ERR TSDB: unknown ", option, " parameter";
        MissingArguments(option: &'static str) => "ERR TSDB: ", option, " one or more arguments are missing";

        NegativeRetention => "TSDB: Couldn't parse RETENTION";
        ChunkSize => "ERR TSDB: CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]";
        UnknownPolicy => "ERR TSDB: Unknown DUPLICATE_POLICY";
        NegativeIgnore => "ERR TSDB: IGNORE arguments cannot be negative";

        InvalidValue => "ERR TSDB: invalid value";
        InvalidTimestamp => "ERR TSDB: invalid timestamp";
        NegativeTimestamp => "ERR TSDB: invalid timestamp, must be a nonnegative integer";
        TooOld => "ERR TSDB: Timestamp is older than retention";
        Duplicate => "ERR TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to BLOCK mode, ",
            "or either current or new value is NaN and DUPLICATE_POLICY is MAX/MIN/SUM";
        InvalidStep => "ERR TSDB: invalid increase/decrease value";
        StepFromNan => "ERR TSDB: cannot increment/decrement NaN value";
        StepInPast => "TSDB: timestamp must be equal to or higher than the maximum existing timestamp";
        DeletionBeyondRetention => "ERR TSDB: When a series has compactions, deleting samples or compaction buckets ",
            "beyond the series retention period is not possible";

        SameKey => "ERR TSDB: the source key and destination key should be different";
        SourceHasSource => "ERR TSDB: the source key already has a source rule";
        DestinationHasSource => "ERR TSDB: the destination key already has a src rule";
        DestinationHasRules => "ERR TSDB: the destination key already has a dst rule";
        NoRule => "ERR TSDB: compaction rule does not exist";
        RuleOfSeveralAggregators => "ERR TSDB: CREATERULE requires exactly one aggregation type";

        WrongFrom => "ERR TSDB: wrong fromTimestamp";
        WrongTo => "ERR TSDB: wrong toTimestamp";
        WrongThirdArgument => "ERR TSDB: wrong 3rd argument";
        MissingCount => "ERR TSDB: COUNT argument is missing";
        InvalidCount => "ERR TSDB: Invalid COUNT value";
        UnknownAggregator => "ERR TSDB: Unknown aggregation type";
        EmptyAggregator => "ERR TSDB: Empty aggregation type in list";
        TooManyAggregators => "ERR TSDB: Too many aggregation types";
        BucketNotPositive => "ERR TSDB: bucketDuration must be greater than zero";
        Misplaced(option: &'static str, places: &'static str) =>
            "ERR TSDB: ", option, " flag should be the ", places, " flag after AGGREGATION flag";
        AlignWithoutAggregation => "ERR TSDB: ALIGN parameter can only be used with AGGREGATION";
        AlignToOpenEnd(end: &'static str) =>
            "ERR TSDB: ", end, " alignment can only be used with explicit ", end, " timestamp";
        TooManyBuckets(limit: u64) =>
            "ERR TSDB: EMPTY would report more than ", limit, " buckets; use a shorter range, longer buckets or COUNT";

        MissingFilter => "ERR TSDB: missing FILTER argument";
        EmptyFilter => "ERR TSDB: missing labels for filter argument";
        InvalidMatcher => "ERR TSDB: failed parsing labels";
        NoPositiveMatcher => "ERR TSDB: please provide at least one matcher";
        NoSelectedLabels => "ERR TSDB: SELECT_LABELS should have at least 1 parameter";
        TooManySelectedLabels => "ERR TSDB: reached max size for SELECT_LABELS";
        AllAndSelectedLabels => "ERR TSDB: cannot accept WITHLABELS and SELECT_LABELS together";
        GroupBeforeFilter => "ERR TSDB: GROUPBY should always come after filter";
        GroupOfSeveralAggregators => "ERR TSDB: GROUPBY is not allowed when multiple aggregators are specified";
        InvalidReducer => "ERR TSDB: Invalid reducer type";
        UnreadableMatch =>
            "NOPERM TSDB: current user doesn't have read permission to one or more keys that match the specified filter";
        ShardAnswer => "ERR TSDB: a shard's answer cannot be read";
    },
}
