//! Divides the tokens of one event loop among the owners of its files.

use ruddle_ae::Token;

/// Whose file an event is about, with the owner's index for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A file of [`Listeners`](crate::Listeners).
    Listener(usize),
    /// A file of [`Connections`](crate::Connections).
    Connection(usize),
    /// A file of [`Links`](crate::Links).
    Link(usize),
}

impl Source {
    /// Decodes a token that this crate has registered.
    #[inline]
    pub fn of(Token(token): Token) -> Self {
        match token % 4 {
            0 => Self::Listener(token / 4),
            1 => Self::Connection(token / 4),
            _ => Self::Link(token / 4),
        }
    }

    pub(crate) fn token(self) -> Token {
        Token(match self {
            Self::Listener(index) => index * 4,
            Self::Connection(index) => index * 4 + 1,
            Self::Link(index) => index * 4 + 2,
        })
    }
}
