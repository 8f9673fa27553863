//! An index of labelled vectors, for search.

use std::collections::BTreeMap;

use crate::{Metric, Space, VectorError};

/// How an HNSW graph is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HnswOptions {
    /// The links of a node on each upper level. The lowest level has twice as many.
    pub m: usize,
    /// How many candidates an insertion considers.
    pub ef_construction: usize,
}

/// A vector that is ready to be compared with those of the index that made it.
#[derive(Clone, Debug)]
pub struct Query(Vec<f64>);

/// A label, and the distance to the nearest of its vectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbor {
    /// The label.
    pub label: u32,
    /// The distance, in the index's metric.
    pub distance: f64,
}

/// Vectors under labels, which are small dense numbers. A label can have several.
pub struct VectorIndex {
    space: Space,
    vectors: BTreeMap<u32, Vec<Vec<f64>>>,
    len: usize,
}

impl VectorIndex {
    /// An index that compares a query with every vector.
    #[must_use]
    pub fn flat(space: Space) -> Self {
        Self { space, vectors: BTreeMap::new(), len: 0 }
    }

    /// An index that may answer approximately.
    #[must_use]
    pub fn hnsw(space: Space, _options: HnswOptions) -> Self {
        Self::flat(space)
    }

    /// The shape of its vectors, and its metric.
    #[must_use]
    pub fn space(&self) -> Space {
        self.space
    }

    /// The number of vectors.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no vector.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The heap memory that it holds.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.len * self.space.dimensions * size_of::<f64>()
    }

    /// Adds one more vector under `label`. `blob` has its components, in little-endian order.
    pub fn insert(&mut self, label: u32, blob: &[u8]) -> Result<(), VectorError> {
        let vector = self.space.components(blob)?;
        self.vectors.entry(label).or_default().push(vector);
        self.len += 1;
        Ok(())
    }

    /// Removes all the vectors of `label`.
    pub fn remove(&mut self, label: u32) {
        self.len -= self.vectors.remove(&label).map_or(0, |vectors| vectors.len());
    }

    /// Whether `blob` is the one vector of `label`.
    #[must_use]
    pub fn holds_only(&self, label: u32, blob: &[u8]) -> bool {
        let vector = self.space.components(blob);
        vector.is_ok_and(|vector| self.vectors.get(&label).is_some_and(|held| *held == [vector]))
    }

    /// Prepares `blob` for the searches below.
    pub fn query(&self, blob: &[u8]) -> Result<Query, VectorError> {
        self.space.components(blob).map(Query)
    }

    /// The `k` nearest labels that pass `filter`, nearest first. A larger `ef` misses fewer.
    #[must_use]
    pub fn nearest(
        &self,
        query: &Query,
        k: usize,
        _ef: usize,
        filter: Option<&dyn Fn(u32) -> bool>,
    ) -> Vec<Neighbor> {
        let mut found = self.within(query, f64::INFINITY, 0.0);
        found.retain(|neighbor| filter.is_none_or(|filter| filter(neighbor.label)));
        found.truncate(k);
        found
    }

    /// The labels no further than `radius`, nearest first. A larger `epsilon` misses fewer.
    #[must_use]
    pub fn within(&self, query: &Query, radius: f64, _epsilon: f64) -> Vec<Neighbor> {
        let all = self.vectors.keys().filter_map(|&label| {
            self.distance(query, label).map(|distance| Neighbor { label, distance })
        });
        let mut found = Vec::from_iter(all.filter(|neighbor| neighbor.distance <= radius));
        found.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        found
    }

    /// The distance to the nearest vector of `label`, if it has any.
    #[must_use]
    pub fn distance(&self, query: &Query, label: u32) -> Option<f64> {
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let query = &query.0;
        let distances = self.vectors.get(&label)?.iter().map(|vector| match self.space.metric {
            Metric::L2 => vector.iter().zip(query).map(|(a, b)| (a - b) * (a - b)).sum(),
            Metric::InnerProduct => 1.0 - dot(vector, query),
            Metric::Cosine => {
                let norms = (dot(vector, vector) * dot(query, query)).sqrt();
                1.0 - dot(vector, query) / norms.max(f64::MIN_POSITIVE)
            }
        });
        distances.min_by(f64::total_cmp)
    }
}
