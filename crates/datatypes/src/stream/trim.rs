//! Dropping a stream's oldest entries.

use super::{Inner, Stream, StreamId};
use crate::listpack::Position;

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Threshold {
    /// This many of the newest.
    MaxLen(usize),
    /// Those from this ID on.
    MinId(StreamId),
}

/// How closely a trim keeps to its [`Threshold`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Goes entry by entry.
    Exact,
    /// Stops before a node that could take it past `limit` entries. With [`References::Keep`] it
    /// drops whole nodes only; the other policies have to look at each entry, so they go on to the
    /// threshold.
    WholeNodes {
        /// The most entries to drop.
        limit: usize,
    },
}

/// What deleting an entry does about the groups that refer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum References {
    /// Its ID stays pending (`KEEPREF`).
    #[default]
    Keep,
    /// Its ID stops being pending (`DELREF`).
    Delete,
    /// It is deleted only if every group has read and acknowledged it (`ACKED`).
    Respect,
}

impl Stream {
    /// Removes the oldest entries, and says how many went.
    pub fn trim(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        references: References,
    ) -> usize {
        self.trim_for_replay(threshold, precision, references).0
    }

    /// As [`trim`](Self::trim). After an approximate one, an exact trim to the threshold that this
    /// returns does the same to a copy of the stream, wherever its nodes end.
    #[doc(hidden)]
    pub fn trim_for_replay(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        references: References,
    ) -> (usize, Threshold) {
        let stream = &mut *self.0;
        let old_len = stream.log.len;
        if matches!(threshold, Threshold::MaxLen(max) if old_len <= max) {
            return (0, Threshold::MaxLen(old_len));
        }
        let last_candidate = match references {
            References::Respect => stream.groups.read_by_all(),
            _ => StreamId::MAX,
        };
        let (mut next, mut last_chosen) = (Some(StreamId::MIN), None);
        while let Some((&base, node)) = next.and_then(|id| stream.log.nodes.iter_from(&id).next()) {
            let (len, live) = (stream.log.len, node.counts().0);
            let is_all_old = match threshold {
                Threshold::MaxLen(max) if len <= max => break,
                Threshold::MaxLen(max) => len - live >= max,
                Threshold::MinId(min) => node.last_id(base) < min,
            };
            let drops_node = is_all_old && references == References::Keep;
            match precision {
                Precision::WholeNodes { limit } if old_len - len + live > limit => break,
                Precision::WholeNodes { .. } if references == References::Keep && !drops_node => {
                    break;
                }
                _ if drops_node => stream.log.remove_node(base),
                _ if base > last_candidate => break,
                _ => {
                    let (positions, last) = stream.choose_in_node(base, threshold, references);
                    last_chosen = last.or(last_chosen);
                    stream.log.delete_in_node(base, &positions);
                }
            }
            next = base.next().filter(|_| is_all_old);
        }
        if stream.log.len < old_len {
            stream.log.find_first_id();
        }
        let replay = match (threshold, references, last_chosen.and_then(StreamId::next)) {
            // Where a `MaxLen` stops among entries that must stay depends on where nodes end.
            (Threshold::MinId(_), _, Some(next)) | (_, References::Respect, Some(next))
                if references != References::Keep =>
            {
                Threshold::MinId(next)
            }
            (Threshold::MinId(_), References::Keep, _) => {
                let first_node = stream.log.nodes.iter().next();
                Threshold::MinId(first_node.map_or(StreamId::MAX, |(&base, _)| base))
            }
            _ => Threshold::MaxLen(stream.log.len),
        };
        (old_len - stream.log.len, replay)
    }
}

impl Inner {
    /// Picks the entries of one node that are to go, and lets go of their references if asked to.
    /// Returns their positions, and the ID of the last.
    fn choose_in_node(
        &mut self,
        base: StreamId,
        threshold: Threshold,
        references: References,
    ) -> (Vec<Position>, Option<StreamId>) {
        let node = self.log.nodes.get(&base).expect("the node exists");
        let (mut positions, mut last) = (Vec::new(), None);
        for entry in node.entries(base) {
            let is_done = match threshold {
                Threshold::MaxLen(max) => self.log.len - positions.len() <= max,
                Threshold::MinId(min) => entry.id() >= min,
            };
            if is_done {
                break;
            }
            if !entry.is_live()
                || (references == References::Respect && self.groups.need(entry.id()))
            {
                continue;
            }
            if references == References::Delete {
                self.groups.acknowledge(entry.id());
            }
            positions.push(entry.position());
            last = Some(entry.id());
        }
        (positions, last)
    }
}
