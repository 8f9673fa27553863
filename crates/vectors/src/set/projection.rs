//! The matrix by which `REDUCE` shortens vectors.

use std::iter::zip;
use std::sync::Arc;

use crate::kernels::vectorized;
use crate::rows::arc_bytes;

/// The most entries of a matrix that a set is made with, which then takes 64 MB.
pub(super) const MAX_ENTRIES: usize = 1 << 24;

#[derive(Clone)]
pub(super) struct Projection {
    inputs: usize,
    /// For each input, its weight in each output. So each output is summed in order, and all at once.
    columns: Arc<[f32]>,
}

impl Projection {
    /// The first rows of a Hadamard matrix, as in Redis.
    pub(super) fn new(inputs: usize, outputs: usize) -> Self {
        let weight = 1.0 / (inputs as f32).sqrt();
        Self::from_fn(inputs, outputs, |output, input| {
            if (output & input).count_ones().is_multiple_of(2) { weight } else { -weight }
        })
    }

    pub(super) fn from_fn(
        inputs: usize,
        outputs: usize,
        weight: impl Fn(usize, usize) -> f32,
    ) -> Self {
        Self {
            inputs,
            columns: (0..inputs * outputs).map(|at| weight(at % outputs, at / outputs)).collect(),
        }
    }

    pub(super) fn inputs(&self) -> usize {
        self.inputs
    }

    fn outputs(&self) -> usize {
        self.columns.len() / self.inputs
    }

    pub(super) fn heap_bytes(&self) -> usize {
        arc_bytes::<f32>(self.columns.len())
    }

    /// The weight of each input in one output.
    pub(super) fn row(&self, output: usize) -> impl Iterator<Item = f32> {
        self.columns[output..].iter().step_by(self.outputs()).copied()
    }

    pub(super) fn apply(&self, vector: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; self.outputs()];
        vectorized(
            #[inline(always)]
            || {
                for (column, &component) in zip(self.columns.chunks_exact(sums.len()), vector) {
                    for (sum, &weight) in zip(&mut sums, column) {
                        *sum += component * weight;
                    }
                }
            },
        );
        sums
    }
}
