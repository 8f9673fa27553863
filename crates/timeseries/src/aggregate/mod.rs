//! Reducing the samples of a bucket to one value. Queries, compactions and groups all use this.

mod grid;
mod moments;
mod saved;
mod twa;

pub(crate) use self::grid::Bucket;
pub use self::grid::Grid;
use self::moments::Moments;
use self::twa::Area;
pub(crate) use self::twa::average_between;
use crate::{Sample, Timestamp};

/// A function of a bucket's samples. All but the last two skip NaN. The numbers are those in a dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregator {
    /// The least value.
    Min = 1,
    /// The greatest value.
    Max = 2,
    /// The sum.
    Sum = 3,
    /// The mean.
    Avg = 4,
    /// The number of samples.
    Count = 5,
    /// The first value in the direction of reading.
    First = 6,
    /// The last value in the direction of reading.
    Last = 7,
    /// The greatest value less the least.
    Range = 8,
    /// The standard deviation of a population.
    StdP = 9,
    /// The standard deviation of a sample.
    StdS = 10,
    /// The variance of a population.
    VarP = 11,
    /// The variance of a sample.
    VarS = 12,
    /// The mean over time of the line through the samples.
    Twa = 13,
    /// The number of samples that are NaN.
    CountNan = 14,
    /// The number of all samples.
    CountAll = 15,
}

impl Aggregator {
    const NAMED: [(Self, &str); 15] = [
        (Self::Min, "min"),
        (Self::Max, "max"),
        (Self::Sum, "sum"),
        (Self::Avg, "avg"),
        (Self::Count, "count"),
        (Self::First, "first"),
        (Self::Last, "last"),
        (Self::Range, "range"),
        (Self::StdP, "std.p"),
        (Self::StdS, "std.s"),
        (Self::VarP, "var.p"),
        (Self::VarS, "var.s"),
        (Self::Twa, "twa"),
        (Self::CountNan, "countnan"),
        (Self::CountAll, "countall"),
    ];

    /// Its name in commands.
    #[must_use]
    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize - 1].1
    }

    /// The one with this name, in any letter case.
    #[must_use]
    pub fn named(name: &[u8]) -> Option<Self> {
        let found = Self::NAMED.iter().find(|(_, own)| name.eq_ignore_ascii_case(own.as_bytes()));
        found.map(|&(aggregator, _)| aggregator)
    }

    pub(crate) fn numbered(number: u64) -> Option<Self> {
        Self::NAMED.into_iter().map(|(it, _)| it).find(|&it| it as u64 == number)
    }
}

/// An aggregator's work on one bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accumulator {
    aggregator: Aggregator,
    /// The samples that it has not skipped.
    count: u64,
    state: State,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Count,
    Sum(f64),
    /// What an average goes on with once its sum would overflow.
    Mean(f64),
    Extremes {
        min: f64,
        max: f64,
    },
    First(f64),
    /// It stays from one bucket to the next, for those that are empty.
    Last(f64),
    Moments(Moments),
    Area(Area),
}

impl Accumulator {
    pub(crate) fn new(aggregator: Aggregator) -> Self {
        use Aggregator::*;
        let state = match aggregator {
            Count | CountNan | CountAll => State::Count,
            Sum | Avg => State::Sum(0.0),
            Min | Max | Range => State::Extremes { min: f64::INFINITY, max: f64::NEG_INFINITY },
            First => State::First(f64::NAN),
            Last => State::Last(f64::NAN),
            StdP | StdS | VarP | VarS => State::Moments(Moments::default()),
            Twa => State::Area(Area::default()),
        };
        Self { aggregator, count: 0, state }
    }

    pub(crate) fn aggregator(&self) -> Aggregator {
        self.aggregator
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    /// Starts another bucket, which is entered at `edge`. `before` is the sample outside that edge.
    #[inline]
    pub(crate) fn begin(&mut self, edge: Timestamp, before: Option<Sample>) {
        self.count = 0;
        match self.state {
            State::Last(_) => {}
            State::Area(_) => self.state = State::Area(Area::new(edge, before)),
            _ => *self = Self::new(self.aggregator),
        }
    }

    /// Starts the bucket that follows this one's samples.
    #[inline]
    pub(crate) fn begin_next(&mut self, edge: Timestamp) {
        let before = match self.state {
            State::Area(area) if self.count > 0 => area.previous,
            _ => None,
        };
        self.begin(edge, before);
    }

    #[inline]
    pub(crate) fn add(&mut self, samples: &[Sample]) {
        let mut count = self.count;
        self.state = match self.state {
            State::Count => {
                let nans = || samples.iter().filter(|it| it.value.is_nan()).count();
                count += match self.aggregator {
                    Aggregator::CountAll => samples.len(),
                    Aggregator::CountNan => nans(),
                    _ => samples.len() - nans(),
                } as u64;
                State::Count
            }
            State::Sum(mut sum) => {
                each_number(samples, &mut count, |sample, _| sum += sample.value);
                if !sum.is_finite() && self.aggregator == Aggregator::Avg {
                    return self.add_to_large_average(samples);
                }
                State::Sum(sum)
            }
            State::Mean(_) => return self.add_to_large_average(samples),
            State::Extremes { mut min, mut max } => {
                each_number(samples, &mut count, |Sample { value, .. }, _| {
                    min = if value < min { value } else { min };
                    max = if value > max { value } else { max };
                });
                State::Extremes { min, max }
            }
            State::First(mut first) => {
                each_number(samples, &mut count, |sample, is_first| {
                    first = if is_first { sample.value } else { first }
                });
                State::First(first)
            }
            State::Last(mut last) => {
                each_number(samples, &mut count, |sample, _| last = sample.value);
                State::Last(last)
            }
            State::Moments(mut moments) => {
                each_number(samples, &mut count, |sample, is_first| {
                    moments.add(sample.value, is_first)
                });
                State::Moments(moments)
            }
            State::Area(mut area) => {
                each_number(samples, &mut count, |sample, is_first| area.add(sample, is_first));
                State::Area(area)
            }
        };
        self.count = count;
    }

    #[cold]
    fn add_to_large_average(&mut self, samples: &[Sample]) {
        for value in samples.iter().map(|it| it.value).filter(|it| !it.is_nan()) {
            let (before, count) = (self.count as f64, self.count as f64 + 1.0);
            self.state = match self.state {
                State::Sum(sum) if (sum + value).is_finite() => State::Sum(sum + value),
                State::Sum(sum) => State::Mean(sum / count + value / count),
                State::Mean(mean) => State::Mean(mean * (before / count) + value / count),
                other => other,
            };
            self.count += 1;
        }
    }

    /// The bucket's value, where it is left at `edge` and `after` is the sample outside that edge.
    #[inline]
    pub(crate) fn value(&self, edge: Timestamp, after: Option<Sample>) -> f64 {
        use Aggregator::*;
        let count = self.count as f64;
        match (self.state, self.aggregator) {
            (State::Count, _) => count,
            (State::Sum(value), Sum) | (State::Last(value), _) => value,
            _ if self.count == 0 => f64::NAN,
            (State::Sum(sum), _) => sum / count,
            (State::Mean(value) | State::First(value), _) => value,
            (State::Extremes { min, .. }, Min) => min,
            (State::Extremes { max, .. }, Max) => max,
            (State::Extremes { min, max }, _) => max - min,
            (State::Moments(_), StdS | VarS) if self.count == 1 => 0.0,
            (State::Moments(moments), aggregator) => {
                let mut variance = moments.squared_deviations(count) / count;
                if matches!(aggregator, StdS | VarS) {
                    variance = variance * count / (count - 1.0);
                }
                if matches!(aggregator, StdP | StdS) { variance.sqrt() } else { variance }
            }
            (State::Area(area), _) => area.average(edge, after.filter(|it| !it.value.is_nan())),
        }
    }

    /// The same as it would be after a save and a load, if that could change its value.
    pub(crate) fn degraded_by_saving(&self) -> Option<Self> {
        match self.state {
            State::Moments(moments) if self.count > 0 && !moments.is_precise(self.count as f64) => {
                Some(Self { state: State::Moments(moments.as_saved()), ..*self })
            }
            _ => None,
        }
    }
}

/// Calls `add` with each sample that is not NaN, and with whether it is the first to be counted.
#[inline(always)]
fn each_number(samples: &[Sample], count: &mut u64, mut add: impl FnMut(Sample, bool)) {
    for &sample in samples {
        if !sample.value.is_nan() {
            add(sample, *count == 0);
            *count += 1;
        }
    }
}
