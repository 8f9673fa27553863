//! Rows of values.

use ruddle_datatypes::memory::size_class;

use crate::expression::Value;
use crate::index::DocId;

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
