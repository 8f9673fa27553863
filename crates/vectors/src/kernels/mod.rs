//! Sums over the components of two vectors, which are little-endian bytes at any alignment.
//!
//! Each loop is written once, as safe code over a fixed number of lanes, and compiled for each set of
//! instructions. It adds in the same order everywhere and fuses no multiplication, so every machine gets
//! the same bits, and a replica builds the graph that its primary has.

mod cpu;

use std::iter::zip;
use std::ops::{Add, Mul, Sub};

pub(crate) use self::cpu::{dot_codes, vectorized};
use crate::Element;

/// What is added up for each pair of components.
trait Term {
    fn of<N: Number>(a: N, b: N) -> N;
}

trait Number: Copy + Default + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {}

impl Number for f32 {}
impl Number for f64 {}
impl Number for i32 {}

struct Product;
struct SquaredDifference;

impl Term for Product {
    #[inline(always)]
    fn of<N: Number>(a: N, b: N) -> N {
        a * b
    }
}

impl Term for SquaredDifference {
    #[inline(always)]
    fn of<N: Number>(a: N, b: N) -> N {
        (a - b) * (a - b)
    }
}

pub(crate) fn dot(element: Element, a: &[u8], b: &[u8]) -> f64 {
    sum::<Product>(element, a, b)
}

pub(crate) fn squared_l2(element: Element, a: &[u8], b: &[u8]) -> f64 {
    sum::<SquaredDifference>(element, a, b)
}

/// The number of bits that differ.
#[inline]
pub(crate) fn hamming(a: &[[u8; 8]], b: &[[u8; 8]]) -> u32 {
    vectorized(
        #[inline(always)]
        || {
            zip(a, b)
                .map(|(&a, &b)| (u64::from_le_bytes(a) ^ u64::from_le_bytes(b)).count_ones())
                .sum()
        },
    )
}

/// Whether no component is infinite or NaN.
pub(crate) fn is_finite(element: Element, vector: &[u8]) -> bool {
    #[inline(always)]
    fn all<const N: usize>(vector: &[u8], is_finite: impl Fn([u8; N]) -> bool) -> bool {
        vector.as_chunks().0.iter().fold(true, |all, &component| all & is_finite(component))
    }
    match element {
        Element::F32 => all(vector, |bytes| f32::from_le_bytes(bytes).is_finite()),
        Element::F64 => all(vector, |bytes| f64::from_le_bytes(bytes).is_finite()),
        Element::F16 => all(vector, |bytes| u16::from_le_bytes(bytes) & 0x7c00 != 0x7c00),
        Element::BF16 => all(vector, |bytes| read_bf16(bytes).is_finite()),
        Element::I8 | Element::U8 => true,
    }
}

#[inline(always)]
fn read_bf16(bytes: [u8; 2]) -> f32 {
    f32::from_bits(u32::from(u16::from_le_bytes(bytes)) << 16)
}

/// Right for finite numbers: the bits move to their places in an `f32`, and a product mends the exponent's bias.
#[inline(always)]
fn read_f16(bytes: [u8; 2]) -> f32 {
    const REBIAS: f32 = f32::from_bits((127 + 112) << 23);
    let sign_extended = i32::from(i16::from_le_bytes(bytes)).cast_unsigned();
    f32::from_bits((sign_extended << 13) & 0x8fff_e000) * REBIAS
}

fn sum<T: Term>(element: Element, a: &[u8], b: &[u8]) -> f64 {
    match element {
        Element::F32 => sum_floats::<T, 4>(a, b, f32::from_le_bytes),
        Element::F16 => sum_floats::<T, 2>(a, b, read_f16),
        Element::BF16 => sum_floats::<T, 2>(a, b, read_bf16),
        Element::F64 => sum_in_lanes::<T, f64, 8, 4>(a, b, f64::from_le_bytes),
        Element::I8 => sum_bytes::<T>(a, b, |byte| byte.cast_signed().into()),
        Element::U8 => sum_bytes::<T>(a, b, i32::from),
    }
}

#[inline(always)]
fn sum_floats<T: Term, const SIZE: usize>(
    a: &[u8],
    b: &[u8],
    read: impl Fn([u8; SIZE]) -> f32 + Copy,
) -> f64 {
    let sum = sum_in_lanes::<T, f32, SIZE, 8>(a, b, read);
    // Otherwise its terms may have overflowed or underflowed.
    if sum.is_normal() {
        sum.into()
    } else {
        sum_in_lanes::<T, f64, SIZE, 4>(a, b, |bytes| read(bytes).into())
    }
}

/// Four registers of `LANES` sums each, so that no addition waits for the one before.
#[inline(always)]
fn sum_in_lanes<T: Term, N: Number, const SIZE: usize, const LANES: usize>(
    a: &[u8],
    b: &[u8],
    read: impl Fn([u8; SIZE]) -> N + Copy,
) -> N {
    let ((a, a_tail), (b, b_tail)) = (
        a.as_chunks::<SIZE>().0.as_chunks::<LANES>(),
        b.as_chunks::<SIZE>().0.as_chunks::<LANES>(),
    );
    let mut total = N::default();
    if !a.is_empty() {
        let lanes = vectorized(
            #[inline(always)]
            || {
                let mut sums = [[N::default(); LANES]; 4];
                let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
                for (a, b) in zip(a, b) {
                    for register in 0..4 {
                        add_terms::<T, N, SIZE, LANES>(
                            &mut sums[register],
                            &a[register],
                            &b[register],
                            read,
                        );
                    }
                }
                for (a, b) in zip(a_rest, b_rest) {
                    add_terms::<T, N, SIZE, LANES>(&mut sums[0], a, b, read);
                }
                // Seeing the sums across lanes that follow, the compiler would use narrower registers above.
                std::hint::black_box(sums)
            },
        );
        let across =
            |lane: usize| (lanes[0][lane] + lanes[1][lane]) + (lanes[2][lane] + lanes[3][lane]);
        total = (0..LANES).map(across).fold(total, N::add);
    }
    zip(a_tail, b_tail).fold(total, |total, (&a, &b)| total + T::of(read(a), read(b)))
}

#[inline(always)]
fn add_terms<T: Term, N: Number, const SIZE: usize, const LANES: usize>(
    sums: &mut [N; LANES],
    a: &[[u8; SIZE]; LANES],
    b: &[[u8; SIZE]; LANES],
    read: impl Fn([u8; SIZE]) -> N,
) {
    for lane in 0..LANES {
        sums[lane] = sums[lane] + T::of(read(a[lane]), read(b[lane]));
    }
}

#[inline(always)]
fn sum_bytes<T: Term>(a: &[u8], b: &[u8], read: impl Fn(u8) -> i32 + Copy) -> f64 {
    /// So many terms of at most 255² fit an `i32`.
    const RUN: usize = 1 << 15;
    vectorized(
        #[inline(always)]
        || {
            let mut total = 0.0;
            for (a, b) in zip(a.chunks(RUN), b.chunks(RUN)) {
                let mut sum = 0;
                for (&a, &b) in zip(a, b) {
                    sum += T::of(read(a), read(b));
                }
                total += f64::from(sum);
            }
            total
        },
    )
}

#[cfg(test)]
mod tests {
    use half::{bf16, f16};

    use super::*;
    use crate::testing::{ELEMENTS, blob};

    #[test]
    fn every_finite_half_is_read_exactly() {
        for bytes in (0..=u16::MAX).map(u16::to_le_bytes) {
            let (half, brain) = (f16::from_le_bytes(bytes), bf16::from_le_bytes(bytes));
            assert_eq!(is_finite(Element::F16, &bytes), half.is_finite());
            assert_eq!(is_finite(Element::BF16, &bytes), brain.is_finite());
            assert!(!half.is_finite() || read_f16(bytes) == half.to_f32());
            assert!(!brain.is_finite() || read_bf16(bytes) == brain.to_f32());
        }
    }

    #[test]
    fn sums_of_every_length_and_type_are_right() {
        let mut random = fastrand::Rng::with_seed(1);
        for (element, len) in ELEMENTS.into_iter().flat_map(|it| (0..80).map(move |len| (it, len)))
        {
            let range = if element == Element::U8 { 0..=255 } else { -128..=127 };
            let [a, b] = [(); 2]
                .map(|()| Vec::from_iter((0..len).map(|_| random.i32(range.clone()) as f32)));
            let expected = |term: fn(f32, f32) -> f32| {
                zip(&a, &b).map(|(&a, &b)| f64::from(term(a, b))).sum::<f64>()
            };
            let (x, y) = (blob(element, &a), blob(element, &b));
            assert_eq!(dot(element, &x, &y), expected(|a, b| a * b));
            assert_eq!(squared_l2(element, &x, &y), expected(|a, b| (a - b) * (a - b)));
        }
    }

    #[test]
    fn sums_do_not_overflow() {
        let bytes = vec![255; 40_000];
        assert_eq!(dot(Element::U8, &bytes, &bytes), 40_000.0 * 255.0 * 255.0);
        let (a, b) = (blob(Element::F32, &[1e30, 1e30]), blob(Element::F32, &[1e30, -1e30]));
        assert_eq!(dot(Element::F32, &a, &b), 0.0);
    }

    #[test]
    fn codes_multiply_alike_on_every_path() {
        let mut random = fastrand::Rng::with_seed(2);
        for range in [-127..=127, -127..=-127, 127..=127] {
            for blocks in [1, 5, 8, 11, 4096] {
                let mut block = |_| [(); 32].map(|()| random.i8(range.clone()).cast_unsigned());
                let [a, b] = [(); 2].map(|()| Vec::from_iter((0..blocks).map(&mut block)));
                assert_eq!(dot_codes(&a, &b), cpu::portable_dot_codes(&a, &b));
            }
        }
    }
}
