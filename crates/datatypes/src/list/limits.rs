//! How large a list's nodes may grow, and which of them are compressed.

/// The size that bounds a node when the setting bounds its count.
const COUNTED_NODE_BYTES: usize = 8192;

/// The settings that shape a [`List`](super::List).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListLimits {
    node_bytes: u32,
    node_elements: u32,
    plain_above_bytes: u32,
    compress_depth: u32,
}

impl ListLimits {
    /// Takes `list-max-listpack-size` and `list-compress-depth`.
    ///
    /// A size from 0 up counts elements; -1 to -5 stand for 4, 8, 16, 32 and 64 KiB. The depth is
    /// how many nodes stay uncompressed at each end, and 0 compresses nothing.
    #[inline]
    #[must_use]
    pub fn new(max_listpack_size: i64, compress_depth: usize) -> Self {
        let (node_bytes, node_elements) = match max_listpack_size {
            ..0 => (2048 << max_listpack_size.unsigned_abs().min(5), u32::MAX),
            count => (COUNTED_NODE_BYTES as u32, count.clamp(1, i32::MAX.into()) as u32),
        };
        let compress_depth = u32::try_from(compress_depth).unwrap_or(u32::MAX);
        Self { node_bytes, node_elements, plain_above_bytes: node_bytes, compress_depth }
    }

    /// Gives each element of `bytes` or more a node of its own. By default those are the elements
    /// that are larger than a node.
    #[doc(hidden)]
    #[must_use]
    pub fn with_plain_threshold(self, bytes: u32) -> Self {
        Self { plain_above_bytes: bytes.saturating_sub(1).min(1 << 30), ..self }
    }

    #[inline]
    pub(super) fn fits(self, bytes: usize, elements: usize) -> bool {
        bytes <= self.node_bytes as usize && elements <= self.node_elements as usize
    }

    /// Half the limit, so that a list that hovers around it does not convert back and forth.
    #[inline]
    pub(super) fn fits_after_shrinking(self, bytes: usize, elements: usize) -> bool {
        match self.node_elements {
            u32::MAX => bytes <= self.node_bytes as usize / 2,
            limit => elements <= limit as usize / 2,
        }
    }

    #[inline]
    pub(super) fn is_plain(self, element: &[u8]) -> bool {
        element.len() > self.plain_above_bytes as usize
    }

    #[inline]
    pub(super) fn compress_depth(self) -> usize {
        self.compress_depth as usize
    }
}

impl Default for ListLimits {
    fn default() -> Self {
        Self::new(-2, 0)
    }
}
