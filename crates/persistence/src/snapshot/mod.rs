//! A snapshot of the keyspace, taken without fork.
//!
//! ```text
//! executor:  walk, or write path -> encoder -> | queue | -> compress, checksum -> sinks  :thread
//! ```
//!
//! The keyspace decides when each entry is shown. Only bytes cross to the thread, and only
//! [`Snapshot::write_now`] and [`Snapshot::wait`] ever wait for it.
//!
//! A large value takes many turns of the event loop and must be contiguous in the file, yet writers
//! go on displacing other entries meanwhile. Those travel in a second lane, wait in a nameless
//! scratch file, and follow everything else; RDB does not care about the order of keys.

mod encoder;
mod output;
mod queue;
mod sink;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use ruddle_datatypes::extension::AnyValue;
use ruddle_keyspace::{Keyspace, Recorder, Unsaved};

use self::encoder::Encoder;
use self::queue::{Queue, Stage, WALK_LIMIT_BYTES};
pub use self::sink::{FileSink, Sink};
use crate::disk::Disk;
use crate::rdb::{Compression, Version};
use crate::{Pending, Worker};

/// What a snapshot is written as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// RDB, in a version that can hold the data: see [`Dialect`](crate::rdb::Dialect).
    Rdb(Version),
    /// The commands that rebuild the data.
    Commands,
    /// The same for a running server, which no one command may hold for long.
    SmallCommands,
}

/// How a snapshot is written.
#[derive(Clone)]
pub struct Options {
    /// The format.
    pub format: Format,
    /// Whether strings are compressed.
    pub compression: Compression,
    /// Whether the file ends in its checksum, or in zeros.
    pub has_checksum: bool,
    /// Whether each key's idle time or frequency is saved.
    pub has_usage: bool,
    /// The disk of the scratch file.
    pub disk: Arc<dyn Disk>,
    /// Where the scratch file is made, if one is needed.
    pub scratch_folder: PathBuf,
}

/// What a snapshot holds besides keys.
#[derive(Default)]
pub struct Preamble {
    /// Named fields, such as `redis-ver`.
    pub fields: Vec<(&'static str, String)>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// What modules keep beside the keys, for an RDB file.
    pub auxiliary: Vec<AnyValue>,
    /// The commands that make the same, for a snapshot of commands.
    pub auxiliary_commands: Vec<Vec<Vec<u8>>>,
}

/// For each sink, in order: the size of the snapshot, or why it did not get one.
pub type Outcomes = Vec<io::Result<u64>>;

/// The outcome of a snapshot that was stopped, which says nothing about the disk.
pub fn cancelled() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "cancelled")
}

/// A snapshot being written by a [`Worker`], after whatever that has to do first. Snapshots of one
/// file must share a worker. Dropping one cancels it, unless all of it has been encoded.
pub struct Snapshot {
    queue: Arc<Queue>,
    outcomes: Pending<Outcomes>,
}

impl Snapshot {
    /// Makes the cut. The caller then drives [`Keyspace::walk_snapshot`] while
    /// [`has_room_to_walk`](Self::has_room_to_walk), ends the walk, and polls for the outcomes.
    pub fn begin(
        keyspace: &mut Keyspace,
        options: Options,
        preamble: &Preamble,
        sinks: Vec<Box<dyn Sink>>,
        worker: &mut Worker,
    ) -> io::Result<Self> {
        let (snapshot, encoder) = Self::start(keyspace, options, preamble, sinks, worker)?;
        keyspace.begin_snapshot(encoder);
        Ok(snapshot)
    }

    /// Encodes a nearly empty keyspace into memory at once, and leaves the writing to `worker`. It
    /// uses no marks, so it can run during a walk.
    pub fn encode_now(
        keyspace: &Keyspace,
        options: Options,
        preamble: &Preamble,
        sink: Box<dyn Sink>,
        worker: &mut Worker,
    ) -> io::Result<Self> {
        let (snapshot, mut encoder) = Self::start(keyspace, options, preamble, vec![sink], worker)?;
        entries(keyspace).for_each(|unsaved| encoder.record(unsaved));
        encoder.finish();
        Ok(snapshot)
    }

    /// Writes everything before it returns, at the pace of the sink. It too can run during a walk.
    pub fn write_now(
        keyspace: &Keyspace,
        options: Options,
        preamble: &Preamble,
        sink: Box<dyn Sink>,
        worker: &mut Worker,
    ) -> io::Result<u64> {
        let (snapshot, mut encoder) = Self::start(keyspace, options, preamble, vec![sink], worker)?;
        entries(keyspace).for_each(|unsaved| encoder.record_at_pace(unsaved));
        encoder.finish();
        snapshot.wait().pop().expect("each sink has an outcome")
    }

    fn start(
        keyspace: &Keyspace,
        options: Options,
        preamble: &Preamble,
        sinks: Vec<Box<dyn Sink>>,
        worker: &mut Worker,
    ) -> io::Result<(Self, Box<Encoder>)> {
        let queue = Arc::new(Queue::new(worker.waker()));
        let usage = options.has_usage.then(|| keyspace.usage());
        let encoder = Encoder::new(Arc::clone(&queue), options.format, usage, keyspace, preamble);
        let served = Arc::clone(&queue);
        let outcomes = worker.run(move || output::run(&served, &options, sinks))?;
        Ok((Self { queue, outcomes }, Box::new(encoder)))
    }

    /// Whether the thread is keeping up with the walk. The worker's waker is called as it catches up.
    pub fn has_room_to_walk(&self) -> bool {
        self.queue.has_room()
    }

    /// The encoded bytes that wait for the thread.
    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.queue.backlog_bytes()
    }

    /// Stops a snapshot that [`begin`](Self::begin) has made, without waiting. Returns whether it was
    /// in time, in which case no sink is finished. Outcomes come either way, once the thread is free.
    pub fn cancel(&self, keyspace: &mut Keyspace) -> bool {
        let is_slow_to_drop = self.backlog_bytes() > 2 * WALK_LIMIT_BYTES;
        let unwritten = self.queue.abandon();
        keyspace.cancel_snapshot();
        let is_in_time = unwritten.is_some();
        if is_slow_to_drop {
            keyspace.free_later(unwritten);
        }
        is_in_time
    }

    /// The outcomes, once. They come before the walk has ended if every sink has failed.
    pub fn poll(&self) -> Option<Outcomes> {
        self.outcomes.poll()
    }

    /// Waits for the outcomes of a snapshot whose walk has ended or that is cancelled.
    pub fn wait(&self) -> Outcomes {
        self.outcomes.wait()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if self.queue.stage() == Stage::Sending {
            self.queue.abandon();
        }
    }
}

fn entries(keyspace: &Keyspace) -> impl Iterator<Item = Unsaved<'_>> {
    let now = keyspace.now();
    keyspace.databases().flat_map(move |(db, database)| {
        database.iter().map(move |entry| Unsaved { db, entry, now })
    })
}
