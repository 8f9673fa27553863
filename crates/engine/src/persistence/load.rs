//! Reading the data back: at start-up, for `DEBUG`, and from a primary.
//!
//! An RDB file is read into a keyspace of its own and swapped in when it is whole, so a damaged one
//! changes nothing. Meanwhile other clients are answered, most with `LOADING`.

use std::cell::RefCell;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use ruddle_datatypes::extension::AnyValue;
use ruddle_dispatch::{Outcome, limits};
use ruddle_keyspace::{Event, Expired, Flush, Keyspace, UnixMs};
use ruddle_persistence::aof::Part;
use ruddle_persistence::disk::FileReader;
use ruddle_persistence::rdb::{self, Limits, LoadOptions, Loaded};
use ruddle_persistence::{AnyInput, Cause, Input, LoadError};
use ruddle_scripting::Existing;

use super::save::dump_path;
use super::snapshots::test_delay;
use crate::Engine;

const REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// A load in progress.
pub(crate) struct Loading {
    pub(super) loaded_bytes: u64,
    /// 0 if that is not known.
    pub(super) total_bytes: u64,
    pub(super) started_ms: UnixMs,
    pub(super) started: Instant,
    /// The server is stopping.
    pub(super) is_cancelled: bool,
    attended_bytes: u64,
    reported: Instant,
}

impl Loading {
    pub(crate) fn new(now: UnixMs, total_bytes: u64) -> Self {
        let started = Instant::now();
        Self {
            loaded_bytes: 0,
            total_bytes,
            started_ms: now,
            started,
            is_cancelled: false,
            attended_bytes: 0,
            reported: started,
        }
    }

    pub(super) fn percent(&self) -> f64 {
        100.0 * self.loaded_bytes as f64 / self.total_bytes.max(self.loaded_bytes).max(1) as f64
    }
}

/// What becomes of the keys that are there when a dump is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overlap {
    /// They all go.
    Flush,
    /// They stay, and the dump must not have any of them.
    Refuse,
    /// They stay unless the dump has them.
    Merge,
}

/// The server, shared between a file's reader and whoever acts on what is read.
pub(super) type Shared<'a> = RefCell<&'a mut Engine>;

/// A file whose reading gives other clients their turn, even in the middle of a large value.
pub(super) struct Attended<'s, 'a> {
    file: io::Take<FileReader>,
    cx: &'s Shared<'a>,
}

impl<'s, 'a> Attended<'s, 'a> {
    pub(super) fn input(part: &Part, cx: &'s Shared<'a>) -> Input<Self> {
        Input::new(Self { file: part.reader(), cx }, Some(part.size))
    }
}

impl Read for Attended<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut cx = self.cx.borrow_mut();
        let interval = cx.config.snapshot.loading_process_events_interval_bytes;
        let wanted = buffer.len().min(interval);
        let count = self.file.read(&mut buffer[..wanted])?;
        cx.note_progress(count as u64, interval as u64);
        if cx.is_load_cancelled() { Err(io::Error::other("shutting down")) } else { Ok(count) }
    }
}

/// Reads an RDB file, or the RDB start of an AOF, into a keyspace of its own.
pub(super) fn read_rdb(
    cx: &Shared<'_>,
    input: &mut AnyInput<'_>,
    drop_expired: bool,
) -> Result<(Keyspace, Loaded), LoadError> {
    let (mut keyspace, limits) = (cx.borrow().db.empty_like(), cx.borrow().rdb_limits());
    let verify_checksum = cx.borrow().config.snapshot.rdbchecksum || cx.borrow().quorum.is_some();
    let mut keys = 0;
    let each_entry = &mut |entry| {
        keys += 1;
        cx.borrow().delay_load(keys);
        entry
    };
    let options = LoadOptions { limits, drop_expired, verify_checksum, each_entry };
    let hides_keys = cx.borrow().config.general.hide_user_data_from_log;
    let loaded =
        rdb::load(input, &mut keyspace, options).map_err(|it| it.hiding_key(hides_keys))?;
    Ok((keyspace, loaded))
}

pub(super) fn no_such_file() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "No such file or directory")
}

pub(super) fn refusal(error: &ruddle_dispatch::Error) -> Cause {
    let text = error.text();
    Cause::Refused(text.strip_prefix(b"ERR ").unwrap_or(&text).escape_ascii().to_string())
}

impl Engine {
    /// Claims the server's files and loads what they hold. Call it once, before the first turn.
    pub fn load_data(&mut self) -> Result<(), LoadError> {
        if self.config.sentinel_mode {
            return Ok(());
        }
        let outcome =
            if self.quorum.is_some() { self.start_quorum() } else { self.claim_and_load() };
        if self.is_load_cancelled() {
            return Ok(());
        } else if self.quorum.is_some() {
            return outcome;
        }
        self.persistence.saves.saved_changes = self.db.changes();
        self.note_start();
        outcome
    }

    fn claim_and_load(&mut self) -> Result<(), LoadError> {
        self.persistence.saves.claim = self.claim_dump_for_save_points(&self.config)?;
        if !self.config.aof.appendonly {
            return self.start_from_dump();
        }
        let mut log = self.open_log(&self.config)?;
        let parts = log.folder().parts()?;
        if parts.is_empty() {
            self.start_from_dump()?;
            log.start();
            self.record_in(log);
            self.rewrite_now()?;
            self.persistence.aof_rewrites = 0;
            self.persistence.aof.last_rewrite_duration = None;
        } else {
            let trailer = self.replay(&parts)?;
            self.persistence.has_started_from_aof = true;
            self.resume_from_aof(&trailer);
            log.resume()?;
            self.record_in(log);
        }
        Ok(())
    }

    fn start_from_dump(&mut self) -> Result<(), LoadError> {
        if let Some(loaded) = self.load_dump(Overlap::Flush)? {
            self.resume_from_dump(&loaded);
        }
        self.note_cold_start();
        Ok(())
    }

    /// The sizes at which loaded values leave their compact forms.
    pub(crate) fn rdb_limits(&self) -> Limits {
        Limits {
            list: limits::list(&self.config),
            set: limits::set(&self.config),
            sorted_set: limits::sorted_set(&self.config),
            hash: limits::hash(&self.config),
            extension_types: self.modules.types(),
        }
    }

    /// Loads the RDB file, if there is one.
    pub(super) fn load_dump(&mut self, overlap: Overlap) -> Result<Option<Loaded>, LoadError> {
        let path = dump_path(&self.config);
        let Some(part) = Part::open(&*self.persistence.disk, &path)? else { return Ok(None) };
        let (started, drop_expired) = (Instant::now(), !self.is_replica());
        let read = self.while_loading(part.size, |cx| {
            read_rdb(cx, &mut Attended::input(&part, cx), drop_expired)
        });
        let (keyspace, loaded) = read.map_err(|error| error.in_file(&path))?;
        let taken = match overlap {
            Overlap::Flush => self.swap_in(keyspace, &loaded).map_err(|error| refusal(&error)),
            _ => self.merge_in(&keyspace, &loaded, overlap),
        };
        taken.map_err(|cause| LoadError::of_file(&path, cause))?;
        tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
        Ok(Some(loaded))
    }

    /// `DEBUG RELOAD`, after any save.
    pub(crate) fn reload_dump(&mut self, overlap: Overlap) -> Result<(), LoadError> {
        let is_unchanged = overlap == Overlap::Flush && self.unsaved_changes() == 0;
        if self.load_dump(overlap)?.is_none() {
            return Err(LoadError::of_file(&dump_path(&self.config), no_such_file()));
        }
        if overlap == Overlap::Flush {
            self.persistence.saves.saved_changes = self.db.changes();
        }
        // Without their `DEL`s, keys that the load found expired would live on in the AOF.
        if !is_unchanged || self.persistence.expired_keys > 0 {
            self.restart_aof();
        }
        Ok(())
    }

    /// Runs `load` with the server in its loading state.
    pub(super) fn while_loading<T>(
        &mut self,
        total_bytes: u64,
        load: impl FnOnce(&Shared<'_>) -> Result<T, LoadError>,
    ) -> Result<T, LoadError> {
        if self.persistence.loading.is_some() {
            return Err(io::Error::other("another load is running").into());
        }
        self.persistence.loading = Some(Loading::new(self.now(), total_bytes));
        let outcome = load(&RefCell::new(&mut *self));
        // A cancelled load stays, so that nothing is served from or saved of half the data.
        self.persistence.loading.take_if(|loading| !loading.is_cancelled);
        outcome
    }

    fn is_load_cancelled(&self) -> bool {
        self.persistence.loading.as_ref().is_some_and(|loading| loading.is_cancelled)
    }

    fn note_progress(&mut self, bytes: u64, interval_bytes: u64) {
        let Some(loading) = &mut self.persistence.loading else { return };
        loading.loaded_bytes += bytes;
        if loading.loaded_bytes - loading.attended_bytes < interval_bytes {
            return;
        }
        loading.attended_bytes = loading.loaded_bytes;
        if loading.reported.elapsed() >= REPORT_INTERVAL {
            loading.reported = Instant::now();
            tracing::info!("Loading: {:.0}% of {} bytes", loading.percent(), loading.total_bytes);
        }
        self.run_nested_loop();
    }

    /// `key-load-delay`, after the key or command with this number.
    #[inline]
    pub(super) fn delay_load(&self, number: u64) {
        let delay = self.config.snapshot.key_load_delay_us;
        if delay != 0 {
            std::thread::sleep(test_delay(delay, number) - test_delay(delay, number - 1));
        }
    }

    /// Makes what a primary sent the server's data.
    pub(crate) fn adopt_loaded(&mut self, keyspace: Keyspace, loaded: &Loaded) -> Outcome {
        self.swap_in(keyspace, loaded)?;
        self.db.count_changes(loaded.keys);
        self.restart_aof();
        Ok(())
    }

    /// Replaces all keys and libraries, unless a library fails to load.
    pub(super) fn swap_in(&mut self, keyspace: Keyspace, loaded: &Loaded) -> Outcome {
        let sources: Vec<_> = loaded.libraries.iter().map(Vec::as_slice).collect();
        if sources.is_empty() {
            self.flush_libraries(Flush::Later);
        } else {
            self.as_replay(|cx| cx.replace_libraries(&sources))?;
        }
        self.replace_keys(keyspace, &loaded.auxiliary);
        self.take_cold_start(loaded);
        self.adopt_foreign_slots(loaded);
        (self.persistence.loaded_keys, self.persistence.expired_keys) =
            (loaded.keys, loaded.expired_keys);
        tracing::info!(
            "Done loading RDB, keys loaded: {}, keys expired: {}.",
            loaded.keys,
            loaded.expired_keys
        );
        Ok(())
    }

    pub(super) fn replace_keys(&mut self, keyspace: Keyspace, auxiliary: &[AnyValue]) {
        self.db.replace_contents(keyspace, Flush::Later);
        self.load_family_definitions(auxiliary);
    }

    fn merge_in(
        &mut self,
        from: &Keyspace,
        loaded: &Loaded,
        overlap: Overlap,
    ) -> Result<(), Cause> {
        let entries =
            || from.databases().flat_map(|(index, db)| db.iter().map(move |entry| (index, entry)));
        if overlap == Overlap::Refuse
            && entries().any(|(index, entry)| self.db.database(index).get(entry.key()).is_some())
        {
            return Err(Cause::Malformed("a key of the file exists already"));
        }
        let sources: Vec<_> = loaded.libraries.iter().map(Vec::as_slice).collect();
        let existing = if overlap == Overlap::Merge { Existing::Replace } else { Existing::Refuse };
        self.as_replay(|cx| cx.add_libraries(&sources, existing)).map_err(|it| refusal(&it))?;
        for (index, entry) in entries() {
            let copy = entry.duplicate(entry.key(), entry.deadline());
            self.db.within(index, |db| db.open(entry.key()).set(copy, Event::Restore));
        }
        Ok(())
    }

    /// Runs `work` as for a primary or a file: no key expires, and no limit applies.
    pub(super) fn as_replay<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let expired = self.db.expired();
        self.db.set_expired(Expired::Kept);
        let result = self.without_propagation(work);
        self.db.set_expired(expired);
        result
    }
}
