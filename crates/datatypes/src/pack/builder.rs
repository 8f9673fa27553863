//! Encoding a known number of elements in one pass, before their total size is known.

use super::{Elements, Encoded};

/// Scratch memory for a run of elements, to be copied into an allocation of the right size.
pub(crate) struct Builder {
    /// Room for all the heads, and then for the bodies.
    bytes: Vec<u8>,
    bodies_start: usize,
    bodies_end: usize,
    len: usize,
}

impl Builder {
    /// Makes room for `count` elements at most. Their bodies may outgrow `body_bytes`.
    #[inline]
    pub(crate) fn new(count: usize, body_bytes: usize) -> Self {
        Self { bytes: vec![0; count + body_bytes], bodies_start: count, bodies_end: count, len: 0 }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, element: Encoded<'_>) {
        debug_assert!(self.len < self.bodies_start, "there are more elements than were announced");
        let end = self.bodies_end + element.size;
        if end > self.bytes.len() {
            self.bytes = grown(std::mem::take(&mut self.bytes), end);
        }
        element.write(&mut self.bytes[self.bodies_end..end]);
        self.bytes[self.len] = element.head;
        (self.bodies_end, self.len) = (end, self.len + 1);
    }

    #[inline]
    pub(crate) fn elements(&self) -> Elements<'_> {
        let bodies = &self.bytes[self.bodies_start..self.bodies_end];
        Elements { heads: &self.bytes[..self.len], bodies }
    }
}

/// Takes the vector by value, so that a builder's fields can stay in registers.
#[cold]
fn grown(mut bytes: Vec<u8>, least: usize) -> Vec<u8> {
    bytes.resize(least.max(2 * bytes.len()), 0);
    bytes
}
