//! Cuts a container's entries into pieces.

use std::sync::Arc;

use super::Kind;
use super::number::Number;
use super::packed::{self, Decoded, Entries, Name};
use super::piece::{MAX_PACKED_ENTRIES, Piece};
use super::run::{self, Cell, Run};
use super::value::{Large, Value};

/// Fewer numbers do not repay a piece of their own.
const MIN_RUN_LEN: usize = 32;

/// Takes entries in order.
#[derive(Default)]
pub(super) struct Builder {
    pieces: Vec<Piece>,
    /// The packed entries after those pieces.
    bytes: Vec<u8>,
    len: usize,
    /// The array elements after those, which may yet become a run.
    numbers: Vec<Number>,
}

impl Builder {
    #[inline]
    pub(super) fn push_number(&mut self, number: Number) {
        self.numbers.push(number);
        if self.numbers.len() == run::MAX_BYTES {
            self.end_numbers();
        }
    }

    pub(super) fn push_packed(&mut self, name: Name<'_>, value: &[u8]) {
        if let ([], Decoded::Number(number)) = (name.0, packed::decode(value)) {
            return self.push_number(number);
        }
        self.end_numbers();
        self.begin_entry(name.0.len() + value.len());
        self.bytes.extend_from_slice(name.0);
        self.bytes.extend_from_slice(value);
    }

    pub(super) fn push_entries(&mut self, kind: Kind, rest: &[u8]) {
        Entries { kind, rest }.for_each(|(name, value)| self.push_packed(name, value));
    }

    pub(super) fn push_large(&mut self, name: Name<'_>, value: Arc<Large>) {
        self.end_numbers();
        self.end_packed();
        self.pieces.push(Piece::Large { name: name.0.into(), value });
    }

    pub(super) fn push(&mut self, name: Name<'_>, value: &Value) {
        match value {
            Value::Packed(bytes) => self.push_packed(name, bytes),
            Value::Large(large) => self.push_large(name, Arc::clone(large)),
        }
    }

    pub(super) fn finish(mut self) -> Vec<Piece> {
        self.end_numbers();
        self.end_packed();
        self.pieces
    }

    #[inline]
    fn begin_entry(&mut self, size: usize) {
        if self.len == MAX_PACKED_ENTRIES || self.bytes.len() + size > packed::MAX_BYTES {
            self.end_packed();
        }
        if self.bytes.capacity() == 0 {
            self.bytes.reserve(packed::MAX_BYTES);
        }
        self.len += 1;
    }

    fn end_packed(&mut self) {
        if self.len > 0 {
            self.pieces.push(Piece::Packed { len: self.len as u16, bytes: self.bytes[..].into() });
            self.bytes.clear();
            self.len = 0;
        }
    }

    #[inline]
    fn end_numbers(&mut self) {
        if !self.numbers.is_empty() {
            let mut numbers = std::mem::take(&mut self.numbers);
            self.store_numbers(&numbers);
            numbers.clear();
            self.numbers = numbers;
        }
    }

    fn store_numbers(&mut self, numbers: &[Number]) {
        let cell = (numbers.len() >= MIN_RUN_LEN).then(|| Cell::choose(numbers)).flatten();
        let Some(cell) = cell else {
            for number in numbers.iter().map(|number| number.resolved()) {
                self.begin_entry(packed::number_size(number));
                packed::push_number(&mut self.bytes, number);
            }
            return;
        };
        self.end_packed();
        self.bytes.reserve(run::MAX_BYTES + size_of::<u64>());
        for chunk in numbers.chunks(run::MAX_BYTES / cell.width()) {
            for &number in chunk {
                cell.push(&mut self.bytes, number).expect("the cell was chosen to hold it");
            }
            self.pieces.push(Piece::Run(Run::new(cell, &self.bytes)));
            self.bytes.clear();
        }
    }
}
