//! The files in a member's folder. [`codec`](crate::codec) says how values are encoded.
//!
//! | File | Holds |
//! |---|---|
//! | `state` | [`MAGIC`] and a [`State`], which names the other files. It is replaced in one step |
//! | `log-POSITION` | A segment of the log, from this byte of it on |
//! | `snapshot-INDEX.rdb` | The data up to that entry |
//! | `seed.rdb` | The data on which this member could found a quorum |
//! | `draft-*` | Something unfinished, which the next start removes |
//! | `damaged-*` | What a start has set aside, for a person to look at or remove |
//!
//! A segment is *frames* and then zeros. A frame is what one sync made durable:
//!
//! ```text
//! | envelope of a FrameHeader | envelope of a Record | envelope of a Record | ...
//! ```
//!
//! Nothing is ever overwritten but zeros, which are written ahead so that a sync need not wait for
//! the file system's journal. A truncation of the log is a record like any other.
//!
//! # A torn end, or damage
//!
//! A frame is written only after the one before it has been synced. So a bad frame is torn only if
//! no frame follows it, and otherwise this member may have lost something that it has promised. An
//! idle log ends with a frame that promises nothing, which makes that hold for the last write too.
//! Later frames are found by their salt, which no client knows and so cannot put into a value.

use std::path::{Path, PathBuf};

use ruddle_quorum::Index;

use crate::codec::{COUNTER_LIMIT, HEADER_BYTES, fields, variants};
use crate::types::{Entry, LogId, MemberId, QuorumId, SnapshotMeta, Vote};

/// The start of `state`, whose last two bytes are the version of all the files.
pub(crate) const MAGIC: &[u8; 16] = b"RUDDLE QUORUM 01";

pub(super) const STATE: &str = "state";
pub(super) const SEED: &str = "seed.rdb";
pub(super) const SEGMENT_PREFIX: &str = "log-";
pub(super) const SNAPSHOT_PREFIX: &str = "snapshot-";
pub(super) const DRAFT_PREFIX: &str = "draft-";
pub(super) const DAMAGED_PREFIX: &str = "damaged-";

/// The bytes of a frame before its records.
pub(super) const FRAME_HEADER_BYTES: usize = HEADER_BYTES + 4 * size_of::<u64>();

/// A byte of the log, counted through all the segments that there have ever been.
pub(super) type Position = u64;

/// All that a member keeps besides entries. Records of the log bring the vote and the committed entry up to date.
#[derive(Clone, Debug, Default)]
pub(crate) struct State {
    pub(crate) id: MemberId,
    pub(super) salt: u64,
    pub(crate) quorum: Option<QuorumId>,
    pub(super) vote: Option<Vote>,
    pub(super) committed: Option<LogId>,
    pub(super) snapshot: Option<SnapshotFile>,
    /// Records before this were replaced by the snapshot.
    pub(super) replay_from: Position,
    /// Where each segment starts.
    pub(super) segments: Vec<Position>,
}

/// What is known of a snapshot's RDB file.
#[derive(Clone, Debug)]
pub(crate) struct SnapshotFile {
    pub(crate) meta: SnapshotMeta,
    pub(crate) time_limit_us: i64,
    pub(crate) size: u64,
    pub(crate) checksum: u32,
}

impl SnapshotFile {
    pub(crate) fn index(&self) -> Index {
        self.meta.last_log_id.map_or(0, |it| it.index)
    }

    pub(super) fn path(&self, folder: &Path) -> PathBuf {
        folder.join(format!("{SNAPSHOT_PREFIX}{}.rdb", self.index()))
    }
}

pub(super) struct FrameHeader {
    pub(super) salt: u64,
    pub(super) position: Position,
    /// Of the whole frame.
    pub(super) len: u64,
    /// The synced size of the file before this frame. A shorter file has been cut.
    pub(super) file_size: u64,
}

pub(super) enum Record {
    Entry(Entry),
    Vote(Vote),
    /// The entries from this one on are gone.
    Truncate(Index),
    Committed(Option<LogId>),
}

pub(super) fn segment_path(folder: &Path, start: Position) -> PathBuf {
    folder.join(format!("{SEGMENT_PREFIX}{start:020}"))
}

/// The name of a file, or nothing if it is not text and so not ours.
pub(super) fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fields!(State { id, salt, quorum, vote, committed, snapshot, replay_from, segments }
    if |it| it.segments.iter().chain([&it.replay_from]).all(|&at| at < COUNTER_LIMIT));
fields!(SnapshotFile { meta, time_limit_us, size, checksum });
fields!(FrameHeader { salt, position, len, file_size });
variants!(Record { 0 => Entry(entry), 1 => Vote(vote), 2 => Truncate(from), 3 => Committed(last) });
