//! Empty output buffers, kept so that a reply needs no allocation and an idle client holds none.

use ruddle_resp::Writer;

/// The largest buffer that is worth keeping.
const LARGEST_BYTES: usize = 64 * 1024;

/// The most that all take together. A turn needs one for each client that it answers.
const TOTAL_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct SpareBuffers {
    buffers: Vec<Writer>,
    bytes: usize,
}

impl SpareBuffers {
    /// Replaces `writer` with an empty one, which has room if there is a spare.
    #[inline]
    pub(super) fn take_into(&mut self, writer: &mut Writer) {
        let Some(last) = self.buffers.last_mut() else { return *writer = Writer::default() };
        self.bytes -= last.capacity();
        std::mem::swap(writer, last);
        self.buffers.truncate(self.buffers.len() - 1);
    }

    #[inline(always)]
    pub(super) fn keep(&mut self, mut buffer: Writer) {
        if !buffer.is_empty() || buffer.overflow().is_some() {
            buffer.clear();
        }
        if (1..=LARGEST_BYTES).contains(&buffer.capacity()) && self.bytes < TOTAL_BYTES {
            self.bytes += buffer.capacity();
            self.buffers.push(buffer);
        }
    }

    /// Frees a few, so that a server that has gone quiet soon has none.
    pub(super) fn trim(&mut self) {
        (0..self.buffers.len().div_ceil(32)).for_each(|_| self.take_into(&mut Writer::default()));
    }
}
