//! The commands of vector sets.

mod read;
mod similar;
mod write;

use ruddle_datatypes::number::parse_double;
use ruddle_dispatch::prelude::*;

use crate::{FamilyError, MAX_SET_DIMENSIONS, SetError};

const EF_RANGE: std::ops::RangeInclusive<i64> = 1..=1_000_000;

impl From<SetError> for Error {
    fn from(error: SetError) -> Self {
        match error {
            SetError::ProjectionTooLarge => FamilyError::ProjectionTooLarge,
            SetError::Full => FamilyError::Full,
            SetError::InvalidOptions | SetError::WrongDimensions | SetError::NotFinite => {
                FamilyError::InvalidVector
            }
        }
        .into()
    }
}

/// Reads `FP32 blob` or `VALUES count component...`.
fn parse_vector(args: &mut Args<'_>) -> Result<Vec<f32>, Error> {
    let mut parse = || {
        if args.flag("FP32") {
            let (floats, []) = args.optional()?.as_chunks() else { return None };
            let is_in_range = (1..=MAX_SET_DIMENSIONS).contains(&floats.len());
            is_in_range.then(|| floats.iter().copied().map(f32::from_le_bytes).collect())
        } else if args.flag("VALUES") {
            let count = args.integer_in(1..=MAX_SET_DIMENSIONS as i64).ok()?;
            args.take(count as usize)
                .ok()?
                .iter()
                .map(|text| Some(parse_double(text)? as f32))
                .collect()
        } else {
            None
        }
    };
    parse().ok_or_else(|| FamilyError::InvalidVector.into())
}

/// Reads an option's number, which is at least 1.
fn parse_size(
    args: &mut Args<'_>,
    range: std::ops::RangeInclusive<i64>,
    option: &'static str,
) -> Result<usize, Error> {
    let size = args.integer_in(range).map_err(|_| FamilyError::Invalid(option))?;
    Ok(size.try_into().unwrap_or(usize::MAX))
}
