//! The IDs of stream entries.

use std::fmt;
use std::ops::Deref;

/// A time in Unix milliseconds, and a number that tells apart the entries of that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    /// The part before the dash.
    pub ms: u64,
    /// The part after the dash.
    pub seq: u64,
}

impl StreamId {
    /// `0-0`, which no entry has.
    pub const MIN: Self = Self::new(0, 0);
    /// The greatest ID.
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    /// The ID `ms-seq`.
    #[inline]
    #[must_use]
    pub const fn new(ms: u64, seq: u64) -> Self {
        Self { ms, seq }
    }

    /// The ID right after this one.
    #[inline]
    #[must_use]
    pub fn next(self) -> Option<Self> {
        self.to_number().checked_add(1).map(Self::from_number)
    }

    /// The ID right before this one.
    #[inline]
    #[must_use]
    pub fn previous(self) -> Option<Self> {
        self.to_number().checked_sub(1).map(Self::from_number)
    }

    /// The form that RDB stores.
    #[must_use]
    pub fn to_be_bytes(self) -> [u8; 16] {
        self.to_number().to_be_bytes()
    }

    /// Reads the form that RDB stores.
    #[must_use]
    pub fn from_be_bytes(bytes: [u8; 16]) -> Self {
        Self::from_number(u128::from_be_bytes(bytes))
    }

    /// The text `ms-seq`, without allocating.
    #[inline]
    #[must_use]
    pub fn text(self) -> IdText {
        let (mut bytes, mut buffer) = ([b'-'; 41], itoa::Buffer::new());
        let ms = buffer.format(self.ms).as_bytes();
        bytes[..ms.len()].copy_from_slice(ms);
        let start = ms.len() + 1;
        let seq = buffer.format(self.seq).as_bytes();
        bytes[start..][..seq.len()].copy_from_slice(seq);
        IdText { bytes, len: (start + seq.len()) as u8 }
    }

    #[inline]
    fn to_number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    #[inline]
    fn from_number(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

/// The text of a [`StreamId`].
#[derive(Clone, Copy, Debug)]
pub struct IdText {
    bytes: [u8; 41],
    len: u8,
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl AsRef<[u8]> for IdText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}
