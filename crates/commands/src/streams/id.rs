//! Reading stream IDs, with all the leniency that Redis has from `strtoull`.

use ruddle_datatypes::stream::{NewId, StreamId};
use ruddle_dispatch::{Error, until_nul};

use crate::unsigned::parse_unsigned;

const LONGEST_ID_BYTES: usize = 127;

/// `ms-seq`, or `ms` for `ms-0`.
pub(super) fn exact(text: &[u8]) -> Result<StreamId, Error> {
    with_default_seq(text, 0)
}

/// Checks every ID before it gives the first, so that a bad one leaves nothing half done.
pub(super) fn all_exact<'a>(
    texts: &'a [&'a [u8]],
) -> Result<impl Iterator<Item = StreamId> + 'a, Error> {
    texts.iter().try_for_each(|text| exact(text).map(drop))?;
    Ok(texts.iter().flat_map(|text| exact(text)))
}

/// What XADD takes: an exact ID, `ms-*` or `*`.
#[inline]
pub(super) fn new(text: &[u8], now_ms: u64) -> Result<NewId, Error> {
    if text == b"*" {
        return Ok(NewId::Auto { now_ms });
    }
    match split(text)? {
        (ms, Some(b"*")) => Ok(NewId::InMillisecond(ms)),
        (ms, seq) => Ok(NewId::Exact(StreamId::new(ms, seq.map_or(Ok(0), part)?))),
    }
}

/// An ID, or `-` or `+` for the least or the greatest.
pub(super) fn bound(text: &[u8], default_seq: u64) -> Result<StreamId, Error> {
    match until_nul(text) {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_seq(text, default_seq),
    }
}

/// The first ID of an interval. A `(` leaves the named one out.
pub(super) fn start(text: &[u8]) -> Result<StreamId, Error> {
    match text.strip_prefix(b"(") {
        Some(text) => exact(text)?.next().ok_or(Error::EmptyInterval("start")),
        None => bound(text, 0),
    }
}

/// The last ID of an interval. A `(` leaves the named one out.
pub(super) fn end(text: &[u8]) -> Result<StreamId, Error> {
    match text.strip_prefix(b"(") {
        Some(text) => {
            with_default_seq(text, u64::MAX)?.previous().ok_or(Error::EmptyInterval("end"))
        }
        None => bound(text, u64::MAX),
    }
}

fn with_default_seq(text: &[u8], default_seq: u64) -> Result<StreamId, Error> {
    let (ms, seq) = split(text)?;
    Ok(StreamId::new(ms, seq.map_or(Ok(default_seq), part)?))
}

fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>), Error> {
    if text.len() > LONGEST_ID_BYTES {
        return Err(Error::InvalidStreamId);
    }
    let mut parts = until_nul(text).splitn(2, |&byte| byte == b'-');
    Ok((part(parts.next().unwrap_or_default())?, parts.next()))
}

fn part(text: &[u8]) -> Result<u64, Error> {
    parse_unsigned(text).ok_or(Error::InvalidStreamId)
}
