use std::fmt;

use crate::Config;
use crate::setting::{named, settings};
use crate::values::{Invalid, Rule, Value, choice, choose};

choice! {
    /// The values of `ts-encoding`.
    SeriesEncoding {
        /// As differences between samples.
        Compressed = "compressed",
        /// In 16 bytes a sample.
        Uncompressed = "uncompressed",
    }
    else "Invalid encoding"
}

choice! {
    /// The values of `ts-duplicate-policy`.
    SeriesDuplicatePolicy {
        /// Refuse the new sample.
        Block = "block",
        /// Take the new value.
        Last = "last",
        /// Keep the old value.
        First = "first",
        /// Keep the smaller value.
        Min = "min",
        /// Keep the larger value.
        Max = "max",
        /// Add the values.
        Sum = "sum",
    }
    else "Invalid duplicate policy"
}

settings! {
    /// What a new time series gets where its command does not say.
    timeseries: Timeseries {
        /// How samples are stored.
        encoding: SeriesEncoding = SeriesEncoding::Compressed, named("ts-encoding");
        /// The most bytes in one chunk of samples, a multiple of 8.
        chunk_bytes: u32 = 4096, named("ts-chunk-size-bytes").range(48, 1 << 20).check(check_chunk_size);
        /// The milliseconds before the latest sample for which samples are kept; 0 keeps all.
        retention_ms: u64 = 0, named("ts-retention-policy").count();
        /// What a second sample with the same timestamp does.
        duplicate_policy: SeriesDuplicatePolicy = SeriesDuplicatePolicy::Block, named("ts-duplicate-policy");
        /// Under the policy `last`, a sample is ignored if it is this near to the latest in time, and near in value.
        ignore_max_time_diff_ms: u64 = 0, named("ts-ignore-max-time-diff").count();
        /// How near in value such a sample is.
        ignore_max_value_diff: ValueDifference = ValueDifference(0.0), named("ts-ignore-max-val-diff");
        /// The compaction rules of a series that `TS.ADD`, `TS.INCRBY` or `TS.DECRBY` creates.
        compaction_policy: Vec<DefaultCompaction> = Vec::new(), named("ts-compaction-policy");
    }
}

fn check_chunk_size(config: &mut Config) -> Result<(), Invalid> {
    const CAUSE: &str =
        "TSDB: CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]";
    if config.timeseries.chunk_bytes.is_multiple_of(8) { Ok(()) } else { Err(CAUSE.into()) }
}

/// A finite number that is not negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ValueDifference(pub f64);

impl Value for ValueDifference {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        const CAUSE: &str = "Invalid value for `ts-ignore-max-val-diff`";
        let number: f64 = String::from_utf8_lossy(text).parse().map_err(|_| CAUSE)?;
        if !(0.0..=f64::MAX).contains(&number) {
            return Err(format!("{CAUSE}. Value must be finite and not negative").into());
        }
        self.0 = number;
        Ok(())
    }

    /// Six decimals, as Redis prints, unless `CONFIG REWRITE` would lose digits by that.
    fn render(&self, _: Rule) -> Vec<u8> {
        let short = format!("{:.6}", self.0);
        if str::parse(&short) == Ok(self.0) { short } else { self.0.to_string() }.into()
    }

    fn describe(&self, _: Rule) -> String {
        "a number from 0".into()
    }
}

/// One rule of `ts-compaction-policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DefaultCompaction {
    /// One of [`AGGREGATORS`](Self::AGGREGATORS).
    pub aggregator: &'static str,
    /// The length of a bucket, above 0.
    pub bucket_ms: u64,
    /// The retention of the destination.
    pub retention_ms: u64,
    /// A time at which a bucket starts.
    pub alignment_ms: u64,
}

impl DefaultCompaction {
    /// The names of the aggregators.
    pub const AGGREGATORS: &[&str] = &[
        "min", "max", "sum", "avg", "count", "first", "last", "range", "std.p", "std.s", "var.p",
        "var.s", "twa", "countnan", "countall",
    ];

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':').filter(|part| !part.is_empty());
        let rule = Self {
            aggregator: choose(parts.next()?.as_bytes(), Self::AGGREGATORS).ok()?,
            bucket_ms: Span::parse(parts.next()?).filter(|&ms| ms > 0)?,
            retention_ms: Span::parse(parts.next()?)?,
            alignment_ms: parts.next().map_or(Some(0), Span::parse)?,
        };
        parts.next().is_none().then_some(rule)
    }
}

impl fmt::Display for DefaultCompaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.aggregator, Span(self.bucket_ms), Span(self.retention_ms))?;
        if self.alignment_ms == 0 { Ok(()) } else { write!(f, ":{}", Span(self.alignment_ms)) }
    }
}

impl Value for Vec<DefaultCompaction> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let text = String::from_utf8_lossy(text);
        let rules = text.split(';').filter(|rule| !rule.is_empty()).map(DefaultCompaction::parse);
        let rules: Option<Self> = rules.collect();
        *self = rules.ok_or_else(|| format!("Invalid compaction policy: {text}"))?;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        Vec::from_iter(self.iter().map(ToString::to_string)).join(";").into()
    }

    fn describe(&self, _: Rule) -> String {
        "`aggregator:bucket:retention[:alignment]`, joined by `;`; times end in m (ms), s, M, h or d".into()
    }
}

/// Milliseconds, written with a unit.
struct Span(u64);

impl Span {
    const UNITS: [(char, u64); 5] =
        [('d', 86_400_000), ('h', 3_600_000), ('M', 60_000), ('s', 1000), ('m', 1)];

    fn parse(text: &str) -> Option<u64> {
        let in_unit = |&(unit, ms): &(char, u64)| {
            text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(ms)
        };
        let ms = if text == "0" { 0 } else { Self::UNITS.iter().find_map(in_unit)? };
        i64::try_from(ms).is_ok().then_some(ms)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let largest = Self::UNITS.into_iter().find(|&(_, ms)| self.0.is_multiple_of(ms));
        let (unit, ms) = largest.unwrap_or(('m', 1));
        write!(f, "{}{unit}", self.0 / ms)
    }
}
