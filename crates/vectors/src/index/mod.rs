//! An index of labelled vectors, for search.

mod labels;
#[cfg(test)]
mod tests;

use self::labels::Labels;
use crate::hnsw::{Graph, MAX_NODES};
use crate::nearest::{Filter, Finder, Found};
use crate::store::{Encoded, Store};
use crate::{Space, VectorError};

/// How an HNSW graph is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HnswOptions {
    /// The links of a node on each upper level, taken as at least 4 and at most 4096. The lowest level has
    /// twice as many.
    pub m: usize,
    /// How many candidates an insertion considers.
    pub ef_construction: usize,
}

/// A vector that is ready to be compared with those of the index that made it.
#[derive(Clone, Debug)]
pub struct Query(Encoded);

/// A label, and the distance to the nearest of its vectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbor {
    /// The label.
    pub label: u32,
    /// The distance, in the index's metric. It is exact also where the search is approximate.
    pub distance: f64,
}

/// Vectors under labels, which are small dense numbers. A label can have several.
///
/// ```
/// use ruddle_vectors::{Element, HnswOptions, Metric, Space, VectorIndex};
///
/// let space = Space { dimensions: 2, element: Element::U8, metric: Metric::L2 };
/// let mut index = VectorIndex::hnsw(space, HnswOptions { m: 16, ef_construction: 200 });
/// index.insert(0, &[0, 0])?;
/// index.insert(1, &[10, 10])?;
///
/// let nearest = index.nearest(&index.query(&[9, 8])?, 1, 10, None);
/// assert_eq!((nearest[0].label, nearest[0].distance), (1, 5.0));
/// # Ok::<(), ruddle_vectors::VectorError>(())
/// ```
#[derive(Clone)]
pub struct VectorIndex {
    space: Space,
    store: Store,
    labels: Labels,
    graph: Option<Graph>,
    ef_construction: usize,
}

impl VectorIndex {
    /// An index that compares a query with every vector.
    #[must_use]
    pub fn flat(space: Space) -> Self {
        Self {
            space,
            store: Store::exact(space),
            labels: Labels::new(),
            graph: None,
            ef_construction: 0,
        }
    }

    /// An index that walks a graph, and may miss a neighbour.
    #[must_use]
    pub fn hnsw(space: Space, HnswOptions { m, ef_construction }: HnswOptions) -> Self {
        Self { graph: Some(Graph::new(m)), ef_construction, ..Self::flat(space) }
    }

    /// The shape of its vectors, and its metric.
    #[must_use]
    pub fn space(&self) -> Space {
        self.space
    }

    /// The number of vectors.
    #[must_use]
    pub fn len(&self) -> usize {
        self.store.len() as usize
    }

    /// Whether it has no vector.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory that it holds.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.store.heap_bytes()
            + self.labels.heap_bytes()
            + self.graph.as_ref().map_or(0, Graph::heap_bytes)
    }

    /// Adds one more vector under `label`. `blob` has its components, in little-endian order.
    ///
    /// # Panics
    /// If the index holds 2³¹ - 1 vectors.
    pub fn insert(&mut self, label: u32, blob: &[u8]) -> Result<(), VectorError> {
        let Query(vector) = self.query(blob)?;
        assert!(self.store.len() < MAX_NODES, "the index is full");
        let sibling = self.labels.nodes(label).next().map_or(0, |node| u64::from(node) + 1);
        self.store.push(&vector);
        self.labels.push(label);
        if let Some(graph) = &mut self.graph {
            let level = graph.draw_level(sibling << 32 | u64::from(label));
            graph.insert(&self.store, vector.probe(), level, self.ef_construction);
        }
        Ok(())
    }

    /// Removes all the vectors of `label`.
    pub fn remove(&mut self, label: u32) {
        loop {
            let Some(node) = self.labels.nodes(label).next() else { return };
            if let Some(graph) = &mut self.graph {
                graph.swap_remove(&self.store, node);
            }
            self.store.swap_remove(node);
            self.labels.swap_remove(node);
        }
    }

    /// Whether `blob` is the one vector of `label`.
    #[must_use]
    pub fn holds_only(&self, label: u32, blob: &[u8]) -> bool {
        let mut nodes = self.labels.nodes(label);
        matches!((nodes.next(), nodes.next()), (Some(node), None) if *self.store.stored(node) == *blob)
    }

    /// Prepares `blob` for the searches below.
    pub fn query(&self, blob: &[u8]) -> Result<Query, VectorError> {
        self.space.check(blob)?;
        Ok(Query(self.store.encode(blob)))
    }

    /// The `k` nearest labels that pass `filter`, nearest first. A larger `ef` misses fewer. There are fewer
    /// than `k` only if fewer pass.
    #[must_use]
    pub fn nearest(
        &self,
        query: &Query,
        k: usize,
        ef: usize,
        filter: Option<&dyn Fn(u32) -> bool>,
    ) -> Vec<Neighbor> {
        let accepts = |node| filter.is_none_or(|filter| filter(self.labels.label_of(node)));
        let filter = if filter.is_some() { Filter::Cheap(&accepts) } else { Filter::All };
        // The nearest vectors may belong to fewer labels.
        let mut wanted = k;
        loop {
            let found = self.finder(query).nearest(wanted, ef, filter);
            let mut neighbors = self.neighbors(&found);
            if neighbors.len() >= k || found.len() < wanted {
                neighbors.truncate(k);
                return neighbors;
            }
            wanted = wanted.saturating_mul(4);
        }
    }

    /// The labels no further than `radius`, nearest first. A larger `epsilon` misses fewer.
    #[must_use]
    pub fn within(&self, query: &Query, radius: f64, epsilon: f64) -> Vec<Neighbor> {
        self.neighbors(&self.finder(query).within(radius, epsilon))
    }

    /// The distance to the nearest vector of `label`, if it has any.
    #[must_use]
    pub fn distance(&self, query: &Query, label: u32) -> Option<f64> {
        let distances =
            self.labels.nodes(label).map(|node| self.store.distance(query.0.probe(), node));
        distances.min_by(f64::total_cmp)
    }

    fn finder<'a>(&'a self, query: &'a Query) -> Finder<'a> {
        Finder { store: &self.store, graph: self.graph.as_ref(), probe: query.0.probe() }
    }

    /// The nearest of each label in `found`, by distance and then by label.
    fn neighbors(&self, found: &[Found]) -> Vec<Neighbor> {
        let mut neighbors =
            Vec::from_iter(found.iter().map(|it| Neighbor {
                label: self.labels.label_of(it.node),
                distance: it.distance,
            }));
        neighbors.sort_by_key(|neighbor| neighbor.label);
        neighbors.dedup_by_key(|neighbor| neighbor.label);
        neighbors.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        neighbors
    }
}
