//! Requests that outlive the buffer that they were read into.

use std::collections::TryReserveError;
use std::sync::Arc;

use bytes::Bytes;
use ruddle_keyspace::SharedArguments;
use ruddle_resp::LARGE_ARGUMENT_BYTES;

/// A request that is kept for later, as when it is blocked or postponed. A large argument stays in the
/// allocation that it was read into.
#[derive(Clone, Debug, Default)]
pub(crate) struct OwnedRequest {
    /// Of every argument. It tells whether that is the next in `bytes` or in `large`.
    lengths: Box<[usize]>,
    bytes: Bytes,
    large: Vec<Arc<Vec<u8>>>,
}

fn is_large(length: usize) -> bool {
    length >= LARGE_ARGUMENT_BYTES
}

impl OwnedRequest {
    pub(crate) fn new(argv: &[&[u8]], shared: &SharedArguments) -> Result<Self, TryReserveError> {
        let (mut lengths, mut bytes, mut large) = (Vec::new(), Vec::new(), Vec::new());
        lengths.try_reserve_exact(argv.len())?;
        lengths.extend(argv.iter().map(|argument| argument.len()));
        bytes.try_reserve_exact(lengths.iter().filter(|&&length| !is_large(length)).sum())?;
        for &argument in argv {
            if is_large(argument.len()) {
                large.push(shared.keep(argument)?);
            } else {
                bytes.extend_from_slice(argument);
            }
        }
        Ok(Self { lengths: lengths.into(), bytes: bytes.into(), large })
    }

    pub(crate) fn argv(&self) -> Vec<&[u8]> {
        let (mut bytes, mut large) = (&*self.bytes, self.large.iter());
        let arguments = self.lengths.iter().filter_map(|&length| {
            if is_large(length) {
                large.next().map(|argument| argument.as_slice())
            } else {
                bytes.split_off(..length)
            }
        });
        arguments.collect()
    }

    pub(crate) fn large_arguments(&self) -> impl Iterator<Item = &Arc<Vec<u8>>> {
        self.large.iter()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let large_bytes: usize = self.large.iter().map(|argument| argument.len()).sum();
        size_of_val(&*self.lengths) + self.bytes.len() + large_bytes
    }
}
