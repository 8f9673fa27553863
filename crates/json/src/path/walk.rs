//! Finds a path's matches.

use std::fmt;

use super::locations::Trail;
use super::{Locations, Path, Span, Step};
use crate::ValueRef;
use crate::store::view::Container;

/// What any path may cost, however small its document.
const BASE_STEPS: usize = 1 << 20;

/// A value takes a byte or more, so this is many walks of the whole document.
const STEPS_PER_BYTE: usize = 16;

/// A match costs a step for so many of its bytes, since a command may read or send all of it.
const BYTES_PER_STEP: usize = 8;

/// How many values and filters a walk may be within, which bounds its stack.
const MAX_FRAMES: usize = 512;

/// The work that is left to a command's paths. Unions and descents multiply, so without it a short
/// path could take any time on a small document.
pub(crate) struct Budget {
    steps: usize,
    frames: usize,
}

/// A path takes too many steps for a document of its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooCostly;

impl fmt::Display for TooCostly {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the path takes too many steps")
    }
}

impl std::error::Error for TooCostly {}

impl Budget {
    #[inline]
    pub(crate) fn of(root: ValueRef<'_>) -> Self {
        Self { steps: BASE_STEPS + STEPS_PER_BYTE * root.stored_bytes(), frames: MAX_FRAMES }
    }

    /// For a command that another server has accepted.
    #[inline]
    pub(crate) fn unlimited() -> Self {
        Self { steps: usize::MAX, frames: MAX_FRAMES }
    }

    #[inline]
    pub(super) fn spend(&mut self, steps: usize) -> Result<(), TooCostly> {
        self.steps = self.steps.checked_sub(steps).ok_or(TooCostly)?;
        Ok(())
    }

    /// Pays for reading all of a value.
    #[inline]
    pub(super) fn spend_on(&mut self, value: ValueRef<'_>) -> Result<(), TooCostly> {
        self.spend(1 + value.stored_bytes() / BYTES_PER_STEP)
    }

    /// Pays for a step that `within` takes a frame deeper.
    #[inline]
    pub(super) fn descend<T>(
        &mut self,
        within: impl FnOnce(&mut Self) -> Result<T, TooCostly>,
    ) -> Result<T, TooCostly> {
        self.enter()?;
        within(self).inspect(|_| self.frames += 1)
    }

    #[inline]
    fn enter(&mut self) -> Result<(), TooCostly> {
        self.frames = self.frames.checked_sub(1).ok_or(TooCostly)?;
        self.spend(1)
    }
}

pub(super) type Visit<'v, 'a> = &'v mut dyn FnMut(ValueRef<'a>);

/// What is the same throughout a walk, and in the walks of its filters.
#[derive(Clone, Copy)]
pub(super) struct Scope<'p, 'a> {
    pub(super) text: &'p [u8],
    pub(super) root: ValueRef<'a>,
}

impl Path {
    #[inline]
    pub(crate) fn try_select<'a>(
        &self,
        root: ValueRef<'a>,
        budget: &mut Budget,
        visit: Visit<'_, 'a>,
    ) -> Result<(), TooCostly> {
        Scope { text: &self.text, root }.select(&self.steps, root, budget, visit)
    }

    #[inline]
    pub(crate) fn first<'a>(
        &self,
        root: ValueRef<'a>,
        budget: &mut Budget,
    ) -> Result<Option<ValueRef<'a>>, TooCostly> {
        let mut first = None;
        self.try_select(root, budget, &mut |value| first = first.or(Some(value)))?;
        Ok(first)
    }

    /// Puts the locations of its matches in `found`.
    #[inline]
    pub(crate) fn locate(
        &self,
        root: ValueRef<'_>,
        budget: &mut Budget,
        found: &mut Locations,
    ) -> Result<(), TooCostly> {
        self.locate_steps(&self.steps, root, budget, found)
    }

    /// As [`locate`](Self::locate), without its last step.
    pub(crate) fn locate_parents(
        &self,
        root: ValueRef<'_>,
        budget: &mut Budget,
        found: &mut Locations,
    ) -> Result<(), TooCostly> {
        self.locate_steps(&self.steps[..self.steps.len().saturating_sub(1)], root, budget, found)
    }

    #[inline]
    fn locate_steps(
        &self,
        steps: &[Step],
        root: ValueRef<'_>,
        budget: &mut Budget,
        trail: &mut Locations,
    ) -> Result<(), TooCostly> {
        trail.clear();
        let scope = Scope { text: &self.text, root };
        Walk { scope, budget, trail, visit: &mut |_| {} }.follow(steps, root)
    }
}

impl<'a> Scope<'_, 'a> {
    #[inline]
    pub(super) fn select(
        self,
        steps: &[Step],
        from: ValueRef<'a>,
        budget: &mut Budget,
        visit: Visit<'_, 'a>,
    ) -> Result<(), TooCostly> {
        Walk { scope: self, budget, trail: &mut (), visit }.follow(steps, from)
    }
}

struct Walk<'w, 'a, T> {
    scope: Scope<'w, 'a>,
    budget: &'w mut Budget,
    trail: &'w mut T,
    visit: Visit<'w, 'a>,
}

impl<'a, T: Trail> Walk<'_, 'a, T> {
    fn follow(&mut self, steps: &[Step], value: ValueRef<'a>) -> Result<(), TooCostly> {
        let [step, rest @ ..] = steps else {
            self.budget.spend_on(value)?;
            (self.visit)(value);
            return self.budget.spend(self.trail.mark());
        };
        match step {
            Step::Name(name) => self.member(value, name, rest),
            Step::Index(index) => self.element(value, *index, rest),
            Step::Names(names) => names.iter().try_for_each(|name| self.member(value, name, rest)),
            Step::Indexes(indexes) => {
                indexes.iter().try_for_each(|index| self.element(value, *index, rest))
            }
            &Step::Slice { start, end, step } => {
                value.array().map_or(Ok(()), |array| self.slice(array, [start, end], step, rest))
            }
            Step::Wildcard => children(value).try_for_each(|child| self.descend(child, rest)),
            Step::Descendants => {
                self.follow(rest, value)?;
                children(value).try_for_each(|child| self.descend(child, steps))
            }
            Step::Filter(filter) => children(value).try_for_each(|child| {
                let passes = filter.passes(child.1, self.scope, self.budget)?;
                if passes { self.descend(child, rest) } else { Ok(()) }
            }),
        }
    }

    #[inline]
    fn descend(
        &mut self,
        (position, child): (usize, ValueRef<'a>),
        steps: &[Step],
    ) -> Result<(), TooCostly> {
        self.budget.enter()?;
        self.trail.enter(position);
        self.follow(steps, child)?;
        self.trail.leave();
        self.budget.frames += 1;
        Ok(())
    }

    #[inline]
    fn member(&mut self, value: ValueRef<'a>, name: &Span, rest: &[Step]) -> Result<(), TooCostly> {
        self.budget.spend(1 + name.len() / 64)?;
        let found = value.object().and_then(|object| object.find(&self.scope.text[name.clone()]));
        found.map_or(Ok(()), |child| self.descend(child, rest))
    }

    #[inline]
    fn element(&mut self, value: ValueRef<'a>, index: i64, rest: &[Step]) -> Result<(), TooCostly> {
        self.budget.spend(1)?;
        let Some(array) = value.array() else { return Ok(()) };
        match clamp(index, array.len()) {
            position if position == array.len() => Ok(()),
            position => self.descend((position, array.entry(position).1), rest),
        }
    }

    fn slice(
        &mut self,
        array: Container<'a>,
        bounds: [i64; 2],
        step: usize,
        rest: &[Step],
    ) -> Result<(), TooCostly> {
        let [start, end] = bounds.map(|index| clamp(index, array.len()));
        if step > 1 {
            let mut positions = (start..end).step_by(step);
            return positions.try_for_each(|at| self.descend((at, array.entry(at).1), rest));
        }
        let mut elements = (start..end).zip(array.entries_from(start));
        elements.try_for_each(|(position, (_, element))| self.descend((position, element), rest))
    }
}

#[inline]
fn children(value: ValueRef<'_>) -> impl Iterator<Item = (usize, ValueRef<'_>)> {
    value.container().into_iter().flat_map(|container| container.values().enumerate())
}

/// The position from 0 to `len` that is nearest to an index.
#[inline]
pub(crate) fn clamp(index: i64, len: usize) -> usize {
    let distance = usize::try_from(index.unsigned_abs()).unwrap_or(usize::MAX);
    if index < 0 { len.saturating_sub(distance) } else { distance.min(len) }
}
