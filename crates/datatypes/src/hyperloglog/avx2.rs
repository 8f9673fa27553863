//! The passes over all registers, 32 at a time. Each returns `None` on a CPU without AVX2.
//!
//! The compiler does not find these byte shuffles by itself, and they are ten times as fast as what
//! it makes of the plain loops.
#![allow(unsafe_code)]

use std::arch::is_x86_feature_detected as has;
use std::arch::x86_64::*;
use std::mem::transmute;

use super::REGISTERS;
use super::estimate::PowerSum;

/// As [`dense::unpack_max`](super::dense::unpack_max).
pub(super) fn unpack_max(body: &[u8], values: &mut [u8; REGISTERS]) -> Option<()> {
    #[target_feature(enable = "avx2")]
    fn run(body: &[u8], values: &mut [u8; REGISTERS]) {
        // Each 16-bit lane gets the two bytes that hold a pair of registers.
        let pairs = vector([
            0, 1, 1, 2, 3, 4, 4, 5, 6, 7, 7, 8, 9, 10, 10, 11, //
            4, 5, 5, 6, 7, 8, 8, 9, 10, 11, 11, 12, 13, 14, 14, 15,
        ]);
        for (row, packed) in values.as_chunks_mut().0.iter_mut().zip(body.as_chunks::<24>().0) {
            let mut halves = [0; 32];
            halves[..16].copy_from_slice(&packed[..16]);
            halves[16..].copy_from_slice(&packed[8..]);
            let lanes = _mm256_shuffle_epi8(vector(halves), pairs);
            // Every other pair starts four bits into its lane. This moves the rest there too.
            let lanes = _mm256_mullo_epi16(lanes, _mm256_set1_epi32(0x0001_0010));
            let low = _mm256_and_si256(_mm256_srli_epi16::<4>(lanes), _mm256_set1_epi16(0x003f));
            let high = _mm256_and_si256(_mm256_srli_epi16::<2>(lanes), _mm256_set1_epi16(0x3f00));
            *row = bytes(_mm256_max_epu8(vector(*row), _mm256_or_si256(low, high)));
        }
    }
    // SAFETY: the CPU has AVX2.
    has!("avx2").then(|| unsafe { run(body, values) })
}

/// As [`dense::pack`](super::dense::pack).
pub(super) fn pack(values: &[u8; REGISTERS], body: &mut [u8]) -> Option<()> {
    #[target_feature(enable = "avx2")]
    fn run(values: &[u8; REGISTERS], body: &mut [u8]) {
        let triples = table([0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0]);
        let adjacent = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 0, 0);
        for (packed, row) in body.as_chunks_mut::<24>().0.iter_mut().zip(values.as_chunks().0) {
            let pairs = _mm256_maddubs_epi16(vector(*row), _mm256_set1_epi16(0x4001));
            let fours = _mm256_madd_epi16(pairs, _mm256_set1_epi32(0x1000_0001));
            let halves = _mm256_shuffle_epi8(fours, triples);
            packed.copy_from_slice(&bytes(_mm256_permutevar8x32_epi32(halves, adjacent))[..24]);
        }
    }
    // SAFETY: the CPU has AVX2.
    has!("avx2").then(|| unsafe { run(values, body) })
}

/// Also `None` if a value is above [`PowerSum::MAX_VALUE`].
pub(super) fn power_sum(values: &[u8; REGISTERS]) -> Option<PowerSum> {
    /// One pass for the zeros, and one for each eight values, whose powers fit a byte.
    #[target_feature(enable = "avx2")]
    fn run(values: &[u8; REGISTERS]) -> Option<PowerSum> {
        let highest = values.iter().fold(0, |highest, &value| value.max(highest));
        if highest > PowerSum::MAX_VALUE {
            return None;
        }
        let zeros = weigh(values, 0, [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        let mut sum = PowerSum { zeros, scaled: 0 };
        for first in (1..=highest).step_by(8) {
            let powers =
                weigh(values, first, [128, 64, 32, 16, 8, 4, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0]);
            sum.scaled += powers << (PowerSum::MAX_VALUE - (first + 7));
        }
        Some(sum)
    }
    // SAFETY: the CPU has AVX2.
    has!("avx2").then(|| unsafe { run(values) })?
}

/// The sum of `weights[value - first]`, over the values that have a weight.
#[target_feature(enable = "avx2")]
fn weigh(values: &[u8; REGISTERS], first: u8, weights: [u8; 16]) -> u64 {
    let (weights, first, zero) =
        (table(weights), _mm256_set1_epi8(first as i8), _mm256_setzero_si256());
    let mut sums = zero;
    for row in values.as_chunks().0 {
        // A shuffle gives zero for an index whose top bit is set, as it now is for any past 15.
        let indexes =
            _mm256_adds_epu8(_mm256_sub_epi8(vector(*row), first), _mm256_set1_epi8(0x70));
        sums = _mm256_add_epi64(sums, _mm256_sad_epu8(_mm256_shuffle_epi8(weights, indexes), zero));
    }
    bytes(sums).as_chunks().0.iter().map(|&sum| u64::from_le_bytes(sum)).sum()
}

/// The same bytes in both halves, since a shuffle stays within each.
#[inline(always)]
fn table(half: [u8; 16]) -> __m256i {
    vector(std::array::from_fn(|index| half[index % 16]))
}

#[inline(always)]
fn vector(bytes: [u8; 32]) -> __m256i {
    // SAFETY: both types are 32 plain bytes.
    unsafe { transmute(bytes) }
}

#[inline(always)]
fn bytes(vector: __m256i) -> [u8; 32] {
    // SAFETY: both types are 32 plain bytes.
    unsafe { transmute(vector) }
}
