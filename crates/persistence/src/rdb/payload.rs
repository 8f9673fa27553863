//! What `DUMP` and `FUNCTION DUMP` give, and the `RESTORE`s take: records without a file around
//! them, followed by a version and a checksum.

use std::task::Poll;

use crc_fast::Digest;
use ruddle_keyspace::{Entry, EntryRef, Feature, UnixMs, ValueRef};

use super::decode::Decoder;
use super::encode::Cursor;
use super::format::opcode;
use super::write::{Output, Packer};
use super::{Compression, Dialect, Limits, Unsupported, Version, encode};
use crate::input::new_checksum;
use crate::{AnyInput, Cause, Input};

fn checksum(bytes: &[u8]) -> [u8; 8] {
    let mut checksum = new_checksum();
    checksum.update(bytes);
    checksum.finalize().to_le_bytes()
}

fn append_footer(body: Output, version: Version, compression: Compression) -> Vec<u8> {
    let mut payload = Packer::new(compression).into_packed(body);
    payload.extend_from_slice(&version.number().to_le_bytes());
    payload.extend_from_slice(&checksum(&payload));
    payload
}

/// The payload of one value.
pub fn of_value(
    entry: EntryRef<'_>,
    dialect: Dialect,
    compression: Compression,
) -> Result<Vec<u8>, Unsupported> {
    let version = dialect.version(entry.feature())?;
    // A guess that spares most values the copies of a growing buffer.
    let mut body = Output::with_capacity((2 * entry.heap_bytes()).clamp(64, 1 << 20));
    let kind = encode::kind_of(entry.value(), version);
    body.byte(kind);
    encode::whole(entry.value(), kind, &mut body);
    Ok(append_footer(body, version, compression))
}

/// Makes the payload of a stream or an extension value a piece at a time, uncompressed.
pub(crate) struct Pieces {
    at: Cursor,
    checksum: Digest,
    piece: Output,
    piece_bytes: usize,
}

impl Pieces {
    pub(crate) fn new(piece_bytes: usize) -> Self {
        let (at, piece) = Default::default();
        Self { at, checksum: new_checksum(), piece, piece_bytes }
    }

    /// Starts again. The pieces end where they did, since a type's fields may depend on that.
    pub(crate) fn rewind(&mut self) {
        *self = Self::new(self.piece_bytes);
    }

    /// The next piece, which is ready if it is the last.
    pub(crate) fn next(&mut self, value: ValueRef<'_>) -> (&[u8], Poll<()>) {
        let feature = match value {
            ValueRef::Stream(stream) => Feature::of_stream(stream),
            ValueRef::Array(_) => Some(Feature::Array),
            _ => None,
        };
        let (version, bytes) = (Version::holding(feature), self.piece_bytes);
        let kind = encode::kind_of(value, version);
        self.piece.clear();
        if !self.at.has_begun {
            self.piece.byte(kind);
        }
        let progress = encode::piece(value, kind, &mut self.at, &mut self.piece, bytes);
        if progress.is_ready() {
            self.piece.raw(&version.number().to_le_bytes());
        }
        self.checksum.update(self.piece.uncompressed());
        if progress.is_ready() {
            self.piece.raw(&self.checksum.finalize().to_le_bytes());
        }
        (self.piece.uncompressed(), progress)
    }
}

/// The payload of function libraries, given their sources.
pub fn of_libraries<'a>(
    sources: impl IntoIterator<Item = &'a [u8]>,
    compression: Compression,
) -> Vec<u8> {
    let mut body = Output::default();
    for source in sources {
        body.byte(opcode::FUNCTION);
        body.string(source);
    }
    // The first version with functions, so that every server that has them takes it.
    append_footer(body, Version::REDIS_7_0, compression)
}

/// A payload from outside, whose contents are not checked yet.
pub struct Payload<'a> {
    body: &'a [u8],
    version: Version,
    has_checksum: bool,
}

impl<'a> Payload<'a> {
    /// Returns `None` if the checksum is wrong. Zeros mean that none was computed, as in what
    /// Redis propagates of a slot that it imports.
    pub fn open(bytes: &'a [u8]) -> Option<Self> {
        let (sealed, stored) = bytes.split_last_chunk()?;
        let payload = Self::open_unverified(bytes)?;
        (*stored == [0; 8] || checksum(sealed) == *stored).then_some(payload)
    }

    /// Ignores the checksum, so that tests can reach the checks behind it.
    pub fn open_unverified(bytes: &'a [u8]) -> Option<Self> {
        let (body, &[low, high, ref stored @ ..]) = bytes.split_last_chunk::<10>()?;
        let version = Version::from_number(u16::from_le_bytes([low, high]));
        Some(Self { body, version, has_checksum: *stored != [0; 8] })
    }

    /// Whether Redis 8.2, as a replica, takes it as it is. That refuses a later version, whatever
    /// the value is, and a payload without a checksum.
    pub fn suits_older_replicas(&self) -> bool {
        self.has_checksum && self.version.number() <= Version::REDIS_7_4.number()
    }

    fn input(&self) -> Input<&'a [u8]> {
        Input::new(self.body, Some(self.body.len() as u64))
    }

    /// The value, as an entry.
    pub fn entry(
        &self,
        key: &[u8],
        deadline: Option<UnixMs>,
        limits: Limits,
    ) -> Result<Entry, Cause> {
        let input: &mut AnyInput<'_> = &mut self.input();
        let kind = input.byte()?;
        let entry =
            Decoder::new(self.version, limits, UnixMs::MIN).entry(input, kind, key, deadline)?;
        if !input.is_at_end()? {
            return Err(Cause::Malformed("bytes follow the value"));
        }
        entry.ok_or(Cause::Malformed("the value is empty"))
    }

    /// The sources of the libraries.
    pub fn libraries(&self) -> Result<Vec<Vec<u8>>, Cause> {
        let input: &mut AnyInput<'_> = &mut self.input();
        let mut sources = Vec::new();
        while !input.is_at_end()? {
            sources.push(match input.byte()? {
                opcode::FUNCTION => input.owned_string()?,
                opcode::FUNCTION_PRERELEASE => {
                    return Err(Cause::Malformed("Pre-GA function format not supported"));
                }
                _ => return Err(Cause::Malformed("given type is not a function")),
            });
        }
        Ok(sources)
    }
}
