//! HyperLogLog cardinality estimates, in the bytes that Redis uses.
//!
//! ```text
//! | "HYLL" | form: u8 | 3 unused bytes | cached count: u64 LE | 16384 registers |
//! ```
//!
//! The top bit of the cached count marks it as stale. The registers are either *dense*, six bits
//! each, or *sparse*, run-length encoded. The standard error is 0.81%.
//!
//! To a server such a value is an ordinary string that anyone can overwrite, so [`HyperLogLog`] is
//! a view of bytes owned elsewhere and trusts none of them.
//!
//! ```
//! use ruddle_datatypes::hyperloglog::HyperLogLog;
//!
//! let mut visitors = HyperLogLog::new();
//! for name in ["ann", "bob", "ann"] {
//!     visitors.add(name.as_bytes(), 3000)?;
//! }
//! let stored = visitors.into_bytes();
//! assert_eq!(HyperLogLog::open(&stored)?.count()?, 2);
//! # Ok::<(), ruddle_datatypes::hyperloglog::Error>(())
//! ```

#[cfg(target_arch = "x86_64")]
mod avx2;
mod dense;
mod estimate;
mod sparse;

use std::borrow::BorrowMut;

use estimate::{Histogram, Observation};
use sparse::Cursor;
pub use sparse::Run;

const REGISTERS: usize = 1 << 14;
const MAGIC: &[u8] = b"HYLL";
const FORM: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: usize = 8;
const HEADER: usize = 16;
const STALE: u8 = 0x80;

/// Why some bytes cannot be used as a HyperLogLog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The header or the length is not that of a HyperLogLog.
    #[error("the string is not a HyperLogLog")]
    NotHyperLogLog,
    /// The sparse runs do not add up to the number of registers.
    #[error("the HyperLogLog's registers are damaged")]
    Damaged,
}

/// A HyperLogLog in the bytes `B`: a slice to read it, a `Vec` or `&mut Vec` to change it.
#[derive(Clone, Debug)]
pub struct HyperLogLog<B = Vec<u8>>(B);

impl HyperLogLog {
    /// An empty, sparse HyperLogLog.
    #[must_use]
    pub fn new() -> Self {
        let mut bytes = [MAGIC, &[0; HEADER - MAGIC.len()], &sparse::EMPTY].concat();
        bytes[FORM] = SPARSE;
        bytes[HEADER - 1] = STALE;
        Self(bytes)
    }
}

impl Default for HyperLogLog {
    fn default() -> Self {
        Self::new()
    }
}

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    /// Checks the header of `bytes`. Damage further in is reported by the operation that meets it.
    pub fn open(bytes: B) -> Result<Self, Error> {
        let raw = bytes.as_ref();
        let valid = raw.len() >= HEADER
            && raw.starts_with(MAGIC)
            && (raw[FORM] == SPARSE || (raw[FORM] == DENSE && raw.len() == HEADER + dense::BYTES));
        if valid { Ok(Self(bytes)) } else { Err(Error::NotHyperLogLog) }
    }

    /// The bytes to store.
    pub fn into_bytes(self) -> B {
        self.0
    }

    /// Whether the registers are in the dense form.
    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[FORM] == DENSE
    }

    /// The runs of the sparse form, or `None` for the dense one.
    pub fn runs(&self) -> Option<impl Iterator<Item = Run>> {
        (!self.is_dense()).then(|| sparse::runs(self.body()))
    }

    /// The count in the header, unless it is stale.
    pub fn cached_count(&self) -> Option<u64> {
        let cache = self.0.as_ref()[CACHE..].first_chunk::<8>()?;
        (cache[7] & STALE == 0).then(|| u64::from_le_bytes(*cache))
    }

    /// Estimates from the registers how many distinct elements were added.
    pub fn count(&self) -> Result<u64, Error> {
        if self.is_dense() {
            let mut registers = Registers::new();
            registers.absorb(self)?;
            return Ok(registers.count());
        }
        let mut histogram = Histogram::new();
        sparse::visit(self.body(), |span, value| histogram.add(value, span.len()))?;
        Ok(histogram.estimate())
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER..]
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> HyperLogLog<B> {
    /// Puts `count` in the header, where it stays valid until the next change.
    pub fn cache_count(&mut self, count: u64) {
        self.0.as_mut()[CACHE..HEADER].copy_from_slice(&count.to_le_bytes());
    }

    fn raise_dense(&mut self, seen: Observation) -> bool {
        let changed = dense::raise(&mut self.0.as_mut()[HEADER..], seen);
        if changed {
            self.mark_stale();
        }
        changed
    }

    fn mark_stale(&mut self) {
        self.0.as_mut()[HEADER - 1] |= STALE;
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]> + BorrowMut<Vec<u8>>> HyperLogLog<B> {
    /// Adds `element` and returns whether a register changed. The value turns dense rather than
    /// grow past `sparse_max_bytes`. An error leaves it as it was.
    pub fn add(&mut self, element: &[u8], sparse_max_bytes: usize) -> Result<bool, Error> {
        let mut cursor = Cursor::START;
        self.raise(Observation::of(element), sparse_max_bytes, &mut cursor)
    }

    /// As [`add`](Self::add) for each of `elements`, and returns how many changed a register. An
    /// error leaves the value as it was before the first.
    pub fn add_all(&mut self, elements: &[&[u8]], sparse_max_bytes: usize) -> Result<usize, Error> {
        let before = (elements.len() > 1 && !self.is_dense()).then(|| self.0.as_ref().to_vec());
        let changes = elements.iter().try_fold(0, |changes, element| {
            Ok(changes + usize::from(self.add(element, sparse_max_bytes)?))
        });
        if let (Err(_), Some(before)) = (changes, before) {
            *self.0.borrow_mut() = before;
        }
        changes
    }

    /// Adds everything that `union` has absorbed. The value turns dense if any of those was, or
    /// rather than grow past `sparse_max_bytes`. An error leaves it as it was.
    pub fn merge(&mut self, union: &Registers, sparse_max_bytes: usize) -> Result<(), Error> {
        let mut merged = union.clone();
        merged.absorb(self)?;
        if merged.any_dense {
            self.store_dense(&merged);
        } else {
            let mut cursor = Cursor::START;
            for seen in union.observations() {
                self.raise(seen, sparse_max_bytes, &mut cursor)?;
            }
        }
        self.mark_stale();
        Ok(())
    }

    /// Turns a sparse HyperLogLog dense, and returns whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Error> {
        if self.is_dense() {
            return Ok(false);
        }
        let mut registers = Registers::new();
        registers.absorb(self)?;
        self.store_dense(&registers);
        Ok(true)
    }

    fn store_dense(&mut self, registers: &Registers) {
        let bytes: &mut Vec<u8> = self.0.borrow_mut();
        bytes.truncate(HEADER);
        bytes.reserve_exact(dense::BYTES);
        bytes.resize(HEADER + dense::BYTES, 0);
        bytes[FORM] = DENSE;
        dense::pack(&registers.values, &mut bytes[HEADER..]);
    }

    fn raise(
        &mut self,
        seen: Observation,
        sparse_max_bytes: usize,
        cursor: &mut Cursor,
    ) -> Result<bool, Error> {
        if !self.is_dense() {
            match sparse::raise(self.0.borrow_mut(), seen, sparse_max_bytes, cursor)? {
                sparse::Raised::Unchanged => return Ok(false),
                sparse::Raised::Changed => {
                    self.mark_stale();
                    return Ok(true);
                }
                sparse::Raised::NeedsDense => self.make_dense()?,
            };
        }
        Ok(self.raise_dense(seen))
    }
}

/// The union of any number of HyperLogLogs, one byte to a register.
#[derive(Clone)]
pub struct Registers {
    values: [u8; REGISTERS],
    any_dense: bool,
}

impl Registers {
    /// The union of none.
    #[must_use]
    pub fn new() -> Self {
        Self { values: [0; REGISTERS], any_dense: false }
    }

    /// Adds everything that `other` has seen. After an error, only a part of it has been added.
    pub fn absorb(&mut self, other: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Error> {
        if other.is_dense() {
            self.any_dense = true;
            dense::unpack_max(other.body(), &mut self.values);
            return Ok(());
        }
        sparse::unpack_max(other.body(), &mut self.values)
    }

    /// The registers that are not zero, in order.
    fn observations(&self) -> impl Iterator<Item = Observation> {
        self.values.as_chunks().0.iter().enumerate().flat_map(|(index, &row)| {
            let mut left = u128::from_le_bytes(row);
            std::iter::from_fn(move || {
                let at = (left != 0).then(|| left.trailing_zeros() as usize / 8)?;
                left &= !(0xff << (at * 8));
                Some(Observation { register: index * row.len() + at, value: row[at] })
            })
        })
    }

    /// Estimates how many distinct elements the union has.
    #[must_use]
    pub fn count(&self) -> u64 {
        estimate::count(&self.values)
    }

    /// The value of each register.
    #[must_use]
    pub fn values(&self) -> &[u8] {
        &self.values
    }
}

impl Default for Registers {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests;
