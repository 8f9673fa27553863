//! What the vectors of an index look like, and how far apart two of them are.

use half::{bf16, f16};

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

    fn read(self, bytes: &[u8]) -> f64 {
        match (self, bytes) {
            (Self::F64, &[a, b, c, d, e, f, g, h]) => f64::from_le_bytes([a, b, c, d, e, f, g, h]),
            (Self::F32, &[a, b, c, d]) => f32::from_le_bytes([a, b, c, d]).into(),
            (Self::F16, &[a, b]) => f16::from_le_bytes([a, b]).into(),
            (Self::BF16, &[a, b]) => bf16::from_le_bytes([a, b]).into(),
            (Self::I8, &[a]) => a.cast_signed().into(),
            (Self::U8, &[a]) => a.into(),
            _ => unreachable!("a component has its element's size"),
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

    pub(crate) fn components(&self, blob: &[u8]) -> Result<Vec<f64>, VectorError> {
        if blob.len() != self.blob_size() {
            return Err(VectorError::WrongSize { expected: self.blob_size(), found: blob.len() });
        }
        let element = self.element;
        let components = Vec::from_iter(blob.chunks_exact(element.size()).map(|c| element.read(c)));
        if components.iter().all(|component| component.is_finite()) {
            Ok(components)
        } else {
            Err(VectorError::NotFinite)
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
