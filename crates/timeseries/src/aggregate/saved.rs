//! The open bucket of a compaction rule, in a dump.
//!
//! | Aggregator | Fields |
//! |---|---|
//! | `sum`, `last`, the counts | The value |
//! | `first` | The value, and whether there is none |
//! | `avg` | The sum, the count, and whether the sum has overflowed and is a mean instead |
//! | `min`, `max`, `range` | The greatest and the least |
//! | `std.*`, `var.*` | The sum, the sum of squares, the count |
//! | `twa` | The area, the last sample, the ends of the bucket and of the area, whether no sample is before, the count, 0 |

use ruddle_datatypes::extension::{Input, LoadError, Output};

use super::moments::{Moments, Sums};
use super::twa::Area;
use super::{Accumulator, Aggregator, Bucket, State};
use crate::Sample;

/// No bucket has this many samples, and no later addition can overflow it.
const MOST_SAMPLES: u64 = 1 << 53;

impl Accumulator {
    pub(crate) fn save(&self, open: Option<Bucket>, out: &mut dyn Output) {
        let is_empty = self.count == 0;
        match self.state {
            State::Count => out.double(self.count as f64),
            State::Sum(value) | State::Mean(value) if self.aggregator == Aggregator::Avg => {
                out.double(value);
                out.double(self.count as f64);
                out.unsigned(matches!(self.state, State::Mean(_)).into());
            }
            State::Sum(value) | State::Mean(value) | State::Last(value) => out.double(value),
            State::First(value) => {
                out.double(if is_empty { 0.0 } else { value });
                out.unsigned(is_empty.into());
            }
            State::Extremes { min, max } => {
                out.double(if is_empty || self.aggregator == Aggregator::Min {
                    f64::MIN
                } else {
                    max
                });
                out.double(if is_empty || self.aggregator == Aggregator::Max {
                    f64::MAX
                } else {
                    min
                });
            }
            State::Moments(Moments { plain, .. }) => {
                out.double(plain.values);
                out.double(plain.squares);
                out.unsigned(self.count);
            }
            State::Area(area) => {
                let previous = area.previous.unwrap_or_default();
                out.double(area.area);
                out.unsigned(previous.timestamp);
                out.double(previous.value);
                let [first, end] = open.map_or([0; 2], |it| [it.first, it.end()]);
                let [start, last] =
                    if is_empty { [0; 2] } else { [area.start, previous.timestamp] };
                for number in [first, end, start, last, (!area.has_before).into(), self.count, 0] {
                    out.unsigned(number);
                }
            }
        }
    }

    /// `has_samples` is for the aggregators whose fields do not tell.
    pub(crate) fn load(
        aggregator: Aggregator,
        has_samples: bool,
        input: &mut dyn Input,
    ) -> Result<Self, LoadError> {
        let mut count = u64::from(has_samples);
        let empty = Self::new(aggregator);
        let state = match empty.state {
            State::Count => {
                count = input.double()? as u64;
                State::Count
            }
            State::Sum(_) if aggregator == Aggregator::Sum => State::Sum(input.double()?),
            State::Sum(_) | State::Mean(_) => {
                let value = input.double()?;
                count = input.double()? as u64;
                if input.unsigned()? == 0 { State::Sum(value) } else { State::Mean(value) }
            }
            State::Last(_) => State::Last(input.double()?),
            State::First(_) => {
                let value = input.double()?;
                count = (input.unsigned()? == 0).into();
                State::First(value)
            }
            State::Extremes { .. } => {
                let (max, min) = (input.double()?, input.double()?);
                if has_samples { State::Extremes { min, max } } else { empty.state }
            }
            State::Moments(_) => {
                let sums = Sums { values: input.double()?, squares: input.double()? };
                count = input.unsigned()?;
                State::Moments(Moments::of(sums))
            }
            State::Area(_) => {
                let area = input.double()?;
                let previous = Sample { timestamp: input.unsigned()?, value: input.double()? };
                let (edge, _end) = (input.unsigned()?, input.unsigned()?);
                let (start, _last) = (input.unsigned()?, input.unsigned()?);
                let has_before = input.unsigned()? == 0;
                (count, _) = (input.unsigned()?, input.unsigned()?);
                let previous = (has_before || count > 0).then_some(previous);
                let start = if count == 0 { edge } else { start };
                State::Area(Area { area, start, previous, has_before })
            }
        };
        if count > MOST_SAMPLES {
            return Err(LoadError::new("a compaction rule counts too many samples"));
        }
        Ok(Self { aggregator, count, state })
    }
}
