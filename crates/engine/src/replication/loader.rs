//! Reading a primary's snapshot on a thread of its own, while the executor goes on serving.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};

use bytes::{Buf, Bytes};
use ruddle_keyspace::Keyspace;
use ruddle_persistence::disk::{Disk, File, FileReader};
use ruddle_persistence::rdb::{self, Limits, LoadOptions, Loaded};
use ruddle_persistence::{AnyInput, Input, LoadError, Waker};

use super::spool::nameless_file;
use crate::Engine;
use crate::persistence::test_delay;

/// The link is not read while this much waits for the thread.
const QUEUE_BYTES: u64 = 4 << 20;

/// What the two threads tell each other.
#[derive(Default)]
pub(super) struct Gauges {
    queued_bytes: AtomicU64,
    pub(super) read_bytes: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Gauges {
    pub(super) fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }
}

/// The executor's end of the way to the thread. Dropping it ends the snapshot.
pub(super) struct Inlet {
    sender: mpsc::Sender<Bytes>,
    gauges: Arc<Gauges>,
}

impl Inlet {
    pub(super) fn send(&self, bytes: Bytes) {
        self.gauges.queued_bytes.fetch_add(bytes.len() as u64, Relaxed);
        // The thread is gone only when it has a result, which says why.
        let _ = self.sender.send(bytes);
    }

    pub(super) fn is_full(&self) -> bool {
        self.gauges.queued_bytes.load(Relaxed) > QUEUE_BYTES
    }
}

/// The thread's end.
pub(super) struct Arrivals {
    receiver: mpsc::Receiver<Bytes>,
    current: Bytes,
    gauges: Arc<Gauges>,
    waker: Waker,
}

impl Read for Arrivals {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            let Ok(next) = self.receiver.recv() else { return Ok(0) };
            let before = self.gauges.queued_bytes.fetch_sub(next.len() as u64, Relaxed);
            if (before - next.len() as u64..before).contains(&(QUEUE_BYTES / 2)) {
                (self.waker)();
            }
            self.current = next;
        }
        let count = buffer.len().min(self.current.len());
        self.current.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}

/// Counts what is read, stops when told to, and may keep a copy.
struct Watched<'a, R> {
    source: R,
    gauges: &'a Gauges,
    copy: Option<&'a dyn File>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.gauges.is_cancelled.load(Relaxed) {
            return Err(io::Error::other("cancelled"));
        }
        let count = self.source.read(buffer)?;
        let offset = self.gauges.read_bytes.fetch_add(count as u64, Relaxed);
        if let Some(copy) = self.copy {
            copy.write_all_at(&buffer[..count], offset).map_err(cannot_stage)?;
        }
        Ok(count)
    }
}

fn cannot_stage(error: io::Error) -> io::Error {
    let advice = "with repl-diskless-load swapdb none is needed";
    io::Error::other(format!("cannot keep it in a file ({advice}): {error}"))
}

/// A snapshot that has been read to its end and is sound.
pub(super) struct Parsed {
    pub(super) loaded: Loaded,
    pub(super) keys: Keys,
}

pub(super) enum Keys {
    InMemory(Box<Keyspace>),
    /// They were only checked. The file holds the snapshot, of this size.
    InFile(Arc<dyn File>, u64),
}

/// One reading of a snapshot.
pub(super) struct Loader {
    keyspace: Keyspace,
    limits: Limits,
    verify_checksum: bool,
    hides_keys: bool,
    key_delay_us: i32,
    pub(super) gauges: Arc<Gauges>,
}

impl Loader {
    pub(super) fn new(cx: &Engine) -> Self {
        Self {
            keyspace: cx.db.empty_like(),
            limits: cx.rdb_limits(),
            verify_checksum: cx.config.snapshot.rdbchecksum,
            hides_keys: cx.config.general.hide_user_data_from_log,
            key_delay_us: cx.config.snapshot.key_load_delay_us,
            gauges: Arc::default(),
        }
    }

    pub(super) fn pipe(&self, waker: Waker) -> (Inlet, Arrivals) {
        let ((sender, receiver), gauges) = (mpsc::channel(), Arc::clone(&self.gauges));
        let arrivals = Arrivals { receiver, current: Bytes::new(), gauges: gauges.clone(), waker };
        (Inlet { sender, gauges }, arrivals)
    }

    /// Loads a snapshot as it comes. A size that the primary has only announced is not relied on.
    pub(super) fn load_arrivals(self, arrivals: Arrivals) -> Result<Parsed, LoadError> {
        self.load(arrivals, None)
    }

    pub(super) fn load_file(self, file: Arc<dyn File>, size: u64) -> Result<Parsed, LoadError> {
        self.load(FileReader::new(file, 0), Some(size))
    }

    fn load(mut self, source: impl Read, size: Option<u64>) -> Result<Parsed, LoadError> {
        let gauges = Arc::clone(&self.gauges);
        let mut input = Input::new(Watched { source, gauges: &gauges, copy: None }, size);
        let loaded = self.read(&mut input, rdb::load)?;
        Ok(Parsed { loaded, keys: Keys::InMemory(Box::new(self.keyspace)) })
    }

    /// Checks a snapshot as it comes and keeps it in a file, so that it takes no memory yet.
    pub(super) fn stage(
        mut self,
        source: Arrivals,
        disk: Arc<dyn Disk>,
        folder: PathBuf,
    ) -> Result<Parsed, LoadError> {
        let file = nameless_file(&*disk, &folder).map_err(cannot_stage)?;
        let gauges = Arc::clone(&self.gauges);
        let mut input = Input::new(Watched { source, gauges: &gauges, copy: Some(&*file) }, None);
        let (loaded, size) = (self.read(&mut input, rdb::check)?, input.offset());
        Ok(Parsed { loaded, keys: Keys::InFile(file, size) })
    }

    fn read(
        &mut self,
        input: &mut AnyInput<'_>,
        how: fn(&mut AnyInput<'_>, &mut Keyspace, LoadOptions<'_>) -> Result<Loaded, LoadError>,
    ) -> Result<Loaded, LoadError> {
        let (delay, gauges, mut keys) = (self.key_delay_us, &self.gauges, 0);
        let each_entry = &mut |entry| {
            if delay != 0 && !gauges.is_cancelled.load(Relaxed) {
                keys += 1;
                std::thread::sleep(test_delay(delay, keys) - test_delay(delay, keys - 1));
            }
            entry
        };
        let (limits, verify_checksum) = (self.limits.clone(), self.verify_checksum);
        let options = LoadOptions { limits, drop_expired: false, verify_checksum, each_entry };
        how(input, &mut self.keyspace, options).map_err(|error| error.hiding_key(self.hides_keys))
    }
}
