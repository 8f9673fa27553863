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
    /// Drops whole nodes only, and no more than `limit` entries. As in Redis 8.2, that takes
    /// [`References::Keep`]: the other policies have to look at each entry, so they drop nothing.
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
        let stream = &mut *self.0;
        let old_len = stream.log.len;
        let last_candidate = match references {
            References::Respect => stream.groups.read_by_all(),
            _ => StreamId::MAX,
        };
        let mut next = Some(StreamId::MIN);
        while let Some((&base, node)) = next.and_then(|id| stream.log.nodes.iter_from(&id).next()) {
            let (len, live) = (stream.log.len, node.counts().0);
            let is_all_old = match threshold {
                Threshold::MaxLen(max) if len <= max => break,
                Threshold::MaxLen(max) => len - live >= max,
                Threshold::MinId(min) => node.last_id(base) < min,
            };
            let drops_node = is_all_old && references == References::Keep;
            match precision {
                Precision::WholeNodes { limit } if !drops_node || old_len - len + live > limit => {
                    break;
                }
                _ if drops_node || (is_all_old && live == 0) => stream.log.remove_node(base),
                _ if base > last_candidate => break,
                _ => {
                    let positions = stream.choose_in_node(base, threshold, references);
                    if is_all_old && positions.len() == live {
                        stream.log.remove_node(base);
                    } else if !positions.is_empty() {
                        stream.log.delete_in_node(base, &positions);
                    }
                }
            }
            next = base.next().filter(|_| is_all_old);
        }
        if stream.log.len < old_len {
            stream.log.find_first_id();
        }
        old_len - stream.log.len
    }
}

impl Inner {
    /// Picks the entries of one node that are to go, and lets go of their references if asked to.
    fn choose_in_node(
        &mut self,
        base: StreamId,
        threshold: Threshold,
        references: References,
    ) -> Vec<Position> {
        let node = self.log.nodes.get(&base).expect("the node exists");
        let mut positions = Vec::new();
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
        }
        positions
    }
}
