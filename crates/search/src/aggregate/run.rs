//! Passing rows through a pipeline.

use ruddle_config::OnTimeout;
use ruddle_dispatch::{Error, Outcome};

pub(crate) use super::fetch::Documents;
use super::fetch::Reader;
use super::groups::Groups;
use super::plan::{Arrangement, Bound, End, Operation, Pipeline, Stage};
use super::sort::Sorter;
use super::table::{Cell, Table};
use crate::expression::{ExpressionError, Value};
use crate::index::DocId;
use crate::query::{Deadline, QueryError, QueryOptions, Warning};

/// About how many bytes of a string take as long to work on as one document does.
const BYTES_PER_STEP: usize = 64;

/// One run of a pipeline.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub(crate) pipeline: &'a Pipeline,
    /// `None` where shards have loaded the rows.
    pub(crate) documents: Option<Documents<'a>>,
    pub(crate) deadline: &'a Deadline,
    pub(crate) counting: Counting,
}

/// Whether a `LIMIT` after a `FILTER`, without a `SORTBY`, ends the run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counting {
    /// It does, so the total is of the rows up to there.
    UpToLimit,
    /// It goes on, to count.
    All,
}

/// How long one reply may take, and what happens then.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit {
    limit_ms: u64,
    on_timeout: OnTimeout,
}

impl TimeLimit {
    pub(crate) fn of(options: &QueryOptions<'_>) -> Self {
        Self { limit_ms: options.timeout_ms, on_timeout: options.on_timeout }
    }

    pub(crate) fn start(self) -> Deadline {
        Deadline::after_ms(self.limit_ms)
    }

    /// Fails or warns if the time has run out.
    pub(crate) fn check(
        self,
        deadline: &Deadline,
        warnings: &mut Vec<Warning>,
    ) -> Result<(), QueryError> {
        match self.on_timeout {
            OnTimeout::Fail if deadline.is_past() => return Err(QueryError::Timeout),
            _ if deadline.is_past() && !warnings.contains(&Warning::Timeout) => {
                warnings.push(Warning::Timeout)
            }
            _ => {}
        }
        Ok(())
    }
}

/// The final rows.
pub(crate) struct Results<'a> {
    pub(crate) rows: Table<'a>,
    /// Their number, with those that the last limit has cut off.
    pub(crate) total: usize,
}

/// A stage that is taking rows.
pub(crate) struct Consumer<'a> {
    run: Run<'a>,
    stage_number: usize,
    stage: &'a Stage,
    /// The next row, for its source to fill.
    pub(crate) row: Vec<Cell<'a>>,
    pub(super) sink: Sink<'a>,
    /// How many rows have passed the filters.
    pub(super) passed: usize,
    /// After how many it wants no more.
    most_wanted: usize,
}

pub(super) enum Sink<'a> {
    Groups(Groups<'a>),
    Sorter(Sorter<'a>),
    /// The rows whose numbers are in the range.
    Page(Table<'a>, std::ops::Range<usize>),
}

impl End {
    /// Its name in a profile.
    fn name(&self) -> &'static str {
        match self {
            Self::Group(_) => "Grouper",
            Self::Arrange(page) if page.keys.is_empty() => "Pager/Limiter",
            Self::Arrange(_) => "Sorter",
            Self::Output => "Projector",
        }
    }
}

impl Arrangement {
    fn end(&self) -> usize {
        self.offset.saturating_add(self.count)
    }
}

impl<'a> Run<'a> {
    /// The first stage.
    pub(crate) fn start(self) -> Consumer<'a> {
        self.stage(0)
    }

    fn stage(self, stage_number: usize) -> Consumer<'a> {
        let stage = &self.pipeline.stages[stage_number];
        let width = if stage_number == 0 { self.pipeline.width } else { stage.width };
        let sink = match &stage.end {
            End::Group(grouping) => Sink::Groups(Groups::new(grouping)),
            End::Arrange(page) if page.keys.is_empty() => {
                Sink::Page(Table::new(width), page.offset..page.end())
            }
            End::Arrange(sorted) => Sink::Sorter(Sorter::new(&sorted.keys, sorted.end(), width)),
            End::Output => Sink::Page(Table::new(width), 0..usize::MAX),
        };
        let most_wanted = match (&sink, self.counting, stage_number) {
            // `LIMIT 0 0` asks for the count alone.
            (Sink::Page(_, range), Counting::UpToLimit, 0) if range.end > 0 => range.end,
            _ => usize::MAX,
        };
        let width = width.max(self.pipeline.width);
        Consumer {
            run: self,
            stage_number,
            stage,
            row: vec![None; width],
            sink,
            passed: 0,
            most_wanted,
        }
    }

    /// Fetches all that the stages from `first` on would, for a node that cannot.
    pub(crate) fn load_ahead(
        self,
        first: usize,
        rows: &mut Table<'a>,
    ) -> Result<(), ExpressionError> {
        let Some(documents) = self.documents else { return Ok(()) };
        let operations = self.pipeline.stages[first..].iter().flat_map(|stage| &stage.operations);
        for at in 0..rows.len() {
            let (doc, row) = rows.row_mut(at);
            let reader = Reader::new(documents, doc);
            for operation in operations.clone() {
                if let Operation::Load(slot, fetch) = operation {
                    row[*slot] = reader.get(fetch)?;
                }
            }
        }
        Ok(())
    }
}

impl<'a> Consumer<'a> {
    /// Takes [`row`](Self::row), and returns whether it wants more.
    #[inline]
    pub(crate) fn push(&mut self, doc: DocId) -> Result<bool, ExpressionError> {
        let (row, deadline) = (&mut self.row[..], self.run.deadline);
        let reader = self.run.documents.map(|documents| Reader::new(documents, doc));
        for operation in &self.stage.operations {
            let written = match operation {
                Operation::Load(slot, fetch) => {
                    let Some(reader) = &reader else { continue };
                    row[*slot] = reader.get(fetch)?;
                    &row[*slot]
                }
                Operation::Apply(slot, bound) => {
                    row[*slot] = Some(bound.evaluate(row, deadline)?);
                    &row[*slot]
                }
                Operation::Filter(bound) if bound.evaluate(row, deadline)?.is_true() => &None,
                Operation::Filter(_) => return Ok(!deadline.is_past()),
            };
            if deadline.is_past_after(written.as_ref().map_or(0, Value::len) / BYTES_PER_STEP) {
                return Ok(false);
            }
        }
        Ok(self.accept(doc))
    }

    /// As [`push`](Self::push), for a row that has been through the operations.
    #[inline]
    pub(super) fn accept(&mut self, doc: DocId) -> bool {
        let number = self.passed;
        self.passed += 1;
        match &mut self.sink {
            Sink::Groups(groups) => groups.add(&self.row, self.run.deadline),
            Sink::Sorter(sorter) => sorter.offer(doc, &mut self.row),
            Sink::Page(rows, range) => {
                if range.contains(&number) {
                    rows.push(doc, self.row.iter_mut().map(Option::take));
                }
                if self.passed == self.most_wanted {
                    return false;
                }
            }
        }
        !self.run.deadline.is_past_after(1 + self.row.len() / 8)
    }

    /// If it has a limit and no filter, it stops at the limit from now on, and its source must count the rows.
    pub(super) fn need_not_count(&mut self) -> bool {
        let is_filter = |operation: &Operation| matches!(operation, Operation::Filter(_));
        match &self.sink {
            Sink::Page(_, range)
                if range.end < usize::MAX && !self.stage.operations.iter().any(is_filter) =>
            {
                self.most_wanted = range.end.max(1);
                true
            }
            _ => false,
        }
    }

    /// Pushes the rows of a table.
    pub(crate) fn push_all(&mut self, mut rows: Table<'a>) -> Outcome {
        for at in 0..rows.len() {
            let (doc, cells) = rows.row_mut(at);
            self.row.iter_mut().zip(cells).for_each(|(to, from)| *to = from.take());
            if !self.push(doc)? {
                break;
            }
        }
        Ok(())
    }

    /// Ends this stage, and runs those after it. `report` hears of each, with the rows that it gave.
    pub(crate) fn finish(
        mut self,
        mut report: impl FnMut(&str, usize),
    ) -> Result<Results<'a>, Error> {
        // How many rows the last limit has cut off.
        let mut cut_off = 0;
        let mut is_grouped = false;
        loop {
            let Self { run, stage_number, stage, sink, passed, row, .. } = self;
            // Its lists would count as repeated.
            drop(row);
            let rows = match (sink, &stage.end) {
                (Sink::Groups(groups), _) => groups.finish(),
                (Sink::Sorter(sorter), End::Arrange(sorted)) => sorter.finish(sorted.offset),
                (Sink::Sorter(sorter), _) => sorter.finish(0),
                (Sink::Page(rows, _), _) => rows,
            };
            is_grouped |= matches!(stage.end, End::Group(_));
            if is_grouped {
                rows.check_lists()?;
            }
            report(stage.end.name(), rows.len());
            match stage.end {
                End::Group(_) => cut_off = 0,
                End::Arrange(_) => cut_off = passed.saturating_sub(rows.len()),
                End::Output => {}
            }
            match &run.pipeline.stages[stage_number + 1..] {
                [next, ..] if !next.operations.is_empty() || !matches!(next.end, End::Output) => {
                    self = run.stage(stage_number + 1);
                    self.push_all(rows)?;
                }
                _ => return Ok(Results { total: rows.len() + cut_off, rows }),
            }
        }
    }

    /// Makes the first stage keep the rows before its offset too, which another node must count off.
    pub(super) fn keep_skipped_rows(&mut self) {
        if let Sink::Page(_, range) = &mut self.sink {
            range.start = 0;
        }
    }

    /// Ends the first stage, with what another node needs to go on.
    pub(super) fn into_partial(self) -> Result<Table<'a>, Error> {
        let mut rows = match self.sink {
            Sink::Groups(groups) => {
                let rows = groups.into_partial();
                rows.check_lists()?;
                return Ok(rows);
            }
            Sink::Sorter(sorter) => sorter.finish(0),
            Sink::Page(rows, _) => rows,
        };
        self.run.load_ahead(1, &mut rows)?;
        Ok(rows)
    }
}

impl Bound {
    #[inline]
    fn evaluate<'a>(
        &'a self,
        row: &[Cell<'a>],
        deadline: &Deadline,
    ) -> Result<Value<'a>, ExpressionError> {
        deadline.is_past_after(self.expression.heap_bytes() / (8 * BYTES_PER_STEP) + 1);
        self.expression
            .evaluate(&|property| {
                let value = row[self.slots[property]?].as_ref()?;
                // The time that an expression takes grows with what it reads. One that is late finds nulls.
                let is_late = deadline.is_past_after(value.len() / BYTES_PER_STEP);
                Some(if is_late { Value::Null } else { value.clone() })
            })
            .or_else(|error| if deadline.is_past() { Ok(Value::Null) } else { Err(error) })
    }
}
