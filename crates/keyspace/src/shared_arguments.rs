//! The arguments of the running requests that have an allocation of their own.
//!
//! A handler sees every argument as a slice. Whoever would copy a large one asks here first, by its
//! address, and takes a reference to the allocation instead.

use std::collections::TryReserveError;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Keyspace, RawString};

/// A stack, since requests nest: a transaction's run inside `EXEC`.
#[derive(Default)]
pub struct SharedArguments(Vec<Arc<Vec<u8>>>);

impl SharedArguments {
    /// Adds one, until [`pop`](Self::pop).
    pub fn push(&mut self, argument: Arc<Vec<u8>>) {
        self.0.push(argument);
    }

    /// Removes the newest.
    pub fn pop(&mut self) {
        self.0.pop();
    }

    /// The allocation that `argument` is the whole of.
    #[inline]
    #[must_use]
    pub fn find(&self, argument: &[u8]) -> Option<&Arc<Vec<u8>>> {
        self.0.iter().rfind(|shared| std::ptr::eq(shared.as_slice(), argument))
    }

    /// The allocation of `argument` if it is here, and else a copy, to keep beyond the request.
    pub fn keep(&self, argument: &[u8]) -> Result<Arc<Vec<u8>>, TryReserveError> {
        if let Some(shared) = self.find(argument) {
            return Ok(Arc::clone(shared));
        }
        let mut copy = Vec::new();
        copy.try_reserve_exact(argument.len())?;
        copy.extend_from_slice(argument);
        Ok(Arc::new(copy))
    }

    /// `argument` by reference if it is here, and else a copy.
    #[must_use]
    pub fn share_or_copy(&self, argument: &[u8]) -> Bytes {
        match self.find(argument) {
            Some(shared) => RawString::from(Arc::clone(shared)).share(),
            None => Bytes::copy_from_slice(argument),
        }
    }
}

impl Keyspace {
    /// The arguments that a string value is made from without a copy.
    pub fn shared_arguments(&mut self) -> &mut SharedArguments {
        &mut self.ledger.shared_arguments
    }
}
