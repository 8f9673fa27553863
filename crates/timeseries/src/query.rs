//! Reading a range of a series: filters, then buckets, then a limit, all in one pass over batches of samples.

use std::ops::{ControlFlow, RangeInclusive};

use crate::aggregate::{Accumulator, Bucket, average_between};
use crate::{Aggregator, Direction, Grid, Sample, Series, Timestamp};

/// What to read from a series. The default is all of it.
#[derive(Clone, Debug)]
pub struct Query {
    /// The times to read.
    pub range: RangeInclusive<Timestamp>,
    /// The order of the rows.
    pub direction: Direction,
    /// Only the samples at these times, which must be sorted.
    pub timestamps: Option<Vec<Timestamp>>,
    /// Only the samples with these values.
    pub values: Option<RangeInclusive<f64>>,
    /// A row for each bucket, and not for each sample.
    pub aggregation: Option<Aggregation>,
    /// The most rows.
    pub limit: usize,
}

/// How samples are reduced to buckets.
#[derive(Clone, Debug)]
pub struct Aggregation {
    /// A row has a value for each.
    pub aggregators: Vec<Aggregator>,
    /// The buckets.
    pub grid: Grid,
    /// The time that stands for a bucket.
    pub timestamp: BucketTimestamp,
    /// Whether the buckets between samples get rows too.
    pub reports_empty: bool,
}

/// The time that stands for a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketTimestamp {
    /// Its start.
    Start,
    /// Its middle.
    Middle,
    /// The start of the next.
    End,
}

impl Aggregation {
    /// Rows for the buckets that have samples, at their starts.
    #[must_use]
    pub fn new(aggregators: Vec<Aggregator>, grid: Grid) -> Self {
        Self { aggregators, grid, timestamp: BucketTimestamp::Start, reports_empty: false }
    }
}

impl Default for Query {
    fn default() -> Self {
        Self {
            range: 0..=Timestamp::MAX,
            direction: Direction::Forward,
            timestamps: None,
            values: None,
            aggregation: None,
            limit: usize::MAX,
        }
    }
}

impl Query {
    /// Calls `row` with the time and the values of each row.
    pub fn run(&self, series: &Series, row: impl FnMut(Timestamp, &[f64])) {
        self.run_with_latest(series, None, row);
    }

    /// As [`run`](Self::run), as if the series ended with `latest`, which is not before its last sample.
    pub(crate) fn run_with_latest(
        &self,
        series: &Series,
        latest: Option<Sample>,
        mut row: impl FnMut(Timestamp, &[f64]),
    ) {
        let mut left = self.limit;
        let mut emit = |timestamp, values: &[f64]| {
            row(timestamp, values);
            left -= 1;
            if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        if self.limit == 0 || self.range.is_empty() {
            return;
        }
        let Some(aggregation) = &self.aggregation else {
            _ = self.scan(series, latest, &mut |batch| {
                batch.iter().try_for_each(|it| emit(it.timestamp, &[it.value]))
            });
            return;
        };
        let mut buckets = Buckets::new(self, aggregation, series, latest, &mut emit);
        if self.scan(series, latest, &mut |batch| buckets.add(batch)).is_continue() {
            _ = buckets.finish();
        }
    }

    /// The number of values in a row.
    pub(crate) fn width(&self) -> usize {
        self.aggregation.as_ref().map_or(1, |it| it.aggregators.len())
    }

    /// No fewer than the rows that stand for no sample.
    pub(crate) fn most_empty_rows(&self, series: &Series, latest: Option<Sample>) -> u64 {
        let Some(aggregation) = self.aggregation.as_ref().filter(|it| it.reports_empty) else {
            return 0;
        };
        let (Some(first), Some(last)) = (series.first(), latest.or(series.last())) else {
            return 0;
        };
        let (from, to) =
            (first.timestamp.max(*self.range.start()), last.timestamp.min(*self.range.end()));
        (to.saturating_sub(from) / aggregation.grid.duration()).min(self.limit as u64)
    }

    /// Gives `visit` the samples that pass the filters.
    fn scan(
        &self,
        series: &Series,
        latest: Option<Sample>,
        visit: &mut dyn FnMut(&[Sample]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut filter = |batch: &mut Vec<Sample>| {
            if let Some(values) = &self.values {
                batch.retain(|it| values.contains(&it.value));
            }
            if let Some(timestamps) = &self.timestamps {
                batch.retain(|it| timestamps.binary_search(&it.timestamp).is_ok());
            }
            visit(batch)
        };
        let Some(latest) = latest.filter(|it| self.range.contains(&it.timestamp)) else {
            return self.scan_stored(series, *self.range.end(), &mut filter);
        };
        if self.direction == Direction::Reverse {
            filter(&mut vec![latest])?;
        }
        if let Some(to) = latest.timestamp.checked_sub(1) {
            self.scan_stored(series, to, &mut filter)?;
        }
        match self.direction {
            Direction::Forward => filter(&mut vec![latest]),
            Direction::Reverse => ControlFlow::Continue(()),
        }
    }

    fn scan_stored(
        &self,
        series: &Series,
        to: Timestamp,
        visit: &mut dyn FnMut(&mut Vec<Sample>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let range = *self.range.start()..=to;
        match &self.timestamps {
            Some(timestamps) => series.scan_at(timestamps, range, self.direction, visit),
            None => series.scan(range, self.direction, visit),
        }
    }
}

/// Turns batches of samples into the rows of buckets.
struct Buckets<'a> {
    query: &'a Query,
    aggregation: &'a Aggregation,
    series: &'a Series,
    latest: Option<Sample>,
    emit: &'a mut dyn FnMut(Timestamp, &[f64]) -> ControlFlow<()>,
    /// Whether an aggregator needs the samples outside a bucket.
    interpolates: bool,
    open: Option<Bucket>,
    accumulators: Vec<Accumulator>,
    values: Vec<f64>,
    /// The numbers around the last bucket that had none. They hold until the next number.
    gap: Option<[Option<Sample>; 2]>,
}

impl<'a> Buckets<'a> {
    fn new(
        query: &'a Query,
        aggregation: &'a Aggregation,
        series: &'a Series,
        latest: Option<Sample>,
        emit: &'a mut dyn FnMut(Timestamp, &[f64]) -> ControlFlow<()>,
    ) -> Self {
        let aggregators = &aggregation.aggregators;
        Self {
            query,
            aggregation,
            series,
            latest,
            emit,
            interpolates: aggregators.contains(&Aggregator::Twa),
            open: None,
            accumulators: aggregators.iter().copied().map(Accumulator::new).collect(),
            values: vec![0.0; aggregators.len()],
            gap: None,
        }
    }

    fn add(&mut self, mut samples: &[Sample]) -> ControlFlow<()> {
        while let Some(&next) = samples.first() {
            let bucket = match self.open {
                Some(open) if open.contains(next.timestamp) => open,
                Some(open) => self.advance(open, next)?,
                None => self.start(next)?,
            };
            self.open = Some(bucket);
            let run;
            (run, samples) = samples.split_at(count_within(bucket, samples));
            self.accumulators.iter_mut().for_each(|it| it.add(run));
        }
        ControlFlow::Continue(())
    }

    fn start(&mut self, first: Sample) -> ControlFlow<(), Bucket> {
        let bucket = self.aggregation.grid.bucket(first.timestamp);
        let mut before = None;
        if self.interpolates {
            self.report_empty_at_end_of_range(Some(self.first_of_range()), Some(bucket))?;
            [before, _] = self.ordered(self.numbers_around(bucket));
        }
        let [edge, _] = self.ordered(self.edges(bucket));
        self.accumulators.iter_mut().for_each(|it| it.begin(edge, before));
        ControlFlow::Continue(bucket)
    }

    fn advance(&mut self, open: Bucket, next: Sample) -> ControlFlow<(), Bucket> {
        let (grid, direction) = (self.aggregation.grid, self.query.direction);
        self.close(open, Some(next))?;
        let adjacent = grid.next(open, direction);
        let bucket = match adjacent {
            Some(adjacent) if adjacent.contains(next.timestamp) => adjacent,
            _ => grid.bucket(next.timestamp),
        };
        let [edge, _] = self.ordered(self.edges(bucket));
        self.accumulators.iter_mut().for_each(|it| it.begin_next(edge));
        if self.aggregation.reports_empty {
            let mut empty = adjacent;
            while let Some(at) = empty.filter(|&it| it != bucket) {
                self.report(at, None)?;
                empty = grid.next(at, direction);
            }
        }
        ControlFlow::Continue(bucket)
    }

    fn finish(&mut self) -> ControlFlow<()> {
        let Some(open) = self.open else {
            return self.report_empty_at_end_of_range(Some(self.first_of_range()), None);
        };
        let after = self.interpolates.then(|| self.ordered(self.numbers_around(open))[1]);
        self.close(open, after.flatten())?;
        self.accumulators.iter_mut().for_each(|it| it.begin(0, None));
        let next = self.aggregation.grid.next(open, self.query.direction);
        self.report_empty_at_end_of_range(next, None)
    }

    #[inline]
    fn close(&mut self, bucket: Bucket, after: Option<Sample>) -> ControlFlow<()> {
        if self.aggregation.reports_empty || self.accumulators.iter().any(|it| it.count() > 0) {
            self.report(bucket, after)?;
        }
        ControlFlow::Continue(())
    }

    /// A time-weighted average also has a value before the range's first sample and after its last,
    /// as far as the series has numbers on both sides.
    fn report_empty_at_end_of_range(
        &mut self,
        mut next: Option<Bucket>,
        until: Option<Bucket>,
    ) -> ControlFlow<()> {
        let range = &self.query.range;
        let is_in_range = |it: &Bucket| it.last >= *range.start() && it.first <= *range.end();
        while self.interpolates
            && self.aggregation.reports_empty
            && let Some(bucket) = next.filter(is_in_range).filter(|&it| Some(it) != until)
            && self.gap_around(bucket).is_some()
        {
            self.report(bucket, None)?;
            next = self.aggregation.grid.next(bucket, self.query.direction);
        }
        ControlFlow::Continue(())
    }

    #[inline]
    fn report(&mut self, bucket: Bucket, after: Option<Sample>) -> ControlFlow<()> {
        let edges = self.edges(bucket);
        let [_, far_edge] = self.ordered(edges);
        for index in 0..self.values.len() {
            let accumulator = &self.accumulators[index];
            self.values[index] =
                if accumulator.count() == 0 && accumulator.aggregator() == Aggregator::Twa {
                    self.gap_around(bucket).map_or(f64::NAN, |gap| average_between(gap, edges))
                } else {
                    accumulator.value(far_edge, after)
                };
        }
        let offset = match self.aggregation.timestamp {
            BucketTimestamp::Start => 0,
            BucketTimestamp::Middle => self.aggregation.grid.duration() / 2,
            BucketTimestamp::End => self.aggregation.grid.duration(),
        };
        (self.emit)(bucket.first.saturating_add(offset), &self.values)
    }

    /// The numbers on both sides of a bucket that has none.
    fn gap_around(&mut self, bucket: Bucket) -> Option<[Sample; 2]> {
        let [first, last] = self.within_range(bucket);
        let holds = |[before, after]: &[Option<Sample>; 2]| {
            before.is_none_or(|it| it.timestamp < first)
                && after.is_none_or(|it| it.timestamp > last)
        };
        let [before, after] = self.gap.filter(holds).unwrap_or_else(|| self.numbers_around(bucket));
        self.gap = Some([before, after]);
        Some([before?, after?])
    }

    /// The nearest samples that are not NaN, before and after the part of a bucket within the range.
    fn numbers_around(&self, bucket: Bucket) -> [Option<Sample>; 2] {
        let [first, last] = self.within_range(bucket);
        let latest = self.latest.filter(|it| it.timestamp > last && !it.value.is_nan());
        let after = self.series.nearest_number(last, Direction::Forward).or(latest);
        [self.series.nearest_number(first, Direction::Reverse), after]
    }

    fn within_range(&self, bucket: Bucket) -> [Timestamp; 2] {
        [bucket.first.max(*self.query.range.start()), bucket.last.min(*self.query.range.end())]
    }

    /// The times between which a bucket is averaged.
    #[inline]
    fn edges(&self, bucket: Bucket) -> [Timestamp; 2] {
        [bucket.first.max(*self.query.range.start()), bucket.end().min(*self.query.range.end())]
    }

    /// The bucket at which reading starts.
    fn first_of_range(&self) -> Bucket {
        let [start, _] = self.ordered([self.query.range.start(), self.query.range.end()]);
        self.aggregation.grid.bucket(*start)
    }

    /// An earlier and a later thing, in the order of reading.
    #[inline]
    fn ordered<T>(&self, [earlier, later]: [T; 2]) -> [T; 2] {
        match self.query.direction {
            Direction::Forward => [earlier, later],
            Direction::Reverse => [later, earlier],
        }
    }
}

/// How many of `samples`, from the first, are in `bucket`.
#[inline]
fn count_within(bucket: Bucket, samples: &[Sample]) -> usize {
    const STRIDE: usize = 8;
    let is_within = |sample: &Sample| bucket.contains(sample.timestamp);
    let mut count = 0;
    while samples.get(count + STRIDE - 1).is_some_and(is_within) {
        count += STRIDE;
    }
    count + samples[count..].iter().take_while(|it| is_within(it)).count()
}
