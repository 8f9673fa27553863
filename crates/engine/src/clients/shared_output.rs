//! How much of a client's unsent output is references to large values and messages, and no copy.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use ruddle_resp::Writer;

use super::{Client, Traffic};

/// Where the references are in all that the client was ever handed, oldest first.
#[derive(Default)]
pub(super) struct SharedOutput(VecDeque<Range<u64>>);

fn is_shared(piece: &Bytes) -> bool {
    !piece.is_unique()
}

impl Traffic {
    /// Counts output that is about to be handed to the connection.
    #[inline]
    pub(crate) fn count_unsent(&mut self, output: &Writer) {
        if output.tail().len() < output.len() {
            self.note_shared(output);
        }
        self.unsent_bytes += output.len();
    }

    /// Notes the references in output that is about to be added to `unsent_bytes`.
    #[inline(never)]
    fn note_shared(&mut self, output: &Writer) {
        let SharedOutput(spans) = &mut **self.shared_output.get_or_insert_default();
        while spans.pop_front_if(|span| span.end <= self.written_bytes).is_some() {}
        let mut start = self.written_bytes + self.unsent_bytes as u64;
        for piece in output.shared_pieces() {
            let end = start + piece.len() as u64;
            spans.extend(is_shared(piece).then_some(start..end));
            start = end;
        }
    }
}

impl Client {
    pub(super) fn shared_output_bytes(&self) -> usize {
        let Traffic { shared_output, written_bytes, .. } = &self.traffic;
        let spans = shared_output.iter().flat_map(|it| &it.0);
        let unsent = spans.map(|span| span.end.saturating_sub(span.start.max(*written_bytes)));
        let waiting = self.output.shared_pieces().filter(|piece| is_shared(piece)).map(Bytes::len);
        unsent.sum::<u64>() as usize + waiting.sum::<usize>()
    }
}
