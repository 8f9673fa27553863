//! The groups of one `GROUPBY`, in the order of their first rows.

use foldhash::HashMap;

use super::plan::Grouping;
use super::reducers::{Reducer, State};
use super::table::{Cell, Table};
use crate::expression::Value;
use crate::index::DocId;
use crate::query::Deadline;

pub(super) struct Groups<'a> {
    grouping: &'a Grouping,
    numbers: HashMap<Box<[Value<'a>]>, usize>,
    /// Those of each group in turn, one for each reducer.
    states: Vec<State<'a>>,
    /// The key that is being looked up.
    key: Vec<Value<'a>>,
}

impl<'a> Groups<'a> {
    pub(super) fn new(grouping: &'a Grouping) -> Self {
        let key = vec![Value::Null; grouping.keys.len()];
        Self { grouping, numbers: HashMap::default(), states: Vec::new(), key }
    }

    #[inline]
    pub(super) fn add(&mut self, row: &[Cell<'a>], deadline: &Deadline) {
        let mut has_list = false;
        for (part, &slot) in self.key.iter_mut().zip(&self.grouping.keys) {
            *part = row[slot].clone().unwrap_or(Value::Null);
            has_list |= matches!(part, Value::List(_));
        }
        if has_list { self.add_to_each(row, deadline) } else { self.add_to_one(row) }
    }

    #[inline]
    fn add_to_one(&mut self, row: &[Cell<'a>]) {
        let reducers = &self.grouping.reducers;
        reducers
            .iter()
            .zip(self.states_of_key())
            .for_each(|(reducer, state)| reducer.add(state, row));
    }

    /// A row with lists in its key is in one group for each choice of their elements.
    fn add_to_each(&mut self, row: &[Cell<'a>], deadline: &Deadline) {
        let lists =
            self.grouping.keys.iter().enumerate().filter_map(|(part, &slot)| match &row[slot] {
                Some(Value::List(items)) => Some((part, items, 0)),
                _ => None,
            });
        let mut choices = Vec::from_iter(lists);
        while !deadline.is_past_after(self.key.len() + self.grouping.reducers.len()) {
            for &(part, items, chosen) in &choices {
                self.key[part] = items.get(chosen).cloned().unwrap_or(Value::Null);
            }
            self.add_to_one(row);
            let Some(next) =
                choices.iter().rposition(|(_, items, chosen)| chosen + 1 < items.len())
            else {
                break;
            };
            choices[next].2 += 1;
            choices[next + 1..].iter_mut().for_each(|choice| choice.2 = 0);
        }
    }

    #[inline]
    fn states_of_key(&mut self) -> &mut [State<'a>] {
        let reducers = &self.grouping.reducers;
        let known = match self.key[..] {
            [] if !self.numbers.is_empty() => Some(0),
            _ => self.numbers.get(&self.key[..]).copied(),
        };
        let number = known.unwrap_or_else(|| {
            let number = self.numbers.len();
            self.numbers.insert(self.key[..].into(), number);
            self.states.extend(reducers.iter().map(|reducer| reducer.start()));
            number
        });
        &mut self.states[number * reducers.len()..][..reducers.len()]
    }

    /// Adds a row of another node's [`into_partial`](Self::into_partial).
    pub(super) fn merge(&mut self, row: &[Cell<'a>]) {
        let Some((key, partials)) = row.split_at_checked(self.key.len()) else { return };
        self.key
            .iter_mut()
            .zip(key)
            .for_each(|(part, cell)| *part = cell.clone().unwrap_or(Value::Null));
        let reducers = &self.grouping.reducers;
        for ((reducer, state), partial) in reducers.iter().zip(self.states_of_key()).zip(partials) {
            if let Some(Value::List(parts)) = partial {
                reducer.merge(state, parts);
            }
        }
    }

    /// A row for each group: its key, and what each reducer gives.
    pub(super) fn finish(self) -> Table<'a> {
        self.into_table(Reducer::finish)
    }

    /// The same with the reducers' states.
    pub(super) fn into_partial(self) -> Table<'a> {
        self.into_table(|_, state| Value::List(state.into_parts()))
    }

    fn into_table(self, reduce: impl Fn(Reducer, State<'a>) -> Value<'a>) -> Table<'a> {
        let Grouping { keys, reducers } = self.grouping;
        let mut in_order = vec![Box::default(); self.numbers.len()];
        self.numbers.into_iter().for_each(|(key, number)| in_order[number] = key);
        let (mut table, mut states) =
            (Table::new(keys.len() + reducers.len()), self.states.into_iter());
        for (number, key) in in_order.into_iter().enumerate() {
            let results =
                reducers.iter().zip(&mut states).map(|(&reducer, state)| reduce(reducer, state));
            table.push(number as DocId, key.into_iter().chain(results).map(Some));
        }
        table
    }
}
