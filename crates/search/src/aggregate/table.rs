//! Rows of values.

use std::rc::Rc;

use ruddle_datatypes::memory::size_class;

use super::{AggregateError, MAX_NESTED_BYTES};
use crate::expression::Value;
use crate::index::DocId;

/// What an element of a list counts for, beside the bytes of its string.
const ELEMENT_BYTES: usize = 16;

/// A place in a row.
pub(crate) type Slot = usize;

/// What a row has in a slot, if anything.
pub(crate) type Cell<'a> = Option<Value<'a>>;

/// Rows of one width, in one allocation.
#[derive(Clone, Default)]
pub(crate) struct Table<'a> {
    width: usize,
    /// The document of each row. A row without one has its number here, which breaks ties in the same way.
    docs: Vec<DocId>,
    cells: Vec<Cell<'a>>,
}

impl<'a> Table<'a> {
    pub(crate) fn new(width: usize) -> Self {
        Self { width, docs: Vec::new(), cells: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.docs.len()
    }

    /// Adds a row, which is cut or padded to the table's width.
    #[inline]
    pub(crate) fn push(&mut self, doc: DocId, cells: impl IntoIterator<Item = Cell<'a>>) {
        self.docs.push(doc);
        self.cells.extend(cells.into_iter().take(self.width));
        self.cells.resize(self.docs.len() * self.width, None);
    }

    #[inline]
    pub(crate) fn row(&self, at: usize) -> (DocId, &[Cell<'a>]) {
        (self.docs[at], &self.cells[at * self.width..][..self.width])
    }

    #[inline]
    pub(crate) fn row_mut(&mut self, at: usize) -> (DocId, &mut [Cell<'a>]) {
        (self.docs[at], &mut self.cells[at * self.width..][..self.width])
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = (DocId, &[Cell<'a>])> {
        (0..self.len()).map(|at| self.row(at))
    }

    /// The rows at these places, in this order.
    pub(crate) fn select(mut self, places: &[usize]) -> Self {
        let mut selected = Self::new(self.width);
        selected.docs.reserve_exact(places.len());
        selected.cells.reserve_exact(places.len() * self.width);
        for &at in places {
            let (doc, cells) = self.row_mut(at);
            selected.push(doc, cells.iter_mut().map(Option::take));
        }
        selected
    }

    /// Fails past [`MAX_NESTED_BYTES`]. A flat list that is held once, as `TOLIST` gives, counts for nothing.
    pub(super) fn check_lists(&self) -> Result<(), AggregateError> {
        let mut room = MAX_NESTED_BYTES;
        for cell in &self.cells {
            let Some(Value::List(items)) = cell else { continue };
            let is_repeated = Rc::strong_count(items) > 1;
            for item in items.iter().filter(|item| is_repeated || matches!(item, Value::List(_))) {
                room = room_after(room, item).ok_or(AggregateError::ListsTooLarge)?;
            }
        }
        Ok(())
    }

    /// A copy that outlives the documents.
    pub(crate) fn to_static(&self) -> Table<'static> {
        let cells = self.cells.iter().map(|cell| cell.as_ref().map(Value::to_static));
        Table { width: self.width, docs: self.docs.clone(), cells: cells.collect() }
    }

    /// The memory that it holds, in O(n).
    pub(crate) fn heap_bytes(&self) -> usize {
        size_class(self.docs.capacity() * size_of::<DocId>())
            + size_class(self.cells.capacity() * size_of::<Cell>())
            + self.cells.iter().flatten().map(Value::heap_bytes).sum::<usize>()
    }
}

/// What is left of `room` once a value is written out. It stops as soon as nothing is.
fn room_after(room: usize, value: &Value<'_>) -> Option<usize> {
    let room = room.checked_sub(ELEMENT_BYTES)?;
    match value {
        Value::Null | Value::Number(_) => Some(room),
        Value::Borrowed(text) => room.checked_sub(text.len()),
        Value::Owned(text) => room.checked_sub(text.len()),
        Value::Matches(matches) => room.checked_sub(matches.json.len()),
        Value::List(items) => items.iter().try_fold(room, room_after),
    }
}
