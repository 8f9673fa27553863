//! A vector set in a dump, as Redis 8 writes it. All fields are unsigned numbers, but for the quoted strings.
//!
//! ```text
//! set:     dimensions, elements, m << 8 | quantisation, flags, [input dimensions, "matrix"], element...
//! element: "name", ["attributes"], "vector", the count of the fields that follow,
//!          id, version << 24 | top level, level..., range << 32 | norm
//! level:   links, room for links, id..., [longest link's distance << 32 | its place]
//! ```
//!
//! Ranges, norms and distances are the bits of 32-bit floats. Version 0 has no longest link. We have no use for
//! it, but Redis has. Elements are written in the order of their nodes, so a set is loaded exactly as it was.

use ruddle_datatypes::extension::{Digest, ExtensionValue, Input, LoadError, Output};

use super::projection::Projection;
use super::{Quantization, SetElement, SetOptions, VectorSet};
use crate::hnsw::{BrokenLinks, MAX_LEVEL, MAX_NODES, Restorer};
use crate::store::{Encoded, Node};

const HAS_PROJECTION: u64 = 1;
const HAS_ATTRIBUTES: u64 = 2;
const NODE_VERSION: u64 = 1;
const QUANTIZATIONS: [(Quantization, u64); 3] =
    [(Quantization::None, 0), (Quantization::Q8, 1), (Quantization::Binary, 2)];

const BAD_OPTIONS: LoadError = LoadError::new("a vector set's options are out of range");
const BAD_NODE: LoadError = LoadError::new("a node of a vector set is malformed");

impl From<BrokenLinks> for LoadError {
    fn from(_: BrokenLinks) -> Self {
        Self::new("the links of a vector set do not go both ways between distinct elements")
    }
}

impl ExtensionValue for VectorSet {
    const NAME: &'static str = "vectorset";

    fn heap_bytes(&self) -> usize {
        let projection = self.projection.as_ref().map_or(0, Projection::heap_bytes);
        projection + self.store.heap_bytes() + self.graph.heap_bytes() + self.members.heap_bytes()
    }

    /// The cursor counts the header, the matrix's rows and the elements.
    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        let first_element = 1 + self.options().reduce_to.unwrap_or(0) as u64;
        let mut lengths = Vec::new();
        for at in cursor..first_element + self.len() as u64 {
            if at > cursor && out.is_full() {
                return Some(at);
            }
            match &self.projection {
                _ if at == 0 => self.save_header(out),
                Some(projection) if at < first_element => {
                    out.string_part(&Vec::from_iter(
                        projection.row(at as usize - 1).flat_map(f32::to_le_bytes),
                    ));
                }
                _ => {
                    self.save_element(self.element((at - first_element) as Node), &mut lengths, out)
                }
            }
        }
        None
    }

    fn load(input: &mut dyn Input, _version: u16) -> Result<Self, LoadError> {
        let (stored_dimensions, len) = (size(input.unsigned()?), input.unsigned()?);
        let (settings, flags) = (input.unsigned()?, input.unsigned()?);
        let &(quantization, _) =
            QUANTIZATIONS.iter().find(|it| it.1 == settings & 0xff).ok_or(BAD_OPTIONS)?;
        let mut options = SetOptions { quantization, ..SetOptions::new(stored_dimensions) };
        if settings >> 8 != 0 {
            options.m = size(settings >> 8);
        }
        if flags & HAS_PROJECTION != 0 {
            (options.dimensions, options.reduce_to) =
                (size(input.unsigned()?), Some(stored_dimensions));
        }
        if !options.is_valid() || len > MAX_NODES.into() {
            return Err(BAD_OPTIONS);
        }
        let projection =
            options.reduce_to.map(|outputs| load_projection(input, options.dimensions, outputs));
        let mut set = Self::with_projection(options, projection.transpose()?);
        let mut graph = Restorer::new(options.m);
        for _ in 0..len {
            let name = input.string()?;
            if set.members.find(&name).is_some() {
                return Err(LoadError::new("a vector set has an element twice"));
            }
            let node = set.members.push(&name);
            if flags & HAS_ATTRIBUTES != 0 {
                set.members.set_attributes(node, &input.string()?);
            }
            set.load_node(node, input, &mut graph)?;
        }
        set.graph = graph.finish()?;
        Ok(set)
    }

    fn keeps_key(&self) -> bool {
        !self.is_empty()
    }

    fn digest(&self, digest: &mut dyn Digest) {
        for element in (0..self.store.len()).map(|node| self.element(node)) {
            digest.add(element.name());
            digest.add(element.attributes().unwrap_or_default());
            digest.add(&element.stored());
            digest.add(&range_and_norm(element).to_le_bytes());
            digest.end_sequence();
        }
    }
}

impl VectorSet {
    fn save_header(&self, out: &mut dyn Output) {
        let options = self.options();
        let quantization =
            QUANTIZATIONS.iter().find(|it| it.0 == self.quantization).map_or(0, |it| it.1);
        let flag = |flag: u64, is_set: bool| if is_set { flag } else { 0 };
        out.unsigned(options.stored_dimensions() as u64);
        out.unsigned(self.len() as u64);
        out.unsigned((options.m as u64) << 8 | quantization);
        out.unsigned(
            flag(HAS_PROJECTION, self.projection.is_some())
                | flag(HAS_ATTRIBUTES, self.with_attributes() > 0),
        );
        if let Some(outputs) = options.reduce_to {
            out.unsigned(options.dimensions as u64);
            out.begin_string(outputs * options.dimensions * size_of::<f32>());
        }
    }

    fn save_element(&self, element: SetElement<'_>, lengths: &mut Vec<f32>, out: &mut dyn Output) {
        let (node, top) = (element.node, element.top_level());
        self.graph.links(node, 0).iter().for_each(|&link| self.members.prefetch(link));
        out.string(element.name());
        if self.with_attributes() > 0 {
            out.string(element.attributes().unwrap_or_default());
        }
        out.string(&element.stored());
        out.unsigned(3 + (0..=top).map(|level| 3 + element.links(level).len() as u64).sum::<u64>());
        out.unsigned(element.member().id);
        out.unsigned(NODE_VERSION << 24 | top as u64);
        for level in 0..=top {
            self.store.estimate_all(self.store.probe(node), self.graph.links(node, level), lengths);
            out.unsigned(lengths.len() as u64);
            out.unsigned(self.graph.capacity(level) as u64);
            element.links(level).for_each(|link| out.unsigned(link.member().id));
            let (place, longest) =
                (0..).zip(&*lengths).max_by(|a, b| a.1.total_cmp(b.1)).unwrap_or((0, &0.0));
            out.unsigned(u64::from(longest.clamp(0.0, 2.0).to_bits()) << 32 | place);
        }
        out.unsigned(range_and_norm(element));
    }

    /// Reads an element from its vector on.
    fn load_node(
        &mut self,
        node: Node,
        input: &mut dyn Input,
        graph: &mut Restorer,
    ) -> Result<(), LoadError> {
        let stored = input.string()?;
        let mut unread = input.unsigned()?;
        let mut field = || {
            unread = unread.checked_sub(1).ok_or(BAD_NODE)?;
            input.unsigned()
        };
        let (id, version_and_top) = (field()?, field()?);
        let (version, top) = (version_and_top >> 24, size(version_and_top & 0xff_ffff));
        // An id must leave room for all that will be counted after it.
        if version > NODE_VERSION || top > MAX_LEVEL || id > u64::MAX / 4 {
            return Err(BAD_NODE);
        }
        graph.push_node(id, top)?;
        for _ in 0..=top {
            let (count, _room) = (field()?, field()?);
            graph.push_links(&(0..count).map(|_| field()).collect::<Result<Vec<_>, _>>()?);
            if version == NODE_VERSION {
                field()?;
            }
        }
        let range_and_norm = field()?;
        if unread != 0 {
            return Err(BAD_NODE);
        }
        let [norm, range] = [0, 32].map(|shift| f32::from_bits((range_and_norm >> shift) as u32));
        self.store.push(&self.mended(stored, range)?);
        self.last_id = self.last_id.max(id);
        let member = self.members.get_mut(node);
        (member.id, member.norm) = (id, if norm.is_finite() { norm } else { 1.0 });
        Ok(())
    }

    /// Redis accepts vectors that are not finite, and saves what becomes of them. Such parts are loaded as zeros.
    fn mended(&self, mut stored: Vec<u8>, range: f32) -> Result<Encoded, LoadError> {
        let dimensions = self.store.dimensions();
        let fits_unit_vector = |component: f32| component.abs() <= 2.0;
        let expected_len = match self.quantization {
            Quantization::None => {
                for float in stored.as_chunks_mut().0 {
                    *float =
                        if fits_unit_vector(f32::from_le_bytes(*float)) { *float } else { [0; 4] };
                }
                dimensions * size_of::<f32>()
            }
            Quantization::Q8 => {
                stored
                    .iter_mut()
                    .for_each(|code| *code = code.cast_signed().max(-127).cast_unsigned());
                dimensions
            }
            Quantization::Binary => dimensions.div_ceil(64) * 8,
        };
        if stored.len() != expected_len {
            return Err(LoadError::new("a vector has the wrong size for its set"));
        }
        Ok(self.store.encode_stored(stored, if fits_unit_vector(range) { range } else { 0.0 }))
    }
}

fn load_projection(
    input: &mut dyn Input,
    inputs: usize,
    outputs: usize,
) -> Result<Projection, LoadError> {
    let matrix = input.string()?;
    match matrix.as_chunks() {
        (weights, []) if Some(weights.len()) == inputs.checked_mul(outputs) => {
            Ok(Projection::from_fn(inputs, outputs, |output, input| {
                f32::from_le_bytes(weights[output * inputs + input])
            }))
        }
        _ => Err(LoadError::new("a vector set's projection has the wrong size")),
    }
}

fn range_and_norm(element: SetElement<'_>) -> u64 {
    u64::from(element.range().unwrap_or(0.0).to_bits()) << 32 | u64::from(element.norm().to_bits())
}

fn size(number: u64) -> usize {
    number.try_into().unwrap_or(usize::MAX)
}
