//! Writes a document's text in parts.
//!
//! The text's length comes first. Each piece remembers the length of its own text until it is edited,
//! so only a document's first save has to measure all of it. That too is done in parts.
//!
//! The cursor is an offset into the document's heap bytes, as if its pieces lay end to end. Every
//! node knows that size, so finding the place again takes one descent.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::Relaxed;

use ruddle_datatypes::extension::Output;

use crate::ValueRef;
use crate::store::Kind;
use crate::store::names::Names;
use crate::store::packed::Name;
use crate::store::piece::Piece;
use crate::store::rope::Rope;
use crate::store::value::Large;
use crate::store::view::Stored;
use crate::text::{write_escaped, write_name, write_piece};

/// A document up to this size is written at once, which lets the file compress it.
const WHOLE_BYTES: usize = 64 << 10;

/// How much of a long string is written at a time.
const STRING_PART_BYTES: usize = 16 << 10;

/// How much text one call measures.
const MEASURED_BYTES: usize = 64 << 10;

/// The cursor while the length is not yet known.
const MEASURING: u64 = u64::MAX;

pub(super) fn save(root: ValueRef<'_>, cursor: u64, out: &mut dyn Output) -> Option<u64> {
    let mut text = Vec::with_capacity(2 * root.stored_bytes().min(WHOLE_BYTES));
    let large = match root.stored {
        Stored::Large(large) if large.heap_bytes() > WHOLE_BYTES => large,
        _ => {
            root.write_json(&mut text);
            out.string(&text);
            return None;
        }
    };
    let from = if cursor == MEASURING { 0 } else { cursor as usize };
    if from == 0 {
        let mut ruler = Ruler { names: root.names, text: &mut text, allowance: MEASURED_BYTES };
        let Some(len) = ruler.large(large) else { return Some(MEASURING) };
        out.begin_string(len);
    }
    let mut saver = Saver { out, names: root.names, text, from };
    let next = saver.large(large, 0).break_value();
    saver.flush();
    next.map(|next| next as u64)
}

/// Finds the lengths of texts. It gives `None` when its allowance has run out.
struct Ruler<'a> {
    names: Names<'a>,
    text: &'a mut Vec<u8>,
    allowance: usize,
}

impl Ruler<'_> {
    fn large(&mut self, large: &Large) -> Option<usize> {
        match large {
            Large::String { text, escape_bytes } => Some(text.len() + escape_bytes + 2),
            // The first entry's comma stands for the opening bracket.
            Large::Container { kind, rope, .. } => Some(self.rope(rope, *kind)? + 1),
        }
    }

    fn rope(&mut self, rope: &Rope, kind: Kind) -> Option<usize> {
        let lengths = rope.slots().iter().map(|slot| {
            if slot.text_bytes.load(Relaxed) == 0 {
                slot.text_bytes.store(self.piece(&slot.piece, kind)? as u64, Relaxed);
            }
            Some(slot.text_bytes.load(Relaxed) as usize)
        });
        lengths.sum()
    }

    fn piece(&mut self, piece: &Piece, kind: Kind) -> Option<usize> {
        let unwritten = match piece {
            _ if self.allowance == 0 => return None,
            Piece::Branch(rope) => self.rope(rope, kind)?,
            Piece::Large { name, value } => {
                let len = 1 + self.large(value)?;
                write_name(Name(name), self.names, self.text);
                len
            }
            leaf => {
                write_piece(leaf, kind, self.names, self.text);
                0
            }
        };
        let written = self.text.drain(..).len();
        self.allowance = self.allowance.saturating_sub(written + size_of::<Piece>());
        Some(unwritten + written)
    }
}

struct Saver<'a> {
    out: &'a mut dyn Output,
    names: Names<'a>,
    /// What is yet to be given to `out`.
    text: Vec<u8>,
    /// All before this offset was written by earlier calls.
    from: usize,
}

impl Saver<'_> {
    fn flush(&mut self) {
        self.out.string_part(&self.text);
        self.text.clear();
    }

    /// Stops before `offset` if enough has been written.
    fn pause_at(&mut self, offset: usize) -> ControlFlow<usize> {
        self.flush();
        if offset > self.from && self.out.is_full() { Break(offset) } else { Continue(()) }
    }

    /// Writes what is left of the value at `start`. Its first offset is its opening quote or bracket.
    fn large(&mut self, large: &Large, start: usize) -> ControlFlow<usize> {
        let [opening, closing] = match large {
            Large::String { .. } => *b"\"\"",
            Large::Container { kind, .. } => kind.brackets(),
        };
        if start >= self.from {
            self.text.push(opening);
        }
        let first = start + 1;
        match large {
            Large::String { text, .. } => {
                for at in (self.from.saturating_sub(first)..text.len()).step_by(STRING_PART_BYTES) {
                    self.pause_at(first + at)?;
                    write_escaped(
                        &text[at..text.len().min(at + STRING_PART_BYTES)],
                        &mut self.text,
                    );
                }
            }
            Large::Container { kind, rope, .. } => self.rope(rope, *kind, first, first)?,
        }
        self.text.push(closing);
        Continue(())
    }

    /// Writes what is left of the entries at `start`, in a container whose entries begin at `first`.
    fn rope(&mut self, rope: &Rope, kind: Kind, start: usize, first: usize) -> ControlFlow<usize> {
        let mut end = start;
        for piece in rope.slots().iter().map(|slot| &slot.piece) {
            let start = end;
            end += piece.heap_bytes();
            if end <= self.from {
                continue;
            }
            if let Piece::Branch(rope) = piece {
                self.rope(rope, kind, start, first)?;
                continue;
            }
            if start >= self.from {
                self.pause_at(start)?;
                if let Piece::Large { name, .. } = piece {
                    self.text.push(b',');
                    write_name(Name(name), self.names, &mut self.text);
                } else {
                    write_piece(piece, kind, self.names, &mut self.text);
                }
                if start == first {
                    self.text.remove(0);
                }
            }
            if let Piece::Large { value, .. } = piece {
                self.large(value, start)?;
            }
        }
        Continue(())
    }
}
