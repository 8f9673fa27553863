//! A snapshot of the keyspace, taken without fork.
//!
//! ```text
//! executor:  walk, or write door -> encoder -> | bounded queue | -> compress, checksum -> sinks  :thread
//! ```
//!
//! The keyspace decides when each entry is shown. Only bytes cross to the thread.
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

use ruddle_keyspace::{Keyspace, Owed, Recorder};

use self::encoder::Encoder;
use self::queue::{Ending, Queue, WALK_LIMIT_BYTES, WRITER_LIMIT_BYTES};
pub use self::sink::{FileSink, Sink};
use crate::disk::Disk;
use crate::rdb::{Compression, Version};
use crate::{Pending, Waker, Worker};

/// What a snapshot is written as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// RDB, in a version that can hold the data: see [`Dialect`](crate::rdb::Dialect).
    Rdb(Version),
    /// The commands that rebuild the data.
    Commands,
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
}

/// For each sink, in order: the size of the snapshot, or why it did not get one.
pub type Outcomes = Vec<io::Result<u64>>;

/// A snapshot being written. Dropping it cancels it and waits for its thread.
pub struct Snapshot {
    queue: Arc<Queue>,
    outcomes: Pending<Outcomes>,
    _thread: Worker,
}

impl Snapshot {
    /// Makes the cut. The caller then drives [`Keyspace::walk_snapshot`] while
    /// [`has_room_to_walk`](Self::has_room_to_walk), ends the walk, and polls for the outcomes.
    pub fn begin(
        keyspace: &mut Keyspace,
        options: Options,
        preamble: &Preamble,
        sinks: Vec<Box<dyn Sink>>,
        waker: Waker,
    ) -> io::Result<Self> {
        let (snapshot, encoder) = Self::start(keyspace, options, preamble, sinks, waker)?;
        keyspace.begin_snapshot(encoder);
        Ok(snapshot)
    }

    /// Writes everything before it returns. It uses no marks, so it can run during a walk.
    pub fn write_now(
        keyspace: &Keyspace,
        options: Options,
        preamble: &Preamble,
        sink: Box<dyn Sink>,
    ) -> io::Result<u64> {
        let (snapshot, mut encoder) =
            Self::start(keyspace, options, preamble, vec![sink], Arc::new(|| ()))?;
        for (db, database) in keyspace.databases() {
            database
                .iter()
                .for_each(|entry| encoder.record(Owed { db, entry, now: keyspace.now() }));
        }
        encoder.finish();
        snapshot.wait().pop().expect("each sink has an outcome")
    }

    fn start(
        keyspace: &Keyspace,
        options: Options,
        preamble: &Preamble,
        sinks: Vec<Box<dyn Sink>>,
        waker: Waker,
    ) -> io::Result<(Self, Box<Encoder>)> {
        let queue = Arc::new(Queue::new(Arc::clone(&waker)));
        let usage = options.has_usage.then(|| keyspace.usage());
        let encoder = Encoder::new(Arc::clone(&queue), options.format, usage, keyspace, preamble);
        let (mut thread, served) = (Worker::new("ruddle-snapshot", waker), Arc::clone(&queue));
        let outcomes = thread.run(move || output::run(&served, &options, sinks))?;
        Ok((Self { queue, outcomes, _thread: thread }, Box::new(encoder)))
    }

    /// Whether the thread is keeping up with the walk. The waker is called when it is again.
    pub fn has_room_to_walk(&self) -> bool {
        self.queue.backlog_bytes() < WALK_LIMIT_BYTES
    }

    /// Whether it is keeping up with what writers displace. The waker is called when it is again.
    #[inline]
    pub fn has_room_for_writes(&self) -> bool {
        self.queue.backlog_bytes() < WRITER_LIMIT_BYTES
    }

    /// The encoded bytes that wait for the thread.
    pub fn backlog_bytes(&self) -> usize {
        self.queue.backlog_bytes()
    }

    /// Stops the output. Outcomes still come, and are successes if it was too late.
    pub fn cancel(&self) {
        self.queue.end(Ending::Abandoned);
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
        self.cancel();
    }
}
