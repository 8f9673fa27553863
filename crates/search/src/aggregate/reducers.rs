//! What `REDUCE` computes over the rows of a group.
//!
//! A reducer's state can be merged with another's, so a shard sends states and not rows. All are exact.

use std::rc::Rc;

use foldhash::HashMap;
use ruddle_dispatch::Error;

use super::AggregateError;
use super::plan::Precision;
use super::steps::{Direction, ReducerCall, bare};
use super::table::{Cell, Slot};
use crate::expression::Value;
use crate::query::error::{MISSING, NOT_CONVERTED};
use crate::query::options::parse_count;
use crate::query::{QueryError, parse_number};

/// The most values that `RANDOM_SAMPLE` keeps, and the highest resolution that `QUANTILE` accepts.
const MAX_SAMPLE_SIZE: usize = 1000;

#[derive(Clone, Copy)]
pub(super) enum Reducer {
    Count,
    Sum(Slot),
    Average(Slot),
    Min(Slot),
    Max(Slot),
    StandardDeviation(Slot),
    Quantile(Slot, f64),
    CountDistinct(Slot),
    ToList(Slot),
    First(Slot, Option<(Slot, Direction)>),
    Sample(Slot, usize),
}

/// What a reducer has gathered of one group.
pub(super) enum State<'a> {
    /// How many numbers it has met, and their sum, their extreme or their mean.
    Numbers {
        count: f64,
        value: f64,
        squares: f64,
    },
    Listed(Vec<f64>),
    /// Each value with the order of its arrival.
    Distinct(Box<HashMap<Value<'a>, usize>>),
    /// A value, and what it was chosen by.
    Chosen(Option<Box<[Value<'a>; 2]>>),
    /// Values with random ranks. Those of the lowest are a uniform sample.
    Ranked(Vec<(u32, Value<'a>)>),
}

impl ReducerCall<'_> {
    pub(super) fn output_name(&self) -> Vec<u8> {
        self.alias.map_or_else(
            || {
                let arguments =
                    Vec::from_iter(self.arguments.iter().map(|it| bare(it))).join(&b',');
                [b"__generated_alias", self.name, &arguments].concat().to_ascii_lowercase()
            },
            <[u8]>::to_vec,
        )
    }

    fn bad_arguments(&self, cause: &'static str) -> AggregateError {
        AggregateError::BadReducerArguments(self.name.to_vec(), cause)
    }

    fn property(&self, at: usize) -> Result<&[u8], AggregateError> {
        self.arguments
            .get(at)
            .copied()
            .ok_or_else(|| AggregateError::MissingReducerArguments(self.name.to_vec()))
    }

    fn end_at(&self, at: usize) -> Result<(), AggregateError> {
        let unknown = |word: &&[u8]| {
            AggregateError::UnknownReducerArgument(word.to_vec(), at, self.name.to_vec())
        };
        self.arguments.get(at).map(unknown).map_or(Ok(()), Err)
    }

    fn quantile(&self) -> Result<f64, Error> {
        let text = self.arguments.get(1).ok_or_else(|| self.bad_arguments(MISSING))?;
        let share = parse_number(text).ok_or_else(|| self.bad_arguments(NOT_CONVERTED))?;
        let is_resolution =
            |text: &&[u8]| parse_count(text).is_some_and(|it| (1..=MAX_SAMPLE_SIZE).contains(&it));
        if !(0.0..=1.0).contains(&share) {
            return Err(QueryError::Option("Percentage must be between 0.0 and 1.0").into());
        } else if !self.arguments.get(2).is_none_or(is_resolution) {
            return Err(QueryError::Option("Invalid resolution").into());
        }
        self.end_at(3)?;
        Ok(share)
    }

    fn sample_size(&self) -> Result<usize, QueryError> {
        let bad = |cause| QueryError::BadArguments("<sample size>", cause);
        match parse_count(self.arguments.get(1).ok_or(bad(MISSING))?) {
            None => Err(bad(NOT_CONVERTED)),
            Some(size) if size > MAX_SAMPLE_SIZE => {
                Err(QueryError::Option("Sample size too large"))
            }
            Some(size) => Ok(size),
        }
    }
}

impl Reducer {
    /// `find` gives the slot of a property. Also returns how the result is spelled.
    pub(super) fn new(
        call: &ReducerCall<'_>,
        mut find: impl FnMut(&[u8]) -> Result<(Slot, Precision), AggregateError>,
    ) -> Result<(Self, Precision), Error> {
        let mut property = |at| find(call.property(at)?);
        let mut computing =
            |make: fn(Slot) -> Self| Ok((make(property(0)?.0), Precision::Computed));
        match &*call.name.to_ascii_uppercase() {
            b"COUNT" if call.arguments.is_empty() => Ok((Self::Count, Precision::Computed)),
            b"COUNT" => Err(AggregateError::CountWithArguments.into()),
            b"SUM" => computing(Self::Sum),
            b"AVG" => computing(Self::Average),
            b"STDDEV" => computing(Self::StandardDeviation),
            b"COUNT_DISTINCT" | b"COUNT_DISTINCTISH" => computing(Self::CountDistinct),
            name @ (b"MIN" | b"MAX" | b"TOLIST" | b"QUANTILE" | b"RANDOM_SAMPLE"
            | b"FIRST_VALUE") => {
                let (slot, precision) = property(0)?;
                let reducer = match name {
                    b"MIN" => Self::Min(slot),
                    b"MAX" => Self::Max(slot),
                    b"TOLIST" => Self::ToList(slot),
                    b"QUANTILE" => Self::Quantile(slot, call.quantile()?),
                    b"RANDOM_SAMPLE" => Self::Sample(slot, call.sample_size()?),
                    _ if call
                        .arguments
                        .get(1)
                        .is_some_and(|word| word.eq_ignore_ascii_case(b"BY")) =>
                    {
                        let by = property(2)?.0;
                        let direction =
                            call.arguments.get(3).and_then(|word| Direction::named(word));
                        call.end_at(3 + usize::from(direction.is_some()))?;
                        Self::First(slot, Some((by, direction.unwrap_or(Direction::Ascending))))
                    }
                    _ => call.end_at(1).map(|()| Self::First(slot, None))?,
                };
                Ok((reducer, precision))
            }
            b"COLLECT" => Err(AggregateError::UnsupportedReducer("COLLECT").into()),
            b"HLL" | b"HLL_SUM" => Err(AggregateError::UnsupportedReducer("HLL").into()),
            _ => Err(AggregateError::NoSuchReducer(call.name.to_vec()).into()),
        }
    }

    pub(super) fn start<'a>(self) -> State<'a> {
        let numbers = |value| State::Numbers { count: 0.0, value, squares: 0.0 };
        match self {
            Self::Count | Self::Sum(_) | Self::Average(_) | Self::StandardDeviation(_) => {
                numbers(0.0)
            }
            Self::Min(_) => numbers(f64::INFINITY),
            Self::Max(_) => numbers(f64::NEG_INFINITY),
            Self::Quantile(..) => State::Listed(Vec::new()),
            Self::CountDistinct(_) | Self::ToList(_) => State::Distinct(Box::default()),
            Self::First(..) => State::Chosen(None),
            Self::Sample(..) => State::Ranked(Vec::new()),
        }
    }

    #[inline]
    pub(super) fn add<'a>(self, state: &mut State<'a>, row: &[Cell<'a>]) {
        let or_null = |slot: Slot| row[slot].as_ref().unwrap_or(&Value::Null);
        match self {
            Self::Count => self.add_numbers(state, 1.0, 0.0, 0.0),
            Self::Sum(slot)
            | Self::Average(slot)
            | Self::Min(slot)
            | Self::Max(slot)
            | Self::StandardDeviation(slot)
            | Self::Quantile(slot, _) => {
                if let Some(number) = row[slot].as_ref().and_then(Value::to_number) {
                    self.add_numbers(state, 1.0, number, 0.0);
                }
            }
            Self::CountDistinct(slot) | Self::ToList(slot) => {
                row[slot].iter().for_each(|value| self.add_value(state, value, &Value::Null));
            }
            Self::First(slot, by) => {
                self.add_value(state, or_null(slot), or_null(by.map_or(slot, |by| by.0)))
            }
            Self::Sample(slot, _) => {
                let rank = Value::Number(fastrand::u32(..).into());
                row[slot].iter().for_each(|value| self.add_value(state, value, &rank));
            }
        }
    }

    /// Adds what another state has of `added` numbers. One number is such a state too.
    #[inline]
    fn add_numbers(self, state: &mut State<'_>, added: f64, other: f64, other_squares: f64) {
        match state {
            State::Listed(numbers) => numbers.push(other),
            State::Numbers { count, value, squares } => {
                let before = std::mem::replace(count, *count + added);
                match self {
                    Self::Min(_) => *value = value.min(other),
                    Self::Max(_) => *value = value.max(other),
                    // Chan's update of a mean and of the squared distances from it.
                    Self::StandardDeviation(_) if added > 0.0 => {
                        let (gap, share) = (other - *value, added / *count);
                        *value += gap * share;
                        *squares += other_squares + gap * gap * before * share;
                    }
                    _ => *value += other,
                }
            }
            _ => {}
        }
    }

    fn add_value<'a>(self, state: &mut State<'a>, value: &Value<'a>, by: &Value<'a>) {
        match (state, self) {
            (State::Distinct(values), _) => {
                let arrival = values.len();
                values.entry(value.clone()).or_insert(arrival);
            }
            (State::Chosen(chosen @ None), _) => {
                *chosen = Some(Box::new([value.clone(), by.clone()]))
            }
            (State::Chosen(Some(chosen)), Self::First(_, Some((_, direction)))) => {
                let is_better = match (by.plain(), chosen[1].plain()) {
                    (Value::Null, _) => false,
                    (_, Value::Null) => true,
                    (new, old) => direction.apply(new.sort_order(old)).is_lt(),
                };
                if is_better {
                    **chosen = [value.clone(), by.clone()];
                }
            }
            (State::Ranked(ranked), Self::Sample(_, size)) => {
                ranked.push((by.to_number().unwrap_or_default() as u32, value.clone()));
                if ranked.len() > 2 * size {
                    keep_lowest(ranked, size);
                }
            }
            _ => {}
        }
    }

    /// Adds a state in the form that [`State::into_parts`] gives.
    pub(super) fn merge<'a>(self, state: &mut State<'a>, parts: &[Value<'a>]) {
        match (&*state, parts) {
            (
                State::Numbers { .. },
                &[Value::Number(count), Value::Number(value), Value::Number(squares)],
            ) => {
                self.add_numbers(state, count, value, squares);
            }
            (State::Listed(_), _) => {
                parts
                    .iter()
                    .filter_map(Value::to_number)
                    .for_each(|it| self.add_numbers(state, 1.0, it, 0.0));
            }
            (State::Distinct(_), _) => {
                parts.iter().for_each(|value| self.add_value(state, value, &Value::Null))
            }
            _ => {
                parts.as_chunks().0.iter().for_each(|[value, by]| self.add_value(state, value, by))
            }
        }
    }

    pub(super) fn finish(self, state: State<'_>) -> Value<'_> {
        match (state, self) {
            (State::Numbers { count, value, squares }, _) => Value::Number(match self {
                Self::Count => count,
                Self::Sum(_) | Self::Average(_) if count == 0.0 => f64::NAN,
                Self::Average(_) => value / count,
                Self::StandardDeviation(_) if count < 2.0 => 0.0,
                Self::StandardDeviation(_) => (squares / (count - 1.0)).sqrt(),
                _ => value,
            }),
            (State::Listed(mut numbers), Self::Quantile(_, share)) if !numbers.is_empty() => {
                let rank = ((share * numbers.len() as f64).ceil() as usize).clamp(1, numbers.len());
                Value::Number(*numbers.select_nth_unstable_by(rank - 1, f64::total_cmp).1)
            }
            (State::Listed(_), _) => Value::Number(f64::NAN),
            (State::Distinct(values), Self::CountDistinct(_)) => Value::Number(values.len() as f64),
            (State::Chosen(chosen), _) => chosen.map_or(Value::Null, |chosen| chosen[0].clone()),
            (State::Ranked(mut ranked), Self::Sample(_, size)) => {
                keep_lowest(&mut ranked, size);
                Value::List(ranked.into_iter().map(|(_, value)| value).collect())
            }
            (state, _) => Value::List(state.into_parts()),
        }
    }
}

fn keep_lowest(ranked: &mut Vec<(u32, Value<'_>)>, size: usize) {
    if ranked.len() > size {
        ranked.select_nth_unstable_by_key(size, |&(rank, _)| rank);
        ranked.truncate(size);
    }
}

impl<'a> State<'a> {
    pub(super) fn into_parts(self) -> Rc<[Value<'a>]> {
        match self {
            Self::Numbers { count, value, squares } => {
                [count, value, squares].map(Value::Number).into()
            }
            Self::Listed(numbers) => numbers.into_iter().map(Value::Number).collect(),
            Self::Distinct(values) => {
                let mut in_order = vec![Value::Null; values.len()];
                values.into_iter().for_each(|(value, arrival)| in_order[arrival] = value);
                in_order.into()
            }
            Self::Chosen(chosen) => chosen.into_iter().flat_map(|pair| *pair).collect(),
            Self::Ranked(ranked) => ranked
                .into_iter()
                .flat_map(|(rank, value)| [value, Value::Number(rank.into())])
                .collect(),
        }
    }
}
