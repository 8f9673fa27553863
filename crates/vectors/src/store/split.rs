//! 32-bit floats, split without loss into a byte that a walk reads and three that it rarely needs.
//!
//! ```text
//! row:        | a code for each component | step | weight | squares | error |
//! remainder:  | the low 16 bits of each | the next 8 bits of each |
//! high bytes: | the high byte of each component whose code is 0 |
//! ```
//!
//! A code is the component divided by the vector's step, and rounded. A code other than 0 tells the sign, and
//! the magnitude within a factor of four. That is 2²⁴ floats, among which the low 24 bits tell the right
//! one. So a walk reads a quarter of the memory, and the exact vector costs about one percent extra.
//!
//! All three metrics are estimated from the Euclidean distance between the coded vectors, scaled to
//! length 1 unless the metric is L2. The triangle inequality bounds its error by the two vectors' own
//! rounding errors. Where vectors are so close that this error would decide, the estimate is refused.

use std::iter::zip;
use std::sync::Arc;

use super::{Node, codes};
use crate::kernels::{dot_codes, vectorized};
use crate::rows::{Rows, Writes, arc_bytes};
use crate::{Metric, Space};

const TRAILER_BYTES: usize = 16;

/// Under this range a step would leave the normal floats, and all codes are 0.
const SMALLEST_RANGE: f32 = 1e-30;

/// The contents of a row.
#[derive(Clone, Copy)]
pub(super) struct Coded<'a> {
    codes: &'a [[u8; codes::BLOCK_BYTES]],
    /// What a code of 1 stands for.
    step: f32,
    /// The same in the vector that is compared: the step, over the norm unless the metric is L2.
    weight: f32,
    /// The sum of the squared codes.
    squares: f32,
    /// At least the distance between the vector that is compared and its coded form.
    error: f32,
}

impl<'a> Coded<'a> {
    #[inline(always)]
    pub(super) fn of(row: &'a [u8]) -> Self {
        let (codes, fields) = row.split_last_chunk::<TRAILER_BYTES>().expect("a row has a trailer");
        let field = |index: usize| f32::from_le_bytes(fields.as_chunks().0[index]);
        Self {
            codes: codes.as_chunks().0,
            step: field(0),
            weight: field(1),
            squares: field(2),
            error: field(3),
        }
    }

    /// The squared Euclidean distance between the coded forms, and the sum of their errors.
    #[inline(always)]
    fn compare(self, other: Self) -> (f64, f64) {
        let (x, y) = (f64::from(self.weight), f64::from(other.weight));
        let squares = x * x * f64::from(self.squares) + y * y * f64::from(other.squares);
        let squared = squares - 2.0 * x * y * f64::from(dot_codes(self.codes, other.codes));
        (squared, f64::from(self.error + other.error))
    }
}

/// How sure a lower bound must be.
#[derive(Clone, Copy)]
pub(crate) enum Certainty {
    /// It always holds.
    Certain,
    /// It holds unless rounding errors line up with the vectors' difference, by four standard deviations.
    Likely,
}

/// The parts of split vectors that are not in their rows.
#[derive(Clone)]
pub(super) struct Split {
    pub(super) space: Space,
    remainders: Rows<u8>,
    high_bytes: Rows<Option<Arc<[u8]>>>,
    high_heap_bytes: usize,
    /// A squared distance is trusted from this many squared errors up.
    trusted_ratio: f64,
}

impl Split {
    /// Shorter vectors fit a cache line or two as they are, and longer ones could overflow a sum of codes.
    pub(super) const DIMENSIONS: std::ops::RangeInclusive<usize> = 32..=1 << 17;

    pub(super) fn new(space: Space) -> Self {
        Self {
            space,
            remainders: Rows::new(3 * space.dimensions, Writes::Appended),
            high_bytes: Rows::new(1, Writes::Scattered),
            high_heap_bytes: 0,
            // Errors cancel less in few dimensions.
            trusted_ratio: (1024.0 / space.dimensions as f64).max(4.0),
        }
    }

    pub(super) fn row_bytes(&self) -> usize {
        codes::padded(self.space.dimensions) + TRAILER_BYTES
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.remainders.heap_bytes() + self.high_bytes.heap_bytes() + self.high_heap_bytes
    }

    pub(super) fn encode(&self, blob: &[u8]) -> Vec<u8> {
        let floats = blob.as_chunks::<4>().0;
        let mut row = vec![0; self.row_bytes()];
        let (codes, trailer) = row.split_at_mut(codes::padded(floats.len()));
        let range = codes::range(floats);
        let fields = if range < SMALLEST_RANGE {
            [
                0.0,
                0.0,
                0.0,
                if range == 0.0 && self.space.metric == Metric::L2 { 0.0 } else { f32::INFINITY },
            ]
        } else {
            let step = range / codes::LARGEST;
            codes::quantize(floats, 1.0 / step, codes);
            let squares = dot_codes(codes.as_chunks().0, codes.as_chunks().0) as f32;
            let (norm, error) = norm_and_error(floats, codes, 1.0 / step);
            let weight = if self.space.metric == Metric::L2 { step } else { 1.0 / norm };
            // The second term covers the rounding of these fields, and of the exact distance.
            [step, weight, squares, weight * (error + norm / 1024.0)]
        };
        trailer.copy_from_slice(fields.map(f32::to_le_bytes).as_flattened());
        row
    }

    pub(super) fn push(&mut self, row: &[u8], blob: &[u8]) {
        let floats = blob.as_chunks::<4>().0;
        let (low, middle) = self.remainders.push().split_at_mut(2 * floats.len());
        for ((low, middle), float) in zip(zip(low.as_chunks_mut().0, middle), floats) {
            (*low, *middle) = ([float[0], float[1]], float[2]);
        }
        let zeros = memchr::memchr_iter(0, &row[..floats.len()]);
        let mut high = Vec::from_iter(zeros.map(|at| floats[at][3]));
        // Those of a sparse vector's zeros need not be stored.
        high.truncate(high.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        let slot = &mut self.high_bytes.push()[0];
        if !high.is_empty() {
            self.high_heap_bytes += arc_bytes::<u8>(high.len());
            *slot = Some(high.into());
        }
    }

    pub(super) fn swap_remove(&mut self, node: Node) {
        let high = self.high_bytes.row(node)[0].as_ref();
        self.high_heap_bytes -= high.map_or(0, |high| arc_bytes::<u8>(high.len()));
        self.high_bytes.swap_remove(node);
        self.remainders.swap_remove(node);
    }

    pub(super) fn prefetch(&self, node: Node) {
        self.high_bytes.prefetch(node);
        self.remainders.prefetch(node);
    }

    /// The blob that `node`, with this row, was made of.
    pub(super) fn decode(&self, node: Node, row: &[u8]) -> Vec<u8> {
        const LOW_BITS: u32 = (1 << 24) - 1;
        let high = self.high_bytes.row(node)[0].as_deref().unwrap_or_default();
        ruddle_datatypes::memory::prefetch(high.as_ptr());
        let (step, codes) = (Coded::of(row).step, &row[..self.space.dimensions]);
        let (low, middle) = self.remainders.row(node).split_at(2 * codes.len());
        let mut floats = vec![[0; 4]; codes.len()];
        vectorized(
            #[inline(always)]
            || {
                let inputs = zip(codes, zip(low.as_chunks::<2>().0, middle));
                for (float, (code, (&low, &middle))) in zip(&mut floats, inputs) {
                    let code = i32::from(code.cast_signed());
                    let known = u32::from(u16::from_le_bytes(low)) | u32::from(middle) << 16;
                    let floor = ((code.abs() as f32 - 0.5625) * step).to_bits();
                    let magnitude = floor.wrapping_add(known.wrapping_sub(floor) & LOW_BITS);
                    let sign = code.cast_unsigned() & 1 << 31;
                    // A mask, since a branch would keep the loop from being vectorised.
                    let if_coded = (-code.abs() >> 31).cast_unsigned();
                    *float = ((magnitude | sign) & if_coded | known).to_le_bytes();
                }
            },
        );
        for (at, &high) in zip(memchr::memchr_iter(0, codes), high) {
            floats[at][3] = high;
        }
        floats.into_flattened()
    }

    /// About the distance between two rows, or `None` if their codes cannot tell.
    #[inline(always)]
    pub(super) fn estimate(&self, a: Coded<'_>, b: Coded<'_>) -> Option<f32> {
        let (squared, error) = a.compare(b);
        (squared > self.trusted_ratio * error * error).then(|| self.in_metric(squared, a, b) as f32)
    }

    /// No more than the distance between two rows.
    #[inline(always)]
    pub(super) fn lower_bound(&self, a: Coded<'_>, b: Coded<'_>, certainty: Certainty) -> f64 {
        let (squared, error) = a.compare(b);
        let coded = squared.max(0.0).sqrt();
        if coded <= error {
            return f64::NEG_INFINITY;
        }
        let least = match certainty {
            Certainty::Certain => (coded - error) * (coded - error),
            Certainty::Likely => {
                let aligned = 3.0 / (self.space.dimensions as f64).sqrt();
                squared - error * (error + 2.0 * aligned * coded)
            }
        };
        // Rounded as the exact distance is, which keeps their order.
        f64::from(self.in_metric(least, a, b) as f32)
    }

    #[inline(always)]
    fn in_metric(&self, squared: f64, a: Coded<'_>, b: Coded<'_>) -> f64 {
        match self.space.metric {
            Metric::L2 => squared,
            Metric::Cosine => squared / 2.0,
            Metric::InnerProduct => {
                let norms = f64::from(a.step) * f64::from(b.step) / f64::from(a.weight * b.weight);
                1.0 - norms * (1.0 - squared / 2.0)
            }
        }
    }
}

/// The norms of a vector and of its rounding error, in steps.
fn norm_and_error(floats: &[[u8; 4]], codes: &[u8], factor: f32) -> (f32, f32) {
    const LANES: usize = 8;
    let (mut norms, mut errors) = ([0.0; LANES], [0.0; LANES]);
    let mut add = |floats: &[[u8; 4]], codes: &[u8]| {
        for (lane, (&float, code)) in zip(floats, codes).enumerate() {
            let exact = f64::from(f32::from_le_bytes(float) * factor);
            let error = exact - f64::from(code.cast_signed());
            norms[lane] += exact * exact;
            errors[lane] += error * error;
        }
    };
    let (blocks, tail) = floats.as_chunks::<LANES>();
    zip(blocks, codes.as_chunks::<LANES>().0).for_each(|(floats, codes)| add(floats, codes));
    add(tail, &codes[blocks.len() * LANES..]);
    let root = |lanes: [f64; LANES]| lanes.iter().sum::<f64>().sqrt() as f32;
    (root(norms), root(errors))
}
