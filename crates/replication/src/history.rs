//! Which stream a server's data comes from, and how far along it is.

use std::fmt;

use crate::Offset;

/// Names a stream: forty characters, hexadecimal when we make them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Id([u8; Self::LEN]);

impl Id {
    pub(crate) const LEN: usize = 40;

    /// What INFO shows in place of an id.
    pub const NONE: Self = Self([b'0'; Self::LEN]);

    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    /// Reads an id. Only letters and digits pass, so that it is safe to show.
    #[must_use]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = <[u8; Self::LEN]>::try_from(text).ok()?;
        text.iter()
            .all(u8::is_ascii_alphanumeric)
            .then(|| Self(text.map(|c| c.to_ascii_lowercase())))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A place in a stream, and so one state of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The stream.
    pub id: Id,
    /// The bytes of it that have been applied.
    pub offset: Offset,
}

impl Position {
    /// Reads an id and an offset. The offset must leave the protocol's signed numbers room to grow.
    #[must_use]
    pub fn parse(id: &[u8], offset: &[u8]) -> Option<Self> {
        let offset =
            str::from_utf8(offset).ok()?.parse().ok().filter(|&offset| offset < 1 << 62)?;
        Some(Self { id: Id::parse(id)?, offset })
    }

    /// Whether data that is here has passed through `other`.
    pub(crate) fn includes(self, other: Self) -> bool {
        self.id == other.id && other.offset <= self.offset
    }
}

/// The present stream, and the one that it branched from at the last promotion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    /// Where the data is now.
    pub current: Position,
    /// The last position that the older stream and this one share.
    pub branch: Option<Position>,
}

impl History {
    pub(crate) fn starting_at(current: Position) -> Self {
        Self { current, branch: None }
    }

    /// Goes on under a new id. Servers that have not gone further under the old one can still follow.
    pub(crate) fn branch_to(&mut self, id: Id) {
        self.branch = Some(self.current);
        self.current.id = id;
    }

    /// Whether the data has passed through `position`.
    pub(crate) fn includes(&self, position: Position) -> bool {
        self.ends().any(|end| end.includes(position))
    }

    pub(crate) fn knows(&self, id: Id) -> bool {
        self.ends().any(|end| end.id == id)
    }

    fn ends(&self) -> impl Iterator<Item = Position> {
        [self.current].into_iter().chain(self.branch)
    }
}
