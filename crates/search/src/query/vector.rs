//! The vector clauses of a query: their settings, and how each is searched.

use std::borrow::Cow;

use ruddle_vectors::{Neighbor, Query, VectorError, VectorIndex};

use super::docs::Docs;
use super::matches::Shown;
use super::options::parse_count;
use super::plan::Attributes;
use super::syntax::{Attribute, Extent, Text, VectorClause};
use super::top::Top;
use super::{Deadline, QueryError, format_general, parse_number};
use crate::index::{DocId, Index};
use crate::schema::{Algorithm, Field, FieldKind};

const MAX_K: u64 = 1 << 58;

/// About how many distances a walk through a graph computes for each candidate that it keeps.
const DISTANCES_PER_CANDIDATE: usize = 32;

/// How the nearest of the documents that pass a filter are found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Policy {
    /// By the distance of each of them.
    Scan,
    /// By searching the index, and passing over the others.
    Search,
}

pub(super) struct VectorSearch<'a> {
    pub(super) field: &'a Field,
    pub(super) extent: Extent,
    pub(super) parameter: &'a [u8],
    blob: &'a [u8],
    /// The name under which it yields distances.
    pub(super) alias: Option<Text<'a>>,
    /// As they were written.
    pub(super) settings: Vec<Attribute<'a>>,
    pub(super) attributes: Attributes,
    ef_runtime: Option<usize>,
    epsilon: Option<f64>,
    policy: Option<Policy>,
}

impl<'a> VectorSearch<'a> {
    pub(super) fn new(
        clause: VectorClause<'a>,
        field: &'a Field,
        attributes: Vec<Attribute<'a>>,
        is_filtered: bool,
    ) -> Result<Self, QueryError> {
        let VectorClause { extent, parameter, blob, alias, settings, .. } = clause;
        let mut search = Self {
            field,
            extent,
            parameter,
            blob,
            alias,
            settings,
            attributes: Attributes::default(),
            ef_runtime: None,
            epsilon: None,
            policy: None,
        };
        attributes.into_iter().try_for_each(|attribute| search.set_attribute(attribute))?;
        search.read_settings(is_filtered)?;
        match extent {
            Extent::Nearest(k) if k as u64 > MAX_K => {
                return Err(QueryError::TooManyNeighbors(MAX_K));
            }
            Extent::Nearest(_) if search.alias.is_none() => {
                search.alias = Some(Cow::Owned([b"__", &field.name[..], b"_score"].concat()));
            }
            Extent::Within(radius) if radius < 0.0 => {
                return Err(QueryError::NegativeRadius(format_general(radius, 6)));
            }
            _ => {}
        }
        Ok(search)
    }

    fn set_attribute(&mut self, attribute: Attribute<'a>) -> Result<(), QueryError> {
        match &*attribute.name.to_ascii_lowercase() {
            b"yield_distance_as" if let Some(first) = &self.alias => {
                return Err(QueryError::DistanceNamedTwice(
                    first.to_vec(),
                    attribute.value.to_vec(),
                ));
            }
            b"yield_distance_as" => self.alias = Some(attribute.value),
            b"ef_runtime" | b"epsilon" | b"hybrid_policy" | b"batch_size" => {
                self.settings.push(attribute)
            }
            // Every shard gives its k nearest, which is at least what the ratio asks for.
            b"shard_k_ratio"
                if parse_number(&attribute.value).is_some_and(|it| it > 0.0 && it <= 1.0) => {}
            b"shard_k_ratio" => return Err(QueryError::BadShardRatio(attribute.value.to_vec())),
            _ => self.attributes.set(&attribute)?,
        }
        Ok(())
    }

    fn read_settings(&mut self, is_filtered: bool) -> Result<(), QueryError> {
        fn set_once<T>(
            setting: &mut Option<T>,
            value: Result<T, QueryError>,
        ) -> Result<(), QueryError> {
            if setting.is_some() {
                return Err(QueryError::RepeatedVectorSetting);
            }
            value.map(|value| *setting = Some(value))
        }
        let (is_graph, is_range) = (self.graph_defaults().is_some(), self.k().is_none());
        let mut batch_size = None;
        for Attribute { name, value } in &self.settings {
            let count = parse_count(value).filter(|&it| it > 0).ok_or(QueryError::BadVectorSetting);
            match &*name.to_ascii_lowercase() {
                b"ef_runtime" if is_graph && !is_range => set_once(&mut self.ef_runtime, count)?,
                b"epsilon" if is_graph && !is_range => return Err(QueryError::NotARange),
                b"epsilon" if is_graph => {
                    let epsilon = parse_number(value).filter(|&it| it > 0.0);
                    set_once(&mut self.epsilon, epsilon.ok_or(QueryError::BadVectorSetting))?;
                }
                b"batch_size" | b"hybrid_policy" if !is_filtered => {
                    return Err(QueryError::NotFiltered);
                }
                b"batch_size" => set_once(&mut batch_size, count)?,
                b"hybrid_policy" => {
                    let policy = match &*value.to_ascii_lowercase() {
                        b"adhoc_bf" => Ok(Policy::Scan),
                        b"batches" => Ok(Policy::Search),
                        _ => Err(QueryError::BadPolicy),
                    };
                    set_once(&mut self.policy, policy)?;
                }
                _ => return Err(QueryError::UnknownVectorSetting),
            }
        }
        match self.policy {
            Some(Policy::Scan) if batch_size.is_some() => Err(QueryError::BatchSizeInScan),
            Some(Policy::Scan) if self.ef_runtime.is_some() => Err(QueryError::EfInScan),
            _ => Ok(()),
        }
    }

    /// How many neighbours it asks for, unless it is a range.
    pub(super) fn k(&self) -> Option<usize> {
        if let Extent::Nearest(k) = self.extent { Some(k) } else { None }
    }

    /// The field's `EF_RUNTIME` and `EPSILON`, if it is a graph.
    fn graph_defaults(&self) -> Option<(usize, f64)> {
        let FieldKind::Vector(options) = self.field.kind else { return None };
        let Algorithm::Hnsw { ef_runtime, epsilon, .. } = options.algorithm else { return None };
        Some((ef_runtime, epsilon))
    }

    fn prepare<'i>(&self, index: &'i Index) -> Result<(&'i VectorIndex, Query), QueryError> {
        let vectors = index.vectors(self.field.id).expect("the field is a vector field");
        let query = vectors.query(self.blob).map_err(|error| match error {
            VectorError::WrongSize { expected, found } => {
                QueryError::WrongVectorSize(found, expected)
            }
            other => QueryError::BadVector(other.to_string()),
        })?;
        Ok((vectors, query))
    }

    /// The documents within `radius`.
    pub(super) fn within(&self, index: &Index, radius: f64) -> Result<Vec<Neighbor>, QueryError> {
        let (vectors, query) = self.prepare(index)?;
        let epsilon = self.epsilon.or(self.graph_defaults().map(|(_, epsilon)| epsilon));
        Ok(vectors.within(&query, radius, epsilon.unwrap_or(0.0)))
    }

    /// The `k` nearest of the visible documents in `filter`, and how they were found.
    pub(super) fn nearest(
        &self,
        index: &Index,
        k: usize,
        filter: Option<&Docs<'_>>,
        shown: &Shown<'_>,
        deadline: &Deadline,
    ) -> Result<(Vec<Neighbor>, Policy), QueryError> {
        let (vectors, query) = self.prepare(index)?;
        let k = k.min(index.len());
        let graph_ef = self
            .graph_defaults()
            .map(|(ef, _)| self.ef_runtime.unwrap_or(ef).clamp(k, k.max(index.len())));
        let policy = filter.map_or(Policy::Search, |docs| {
            self.policy.unwrap_or_else(|| cheaper_policy(docs.len(), vectors.len(), graph_ef))
        });
        if k == 0 {
            return Ok((Vec::new(), policy));
        }
        let is_shown = |doc| shown.as_ref().is_none_or(|shown| shown(doc));
        let passes = |doc| filter.is_none_or(|docs| docs.contains(doc)) && is_shown(doc);
        if policy == Policy::Search {
            let is_restricted = filter.is_some() || shown.is_some();
            let passes = is_restricted.then_some(&passes as &dyn Fn(DocId) -> bool);
            let found = vectors.nearest(&query, k, graph_ef.unwrap_or(k), passes);
            // A walk through a graph may end before it has met k documents that pass.
            if found.len() == k || graph_ef.is_none() {
                return Ok((found, policy));
            }
        }
        let mut top = Top::new(k, |a: &Neighbor, b: &Neighbor| {
            a.distance.total_cmp(&b.distance).then(a.label.cmp(&b.label))
        });
        let (all, steps) = (Docs::all(index), 1 + vectors.space().dimensions / 64);
        filter.unwrap_or(&all).each_while(|label| {
            if is_shown(label)
                && let Some(distance) = vectors.distance(&query, label)
            {
                top.offer(Neighbor { label, distance });
            }
            !deadline.is_past_after(steps)
        });
        Ok((top.into_sorted(), Policy::Scan))
    }
}

/// A walk through a graph meets `total / passing` vectors for each one that passes.
fn cheaper_policy(passing: usize, total: usize, graph_ef: Option<usize>) -> Policy {
    let searched = graph_ef.map_or(total / 4, |ef| {
        (ef * DISTANCES_PER_CANDIDATE).saturating_mul(total) / passing.max(1)
    });
    if passing <= searched { Policy::Scan } else { Policy::Search }
}
