//! Reading a whole RDB file or stream into a keyspace.

use ruddle_datatypes::dict::Lookahead;
use ruddle_datatypes::extension::AnyValue;
use ruddle_keyspace::{Entry, Keyspace, UnixMs};

use super::decode::{Decoder, Limits, is_value};
use super::extension;
use super::format::{Version, kind, opcode};
use crate::{AnyInput, Cause, LoadError};

/// Keys are inserted this many behind their reading, by when their buckets are in the cache.
const BATCH: usize = 32;

/// The options for loading an RDB file.
pub struct LoadOptions<'a> {
    /// When values leave their compact forms, and which extension types there are.
    pub limits: Limits,
    /// Whether keys and fields that have expired by the keyspace's time are left out. They must not
    /// be if commands follow, from an AOF or a primary, which may still refer to them. A file
    /// with a `repl-id` keeps them too, since replicas that resume must be told when they go.
    pub drop_expired: bool,
    /// Whether the checksum at the end is compared (`rdbchecksum`).
    pub verify_checksum: bool,
    /// Sees each entry and returns what is to be stored for it.
    pub each_entry: &'a mut dyn FnMut(Entry) -> Entry,
}

/// What was in a file, besides its keys.
#[derive(Debug)]
pub struct Loaded {
    /// The version in its header.
    pub version: Version,
    /// Its named fields, such as `redis-ver` and `repl-offset`.
    pub fields: Vec<(Vec<u8>, Vec<u8>)>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// What modules keep beside the keys, such as the definitions of indexes.
    pub auxiliary: Vec<AnyValue>,
    /// How many keys were stored.
    pub keys: u64,
    /// How many were left out as expired, or as empty.
    pub expired_keys: u64,
}

impl Loaded {
    /// The value of a named field.
    pub fn field(&self, name: &str) -> Option<&[u8]> {
        let found = self.fields.iter().find(|(field, _)| field == name.as_bytes());
        found.map(|(_, value)| value.as_slice())
    }
}

/// Whether what comes next opens as an RDB file does.
pub fn is_next(input: &mut AnyInput<'_>) -> Result<bool, LoadError> {
    input.read_ahead(6).map_err(|cause| LoadError::at(input.offset(), cause))?;
    Ok(input.buffered().starts_with(b"REDIS") || input.buffered().starts_with(b"VALKEY"))
}

/// Reads from the start of `input` to the end of the checksum, and no further than the input's
/// buffer. After an error `keyspace` holds some of the keys, so it should be a fresh one.
pub fn load(
    input: &mut AnyInput<'_>,
    keyspace: &mut Keyspace,
    options: LoadOptions<'_>,
) -> Result<Loaded, LoadError> {
    read(input, keyspace, options, Mode::Load)
}

/// Reads as [`load`] does and stores nothing, so it finds every fault but a repeated key.
pub fn check(
    input: &mut AnyInput<'_>,
    keyspace: &mut Keyspace,
    options: LoadOptions<'_>,
) -> Result<Loaded, LoadError> {
    read(input, keyspace, options, Mode::Check)
}

/// Reads as [`load`] does, but gives `report` each record that cannot load and goes on, wherever the
/// format tells where the next one starts. The error is a fault after which it does not.
pub fn survey(
    input: &mut AnyInput<'_>,
    keyspace: &mut Keyspace,
    options: LoadOptions<'_>,
    report: &mut dyn FnMut(LoadError),
) -> Result<Loaded, LoadError> {
    read(input, keyspace, options, Mode::Survey(report))
}

enum Mode<'a> {
    Load,
    Check,
    Survey(&'a mut dyn FnMut(LoadError)),
}

fn read(
    input: &mut AnyInput<'_>,
    keyspace: &mut Keyspace,
    options: LoadOptions<'_>,
    mode: Mode<'_>,
) -> Result<Loaded, LoadError> {
    let version = input.array().and_then(Version::from_header);
    let version = version.map_err(|cause| LoadError::at(0, cause))?;
    let keep_from_ms = if options.drop_expired { keyspace.now() } else { UnixMs::MIN };
    let (fields, libraries, auxiliary) = (Vec::new(), Vec::new(), Vec::new());
    let mut loader = Loader {
        decoder: Decoder::new(version, options.limits.clone(), keep_from_ms),
        loaded: Loaded { version, fields, libraries, auxiliary, keys: 0, expired_keys: 0 },
        batch: Vec::with_capacity(BATCH),
        key: Vec::new(),
        fault_key: None,
        record_offset: 0,
        keep_from_ms,
        mode,
        keyspace,
        options,
    };
    loader.decoder.shared = Some(Vec::new());
    match loader.run(input) {
        Ok(()) => {
            loader.loaded.auxiliary.extend(loader.decoder.shared.into_iter().flatten());
            Ok(loader.loaded)
        }
        Err(cause) => {
            Err(LoadError { key: loader.fault_key, ..LoadError::at(loader.record_offset, cause) })
        }
    }
}

struct Loader<'a, 'o, 'm> {
    keyspace: &'a mut Keyspace,
    options: LoadOptions<'o>,
    decoder: Decoder,
    loaded: Loaded,
    keep_from_ms: UnixMs,
    mode: Mode<'m>,
    /// Entries read and not yet inserted, with the offsets of their records.
    batch: Vec<(Entry, u64)>,
    key: Vec<u8>,
    fault_key: Option<Vec<u8>>,
    record_offset: u64,
}

/// What the records before a key say about it.
#[derive(Default)]
struct Attributes {
    deadline: Option<UnixMs>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Loader<'_, '_, '_> {
    fn run(&mut self, input: &mut AnyInput<'_>) -> Result<(), Cause> {
        self.select(0)?;
        let mut next = Attributes::default();
        loop {
            self.record_offset = input.offset();
            match input.byte()? {
                kind if is_value(kind, self.loaded.version) => {
                    self.read_key(input, kind, std::mem::take(&mut next))?;
                }
                opcode::EXPIRE_MS => next.deadline = Some(input.time_ms()?),
                opcode::EXPIRE_SECONDS => {
                    next.deadline = Some(i64::from(u32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => next.idle_seconds = Some(input.length()?),
                opcode::FREQUENCY => next.frequency = Some(input.byte()?),
                opcode::END => return self.end(input),
                other => self.read_other(input, other)?,
            }
        }
    }

    #[inline]
    fn read_key(
        &mut self,
        input: &mut AnyInput<'_>,
        kind: u8,
        of: Attributes,
    ) -> Result<(), Cause> {
        self.key.clear();
        input.append_string(&mut self.key)?;
        let entry = match self.decoder.entry(input, kind, &self.key, of.deadline) {
            Ok(entry) => entry,
            Err(cause) => {
                self.fault_key = Some(self.key.clone());
                return self.pass_over(input, kind, cause);
            }
        };
        let Some(entry) = entry.filter(|entry| !entry.view().is_expired(self.keep_from_ms)) else {
            self.loaded.expired_keys += 1;
            return Ok(());
        };
        if matches!(self.mode, Mode::Check) {
            self.loaded.keys += 1;
            return Ok(());
        }
        let (entry, keyspace) = ((self.options.each_entry)(entry), &*self.keyspace);
        keyspace.usage().restore(entry.view(), of.idle_seconds, of.frequency, keyspace.now());
        Lookahead::load(&mut [keyspace.lookahead(keyspace.selected(), &self.key)]);
        self.batch.push((entry, self.record_offset));
        if self.batch.len() == BATCH { self.insert_batch() } else { Ok(()) }
    }

    /// In a survey, reports a value of this kind that has failed and moves to its end, if that is known.
    #[cold]
    fn pass_over(&mut self, input: &mut AnyInput<'_>, kind: u8, cause: Cause) -> Result<(), Cause> {
        let Mode::Survey(report) = &mut self.mode else { return Err(cause) };
        let is_at_end = match cause {
            Cause::Module(_) | Cause::Refused(_) if kind == kind::MODULE => {
                extension::skip_rest(input).is_ok()
            }
            Cause::Malformed(_) => kind::is_one_string(kind),
            _ => false,
        };
        if !is_at_end {
            return Err(cause);
        }
        report(LoadError {
            key: self.fault_key.take(),
            ..LoadError::at(self.record_offset, cause)
        });
        Ok(())
    }

    fn insert_batch(&mut self) -> Result<(), Cause> {
        for (entry, offset) in self.batch.drain(..) {
            let Err(entry) = self.keyspace.load(entry) else {
                self.loaded.keys += 1;
                continue;
            };
            let key = Some(entry.view().key().to_vec());
            let cause = Cause::Malformed("the key is there twice");
            let Mode::Survey(report) = &mut self.mode else {
                (self.fault_key, self.record_offset) = (key, offset);
                return Err(cause);
            };
            report(LoadError { key, ..LoadError::at(offset, cause) });
        }
        Ok(())
    }

    fn select(&mut self, number: u64) -> Result<(), Cause> {
        self.insert_batch()?;
        let index = self.keyspace.index(number).ok_or_else(|| {
            let count = self.keyspace.databases().len();
            Cause::Refused(format!(
                "data for database {number}, but this server has {count}; raise `databases`"
            ))
        })?;
        self.keyspace.select(index);
        Ok(())
    }

    fn read_other(&mut self, input: &mut AnyInput<'_>, opcode: u8) -> Result<(), Cause> {
        match (opcode, self.loaded.version) {
            (opcode::SELECT_DB, _) => self.select(input.length()?)?,
            (opcode::RESIZE_DB, _) => {
                let (keys, _expiring) = (input.length()?, input.length()?);
                if !matches!(self.mode, Mode::Check) {
                    self.keyspace.reserve(input.safe_capacity(keys, 4));
                }
            }
            (opcode::AUX, _) => {
                let (name, value) = (input.owned_string()?, input.owned_string()?);
                if name == b"repl-id" {
                    self.keep_from_ms = UnixMs::MIN;
                    self.decoder.fields_from_ms = UnixMs::MIN;
                }
                self.loaded.fields.push((name, value));
            }
            (opcode::FUNCTION, _) => self.loaded.libraries.push(input.owned_string()?),
            (opcode::SLOT_INFO, _) => {
                let (_slot, _keys, _expiring) = (input.length()?, input.length()?, input.length()?);
            }
            (opcode::SLOT_IMPORT_OR_KEY_META, Version::Valkey(_)) => {
                let _job = input.owned_string()?;
                for _ in 0..input.length()? {
                    let (first, last) = (input.length()?, input.length()?);
                    tracing::warn!(
                        "Slots {first}-{last} were being imported: their keys may be incomplete"
                    );
                }
            }
            (opcode::SLOT_IMPORT_OR_KEY_META, Version::Redis(13..)) => {
                return Err(Cause::Malformed(
                    "a key has a module's metadata, which this server cannot read",
                ));
            }
            (opcode::MODULE_AUX, _) => {
                let types = &self.options.limits.extension_types;
                match extension::read_auxiliary(input, types) {
                    Ok(value) => self.loaded.auxiliary.push(value),
                    Err(cause) => self.pass_over(input, kind::MODULE, cause)?,
                }
            }
            (opcode::FUNCTION_PRERELEASE, _) => {
                return Err(Cause::Malformed("Pre-GA function format not supported"));
            }
            _ => {
                // The types are the low numbers, and a key follows each.
                self.fault_key = (opcode < 128).then(|| input.owned_string().ok()).flatten();
                return Err(Cause::UnknownType(opcode));
            }
        }
        Ok(())
    }

    fn end(&mut self, input: &mut AnyInput<'_>) -> Result<(), Cause> {
        self.insert_batch()?;
        if self.loaded.version.has_checksum() {
            let (computed, stored) = (input.checksum(), u64::from_le_bytes(input.array()?));
            // A server with `rdbchecksum no` writes zero.
            if self.options.verify_checksum && stored != 0 && stored != computed {
                return Err(Cause::Checksum { stored, computed });
            }
        }
        Ok(())
    }
}
