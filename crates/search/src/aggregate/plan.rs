//! From steps to a [`Pipeline`]: names become slots, and each fetch is put off until its value is needed.

use ruddle_dispatch::{Error, Outcome};

use super::fetch::Fetch;
use super::reducers::Reducer;
use super::steps::{Arrange, DEFAULT_LIMIT, Direction, Loaded, ReducerCall, Step, bare};
use super::table::Slot;
use super::{AggregateError, MAX_MENTIONS};
use crate::document::Identifier;
use crate::expression::{Expression, MATCHED_TERMS};
use crate::query::{Dialect, QueryError};
use crate::schema::{Field, FieldKind, Schema, Source};

/// What is done to the matches of a query. It refers to neither the request nor the index.
pub(crate) struct Pipeline {
    /// At least one. Only the last ends in [`End::Output`].
    pub(super) stages: Vec<Stage>,
    /// The slots of a row that stands for a document.
    pub(crate) width: usize,
    pub(crate) layout: Layout,
    /// Where the source must put the terms that a document matches by.
    pub(super) matched_terms: Option<Slot>,
}

/// Operations on one row at a time, and then a step that takes all rows.
pub(super) struct Stage {
    pub(super) operations: Vec<Operation>,
    pub(super) end: End,
    /// The slots that are in use by its end.
    pub(super) width: usize,
}

pub(super) enum Operation {
    Load(Slot, Fetch),
    Apply(Slot, Bound),
    Filter(Bound),
}

/// An expression, with the slot of each of its properties.
pub(super) struct Bound {
    pub(super) expression: Expression,
    pub(super) slots: Vec<Option<Slot>>,
}

pub(super) enum End {
    Group(Grouping),
    Arrange(Arrangement),
    Output,
}

/// Its rows have the keys in their first slots, and then what the reducers give.
pub(super) struct Grouping {
    pub(super) keys: Vec<Slot>,
    pub(super) reducers: Vec<Reducer>,
}

pub(super) struct Arrangement {
    /// None keeps the order in which rows come.
    pub(super) keys: Vec<(Slot, Direction)>,
    pub(super) offset: usize,
    pub(super) count: usize,
}

/// Which slots of the final rows are shown.
#[derive(Clone, Default)]
pub(crate) struct Layout {
    pub(super) columns: Vec<Column>,
    /// `LOAD *`: the names and values of a hash, to show unless a column has that name.
    pub(super) all_fields: Option<Slot>,
    pub(super) score: Option<Slot>,
    pub(super) payload: Option<Slot>,
    pub(super) sort_key: Option<Slot>,
}

#[derive(Clone)]
pub(super) struct Column {
    pub(super) name: Vec<u8>,
    /// What steps read.
    slot: Slot,
    /// What the reply has. It differs where `LOAD *` shows a number's own text.
    pub(super) shown: Slot,
    pub(super) precision: Precision,
    /// A step has named it, and `LOAD` has not.
    is_implied: bool,
}

/// How a fraction is spelled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precision {
    /// With twelve digits.
    Computed,
    /// With more, if it needs them to read back the same.
    Stored,
}

/// Which fields of the schema a step can name without a `LOAD`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Sortable,
    Schema,
}

pub(crate) struct Planner<'s> {
    /// `None` after a grouping, where rows are not documents.
    schema: Option<&'s Schema>,
    dialect: Dialect,
    /// For each slot, the fetch that is yet to be placed.
    pending: Vec<Option<Fetch>>,
    operations: Vec<Operation>,
    pipeline: Pipeline,
    mentions: usize,
}

impl<'s> Planner<'s> {
    pub(crate) fn new(schema: &'s Schema, dialect: Dialect) -> Self {
        let pipeline = Pipeline {
            stages: Vec::new(),
            width: 0,
            layout: Layout::default(),
            matched_terms: None,
        };
        Self {
            schema: Some(schema),
            dialect,
            pending: Vec::new(),
            operations: Vec::new(),
            pipeline,
            mentions: 0,
        }
    }

    /// A slot that the source or an operation fills.
    pub(crate) fn slot(&mut self) -> Slot {
        self.pending.push(None);
        self.pending.len() - 1
    }

    /// Names a slot for later steps and for the reply. It takes the place of an earlier one of that name.
    pub(crate) fn name(&mut self, name: &[u8], slot: Slot) {
        self.set_column(name, slot, Precision::Computed);
    }

    /// Shows a slot as each row's score.
    pub(super) fn show_score(&mut self, slot: Slot) {
        self.pipeline.layout.score = Some(slot);
    }

    pub(super) fn show_payload(&mut self) {
        let identifier = self.schema.and_then(|schema| schema.payload_field.clone());
        self.pipeline.layout.payload = identifier.map(|it| self.fetched(Fetch::First(it)));
    }

    pub(crate) fn add(&mut self, step: &Step<'_>) -> Outcome {
        match step {
            Step::Load(loaded) => loaded.iter().try_for_each(|&it| self.load(it))?,
            Step::LoadAll if self.documents()?.source == Source::Json => {
                self.load(Loaded { path: b"$", alias: None })?;
            }
            Step::LoadAll => self.pipeline.layout.all_fields = Some(self.fetched(Fetch::AllFields)),
            Step::Apply { expression, name } => {
                let (bound, slot) = (self.bind(expression)?, self.slot());
                self.operations.push(Operation::Apply(slot, bound));
                self.name(name, slot);
            }
            Step::Filter(expression) => {
                let bound = self.bind(expression)?;
                self.operations.push(Operation::Filter(bound));
            }
            Step::Group { keys, reducers } => self.group(keys, reducers)?,
            Step::Arrange(arrange) => self.arrange(arrange)?,
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Pipeline {
        let Layout { columns, all_fields, payload, .. } = &self.pipeline.layout;
        for slot in columns.iter().map(|column| column.shown).chain(*all_fields).chain(*payload) {
            self.operations
                .extend(self.pending[slot].take().map(|fetch| Operation::Load(slot, fetch)));
        }
        self.end_stage(End::Output);
        self.pipeline
    }

    fn documents(&self) -> Result<&'s Schema, AggregateError> {
        self.schema.ok_or(AggregateError::LoadAfterGroup)
    }

    fn end_stage(&mut self, end: End) {
        let (operations, width) = (std::mem::take(&mut self.operations), self.pending.len());
        self.pipeline.stages.push(Stage { operations, end, width });
        if self.schema.is_some() {
            self.pipeline.width = width;
        }
    }

    fn fetched(&mut self, fetch: Fetch) -> Slot {
        self.pending.push(Some(fetch));
        self.pending.len() - 1
    }

    fn column(&self, name: &[u8]) -> Option<&Column> {
        self.pipeline.layout.columns.iter().find(|column| column.name == name)
    }

    fn set_column(&mut self, name: &[u8], slot: Slot, precision: Precision) -> &mut Column {
        let column =
            Column { name: name.to_vec(), slot, shown: slot, precision, is_implied: false };
        let columns = &mut self.pipeline.layout.columns;
        let at = columns.iter().position(|column| column.name == name).unwrap_or(columns.len());
        columns.splice(at..columns.len().min(at + 1), [column]);
        &mut columns[at]
    }

    fn count_mention(&mut self) -> Result<(), AggregateError> {
        self.mentions += 1;
        if self.mentions > MAX_MENTIONS { Err(AggregateError::TooManyMentions) } else { Ok(()) }
    }

    pub(crate) fn load(&mut self, Loaded { path, alias }: Loaded<'_>) -> Outcome {
        let (schema, path) = (self.documents()?, bare(path));
        let name = alias.unwrap_or(path);
        self.count_mention()?;
        if self.column(name).is_some_and(|column| !column.is_implied) {
            return Ok(());
        }
        let fetch = match schema.field(path) {
            Some(field) => self.value_of(field, schema),
            None if path == b"__key" => Fetch::Key,
            None => self.in_key(Identifier::new(path, schema.source)),
        };
        let slot = self.fetched(fetch);
        self.set_column(name, slot, Precision::Stored);
        Ok(())
    }

    fn in_key(&self, identifier: Identifier) -> Fetch {
        match identifier.path() {
            Some(_) if self.dialect >= Dialect::Three => Fetch::Matches(identifier),
            _ => Fetch::First(identifier),
        }
    }

    /// A field as the key has it. The index answers where it has kept just that.
    fn value_of(&self, field: &Field, schema: &Schema) -> Fetch {
        let is_kept = match field.kind {
            FieldKind::Numeric => schema.source == Source::Hash || has_one_sort_value(field),
            FieldKind::Text(_) | FieldKind::Tag(_) => {
                has_one_sort_value(field)
                    && (field.is_unnormalized || schema.source == Source::Json)
            }
            _ => false,
        };
        if is_kept { Fetch::Kept(field.id) } else { self.in_key(field.identifier.clone()) }
    }

    /// The slot of a property that a step reads, which is filled from here on.
    fn read(
        &mut self,
        name: &[u8],
        reach: Reach,
    ) -> Result<Option<(Slot, Precision)>, AggregateError> {
        self.count_mention()?;
        let found = self.column(name).map(|column| (column.slot, column.precision));
        let Some((slot, precision)) = found.or_else(|| self.imply(name, reach)) else {
            return Ok(None);
        };
        self.operations.extend(self.pending[slot].take().map(|fetch| Operation::Load(slot, fetch)));
        Ok(Some((slot, precision)))
    }

    /// Makes a column of a field that was not loaded.
    fn imply(&mut self, name: &[u8], reach: Reach) -> Option<(Slot, Precision)> {
        let (schema, has_all_fields) = (self.schema?, self.pipeline.layout.all_fields.is_some());
        let field = schema.field(name)?;
        let fetch = match reach {
            _ if has_all_fields => self.value_of(field, schema),
            _ if has_one_sort_value(field) => Fetch::Kept(field.id),
            Reach::Sortable if !field.is_sortable => return None,
            _ => self.value_of(field, schema),
        };
        let slot = self.fetched(fetch);
        let shown = if has_all_fields {
            self.fetched(Fetch::First(field.identifier.clone()))
        } else {
            slot
        };
        let column = self.set_column(name, slot, Precision::Stored);
        (column.shown, column.is_implied) = (shown, true);
        Some((slot, Precision::Stored))
    }

    fn bind(&mut self, text: &[u8]) -> Result<Bound, Error> {
        let expression = Expression::parse(text)?;
        let mut slots = Vec::with_capacity(expression.properties().len());
        for name in expression.properties() {
            slots.push(if name == MATCHED_TERMS {
                self.matched_terms()
            } else {
                let found = self.read(name, Reach::Sortable)?;
                Some(found.ok_or_else(|| AggregateError::NotLoaded(name.clone()))?.0)
            });
        }
        Ok(Bound { expression, slots })
    }

    fn matched_terms(&mut self) -> Option<Slot> {
        self.schema?;
        let slot = self.pipeline.matched_terms.unwrap_or_else(|| self.slot());
        // The source fills it, so the stages before this one must carry it along.
        self.pipeline.stages.iter_mut().for_each(|stage| stage.width = stage.width.max(slot + 1));
        Some(*self.pipeline.matched_terms.insert(slot))
    }

    fn group(&mut self, keys: &[&[u8]], calls: &[ReducerCall<'_>]) -> Outcome {
        let (mut grouping, mut outputs) =
            (Grouping { keys: Vec::new(), reducers: Vec::new() }, Vec::new());
        for &name in keys {
            let found = self.read(name, Reach::Schema)?;
            let (slot, precision) =
                found.ok_or_else(|| QueryError::NoSuchProperty(name.to_vec()))?;
            grouping.keys.push(slot);
            outputs.push((name.to_vec(), precision));
        }
        for call in calls {
            self.count_mention()?;
            let (reducer, precision) = Reducer::new(call, |name| {
                self.read(bare(name), Reach::Schema)?
                    .ok_or_else(|| AggregateError::NotLoaded(bare(name).to_vec()))
            })?;
            grouping.reducers.push(reducer);
            outputs.push((call.output_name(), precision));
        }
        self.end_stage(End::Group(grouping));
        (self.schema, self.pending, self.pipeline.layout) = Default::default();
        for (name, precision) in outputs {
            if self.column(&name).is_some() {
                return Err(AggregateError::RepeatedProperty(name).into());
            }
            let slot = self.slot();
            self.set_column(&name, slot, precision);
        }
        Ok(())
    }

    fn arrange(&mut self, Arrange { keys: names, offset, count }: &Arrange<'_>) -> Outcome {
        let mut keys = Vec::new();
        for &(name, direction) in names.iter().flatten() {
            let found = self.read(name, Reach::Schema)?;
            keys.push((
                found.ok_or_else(|| QueryError::UnknownSortField(name.to_vec()))?.0,
                direction,
            ));
        }
        let count = count.unwrap_or(if keys.is_empty() { usize::MAX } else { DEFAULT_LIMIT });
        self.pipeline.layout.sort_key = keys.first().map(|&(slot, _)| slot);
        self.end_stage(End::Arrange(Arrangement { keys, offset: *offset, count }));
        Ok(())
    }
}

fn has_one_sort_value(field: &Field) -> bool {
    field.is_sortable && field.identifier.path().is_none_or(|path| path.is_single())
}

impl Pipeline {
    /// Whether each row is done before the next one is looked at.
    pub(super) fn is_streaming(&self) -> bool {
        self.stages.len() == 1
    }

    /// Roughly the memory that it holds.
    pub(super) fn heap_bytes(&self) -> usize {
        let operations = self.stages.iter().flat_map(|stage| &stage.operations);
        let bytes = operations.map(|operation| match operation {
            Operation::Load(_, Fetch::First(it) | Fetch::Matches(it)) => it.text().len(),
            Operation::Load(..) => 0,
            Operation::Apply(_, bound) | Operation::Filter(bound) => bound.expression.heap_bytes(),
        });
        bytes.map(|bytes| bytes + size_of::<Operation>()).sum::<usize>() + self.layout.heap_bytes()
    }
}

impl Layout {
    pub(super) fn heap_bytes(&self) -> usize {
        self.columns.iter().map(|column| size_of::<Column>() + column.name.len()).sum()
    }
}
