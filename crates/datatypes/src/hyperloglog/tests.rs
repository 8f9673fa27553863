use super::*;

const SPARSE_MAX_BYTES: usize = 3000;

fn of_numbers(numbers: std::ops::Range<u32>) -> HyperLogLog {
    let mut hll = HyperLogLog::new();
    for number in numbers {
        hll.add(number.to_string().as_bytes(), SPARSE_MAX_BYTES).unwrap();
    }
    hll
}

fn registers(hll: &HyperLogLog) -> Registers {
    let mut registers = Registers::new();
    registers.absorb(hll).unwrap();
    registers
}

#[test]
fn bytes_and_counts_are_those_recorded_from_redis() {
    // Elements, string length, the sum of each register byte times its position, and the count.
    let recorded = [
        (100, 287, 3_839_225, 100),
        (1000, 1923, 135_557_653, 1001),
        (5000, 12304, 947_257_357, 4985),
        (100_000, 12304, 4_605_108_019, 99565),
    ];
    for (elements, len, checksum, count) in recorded {
        let hll = of_numbers(0..elements);
        let sum: u64 = (1..).zip(hll.body()).map(|(at, &byte)| at * u64::from(byte)).sum();
        assert_eq!((hll.0.len(), sum, hll.count()), (len, checksum, Ok(count)));
    }
}

#[test]
fn both_forms_match_an_array_of_registers() {
    let mut rng = fastrand::Rng::with_seed(4);
    for (spread, highest, max_bytes) in [(40, 3, 3000), (REGISTERS, 32, 3000), (900, 51, 200)] {
        let (mut hll, mut model) = (HyperLogLog::new(), [0; REGISTERS]);
        for _ in 0..800 {
            let seen = Observation { register: rng.usize(..spread), value: rng.u8(1..=highest) };
            assert_eq!(
                hll.raise(seen, max_bytes, &mut { Cursor::START }),
                Ok(seen.value > model[seen.register])
            );
            model[seen.register] = seen.value.max(model[seen.register]);
        }
        assert_eq!(hll.is_dense(), highest > 32);
        assert_eq!(registers(&hll).values, model);
        assert_eq!(hll.count(), Ok(registers(&hll).count()));
    }
}

#[test]
fn a_merge_equals_adding_everything_to_one() {
    for (split, end) in [(100, 300), (100, 4000), (3000, 3100)] {
        let mut merged = of_numbers(0..split);
        merged.merge(&registers(&of_numbers(split..end)), SPARSE_MAX_BYTES).unwrap();
        assert_eq!(registers(&merged).values, registers(&of_numbers(0..end)).values);
        assert_eq!(merged.is_dense(), end > 300);
    }
}

#[test]
fn the_cached_count_lasts_until_a_register_changes() {
    let mut hll = of_numbers(0..3);
    assert_eq!(hll.cached_count(), None);
    hll.cache_count(3);
    assert_eq!((hll.add(b"1", 3000), hll.cached_count()), (Ok(false), Some(3)));
    assert_eq!((hll.add(b"new", 3000), hll.cached_count()), (Ok(true), None));
}

#[test]
fn damage_is_an_error_that_changes_nothing() {
    let good = of_numbers(0..50).into_bytes();
    assert_eq!(HyperLogLog::open(&good[..15]).err(), Some(Error::NotHyperLogLog));
    let longer = HyperLogLog::open([&good[..], b"hello"].concat()).unwrap();
    assert_eq!(longer.count(), Err(Error::Damaged));

    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..500 {
        let mut bytes = good[..rng.usize(HEADER..=good.len())].to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        let Ok(mut hll) = HyperLogLog::open(bytes.clone()) else { continue };
        match hll.add_all(&[&rng.u64(..).to_le_bytes(), b"more"], rng.usize(..300)) {
            Ok(_) => assert_eq!(hll.count().is_ok(), hll.make_dense().is_ok()),
            Err(_) => assert_eq!(hll.0, bytes),
        }
    }
}

#[test]
fn a_sparse_merge_gives_the_bytes_of_raising_each_register_by_itself() {
    let mut rng = fastrand::Rng::with_seed(8);
    for round in 0..150 {
        let (spread, highest) = [(30, 2), (300, 2), (REGISTERS, 33)][round % 3];
        let [mut merged, source] = [(); 2].map(|()| {
            let mut hll = HyperLogLog::new();
            for _ in 0..rng.usize(..spread.min(150)) {
                let seen = Observation {
                    register: rng.usize(..spread),
                    value: rng.u8(1..highest + 1).min(32),
                };
                hll.raise(seen, SPARSE_MAX_BYTES, &mut { Cursor::START }).unwrap();
            }
            hll
        });
        let (mut model, union, max_bytes) = (merged.clone(), registers(&source), rng.usize(..900));
        merged.merge(&union, max_bytes).unwrap();
        for (register, &value) in union.values.iter().enumerate().filter(|it| *it.1 != 0) {
            model
                .raise(Observation { register, value }, max_bytes, &mut { Cursor::START })
                .unwrap();
        }
        assert_eq!(merged.0, model.0);
    }
}

#[test]
fn a_count_is_that_of_the_histogram() {
    let mut rng = fastrand::Rng::with_seed(9);
    for highest in 0..=51 {
        let lowest = rng.u8(..=highest) * (highest % 2);
        let (values, mut histogram) =
            (std::array::from_fn(|_| rng.u8(lowest..=highest)), Histogram::new());
        values.iter().for_each(|&value| histogram.add(value, 1));
        assert_eq!(estimate::count(&values), histogram.estimate(), "{lowest} to {highest}");
    }
}
