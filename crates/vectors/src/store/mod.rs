//! Vectors in memory, numbered from 0 without gaps, and the distances between them.
//!
//! Each vector has a *row*, which is all that a walk reads of it:
//!
//! | Format | Row |
//! |---|---|
//! | Plain | The components as they came; for the cosine also the squared norm, as an `f64` |
//! | [Split](split) | A byte for each 32-bit float, and a trailer. The other three bytes are elsewhere |
//! | Q8 | [Codes](codes) of a unit vector, then the largest magnitude and a 127th of it |
//! | Binary | A bit for each component, set if it is positive, in whole 64-bit words |

mod codes;
mod split;

use std::borrow::Cow;
use std::iter::zip;

use ruddle_datatypes::memory::size_class;

pub(crate) use self::split::Certainty;
use self::split::{Coded, Split};
use crate::kernels::{self, dot_codes};
use crate::rows::{Rows, Writes, prefetch_all};
use crate::{Element, Metric, Space};

/// The number of a vector in its store, and of its node in the graph.
pub(crate) type Node = u32;

/// A node or none, in four bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Link(u32);

impl Link {
    pub(crate) fn to(node: Node) -> Self {
        Self(node + 1)
    }

    pub(crate) fn node(self) -> Option<Node> {
        self.0.checked_sub(1)
    }
}

const BATCH_LEN: usize = 32;

/// About what a core can have on its way from memory.
const IN_FLIGHT_BYTES: usize = 2048;

const NORM_BYTES: usize = size_of::<f64>();
const Q8_TRAILER_BYTES: usize = 2 * size_of::<f32>();

#[derive(Clone)]
enum Format {
    Plain(Space),
    Split(Box<Split>),
    Q8,
    Binary,
}

/// A vector in the format of one store, to be added to it or compared with its vectors.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Encoded {
    row: Vec<u8>,
    /// Beside a split row, the whole vector.
    blob: Vec<u8>,
    squared_norm: f64,
}

impl Encoded {
    fn of_row(row: Vec<u8>) -> Self {
        Self { row, blob: Vec::new(), squared_norm: 1.0 }
    }

    pub(crate) fn probe(&self) -> Probe<'_> {
        Probe { row: &self.row, origin: Origin::Outside(self) }
    }
}

/// The vector from which distances are measured.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    row: &'a [u8],
    origin: Origin<'a>,
}

impl Probe<'_> {
    /// Whether no walk can tell the two vectors apart.
    pub(crate) fn is_twin(self, other: Probe<'_>) -> bool {
        self.row == other.row
    }
}

#[derive(Clone, Copy)]
enum Origin<'a> {
    Outside(&'a Encoded),
    Stored(Node),
}

#[derive(Clone)]
pub(crate) struct Store {
    format: Format,
    dimensions: usize,
    rows: Rows<u8>,
}

impl Store {
    /// For vectors that are kept exactly.
    pub(crate) fn exact(space: Space) -> Self {
        if space.element == Element::F32 && Split::DIMENSIONS.contains(&space.dimensions) {
            let split = Box::new(Split::new(space));
            let row_bytes = split.row_bytes();
            return Self::new(Format::Split(split), space.dimensions, row_bytes);
        }
        let norm_bytes = if space.metric == Metric::Cosine { NORM_BYTES } else { 0 };
        Self::new(
            Format::Plain(space),
            space.dimensions,
            space.blob_size().saturating_add(norm_bytes),
        )
    }

    /// For unit vectors of 32-bit floats, of which a byte each is kept. The distance is the cosine's.
    pub(crate) fn q8(dimensions: usize) -> Self {
        Self::new(Format::Q8, dimensions, codes::padded(dimensions) + Q8_TRAILER_BYTES)
    }

    /// For vectors of 32-bit floats, of which the signs are kept. The distance is from 0 to 2.
    pub(crate) fn binary(dimensions: usize) -> Self {
        Self::new(Format::Binary, dimensions, dimensions.div_ceil(64) * 8)
    }

    fn new(format: Format, dimensions: usize, row_bytes: usize) -> Self {
        Self { format, dimensions, rows: Rows::new(row_bytes, Writes::Appended) }
    }

    pub(crate) fn len(&self) -> u32 {
        self.rows.len()
    }

    pub(crate) fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.rows.heap_bytes()
            + match &self.format {
                Format::Split(split) => size_class(size_of::<Split>()) + split.heap_bytes(),
                _ => 0,
            }
    }

    /// Encodes a blob of the right size, whose components are finite.
    pub(crate) fn encode(&self, blob: &[u8]) -> Encoded {
        let floats = blob.as_chunks::<4>().0;
        match &self.format {
            Format::Plain(space) => {
                let mut row = [blob, &space.squared_norm(blob).to_le_bytes()].concat();
                row.truncate(self.rows.width());
                Encoded::of_row(row)
            }
            Format::Split(split) => Encoded {
                row: split.encode(blob),
                blob: blob.to_vec(),
                squared_norm: split.space.squared_norm(blob),
            },
            Format::Q8 => {
                let (range, mut codes) = (codes::range(floats), vec![0; self.dimensions]);
                if range.is_normal() {
                    codes::quantize(floats, codes::LARGEST / range, &mut codes);
                }
                self.encode_stored(codes, range)
            }
            Format::Binary => {
                let bit = |&float: &[u8; 4]| u8::from(f32::from_le_bytes(float) > 0.0);
                let bytes = floats
                    .chunks(8)
                    .map(|eight| eight.iter().rfold(0, |byte, it| byte << 1 | bit(it)));
                self.encode_stored(bytes.collect(), 0.0)
            }
        }
    }

    /// The opposite of [`stored`](Self::stored) and [`range`](Self::range). No code may be -128.
    pub(crate) fn encode_stored(&self, mut stored: Vec<u8>, range: f32) -> Encoded {
        match self.format {
            Format::Plain(_) | Format::Split(_) => return self.encode(&stored),
            Format::Q8 => {
                stored.resize(codes::padded(self.dimensions), 0);
                stored.extend([range, range / codes::LARGEST].map(f32::to_le_bytes).as_flattened());
            }
            Format::Binary => stored.resize(self.rows.width(), 0),
        }
        Encoded::of_row(stored)
    }

    /// What is kept of a vector: its blob, its codes or its words of bits.
    pub(crate) fn stored(&self, node: Node) -> Cow<'_, [u8]> {
        let row = self.rows.row(node);
        match &self.format {
            Format::Plain(space) => row[..space.blob_size()].into(),
            Format::Split(split) => split.decode(node, row).into(),
            Format::Q8 => row[..self.dimensions].into(),
            Format::Binary => row.into(),
        }
    }

    /// The magnitude that a Q8 code of 127 stands for.
    pub(crate) fn range(&self, node: Node) -> Option<f32> {
        matches!(self.format, Format::Q8).then(|| q8_parts(self.rows.row(node)).1[0])
    }

    /// A stored vector, as it was encoded.
    pub(crate) fn encoded(&self, node: Node) -> Encoded {
        let mut encoded = Encoded::of_row(self.rows.row(node).to_vec());
        if let Format::Split(split) = &self.format {
            encoded.blob = split.decode(node, &encoded.row);
            encoded.squared_norm = split.space.squared_norm(&encoded.blob);
        }
        encoded
    }

    pub(crate) fn push(&mut self, vector: &Encoded) -> Node {
        self.rows.push().copy_from_slice(&vector.row);
        if let Format::Split(split) = &mut self.format {
            split.push(&vector.row, &vector.blob);
        }
        self.len() - 1
    }

    /// Removes a vector, and gives its number to the last one.
    pub(crate) fn swap_remove(&mut self, node: Node) {
        self.rows.swap_remove(node);
        if let Format::Split(split) = &mut self.format {
            split.swap_remove(node);
        }
    }

    #[inline(always)]
    pub(crate) fn probe(&self, node: Node) -> Probe<'_> {
        Probe { row: self.rows.row(node), origin: Origin::Stored(node) }
    }

    /// The distance, nearly enough to steer a walk.
    #[inline(always)]
    pub(crate) fn estimate(&self, from: Probe<'_>, to: Probe<'_>) -> f32 {
        match &self.format {
            Format::Plain(space) => plain_distance(space, from.row, to.row) as f32,
            Format::Split(split) => split
                .estimate(Coded::of(from.row), Coded::of(to.row))
                .unwrap_or_else(|| split_distance(split, from, to) as f32),
            Format::Q8 => q8_distance(from.row, to.row),
            Format::Binary => binary_distance(self.dimensions, from.row, to.row),
        }
    }

    /// Replaces `estimates` with those of `nodes`. Their rows are loaded ahead, so the waits for memory overlap.
    pub(crate) fn estimate_all(&self, from: Probe<'_>, nodes: &[Node], estimates: &mut Vec<f32>) {
        estimates.clear();
        estimates.resize(nodes.len(), 0.0);
        for (nodes, estimates) in zip(nodes.chunks(BATCH_LEN), estimates.chunks_mut(BATCH_LEN)) {
            kernels::vectorized(
                #[inline(always)]
                || self.estimate_batch(from, nodes, estimates),
            );
        }
    }

    #[inline(always)]
    fn estimate_batch(&self, from: Probe<'_>, nodes: &[Node], estimates: &mut [f32]) {
        let mut rows = [&[][..]; BATCH_LEN];
        for (row, &node) in zip(&mut rows, nodes) {
            *row = self.rows.row(node);
        }
        let rows = &rows[..nodes.len()];
        let ahead = 1 + (IN_FLIGHT_BYTES >> self.rows.width().ilog2());
        rows.iter().take(ahead).for_each(|row| prefetch_all(row));
        // Each format has a loop of its own, from which the compiler lifts all that depends only on `from`.
        macro_rules! for_each_row {
            (|$at:pat_param, $row:ident| $estimate:expr) => {
                for (at, (estimate, &$row)) in zip(estimates, rows).enumerate() {
                    if let Some(later) = rows.get(at + ahead) {
                        prefetch_all(later);
                    }
                    let $at = at;
                    *estimate = $estimate;
                }
            };
        }
        match &self.format {
            Format::Plain(space) => {
                for_each_row!(|_, row| plain_distance(space, from.row, row) as f32)
            }
            Format::Split(split) => {
                let coded = Coded::of(from.row);
                for_each_row!(|at, row| split
                    .estimate(coded, Coded::of(row))
                    .unwrap_or_else(|| split_distance(split, from, self.probe(nodes[at])) as f32));
            }
            Format::Q8 => for_each_row!(|_, row| q8_distance(from.row, row)),
            Format::Binary => {
                for_each_row!(|_, row| binary_distance(self.dimensions, from.row, row))
            }
        }
    }

    #[inline(always)]
    pub(crate) fn distance(&self, from: Probe<'_>, node: Node) -> f64 {
        let to = self.probe(node);
        match &self.format {
            Format::Plain(space) => plain_distance(space, from.row, to.row),
            Format::Split(split) => split_distance(split, from, to),
            Format::Q8 | Format::Binary => self.estimate(from, to).into(),
        }
    }

    /// Asks the CPU to start loading what [`distance`](Self::distance) reads beside the row.
    pub(crate) fn prefetch_remainder(&self, node: Node) {
        if let Format::Split(split) = &self.format {
            split.prefetch(node);
        }
    }

    /// The distance if it is at most `limit`. Most vectors that are further are told by their rows.
    #[inline(always)]
    pub(crate) fn distance_within(
        &self,
        from: Probe<'_>,
        node: Node,
        limit: f64,
        certainty: Certainty,
    ) -> Option<f64> {
        if let Format::Split(split) = &self.format
            && split.lower_bound(Coded::of(from.row), Coded::of(self.rows.row(node)), certainty)
                > limit
        {
            return None;
        }
        Some(self.distance(from, node)).filter(|&distance| distance <= limit)
    }
}

fn plain_distance(space: &Space, a: &[u8], b: &[u8]) -> f64 {
    let ((a, a_norm), (b, b_norm)) = (a.split_at(space.blob_size()), b.split_at(space.blob_size()));
    let norm = |bytes: &[u8]| bytes.try_into().map_or(1.0, f64::from_le_bytes);
    space.distance(a, b, norm(a_norm) * norm(b_norm))
}

#[inline(never)]
fn split_distance<'a>(split: &Split, a: Probe<'a>, b: Probe<'a>) -> f64 {
    let [(a, a_norm), (b, b_norm)] = [a, b].map(|probe| match probe.origin {
        Origin::Outside(vector) => (Cow::from(&vector.blob), vector.squared_norm),
        Origin::Stored(node) => {
            let blob = split.decode(node, probe.row);
            let squared_norm = split.space.squared_norm(&blob);
            (blob.into(), squared_norm)
        }
    });
    split.space.distance(&a, &b, a_norm * b_norm)
}

#[inline(always)]
fn q8_parts(row: &[u8]) -> (&[[u8; codes::BLOCK_BYTES]], [f32; 2]) {
    let (codes, trailer) = row.split_last_chunk::<Q8_TRAILER_BYTES>().expect("a row has a trailer");
    let field = |index: usize| f32::from_le_bytes(trailer.as_chunks().0[index]);
    (codes.as_chunks().0, [field(0), field(1)])
}

#[inline(always)]
fn q8_distance(a: &[u8], b: &[u8]) -> f32 {
    let ((a, [_, a_step]), (b, [_, b_step])) = (q8_parts(a), q8_parts(b));
    (1.0 - dot_codes(a, b) as f32 * (a_step * b_step)).clamp(0.0, 2.0)
}

#[inline(always)]
fn binary_distance(dimensions: usize, a: &[u8], b: &[u8]) -> f32 {
    (2 * kernels::hamming(a.as_chunks().0, b.as_chunks().0)) as f32 / dimensions as u32 as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{METRICS, blob};

    /// Vectors of every awkward kind: any bits, any scale, sparse, whole numbers, and far from the origin.
    fn awkward(random: &mut fastrand::Rng, dimensions: usize) -> Vec<u8> {
        let (kind, scale) = (random.u32(..7), 10_f32.powi(random.i32(-44..=38)));
        let floats = (0..dimensions).map(|_| match kind {
            0 => {
                Some(f32::from_bits(random.u32(..))).filter(|it| it.is_finite()).unwrap_or(f32::MAX)
            }
            1 => (random.f32() - 0.5) * scale,
            2 => [0.0, -0.0, 0.0, random.f32()][random.usize(..4)],
            3 => random.i32(-254..=254) as f32 / 2.0,
            4 => 1000.0 + random.f32(),
            5 => 0.0,
            _ => random.f32() - 0.5,
        });
        blob(Element::F32, &Vec::from_iter(floats))
    }

    #[test]
    fn a_split_vector_loses_no_bit_and_its_bound_holds() {
        let mut random = fastrand::Rng::with_seed(3);
        for metric in METRICS {
            let mut store = Store::exact(Space { dimensions: 45, element: Element::F32, metric });
            for _ in 0..600 {
                let blob = awkward(&mut random, 45);
                let vector = store.encode(&blob);
                let node = store.push(&vector);
                assert_eq!(*store.stored(node), blob);
                assert_eq!(store.encoded(node), vector);
                for other in node.saturating_sub(8)..=node {
                    let distance = store.distance(vector.probe(), other);
                    let within =
                        store.distance_within(vector.probe(), other, distance, Certainty::Certain);
                    assert_eq!(within, Some(distance), "{metric:?}");
                    assert!(!store.estimate(vector.probe(), store.probe(other)).is_nan());
                }
            }
            (0..600).for_each(|_| store.swap_remove(0));
            assert_eq!(store.heap_bytes(), size_class(size_of::<Split>()));
        }
    }
}
