//! From elements to register values, and from register values to a count.
//!
//! The estimator is the improved raw estimator of Otmar Ertl's "New cardinality estimation
//! algorithms for HyperLogLog sketches", which needs no bias tables. The hash, its seed and the
//! order of the floating-point steps are part of the format: another server must get the same count.

use super::REGISTERS;

const INDEX_BITS: u32 = REGISTERS.ilog2();
/// The hash bits left for the run of zeros; `q` in the paper.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// What one element says: `register` is at least `value`.
#[derive(Clone, Copy)]
pub(super) struct Observation {
    pub(super) register: usize,
    pub(super) value: u8,
}

impl Observation {
    pub(super) fn of(element: &[u8]) -> Self {
        let hash = crate::murmur::hash_64a(element, 0xadc8_3b19);
        let zeros = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros();
        Self { register: hash as usize % REGISTERS, value: zeros as u8 + 1 }
    }
}

/// The count that these registers stand for.
pub(super) fn count(values: &[u8; REGISTERS]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let Some(sum) = super::avx2::power_sum(values) {
        return estimate(
            sum.zeros as usize,
            sum.scaled as f64 / (1u64 << PowerSum::MAX_VALUE) as f64,
        );
    }
    Histogram::of(values).estimate()
}

/// All that the estimator needs of registers up to [`MAX_VALUE`](Self::MAX_VALUE). For those no step
/// of [`Histogram::estimate`]'s sum rounds, so it can be taken in any order, and in integers.
#[cfg(target_arch = "x86_64")]
pub(super) struct PowerSum {
    pub(super) zeros: u64,
    /// `Σ 2^(MAX_VALUE - value)` over the other registers.
    pub(super) scaled: u64,
}

#[cfg(target_arch = "x86_64")]
impl PowerSum {
    pub(super) const MAX_VALUE: u8 = 32;
}

/// How many registers hold each value.
pub(super) struct Histogram([usize; 64]);

impl Histogram {
    pub(super) fn new() -> Self {
        Self([0; 64])
    }

    /// Real registers span some twenty values, and a vector pass for each beats one scalar pass
    /// whose increments wait on each other.
    fn of(values: &[u8; REGISTERS]) -> Self {
        const LANES: usize = 128;
        let mut histogram = Self::new();
        let (low, high) = values.iter().fold((u8::MAX, 0), |(l, h), &v| (v.min(l), v.max(h)));
        for wanted in low..=high {
            let mut hits = [0u8; LANES];
            for row in values.as_chunks::<LANES>().0 {
                for (hits, &value) in hits.iter_mut().zip(row) {
                    *hits += u8::from(value == wanted);
                }
            }
            histogram.add(wanted, hits.iter().map(|&hits| usize::from(hits)).sum());
        }
        histogram
    }

    #[inline]
    pub(super) fn add(&mut self, value: u8, registers: usize) {
        self.0[usize::from(value % 64)] += registers;
    }

    pub(super) fn estimate(&self) -> u64 {
        let m = REGISTERS as f64;
        let saturated = m * tau((m - self.0[RANK_BITS + 1] as f64) / m);
        let others = self.0[1..=RANK_BITS].iter().rfold(saturated, |z, &n| (z + n as f64) * 0.5);
        estimate(self.0[0], others)
    }
}

/// `others` is `Σ 2^-value` over the registers that are not zero.
fn estimate(zeros: usize, others: f64) -> u64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let m = REGISTERS as f64;
    let z = others + m * sigma(zeros as f64 / m);
    // Only forged registers reach the cap, which is where Redis's signed conversion lands.
    ((ALPHA * m * m / z).round() as u64).min(1 << 63)
}

/// The correction for registers that are still zero: `x + Σ x^(2^k) · 2^(k-1)`.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut power, mut weight) = (x, x * x, 1.0);
    while sum + power * weight != sum {
        sum += power * weight;
        power *= power;
        weight *= 2.0;
    }
    sum
}

/// The correction for registers that are full: `(1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3`.
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut sum, mut root, mut weight) = (1.0 - x, x.sqrt(), 0.5);
    loop {
        let next = sum - (1.0 - root) * (1.0 - root) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, root, weight) = (next, root.sqrt(), weight * 0.5);
    }
}
