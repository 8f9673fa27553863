//! The names of nodes and shards.

use std::fmt;

use fastrand::Rng;

/// Forty lower-case letters or digits that name a node, or a shard, for life.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; Self::LEN]);

impl NodeId {
    /// Its length in bytes.
    pub const LEN: usize = 40;

    /// The name that `text` spells, if it is one.
    #[must_use]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'z');
        text.try_into().ok().filter(|_| text.iter().all(is_valid)).map(Self)
    }

    pub(crate) fn random(rng: &mut Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.usize(..16)]))
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
