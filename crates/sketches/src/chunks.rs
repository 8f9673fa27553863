//! What `SCANDUMP` and `LOADCHUNK` share for Bloom and cuckoo filters.
//!
//! A filter is a header and then its arrays, end to end. Cursor 0 asks for the header, which comes
//! with cursor 1. Each later chunk lies within one array, and its cursor is 1 plus the number of
//! bytes up to its end.

use ruddle_resp::Writer;

use crate::pages::Pages;

/// The cursor that comes with a header.
pub(crate) const HEADER_CURSOR: i64 = 1;

const MAX_CHUNK_BYTES: usize = 16 << 20;

/// Why a chunk was not loaded.
pub(crate) enum ChunkError {
    /// Its cursor is less than its length.
    BadCursor,
    /// It starts in none of the arrays.
    Outside,
    /// It ends after the array that it starts in.
    TooLong,
}

/// The array that holds the byte which `cursor` stands before, and the position in it.
fn locate<P>(
    arrays: impl Iterator<Item = P>,
    len: impl Fn(&P) -> usize,
    cursor: i64,
) -> Option<(P, usize)> {
    let mut offset = usize::try_from(cursor.checked_sub(HEADER_CURSOR)?).ok()?;
    for array in arrays {
        match offset.checked_sub(len(&array)) {
            Some(rest) => offset = rest,
            None => return Some((array, offset)),
        }
    }
    None
}

/// The chunk after `cursor`, and its own cursor.
pub(crate) fn read<'a>(
    arrays: impl Iterator<Item = &'a Pages>,
    cursor: i64,
) -> Option<(i64, Vec<u8>)> {
    let (array, start) = locate(arrays, |array| array.len(), cursor)?;
    let range = start..array.len().min(start + MAX_CHUNK_BYTES);
    let mut chunk = Vec::with_capacity(range.len());
    array.runs(range).for_each(|run| chunk.extend_from_slice(run));
    Some((cursor + chunk.len() as i64, chunk))
}

/// Puts back what [`read`] gave.
pub(crate) fn write<'a>(
    arrays: impl Iterator<Item = &'a mut Pages>,
    cursor: i64,
    chunk: &[u8],
) -> Result<(), ChunkError> {
    let before = cursor.checked_sub(chunk.len() as i64).filter(|before| cursor > 0 && *before >= 0);
    let before = before.ok_or(ChunkError::BadCursor)?;
    let (array, start) = locate(arrays, |array| array.len(), before).ok_or(ChunkError::Outside)?;
    if chunk.len() > array.len() - start {
        return Err(ChunkError::TooLong);
    }
    array.write(start, chunk);
    Ok(())
}

pub(crate) fn reply(reply: &mut Writer, (cursor, chunk): (i64, Vec<u8>)) {
    reply.array(2);
    reply.integer(cursor);
    reply.bulk_shared(chunk.into());
}

/// The next field of a header.
pub(crate) fn take<const N: usize>(header: &mut &[u8]) -> Option<[u8; N]> {
    let (field, rest) = header.split_first_chunk()?;
    *header = rest;
    Some(*field)
}
