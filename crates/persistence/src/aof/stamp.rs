//! The annotations that tell when the commands after them ran.
//!
//! `#TS:1700000000` is Redis's. `#UNTIMED` is ours, and Redis passes over it: without it, the writes
//! made after the stamping was switched off would seem as old as the last stamp. `#STOPPED` is ours too.

use ruddle_datatypes::number::parse_integer;
use ruddle_resp::Writer;

/// When the commands that follow ran.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stamp {
    /// Nothing says. Every file starts so.
    #[default]
    Untimed,
    /// In this second since 1970.
    Second(i64),
    /// The AOF was switched off, so the data went on changing without it.
    Stopped,
}

impl Stamp {
    pub(super) fn parse(annotation: &[u8]) -> Option<Self> {
        match annotation {
            b"#UNTIMED" => Some(Self::Untimed),
            b"#STOPPED" => Some(Self::Stopped),
            _ => parse_integer(annotation.strip_prefix(b"#TS:")?).map(Self::Second),
        }
    }

    /// Appends the annotation.
    pub fn write(self, out: &mut Writer) {
        match self {
            Self::Untimed => out.raw(b"#UNTIMED\r\n"),
            Self::Stopped => out.raw(b"#STOPPED\r\n"),
            Self::Second(second) => out.raw(format!("#TS:{second}\r\n").as_bytes()),
        }
    }
}
