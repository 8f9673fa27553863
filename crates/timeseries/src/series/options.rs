//! How a series stores samples, and which it takes.

/// How samples are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// As differences: from two bits for a repeated value at a steady rate, to about nine bytes for noise.
    Compressed,
    /// In 16 bytes each.
    Uncompressed,
}

impl Encoding {
    /// Its name in commands.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Compressed => "compressed",
            Self::Uncompressed => "uncompressed",
        }
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        let all = [Self::Compressed, Self::Uncompressed];
        all.into_iter().find(|it| name.eq_ignore_ascii_case(it.name().as_bytes()))
    }
}

/// What a second sample with the same timestamp does. The numbers are those in a dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DuplicatePolicy {
    /// It is refused.
    Block = 1,
    /// Its value is taken, unless that is NaN.
    Last = 2,
    /// The old value is kept, unless that is NaN.
    First = 3,
    /// The smaller value is kept. As for the next two, it is refused if just one is NaN.
    Min = 4,
    /// The larger value is kept.
    Max = 5,
    /// The values are added.
    Sum = 6,
}

impl DuplicatePolicy {
    pub(crate) const ALL: [Self; 6] =
        [Self::Block, Self::Last, Self::First, Self::Min, Self::Max, Self::Sum];

    /// Its name in commands.
    #[must_use]
    pub fn name(self) -> &'static str {
        ["block", "last", "first", "min", "max", "sum"][self as usize - 1]
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|it| name.eq_ignore_ascii_case(it.name().as_bytes()))
    }

    /// The value to keep, or `None` to refuse the new one.
    pub(super) fn resolve(self, old: f64, new: f64) -> Option<f64> {
        match self {
            Self::Block => None,
            Self::Last => Some(if new.is_nan() { old } else { new }),
            Self::First => Some(if old.is_nan() { new } else { old }),
            _ if old.is_nan() != new.is_nan() => None,
            Self::Min => Some(if old < new { old } else { new }),
            Self::Max => Some(if old > new { old } else { new }),
            Self::Sum => Some(old + new),
        }
    }
}

/// The settings of a series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// How samples are stored. It is fixed when the series is made.
    pub encoding: Encoding,
    /// The size at which a new chunk is full, within [`CHUNK_BYTES`](Self::CHUNK_BYTES).
    pub chunk_bytes: u32,
    /// How long before the latest sample samples are kept; 0 keeps all.
    pub retention_ms: u64,
    /// Under [`DuplicatePolicy::Last`], a sample is ignored if it is no more than this after the
    /// latest, and near to it in value too.
    pub ignore_max_time_diff_ms: u64,
    /// How near in value that is.
    pub ignore_max_value_diff: f64,
}

impl Options {
    /// The sizes that a chunk can have. A size outside is taken as the nearest.
    pub const CHUNK_BYTES: std::ops::RangeInclusive<u32> = 48..=1 << 20;

    pub(super) fn normalized(self) -> Self {
        let chunk_bytes =
            self.chunk_bytes.clamp(*Self::CHUNK_BYTES.start(), *Self::CHUNK_BYTES.end());
        Self { chunk_bytes: chunk_bytes.next_multiple_of(8), ..self }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            encoding: Encoding::Compressed,
            chunk_bytes: 4096,
            retention_ms: 0,
            ignore_max_time_diff_ms: 0,
            ignore_max_value_diff: 0.0,
        }
    }
}
