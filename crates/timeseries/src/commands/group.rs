//! `GROUPBY`: reducing the series that share a label's value to one, time by time.

use std::collections::BTreeMap;

use foldhash::HashMap;
use ruddle_resp::{Protocol, Writer};

use super::multi::Found;
use super::reply::{self, Rows};
use super::selection::ShownLabels;
use crate::aggregate::Accumulator;
use crate::keys::{Identity, Label};
use crate::{Aggregator, Direction, FamilyError, Query, Sample, Timestamp};

#[derive(Clone, Copy)]
pub(super) struct Grouping<'a> {
    label: &'a [u8],
    reducer: Aggregator,
    direction: Direction,
    limit: usize,
}

impl<'a> Grouping<'a> {
    /// Takes the order and the limit of its rows from `query`, and leaves that as each series is to be read.
    pub(super) fn new(
        label: &'a [u8],
        reducer: &[u8],
        query: &mut Query,
    ) -> Result<Self, FamilyError> {
        let (direction, limit) = (query.direction, query.limit);
        // As in Redis, the buckets of a group's members are filled oldest first, which `first` and `last` show.
        if direction == Direction::Reverse && query.aggregation.is_some() {
            (query.direction, query.limit) = (Direction::Forward, usize::MAX);
        }
        let needs_order =
            |it: &Aggregator| matches!(it, Aggregator::First | Aggregator::Last | Aggregator::Twa);
        let reducer = Aggregator::named(reducer).filter(|it| !needs_order(it));
        Ok(Self { label, reducer: reducer.ok_or(FamilyError::InvalidReducer)?, direction, limit })
    }

    pub(super) fn reply(
        self,
        out: &mut Writer,
        found: &[impl Found],
        query: &Query,
        labels: ShownLabels<'_>,
    ) {
        let mut groups: BTreeMap<&[u8], Vec<_>> = BTreeMap::new();
        for series in found {
            if let Some(value) = series.identity().label(self.label) {
                groups.entry(value).or_default().push(series);
            }
        }
        reply::entries(out, groups.len());
        for (value, members) in groups {
            self.describe(
                out,
                value,
                &Vec::from_iter(members.iter().map(|it| it.identity().key())),
                labels,
            );
            let mut reduction = Reduction::new(self.reducer);
            for series in members {
                reduction.next = 0;
                series.rows(query, |timestamp, values| {
                    reduction.add(Sample { timestamp, value: values[0] })
                });
            }
            reduction.reply(out, self.direction, self.limit);
        }
    }

    /// Writes all of a group's entry but its rows.
    fn describe(self, out: &mut Writer, value: &[u8], sources: &[&[u8]], shown: ShownLabels<'_>) {
        let is_resp3 = out.protocol() == Protocol::Resp3;
        reply::entry(out, &[self.label, b"=", value].concat(), if is_resp3 { 4 } else { 2 });
        let (reducer, joined) = (self.reducer.name().as_bytes(), sources.join(&b','));
        let labels: [Label<'_>; 3] =
            [[self.label, value], [b"__reducer__", reducer], [b"__source__", &joined]];
        let count = if is_resp3 && matches!(shown, ShownLabels::All) { 1 } else { labels.len() };
        shown.write(out, &Identity::new(b"", labels.into_iter().take(count)));
        if is_resp3 {
            reply::named_list(out, "reducers", [reducer].iter());
            reply::named_list(out, "sources", sources.iter());
        }
    }
}

/// An accumulator for each time that a group has.
struct Reduction {
    reducer: Aggregator,
    times: Vec<(Timestamp, Accumulator)>,
    places: HashMap<Timestamp, usize>,
    /// The place after the last one used. Series mostly have the same times, so it is tried first.
    next: usize,
}

impl Reduction {
    fn new(reducer: Aggregator) -> Self {
        Self { reducer, times: Vec::new(), places: HashMap::default(), next: 0 }
    }

    #[inline]
    fn add(&mut self, sample: Sample) {
        if self.times.get(self.next).is_none_or(|&(timestamp, _)| timestamp != sample.timestamp) {
            self.next = *self.places.entry(sample.timestamp).or_insert_with(|| {
                self.times.push((sample.timestamp, Accumulator::new(self.reducer)));
                self.times.len() - 1
            });
        }
        self.times[self.next].1.add(&[sample]);
        self.next += 1;
    }

    fn reply(self, out: &mut Writer, direction: Direction, limit: usize) {
        let value = |accumulator: &Accumulator| match self.reducer {
            Aggregator::Sum if accumulator.count() == 0 => f64::NAN,
            _ => accumulator.value(0, None),
        };
        let mut samples =
            Vec::from_iter(self.times.iter().map(|(timestamp, it)| (*timestamp, value(it))));
        samples.sort_by_key(|&(timestamp, _)| timestamp);
        if direction == Direction::Reverse {
            samples.reverse();
        }
        let mut rows = Rows::begin(out);
        samples
            .into_iter()
            .take(limit)
            .for_each(|(timestamp, value)| rows.push(timestamp, &[value]));
        rows.end();
    }
}
