//! Each sketch against its mathematical bound, and against an exact model.
#![allow(missing_docs)]

use std::collections::HashMap;

use fastrand::Rng;
use ruddle_sketches::*;

fn item(number: u32) -> Vec<u8> {
    format!("item:{number}").into_bytes()
}

fn false_positive_rate(contains: impl Fn(&[u8]) -> bool) -> f64 {
    (0..50_000).filter(|number| contains(&item(1_000_000 + number))).count() as f64 / 50_000.0
}

/// Item `n` comes about `1 / n` times as often as the first.
fn zipf(rng: &mut Rng) -> u32 {
    10_000_f64.powf(rng.f64()) as u32
}

#[test]
fn a_bloom_filter_keeps_its_error_rate_however_it_grew() {
    for (capacity, expansion) in [(60_000, 0), (100, 2), (10_000, 1)] {
        let options = BloomOptions { capacity, error_rate: 0.01, expansion };
        let mut filter = BloomFilter::new(options).unwrap();
        let new = (0..60_000).filter(|number| filter.insert(&item(*number)).unwrap()).count();
        assert_eq!(filter.len(), new as u64);
        assert!((0..60_000).all(|number| filter.contains(&item(number))));
        // Three standard deviations of the sample above the bound.
        let rate = false_positive_rate(|item| filter.contains(item));
        assert!(rate < 0.0114, "{options:?}: {rate}");
    }
}

#[test]
fn a_full_cuckoo_filter_keeps_its_error_rate_and_its_items() {
    for bucket_size in [1, 2, 5] {
        let capacity = u64::from(bucket_size) << 14;
        let options = CuckooOptions { capacity, bucket_size, max_iterations: 20, expansion: 0 };
        let mut filter = CuckooFilter::new(options).unwrap();
        let offered = 0..capacity as u32;
        let taken = Vec::from_iter(offered.filter(|number| filter.insert(&item(*number)).is_ok()));
        assert!((capacity / 2..capacity).contains(&filter.len()));
        assert!(taken.iter().all(|number| filter.contains(&item(*number))));
        let rate = false_positive_rate(|item| filter.contains(item));
        assert!(rate < 2.1 * f64::from(bucket_size) / 255.0, "{options:?}: {rate}");
    }
}

#[test]
fn a_cuckoo_filter_forgets_nothing_while_it_grows_and_is_compacted() {
    let mut rng = Rng::with_seed(1);
    let mut filter =
        CuckooFilter::new(CuckooOptions { capacity: 64, ..Default::default() }).unwrap();
    let mut model = Vec::new();
    for step in 0..4000 {
        if model.is_empty() || rng.u32(..4000) > step {
            model.push(item(rng.u32(..2000)));
            filter.insert(&model[model.len() - 1]).unwrap();
        } else {
            assert!(filter.remove(&model.swap_remove(rng.usize(..model.len()))));
        }
        if step % 500 == 0 {
            filter.compact();
            assert!(model.iter().all(|item| filter.count(item) > 0));
        }
    }
    assert_eq!(filter.len(), model.len() as u64);
}

#[test]
fn count_min_is_never_low_and_rarely_above_its_bound() {
    let (mut rng, mut exact) = (Rng::with_seed(2), HashMap::new());
    let mut halves = [(); 2].map(|()| CountMin::new(4000, 5).unwrap());
    for step in 0..50_000 {
        let number = zipf(&mut rng);
        halves[step % 2].add(&item(number), 1);
        *exact.entry(number).or_insert(0) += 1;
    }
    let sketch = CountMin::weighted_sum(&[(&halves[0], 1), (&halves[1], 1)]).unwrap();
    assert_eq!(sketch.total(), 50_000);
    let excess = |(number, count): (&u32, &u32)| sketch.count(&item(*number)).checked_sub(*count);
    let too_high = exact.iter().filter(|pair| excess(*pair).unwrap() > 2 * 50_000 / 4000).count();
    assert!(too_high <= exact.len() / 32, "{too_high} of {}", exact.len());
}

#[test]
fn top_k_finds_the_most_frequent_items() {
    let (mut rng, mut exact) = (Rng::with_seed(3), HashMap::new());
    let mut top = TopK::new(TopKOptions { k: 40, width: 200, depth: 4, decay: 0.9 }).unwrap();
    for _ in 0..100_000 {
        let item = item(zipf(&mut rng));
        top.add(&item, 1);
        *exact.entry(item).or_insert(0) += 1;
    }
    let mut ranked = Vec::from_iter(exact.iter().map(|(item, count)| (*count, item)));
    ranked.sort_by(|left, right| right.cmp(left));
    let recalled = ranked[..40].iter().filter(|(_, item)| top.contains(item)).count();
    assert!(recalled >= 38, "{recalled}");
    assert!(top.list().iter().all(|(item, count)| *count <= exact[*item]));
}

#[test]
fn a_top_k_bucket_decays_under_one_repeated_rival() {
    for first in 0..50 {
        let mut top = TopK::new(TopKOptions { k: 1, width: 1, depth: 1, decay: 0.9 }).unwrap();
        top.add(&item(first), 20);
        (0..300).for_each(|_| _ = top.add(b"rival", 1));
        assert!(top.contains(b"rival"));
    }
}

#[test]
fn t_digest_quantiles_are_close_however_the_values_come() {
    const LEN: usize = 20_000;
    let mut rng = Rng::with_seed(4);
    let uniform = Vec::from_iter((0..LEN).map(|_| rng.f64()));
    let exponential = Vec::from_iter(uniform.iter().map(|it| -it.ln()));
    let ascending = Vec::from_iter((0..LEN).map(|it| it as f64));
    let descending = Vec::from_iter(ascending.iter().map(|it| -it));
    for values in [uniform, exponential, ascending, descending] {
        let mut sorted = values.clone();
        sorted.sort_by(f64::total_cmp);
        for (compression, batch) in [(100, 1), (100, LEN), (1000, 1), (1000, 7), (1000, 500)] {
            let mut halves = [(); 2].map(|()| TDigest::new(compression).unwrap());
            for (digest, half) in halves.iter_mut().zip(values.chunks(LEN / 2)) {
                half.chunks(batch).for_each(|chunk| digest.add(chunk).unwrap());
            }
            let [mut digest, other] = halves;
            digest.merge(&other).unwrap();
            assert_eq!((digest.min(), digest.max()), (sorted[0], sorted[LEN - 1]));
            for quantile in [0.001_f64, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999] {
                // Half of the heaviest centroid that the scale function allows there.
                let allowed = 3.15 * (LEN as f64).ln() / f64::from(compression);
                let bound = (allowed * quantile * (1.0 - quantile)).min(0.02) + 1.0 / LEN as f64;
                let estimate = digest.quantile(quantile);
                let rank = sorted.partition_point(|it| *it < estimate) as f64 / LEN as f64;
                let share = digest.cdf(sorted[(quantile * LEN as f64) as usize]);
                let error = (rank - quantile).abs().max((share - quantile).abs());
                assert!(error <= bound, "{compression}, {batch} at a time: {error} at {quantile}");
            }
        }
    }
}

#[test]
fn t_digest_takes_the_largest_doubles_and_refuses_what_is_not_finite() {
    let mut digest = TDigest::new(2).unwrap();
    digest.add(&[f64::MIN, f64::MAX].repeat(500)).unwrap();
    assert_eq!(digest.add(&[1.0, f64::NAN]), Err(SketchError::OutOfRange));
    assert_eq!(digest.len(), 1000);
    assert!((0..=20).all(|step| digest.quantile(f64::from(step) / 20.0).is_finite()));
    assert!((0.0..=1.0).contains(&digest.cdf(0.0)));
    assert!(digest.trimmed_mean(0.0, 1.0).is_finite());

    let overflow = (0..64).find_map(|_| digest.merge(&digest.clone()).err());
    assert_eq!(overflow, Some(SketchError::Overflow));
}
