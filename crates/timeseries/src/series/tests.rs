use std::collections::BTreeMap;
use std::num::NonZeroU64;

use fastrand::Rng;

use super::*;
use crate::compaction::{Rule, Update};
use crate::{Aggregation, Aggregator, Grid, Query};

/// Values by their bits, so that NaN compares.
type Rows = Vec<(Timestamp, u64)>;

fn rows(query: &Query, series: &Series) -> Rows {
    let mut rows = Vec::new();
    query.run(series, |timestamp, values| rows.push((timestamp, values[0].to_bits())));
    rows
}

fn random_series(rng: &mut Rng) -> Series {
    let encoding = if rng.bool() { Encoding::Compressed } else { Encoding::Uncompressed };
    Series::new(Options { encoding, chunk_bytes: 48 << rng.u32(..7), ..Options::default() })
}

fn check_counts(series: &Series) {
    assert_eq!(series.sealed_bytes, series.sealed.iter().map(|it| sealed_bytes(it)).sum());
    assert_eq!(series.stored_len(), series.chunks().map(Chunk::len).sum());
    assert!(series.sealed.is_empty() || series.chunks().all(|chunk| !chunk.is_empty()));
}

#[test]
fn a_series_holds_what_a_map_holds_and_its_clones_keep_theirs() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (mut series, mut model) = (random_series(&mut rng), BTreeMap::new());
        let mut earlier = (series.clone(), Rows::new());
        for step in 0..600 {
            let last = model.keys().next_back().copied().unwrap_or(0);
            let (a, b) = (rng.u64(..=last), rng.u64(..=last));
            let jump = if seed % 2 == 0 { rng.u64(..4) } else { rng.u64(..) >> rng.u32(14..64) };
            let bits = [rng.u64(..), f64::from(rng.i8(..)).to_bits(), 0][rng.usize(..3)];
            match rng.u32(..100) {
                ..3 => {
                    let (range, before) = (a..=a + jump * 20, model.len());
                    model.retain(|timestamp, _| !range.contains(timestamp));
                    assert_eq!(series.remove(range), before - model.len());
                }
                choice => {
                    let timestamp = if choice < 30 { a } else { last + jump };
                    series.set(Sample { timestamp, value: f64::from_bits(bits) });
                    model.insert(timestamp, bits);
                }
            }
            check_counts(&series);
            if step % 20 == 0 {
                let range = a.min(b)..=a.max(b);
                let mut expected =
                    Rows::from_iter(model.range(range.clone()).map(|(&a, &b)| (a, b)));
                let mut query = Query { range, ..Query::default() };
                assert_eq!(rows(&query, &series), expected, "seed {seed}");
                expected.reverse();
                query.direction = Direction::Reverse;
                assert_eq!(rows(&query, &series), expected, "seed {seed}");
                assert_eq!(rows(&Query::default(), &earlier.0), earlier.1, "seed {seed}");
                earlier = (series.clone(), model.clone().into_iter().collect());
            }
        }
        assert_eq!(series.remove(0..=Timestamp::MAX), model.len());
        assert!(series.is_empty() && series.sealed.is_empty());
    }
}

#[test]
fn retention_bounds_the_memory_and_hides_older_samples() {
    let mut series =
        Series::new(Options { retention_ms: 100, chunk_bytes: 48, ..Options::default() });
    for timestamp in 0..20_000 {
        series
            .add(Sample { timestamp, value: (timestamp as f64).sin() }, DuplicatePolicy::Block)
            .unwrap();
    }
    assert_eq!((series.len(), series.first().unwrap().timestamp), (101, 19_899));
    assert!(series.heap_bytes() < 4000, "{}", series.heap_bytes());
    let old = Sample { timestamp: 19_898, value: 0.0 };
    assert_eq!(series.add(old, DuplicatePolicy::Last), Err(AddError::TooOld));
}

#[test]
fn a_compaction_equals_a_query_whatever_the_order_of_changes() {
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let aggregator = Aggregator::numbered(seed % 15 + 1).unwrap();
        let grid = Grid::new(NonZeroU64::new(rng.u64(1..30)).unwrap(), rng.u64(..50));
        let (mut source, mut destination) = (random_series(&mut rng), random_series(&mut rng));
        let mut rule = Rule::new(b"", aggregator, grid);
        for step in 0..=200 {
            let mut update = |update| match update {
                Update::Closed(sample) | Update::Corrected(sample) => destination.set(sample),
                Update::Emptied(range) => _ = destination.remove(range),
            };
            let last = source.last().map_or(0, |it| it.timestamp);
            let timestamp =
                if step == 200 { 9999 } else { (last + 9).saturating_sub(rng.u64(..5).pow(3)) };
            if step < 200 && rng.u32(..10) == 0 {
                let range = timestamp..=timestamp + rng.u64(..60);
                source.remove(range.clone());
                rule.removed(&source, &range, &mut update);
                continue;
            }
            let sample = Sample { timestamp, value: rng.i8(..).into() };
            match source.add(sample, DuplicatePolicy::Sum).unwrap() {
                Added::Appended => rule.appended(&source, sample).into_iter().for_each(update),
                _ => rule.upserted(&source, timestamp, &mut update),
            }
        }
        let query = Query {
            aggregation: Some(Aggregation::new(vec![aggregator], grid)),
            ..Query::default()
        };
        let (mut expected, mut actual) =
            (rows(&query, &source), rows(&Query::default(), &destination));
        expected.pop();
        // A rule counts NaN as it comes, but stores NaN for a bucket in which it then finds none.
        actual.retain(|&(_, bits)| {
            aggregator != Aggregator::CountNan || !f64::from_bits(bits).is_nan()
        });
        assert_eq!(actual, expected, "seed {seed}");
    }
}
