//! A compaction rule: an aggregation of one series that is kept up to date in another.
//!
//! The bucket of the source's latest sample is *open*, and lives in the rule. It goes to the destination when a
//! sample arrives in a later bucket. A change to an earlier bucket computes that one again from the source. A rule
//! only says what its destination needs, as [`Update`]s, and reaches no key itself.

use std::num::NonZeroU64;
use std::ops::{ControlFlow, RangeInclusive};

use ruddle_datatypes::extension::{Input, LoadError, Output};

use crate::aggregate::{Accumulator, Bucket};
use crate::{Aggregator, Direction, Grid, Sample, Series, Timestamp};

/// What a dump has in place of the start of the open bucket, where there is none.
const NO_BUCKET: u64 = u64::MAX;

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub(crate) destination: Box<[u8]>,
    pub(crate) grid: Grid,
    open: Option<Bucket>,
    accumulator: Accumulator,
}

/// A change for a rule's destination.
#[derive(Clone, Debug)]
pub(crate) enum Update {
    /// The bucket that was open.
    Closed(Sample),
    /// A closed bucket's new value.
    Corrected(Sample),
    /// The buckets that start in this range have no samples left.
    Emptied(RangeInclusive<Timestamp>),
}

impl Rule {
    pub(crate) fn new(destination: &[u8], aggregator: Aggregator, grid: Grid) -> Self {
        let accumulator = Accumulator::new(aggregator);
        Self { destination: destination.into(), grid, open: None, accumulator }
    }

    pub(crate) fn aggregator(&self) -> Aggregator {
        self.accumulator.aggregator()
    }

    /// The open bucket as it stands, unless its samples have been deleted.
    pub(crate) fn latest(&self, source: &Series) -> Option<Sample> {
        let open =
            self.open.filter(|open| source.last().is_some_and(|it| open.contains(it.timestamp)))?;
        Some(self.open_sample(source, open, None))
    }

    /// Follows an append to the source.
    #[inline]
    pub(crate) fn appended(&mut self, source: &Series, sample: Sample) -> Option<Update> {
        let is_in_open = self.open.is_some_and(|open| open.contains(sample.timestamp));
        if !is_in_open || self.accumulator.count() == 0 {
            return self.open_bucket(source, sample);
        }
        self.accumulator.add(&[sample]);
        None
    }

    /// Takes a sample that may be the first that its bucket counts.
    fn open_bucket(&mut self, source: &Series, sample: Sample) -> Option<Update> {
        let (bucket, mut closed) = (self.grid.bucket(sample.timestamp), None);
        match self.open.replace(bucket) {
            Some(open) if open > bucket || self.was_emptied(source, open, sample) => {
                return self.resume(source, bucket);
            }
            Some(open) if open == bucket => {}
            open => {
                let open = open.filter(|_| self.accumulator.count() > 0);
                closed = open.map(|open| self.open_sample(source, open, Some(sample)));
                self.accumulator.begin_next(bucket.first);
            }
        }
        self.accumulator.add(&[sample]);
        closed.map(Update::Closed)
    }

    /// Whether the open bucket of a time-weighted average had lost its samples when `sample` came.
    fn was_emptied(&self, source: &Series, open: Bucket, sample: Sample) -> bool {
        let earlier = open.first..=sample.timestamp.saturating_sub(1);
        self.aggregator() == Aggregator::Twa
            && self.accumulator.count() == 0
            && source.scan(earlier, Direction::Forward, |_| ControlFlow::Break(())).is_continue()
    }

    /// Goes on after the latest samples were deleted. This bucket may have older ones, and the one before it
    /// has a new neighbour.
    #[cold]
    fn resume(&mut self, source: &Series, bucket: Bucket) -> Option<Update> {
        self.accumulator = self.accumulate(source, bucket).0;
        let mut corrected = None;
        self.refresh_neighbours(source, bucket, bucket, &mut |update| corrected = Some(update));
        corrected
    }

    /// Follows a sample that was put among the source's others.
    pub(crate) fn upserted(
        &mut self,
        source: &Series,
        timestamp: Timestamp,
        update: &mut dyn FnMut(Update),
    ) {
        let bucket = self.grid.bucket(timestamp);
        self.open = self.open.or(Some(bucket).filter(|_| self.is_newest(source, bucket)));
        self.refresh(source, bucket, update);
        self.refresh_neighbours(source, bucket, bucket, update);
    }

    /// Follows the removal of a range from the source.
    pub(crate) fn removed(
        &mut self,
        source: &Series,
        range: &RangeInclusive<Timestamp>,
        update: &mut dyn FnMut(Update),
    ) {
        let (first, last) = (self.grid.bucket(*range.start()), self.grid.bucket(*range.end()));
        self.refresh(source, first, update);
        if first != last {
            update(Update::Emptied(first.end()..=last.first - 1));
            if let Some(open) = self.open.filter(|&open| first < open && open < last) {
                self.refresh(source, open, update);
            }
            self.refresh(source, last, update);
        }
        self.refresh_neighbours(source, first, last, update);
    }

    fn is_newest(&self, source: &Series, bucket: Bucket) -> bool {
        source.last().is_none_or(|last| last.timestamp <= bucket.last)
    }

    fn refresh(&mut self, source: &Series, bucket: Bucket, update: &mut dyn FnMut(Update)) {
        let (accumulator, has_samples) = self.accumulate(source, bucket);
        if self.open == Some(bucket) {
            self.accumulator = accumulator;
        }
        if !has_samples {
            update(Update::Emptied(bucket.first..=bucket.first));
        } else if self.open.map_or(!self.is_newest(source, bucket), |open| bucket < open) {
            let after = self.neighbour(source, bucket.last, Direction::Forward);
            let value = if accumulator.count() == 0 {
                f64::NAN
            } else {
                accumulator.value(bucket.end(), after)
            };
            update(Update::Corrected(Sample { timestamp: bucket.first, value }));
        }
    }

    /// A time-weighted average depends on the samples next to its bucket.
    fn refresh_neighbours(
        &mut self,
        source: &Series,
        first: Bucket,
        last: Bucket,
        update: &mut dyn FnMut(Update),
    ) {
        let before = self.neighbour(source, first.first, Direction::Reverse);
        let after = self.neighbour(source, last.last, Direction::Forward);
        for sample in before.into_iter().chain(after) {
            let bucket = self.grid.bucket(sample.timestamp);
            if bucket.first >= source.retained_from() {
                self.refresh(source, bucket, update);
            }
        }
    }

    fn neighbour(
        &self,
        source: &Series,
        timestamp: Timestamp,
        direction: Direction,
    ) -> Option<Sample> {
        (self.aggregator() == Aggregator::Twa)
            .then(|| source.nearest_number(timestamp, direction))?
    }

    /// Computes a bucket from the source, and tells whether it has any sample.
    fn accumulate(&self, source: &Series, bucket: Bucket) -> (Accumulator, bool) {
        let (mut accumulator, mut has_samples) = (Accumulator::new(self.aggregator()), false);
        accumulator.begin(bucket.first, self.neighbour(source, bucket.first, Direction::Reverse));
        _ = source.scan::<()>(bucket.first..=bucket.last, Direction::Forward, |batch| {
            accumulator.add(batch);
            has_samples = true;
            ControlFlow::Continue(())
        });
        (accumulator, has_samples)
    }

    /// A variance may need more than a dump holds. It is then taken from the source, if that still has
    /// the same samples, so that a server that has loaded the rule comes to the same value.
    fn open_sample(&self, source: &Series, open: Bucket, after: Option<Sample>) -> Sample {
        let accumulator = self.accumulator.degraded_by_saving().map_or(self.accumulator, |saved| {
            let (fresh, _) = self.accumulate(source, open);
            if fresh.count() == saved.count() { fresh } else { saved }
        });
        Sample { timestamp: open.first, value: accumulator.value(open.end(), after) }
    }

    pub(crate) fn save(&self, out: &mut dyn Output) {
        out.string(&self.destination);
        out.unsigned(self.grid.duration());
        out.unsigned(self.grid.alignment());
        out.unsigned(self.aggregator() as u64);
        out.unsigned(self.open.map_or(NO_BUCKET, |open| open.first));
        out.unsigned((self.accumulator.count() > 0).into());
        self.accumulator.save(self.open, out);
    }

    /// `tells_of_samples` is false for the versions without NaN, in which an open bucket always has one.
    pub(crate) fn load(input: &mut dyn Input, tells_of_samples: bool) -> Result<Self, LoadError> {
        const DAMAGED: LoadError = LoadError::new("a compaction rule is damaged");

        let destination = input.string()?.into();
        let grid = Grid::new(NonZeroU64::new(input.unsigned()?).ok_or(DAMAGED)?, input.unsigned()?);
        let aggregator = Aggregator::numbered(input.unsigned()?).ok_or(DAMAGED)?;
        let open = Some(input.unsigned()?).filter(|&it| it != NO_BUCKET).map(|it| grid.bucket(it));
        let has_samples = if tells_of_samples { input.unsigned()? != 0 } else { open.is_some() };
        let accumulator = Accumulator::load(aggregator, has_samples, input)?;
        Ok(Self { destination, grid, open, accumulator })
    }
}
