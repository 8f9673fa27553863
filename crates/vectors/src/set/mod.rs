//! Vector sets: named vectors with attributes, compared by their angle.
//!
//! A vector is projected if the set has a projection, scaled to length 1, and quantised. Its element is the same
//! node in three tables: the store of vectors, the graph and the members. Each is made of pages that a clone
//! shares, so a snapshot costs a count for each page, and a write during a save copies the few that it touches.

mod members;
mod projection;
mod rdb;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::{Bound, RangeBounds};

use self::members::{Member, Members};
use self::projection::Projection;
use crate::hnsw::{Graph, M_RANGE, MAX_NODES};
use crate::nearest::{self, Finder};
use crate::store::{Encoded, Node, Store};
use crate::{Element, Filter, Metric, Space};

/// The most components of a vector in a set.
pub const MAX_SET_DIMENSIONS: usize = 1 << 16;

/// What a set keeps of each component.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Quantization {
    /// All 32 bits.
    None,
    /// A signed byte.
    #[default]
    Q8,
    /// Its sign.
    Binary,
}

/// What is settled when a set is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetOptions {
    /// The components of the vectors that are added.
    pub dimensions: usize,
    /// The components that a projection leaves of them.
    pub reduce_to: Option<usize>,
    /// What is kept of each.
    pub quantization: Quantization,
    /// The links of an element on each upper level of the graph. The lowest level has twice as many.
    pub m: usize,
}

impl SetOptions {
    /// Redis's defaults.
    #[must_use]
    pub fn new(dimensions: usize) -> Self {
        Self { dimensions, reduce_to: None, quantization: Quantization::default(), m: 16 }
    }

    /// The components of a vector as it is stored.
    #[must_use]
    pub fn stored_dimensions(&self) -> usize {
        self.reduce_to.unwrap_or(self.dimensions)
    }

    fn is_valid(&self) -> bool {
        (1..=self.dimensions).contains(&self.stored_dimensions())
            && self.dimensions <= MAX_SET_DIMENSIONS
            && M_RANGE.contains(&self.m)
    }
}

/// Why a set cannot be made, or a vector does not suit it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    /// The dimensions are not from 1 to [`MAX_SET_DIMENSIONS`], a projection would add some, or `m` is not
    /// from 4 to 4096.
    #[error("the dimensions or the number of links are out of range")]
    InvalidOptions,
    /// The dimensions before and after the projection multiply to more than 2²⁴.
    #[error("the projection is too large")]
    ProjectionTooLarge,
    /// The vector has another number of components than the set takes.
    #[error("the vector has the wrong number of components")]
    WrongDimensions,
    /// A component, or the vector's length, is infinite or not a number.
    #[error("the vector is not finite")]
    NotFinite,
    /// The set has 2³¹ - 1 elements.
    #[error("the set is full")]
    Full,
}

/// What [`VectorSet::similar`] looks for.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    /// The most elements to find.
    pub count: usize,
    /// How many candidates a walk keeps, if more than `count`. `None` compares with every element.
    pub ef: Option<usize>,
    /// What an element's attributes must pass.
    pub filter: Option<&'a Filter<'a>>,
    /// With a filter, the most elements whose links are followed. `None` is 100 for each of `count`.
    pub filter_effort: Option<usize>,
}

impl Default for Search<'_> {
    fn default() -> Self {
        Self { count: 10, ef: Some(100), filter: None, filter_effort: None }
    }
}

/// Named vectors with attributes, in which the most similar to any vector are found quickly.
///
/// ```
/// use ruddle_vectors::{Filter, Search, SetOptions, VectorSet};
///
/// let mut films = VectorSet::new(SetOptions::new(3))?;
/// films.insert(b"alien", &[0.9, 0.1, 0.0], 200)?;
/// films.insert(b"aliens", &[0.8, 0.3, 0.0], 200)?;
/// films.insert(b"amelie", &[0.0, 0.2, 0.9], 200)?;
/// films.set_attributes(b"aliens", br#"{"year": 1986}"#);
///
/// let similar = films.similar(&[1.0, 0.0, 0.0], Search::default())?;
/// assert_eq!(similar[0].0.name(), b"alien");
///
/// let filter = Filter::parse(b".year > 1980")?;
/// let similar = films.similar(&[1.0, 0.0, 0.0], Search { filter: Some(&filter), ..Search::default() })?;
/// assert_eq!(similar[0].0.name(), b"aliens");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct VectorSet {
    quantization: Quantization,
    projection: Option<Projection>,
    store: Store,
    graph: Graph,
    members: Members,
    last_id: u64,
}

impl VectorSet {
    /// An empty set.
    pub fn new(options: SetOptions) -> Result<Self, SetError> {
        if !options.is_valid() {
            return Err(SetError::InvalidOptions);
        }
        if options.dimensions.saturating_mul(options.reduce_to.unwrap_or(0))
            > projection::MAX_ENTRIES
        {
            return Err(SetError::ProjectionTooLarge);
        }
        let projection =
            options.reduce_to.map(|outputs| Projection::new(options.dimensions, outputs));
        Ok(Self::with_projection(options, projection))
    }

    fn with_projection(options: SetOptions, projection: Option<Projection>) -> Self {
        let (quantization, dimensions) = (options.quantization, options.stored_dimensions());
        let store = match quantization {
            Quantization::None => Store::exact(Space {
                dimensions,
                element: Element::F32,
                metric: Metric::InnerProduct,
            }),
            Quantization::Q8 => Store::q8(dimensions),
            Quantization::Binary => Store::binary(dimensions),
        };
        Self {
            quantization,
            projection,
            store,
            graph: Graph::new(options.m),
            members: Members::new(),
            last_id: 0,
        }
    }

    /// What it was made with.
    #[must_use]
    pub fn options(&self) -> SetOptions {
        let stored = self.store.dimensions();
        SetOptions {
            dimensions: self.projection.as_ref().map_or(stored, Projection::inputs),
            reduce_to: self.projection.is_some().then_some(stored),
            quantization: self.quantization,
            m: self.graph.m(),
        }
    }

    /// The number of elements.
    #[must_use]
    pub fn len(&self) -> usize {
        self.store.len() as usize
    }

    /// Whether it has no element.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of elements that have attributes.
    #[must_use]
    pub fn with_attributes(&self) -> usize {
        self.members.with_attributes()
    }

    pub(crate) fn top_level(&self) -> usize {
        self.graph.top_level()
    }

    pub(crate) fn last_id(&self) -> u64 {
        self.last_id
    }

    /// The element with this name.
    #[must_use]
    pub fn get(&self, name: &[u8]) -> Option<SetElement<'_>> {
        self.members.find(name).map(|node| self.element(node))
    }

    /// An element by its place, which is below [`len`](Self::len). A removal changes the places.
    #[must_use]
    pub fn at(&self, index: usize) -> Option<SetElement<'_>> {
        (index < self.len()).then(|| self.element(index as Node))
    }

    /// The elements between two names, in the order of their names' bytes.
    pub fn range<'a>(
        &'a self,
        start: Bound<&[u8]>,
        end: Bound<&'a [u8]>,
    ) -> impl Iterator<Item = SetElement<'a>> + use<'a> {
        let elements = self.members.ordered_from(start).map(|node| self.element(node));
        elements.take_while(move |element| {
            RangeBounds::<[u8]>::contains(&(Bound::Unbounded, end), element.name())
        })
    }

    fn element(&self, node: Node) -> SetElement<'_> {
        SetElement { set: self, node }
    }

    /// Adds an element, or gives it another vector. `ef` is how many candidates are considered for its
    /// links. Returns whether it is new.
    pub fn insert(&mut self, name: &[u8], vector: &[f32], ef: usize) -> Result<bool, SetError> {
        if vector.len() != self.options().dimensions {
            return Err(SetError::WrongDimensions);
        }
        let (vector, norm) = self.encode(&self.project(vector))?;
        let existing = self.members.find(name);
        let node = match existing {
            Some(node) if self.store.encoded(node) == vector => node,
            Some(old) => {
                let attributes = self.members.get(old).attributes().unwrap_or_default().to_vec();
                self.remove_node(old);
                let node = self.push(name, &vector, ef);
                self.members.set_attributes(node, &attributes);
                node
            }
            None if self.store.len() == MAX_NODES => return Err(SetError::Full),
            None => self.push(name, &vector, ef),
        };
        self.last_id += 1;
        let member = self.members.get_mut(node);
        (member.id, member.norm) = (self.last_id, norm);
        Ok(existing.is_none())
    }

    fn push(&mut self, name: &[u8], vector: &Encoded, ef: usize) -> Node {
        // FNV-1a, which is the same in every process.
        let seed = name.iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        self.store.push(vector);
        self.graph.insert(&self.store, vector.probe(), self.graph.draw_level(seed), ef);
        self.members.push(name)
    }

    /// Removes an element, and returns whether there was one.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.members.find(name).map(|node| self.remove_node(node)).is_some()
    }

    fn remove_node(&mut self, node: Node) {
        self.graph.swap_remove(&self.store, node);
        self.store.swap_remove(node);
        self.members.swap_remove(node);
    }

    /// Sets an element's attributes, which filters read as a JSON object. Empty ones are none. Returns whether
    /// there is such an element.
    pub fn set_attributes(&mut self, name: &[u8], attributes: &[u8]) -> bool {
        self.members.find(name).map(|node| self.members.set_attributes(node, attributes)).is_some()
    }

    /// The elements most similar to `vector`, best first, each with a score from 1 for the same direction to 0
    /// for the opposite. In a set with a projection, a vector may also have the reduced length.
    pub fn similar(
        &self,
        vector: &[f32],
        search: Search<'_>,
    ) -> Result<Vec<(SetElement<'_>, f64)>, SetError> {
        self.similar_to_stored(&self.project(vector), search)
    }

    fn similar_to_stored(
        &self,
        vector: &[f32],
        search: Search<'_>,
    ) -> Result<Vec<(SetElement<'_>, f64)>, SetError> {
        let (vector, _) = self.encode(vector)?;
        let accepts = |node| {
            let attributes = self.members.get(node).attributes();
            search
                .filter
                .zip(attributes)
                .is_some_and(|(filter, attributes)| filter.accepts(attributes))
        };
        let effort = search.filter_effort.unwrap_or(search.count.saturating_mul(100));
        let filter = match search.filter {
            Some(_) => nearest::Filter::Costly { accepts: &accepts, effort },
            None => nearest::Filter::All,
        };
        let finder = Finder {
            store: &self.store,
            graph: search.ef.map(|_| &self.graph),
            probe: vector.probe(),
        };
        let found = finder.nearest(search.count, search.ef.unwrap_or(0), filter);
        Ok(found
            .into_iter()
            .map(|found| (self.element(found.node), score(found.distance)))
            .collect())
    }

    fn project<'a>(&self, vector: &'a [f32]) -> Cow<'a, [f32]> {
        let projection = self.projection.as_ref().filter(|it| it.inputs() == vector.len());
        projection.map_or(vector.into(), |projection| projection.apply(vector).into())
    }

    /// A vector of the stored dimensions as it is stored, and its length.
    fn encode(&self, vector: &[f32]) -> Result<(Encoded, f32), SetError> {
        if vector.len() != self.store.dimensions() {
            return Err(SetError::WrongDimensions);
        }
        let norm = Some(norm(vector)).filter(|norm| norm.is_finite()).ok_or(SetError::NotFinite)?;
        let unit = Vec::from_iter(vector.iter().map(|component| (component / norm).to_le_bytes()));
        Ok((self.store.encode(unit.as_flattened()), norm))
    }
}

/// The length of a vector, or 1 if it has none.
fn norm(vector: &[f32]) -> f32 {
    // Summed in fours, which rounds as Redis does.
    let (fours, rest) = vector.as_chunks::<4>();
    let squares = fours
        .iter()
        .map(|[a, b, c, d]| a * a + b * b + c * c + d * d)
        .chain(rest.iter().map(|it| it * it));
    let sum: f32 = squares.sum();
    if sum.is_normal() {
        return sum.sqrt();
    }
    let norm = vector.iter().map(|&it| f64::from(it) * f64::from(it)).sum::<f64>().sqrt() as f32;
    if norm == 0.0 { 1.0 } else { norm }
}

fn score(distance: f64) -> f64 {
    1.0 - distance.clamp(0.0, 2.0) / 2.0
}

/// An element of a [`VectorSet`].
#[derive(Clone, Copy)]
pub struct SetElement<'a> {
    set: &'a VectorSet,
    node: Node,
}

impl<'a> SetElement<'a> {
    fn member(self) -> &'a Member {
        self.set.members.get(self.node)
    }

    /// Its name.
    #[must_use]
    pub fn name(self) -> &'a [u8] {
        self.member().name()
    }

    /// Its attributes.
    #[must_use]
    pub fn attributes(self) -> Option<&'a [u8]> {
        self.member().attributes()
    }

    /// What projection and quantisation have left of its vector. In a binary set that is 1 or -1 for each component.
    #[must_use]
    pub fn vector(self) -> Vec<f32> {
        let (stored, norm, range) = (self.stored(), self.norm(), self.range().unwrap_or_default());
        match self.set.quantization {
            Quantization::None => {
                stored.as_chunks().0.iter().map(|&it| f32::from_le_bytes(it) * norm).collect()
            }
            Quantization::Q8 => stored
                .iter()
                .map(|code| f32::from(code.cast_signed()) * range / 127.0 * norm)
                .collect(),
            Quantization::Binary => (0..self.set.store.dimensions())
                .map(|bit| if stored[bit / 8] >> (bit % 8) & 1 == 1 { 1.0 } else { -1.0 })
                .collect(),
        }
    }

    /// As [`VectorSet::similar`], to this element's vector.
    pub fn similar(self, search: Search<'_>) -> Result<Vec<(Self, f64)>, SetError> {
        self.set.similar_to_stored(&self.vector(), search)
    }

    /// Its vector at length 1, as floats, signed bytes or words of bits.
    pub(crate) fn stored(self) -> Cow<'a, [u8]> {
        self.set.store.stored(self.node)
    }

    pub(crate) fn norm(self) -> f32 {
        self.member().norm
    }

    pub(crate) fn range(self) -> Option<f32> {
        self.set.store.range(self.node)
    }

    pub(crate) fn top_level(self) -> usize {
        self.set.graph.level_of(self.node)
    }

    pub(crate) fn links(self, level: usize) -> impl ExactSizeIterator<Item = Self> + Clone {
        self.set.graph.links(self.node, level).iter().map(move |&link| self.set.element(link))
    }

    /// The scores of its [`links`](Self::links).
    pub(crate) fn link_scores(self, level: usize) -> Vec<f64> {
        let VectorSet { store, graph, .. } = self.set;
        let (vector, links) = (store.encoded(self.node), graph.links(self.node, level));
        links.iter().map(|&link| score(store.distance(vector.probe(), link))).collect()
    }
}
