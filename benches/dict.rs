//! The dict, in the cache and far beyond it, with the standard library's map beside it.

use std::collections::HashMap;

use criterion::{BatchSize, Criterion, Throughput};
use ruddle_datatypes::dict::{Dict, Lookahead, Record};

const BATCH: usize = 32;
const VALUE: &[u8] = b"val:000000000001";

type Key = [u8; 16];

fn key(number: usize) -> Key {
    (number as u128).to_le_bytes()
}

fn filled(len: usize) -> Dict<Record> {
    let mut dict = Dict::new();
    (0..len).for_each(|number| drop(dict.insert(Record::new((), &key(number), VALUE))));
    dict
}

fn lookups(criterion: &mut Criterion, len: usize) {
    let mut group = criterion.benchmark_group(format!("dict of {len}"));
    group.throughput(Throughput::Elements(BATCH as u64));
    let mut measure = |name: &str, look_up: &dyn Fn(&[Key; BATCH]) -> usize| {
        let draw = || std::array::from_fn(|_| key(fastrand::usize(..len)));
        group.bench_function(name, |bencher| {
            bencher.iter_batched_ref(draw, |keys| look_up(keys), BatchSize::SmallInput);
        });
    };

    let dict = filled(len);
    let get = |keys: &[Key; BATCH]| keys.iter().filter(|key| dict.contains(&key[..])).count();
    measure("get", &get);
    measure("get, prefetched", &|keys| {
        Lookahead::load(&mut keys.map(|key| dict.lookahead(&key)));
        get(keys)
    });

    let map: HashMap<_, _> = (0..len).map(|n| (key(n).to_vec(), VALUE.to_vec())).collect();
    measure("HashMap get", &|keys| keys.iter().filter(|key| map.contains_key(&key[..])).count());
}

fn whole_dicts(criterion: &mut Criterion, len: usize) {
    let mut group = criterion.benchmark_group(format!("dict of {len}"));
    group.throughput(Throughput::Elements(len as u64)).sample_size(10);
    group.bench_function("grow from empty", |bencher| bencher.iter_with_large_drop(|| filled(len)));
    let dict = filled(len);
    group.bench_function("iterate", |bencher| {
        bencher.iter(|| dict.iter().map(|record| record.value().len()).sum::<usize>());
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for len in [1000, 1_000_000] {
        lookups(&mut criterion, len);
        whole_dicts(&mut criterion, len);
    }
    criterion.final_summary();
}
