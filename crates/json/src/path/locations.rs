//! Where a path's matches are, so that they can be edited after the walk has ended.

/// A list of [locations](crate::store::value).
#[derive(Default)]
pub(crate) struct Locations {
    /// All of them, end to end.
    positions: Vec<usize>,
    ends: Vec<usize>,
    /// The location that a walk has reached.
    trail: Vec<usize>,
}

/// What a walk tells of its way.
pub(super) trait Trail {
    fn enter(&mut self, _position: usize) {}

    fn leave(&mut self) {}

    /// The walk is at a match. Returns the steps that this costs.
    fn mark(&mut self) -> usize {
        0
    }
}

impl Trail for () {}

impl Trail for Locations {
    #[inline]
    fn enter(&mut self, position: usize) {
        self.trail.push(position);
    }

    #[inline]
    fn leave(&mut self) {
        self.trail.pop();
    }

    #[inline]
    fn mark(&mut self) -> usize {
        self.positions.extend(self.trail.iter().copied());
        self.ends.push(self.positions.len());
        self.trail.len()
    }
}

impl Locations {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.positions.clear();
        self.ends.clear();
        self.trail.clear();
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> &[usize] {
        &self.positions
            [index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    /// In the order in which they matched.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &[usize]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Those that are not within another, once each, in the document's order.
    pub(crate) fn outermost(&self) -> Vec<&[usize]> {
        let mut sorted: Vec<_> = self.iter().collect();
        sorted.sort_unstable();
        sorted.dedup_by(|later, earlier| later.starts_with(earlier));
        sorted
    }
}
