//! A series as the value of a key, and its form in a dump.
//!
//! ```text
//! key, retention, chunk size, encoding, last timestamp, last value, samples, duplicate policy,
//! whether it has a source, [source], IGNORE's time, IGNORE's value,
//! labels, (name, value)..., rules, (rule)..., chunks, (chunk)...
//! ```

use std::cell::Cell;
use std::ops::{ControlFlow, RangeInclusive};

use ruddle_datatypes::extension::{Defragmenter, Digest, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::memory::size_class;

use super::Identity;
use super::links::Updates;
use crate::compaction::Rule;
use crate::{
    AddError, Added, Direction, DuplicatePolicy, Encoding, Options, Sample, Series, Timestamp,
};

const UNCOMPRESSED: u64 = 1;
const COMPRESSED: u64 = 2;

const OLDEST_VERSION: u16 = 7;
const FIRST_VERSION_WITH_IGNORE: u16 = 8;
const FIRST_VERSION_WITH_NAN: u16 = 9;

/// A series with what it has in a server.
#[derive(Debug)]
pub struct StoredSeries {
    pub(crate) series: Series,
    /// `None` follows the server's setting. Only a dump from Redis has that.
    pub(crate) policy: Option<DuplicatePolicy>,
    /// These and the source may not be [live](super::links).
    pub(crate) rules: Vec<Rule>,
    pub(crate) source: Option<Box<[u8]>>,
    pub(crate) identity: Identity,
    /// Whether the value has been under the key that it names, and is not fresh from a payload or a copy.
    pub(super) has_had_key: Cell<bool>,
}

impl StoredSeries {
    pub(crate) fn new(identity: Identity, series: Series, policy: Option<DuplicatePolicy>) -> Self {
        Self {
            series,
            policy,
            rules: Vec::new(),
            source: None,
            identity,
            has_had_key: Cell::new(false),
        }
    }

    pub(super) fn has_source(&self, key: &[u8]) -> bool {
        self.source.as_deref() == Some(key)
    }

    /// Adds a sample, and to `updates` what follows for the destinations.
    #[inline]
    pub(crate) fn add(
        &mut self,
        sample: Sample,
        policy: DuplicatePolicy,
        updates: &mut Updates,
    ) -> Result<Added, AddError> {
        let added = self.series.add(sample, policy)?;
        for (index, rule) in self.rules.iter_mut().enumerate() {
            let mut update = |update| updates.push((index, update));
            match added {
                Added::Appended => rule.appended(&self.series, sample).into_iter().for_each(update),
                Added::Upserted => rule.upserted(&self.series, sample.timestamp, &mut update),
                Added::Ignored(_) => {}
            }
        }
        Ok(added)
    }

    /// Removes a range, and adds to `updates` what follows for the destinations.
    pub(crate) fn remove(
        &mut self,
        range: RangeInclusive<Timestamp>,
        updates: &mut Updates,
    ) -> usize {
        let removed = self.series.remove(range.clone());
        for (index, rule) in self.rules.iter_mut().enumerate().filter(|_| removed > 0) {
            rule.removed(&self.series, &range, &mut |update| updates.push((index, update)));
        }
        removed
    }

    fn save_header(&self, out: &mut dyn Output) {
        let (options, last) = (self.series.options(), self.series.last().unwrap_or_default());
        out.string(self.identity.key());
        out.unsigned(options.retention_ms);
        out.unsigned(options.chunk_bytes.into());
        out.unsigned(if options.encoding == Encoding::Compressed {
            COMPRESSED
        } else {
            UNCOMPRESSED
        });
        out.unsigned(last.timestamp);
        out.double(last.value);
        out.unsigned(self.series.stored_len() as u64);
        out.unsigned(self.policy.map_or(0, |policy| policy as u64));
        out.unsigned(self.source.is_some().into());
        self.source.iter().for_each(|source| out.string(source));
        out.unsigned(options.ignore_max_time_diff_ms);
        out.double(options.ignore_max_value_diff);
        out.unsigned(self.identity.labels().count() as u64);
        self.identity.labels().flatten().for_each(|part| out.string(part));
        out.unsigned(self.rules.len() as u64);
        self.rules.iter().for_each(|rule| rule.save(out));
    }
}

/// As `COPY` needs it: without links.
impl Clone for StoredSeries {
    fn clone(&self) -> Self {
        Self::new(self.identity.clone(), self.series.clone(), self.policy)
    }
}

impl ExtensionValue for StoredSeries {
    const NAME: &'static str = "TSDB-TYPE";
    const VERSION: u16 = 9;

    fn heap_bytes(&self) -> usize {
        let names = self.rules.iter().map(|rule| &rule.destination).chain(&self.source);
        self.series.heap_bytes()
            + self.identity.heap_bytes()
            + size_class(self.rules.capacity() * size_of::<Rule>())
            + names.map(|name| size_class(name.len())).sum::<usize>()
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            self.save_header(out);
        }
        self.series.save_chunks(cursor as usize, out).map(|next| next as u64)
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        if version < OLDEST_VERSION {
            return Err(LoadError::new(
                "a time series is of an old version; load and save it with Redis 8 first",
            ));
        }
        let key = input.string()?;
        let mut options = Options {
            retention_ms: input.unsigned()?.min(i64::MAX as u64),
            chunk_bytes: input.unsigned()?.try_into().unwrap_or(u32::MAX),
            encoding: if input.unsigned()? & UNCOMPRESSED == 0 {
                Encoding::Compressed
            } else {
                Encoding::Uncompressed
            },
            ..Options::default()
        };
        // The last sample and the number of samples are taken from the chunks.
        _ = (input.unsigned()?, input.double()?, input.unsigned()?);
        let policy = match input.unsigned()? {
            0 => None,
            number => Some(
                (DuplicatePolicy::ALL.into_iter().find(|&policy| policy as u64 == number))
                    .ok_or(LoadError::new("a time series has an unknown duplicate policy"))?,
            ),
        };
        let source = if input.unsigned()? == 0 { None } else { Some(input.string()?.into()) };
        if version >= FIRST_VERSION_WITH_IGNORE {
            options.ignore_max_time_diff_ms = input.unsigned()?.min(i64::MAX as u64);
            options.ignore_max_value_diff = input.double()?;
        }
        let labels = (0..input.unsigned()?).map(|_| Ok([input.string()?, input.string()?]));
        let labels: Vec<[Vec<u8>; 2]> = labels.collect::<Result<_, LoadError>>()?;
        let identity =
            Identity::new(&key, labels.iter().map(|[name, value]| [&name[..], &value[..]]));
        let rules =
            (0..input.unsigned()?).map(|_| Rule::load(input, version >= FIRST_VERSION_WITH_NAN));
        let mut rules: Vec<Rule> = rules.collect::<Result<_, _>>()?;
        rules.shrink_to_fit();
        Ok(Self {
            rules,
            source,
            ..Self::new(identity, Series::load_chunks(options, input)?, policy)
        })
    }

    fn prefetch(&self, _: &[u8]) {
        self.series.prefetch_end();
    }

    fn snapshot(&self) -> Self {
        Self { rules: self.rules.clone(), source: self.source.clone(), ..self.clone() }
    }

    fn defragment(&mut self, cursor: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        if cursor == 0 {
            allocator.offer_vec(&mut self.rules);
        }
        self.series.defragment(cursor as usize, allocator) as u64
    }

    /// The settings, labels and samples, however they are divided into chunks.
    fn digest(&self, digest: &mut dyn Digest) {
        digest.add(format!("{:?} {:?}", self.series.options(), self.policy).as_bytes());
        self.identity.labels().flatten().for_each(|part| digest.add(part));
        _ = self.series.scan::<()>(0..=Timestamp::MAX, Direction::Forward, |batch| {
            for sample in batch {
                let value = if sample.value.is_nan() { f64::NAN } else { sample.value };
                digest
                    .add([sample.timestamp, value.to_bits()].map(u64::to_le_bytes).as_flattened());
            }
            ControlFlow::Continue(())
        });
        digest.end_sequence();
    }
}
