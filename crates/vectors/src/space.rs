//! What the vectors of an index look like, and how far apart two of them are.

use crate::kernels;

/// How distance is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The square of the Euclidean distance.
    L2,
    /// One minus the dot product.
    InnerProduct,
    /// One minus the cosine of the angle.
    Cosine,
}

/// The type of a vector's components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    /// A 32-bit float.
    F32,
    /// A 64-bit float.
    F64,
    /// A 16-bit IEEE float.
    F16,
    /// The high half of a 32-bit float.
    BF16,
    /// A signed byte.
    I8,
    /// An unsigned byte.
    U8,
}

impl Element {
    /// The bytes of one component.
    #[must_use]
    pub const fn size(self) -> usize {
        match self {
            Self::F64 => 8,
            Self::F32 => 4,
            Self::F16 | Self::BF16 => 2,
            Self::I8 | Self::U8 => 1,
        }
    }
}

/// The shape of an index's vectors, and its metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The number of components.
    pub dimensions: usize,
    /// Their type.
    pub element: Element,
    /// How distance is measured.
    pub metric: Metric,
}

impl Space {
    /// The length of a vector as a blob of little-endian components.
    #[must_use]
    pub const fn blob_size(&self) -> usize {
        self.dimensions.saturating_mul(self.element.size())
    }

    pub(crate) fn check(&self, blob: &[u8]) -> Result<(), VectorError> {
        if blob.len() != self.blob_size() {
            return Err(VectorError::WrongSize { expected: self.blob_size(), found: blob.len() });
        }
        if kernels::is_finite(self.element, blob) { Ok(()) } else { Err(VectorError::NotFinite) }
    }

    /// What [`distance`](Self::distance) needs to know of a vector beside its components.
    pub(crate) fn squared_norm(&self, blob: &[u8]) -> f64 {
        if self.metric == Metric::Cosine { kernels::dot(self.element, blob, blob) } else { 1.0 }
    }

    /// The distance between two blobs, given the product of their squared norms. It has the precision
    /// of an `f32` unless the components have more, and is never NaN. A zero vector is at a right angle to all.
    #[inline]
    pub(crate) fn distance(&self, a: &[u8], b: &[u8], squared_norms: f64) -> f64 {
        let distance = match self.metric {
            Metric::L2 => kernels::squared_l2(self.element, a, b),
            Metric::InnerProduct => 1.0 - kernels::dot(self.element, a, b),
            Metric::Cosine if squared_norms == 0.0 => 1.0,
            Metric::Cosine => {
                (1.0 - kernels::dot(self.element, a, b) / squared_norms.sqrt()).clamp(0.0, 2.0)
            }
        };
        match self.element {
            _ if distance.is_nan() => f64::INFINITY,
            Element::F64 => distance,
            _ => f64::from(distance as f32),
        }
    }
}

/// Why a blob is not a vector of a space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VectorError {
    /// Its length is not that of the space's vectors.
    #[error("the vector has {found} bytes instead of {expected}")]
    WrongSize {
        /// The bytes of a vector of the space.
        expected: usize,
        /// The bytes of the blob.
        found: usize,
    },
    /// A component is infinite or not a number.
    #[error("the vector has a component that is not a finite number")]
    NotFinite,
}
