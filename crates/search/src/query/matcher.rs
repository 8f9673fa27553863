//! A tree of cursors that moves through the matching documents in the order of their ids.
//!
//! A node is driven in one of two ways for all its life: [`Matcher::seek`] finds its next document,
//! and [`Matcher::matches`] tests one. An intersection seeks with its rarest child and tests the
//! others, so a wide range or a negation beside a rare term is never listed. Where no score is
//! needed, [`Matcher::into_docs`] combines whole sets instead.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Bound, RangeBounds};

use super::Deadline;
use super::docs::{Docs, DocsCursor, END};
use super::proximity::Proximity;
use super::syntax::Form;
use crate::index::{Cursor, DocId, Index, NumericIndex};
use crate::schema::{Field, FieldMask};

/// A union of more children keeps them in a heap.
const MOST_SCANNED_CHILDREN: usize = 8;

#[derive(Clone)]
pub(super) struct Matcher<'i> {
    /// The last document that it is known to match, [`END`] after all, and -1 before any.
    at: i64,
    /// How many documents it has matched.
    pub(super) matched: u64,
    /// About how many it can match, and no fewer.
    pub(super) estimate: usize,
    pub(super) weight: f64,
    pub(super) kind: Kind<'i>,
}

#[derive(Clone)]
pub(super) enum Kind<'i> {
    Term(Term<'i>),
    Set(DocsCursor<'i>, Origin<'i>),
    /// Becomes a set when it is first asked to seek.
    Range(&'i NumericIndex, Range, DocId),
    And(Intersection<'i>),
    Or(Union<'i>),
    /// With all documents, as for the next.
    Not(Box<Matcher<'i>>, DocsCursor<'i>),
    Optional(Box<Matcher<'i>>, DocsCursor<'i>),
}

#[derive(Clone)]
pub(super) struct Term<'i> {
    pub(super) name: &'i [u8],
    pub(super) cursor: Cursor<'i>,
    /// The fields that it must be in, unless any will do.
    pub(super) fields: Option<FieldMask>,
    pub(super) idf: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Range {
    pub(super) bounds: (Bound<f64>, Bound<f64>),
}

/// What a set stands for, which decides how it scores.
#[derive(Clone)]
pub(super) enum Origin<'i> {
    Nothing,
    All,
    Tag { name: Cow<'i, [u8]>, idf: f64 },
    Range(Range),
    Radius,
    Missing(&'i Field),
    Keys,
    Vectors,
}

#[derive(Clone)]
pub(super) struct Intersection<'i> {
    /// From the rarest, unless they must be in order.
    pub(super) children: Vec<Matcher<'i>>,
    rarest: usize,
    proximity: Option<Proximity>,
}

/// What the children of a union have in common.
#[derive(Clone, Copy)]
pub(super) enum Alternatives<'i> {
    Clauses,
    Tags,
    /// They are the terms of a pattern, of which a document scores only one.
    Pattern(Form, &'i [u8]),
}

#[derive(Clone)]
pub(super) struct Union<'i> {
    pub(super) children: Vec<Matcher<'i>>,
    pub(super) alternatives: Alternatives<'i>,
    /// The children that match the current document, in order.
    current: Vec<usize>,
    /// Where there are many, the others by their documents.
    ahead: BinaryHeap<Reverse<(DocId, u32)>>,
}

impl<'i> Intersection<'i> {
    pub(super) fn new(mut children: Vec<Matcher<'i>>, proximity: Option<Proximity>) -> Self {
        if !proximity.as_ref().is_some_and(Proximity::is_in_order) {
            children.sort_by_key(|child| child.estimate);
        }
        let rarest = (0..children.len()).min_by_key(|&at| children[at].estimate).unwrap_or(0);
        Self { children, rarest, proximity }
    }

    fn seek(&mut self, mut target: DocId, deadline: &Deadline) -> DocId {
        loop {
            let doc = self.children[self.rarest].seek(target, deadline);
            if doc == END || deadline.is_past_after(self.children.len()) {
                return END;
            }
            match self.test(doc, deadline) {
                Ok(()) => return doc,
                Err(next) => target = next,
            }
        }
    }

    /// If `doc` does not match, the next document that could.
    #[inline]
    fn test(&mut self, doc: DocId, deadline: &Deadline) -> Result<(), DocId> {
        for child in &mut self.children {
            if !child.matches(doc, deadline) {
                return Err(child.at.max(i64::from(doc) + 1) as DocId);
            }
        }
        let is_near =
            self.proximity.as_mut().is_none_or(|it| it.holds(&self.children, doc, deadline));
        if is_near { Ok(()) } else { Err(doc + 1) }
    }

    fn into_docs(mut self, index: &'i Index, deadline: &Deadline) -> Docs<'i> {
        let mut docs = self.children.remove(self.rarest).into_docs(index, deadline);
        for mut child in self.children {
            docs = match (&docs, &child.kind) {
                (Docs::Mapped(docs), _) if let Some(other) = child.bitmap() => {
                    Docs::Mapped(Cow::Owned(&**docs & other))
                }
                (Docs::Mapped(docs), Kind::Not(negated, _))
                    if let Some(other) = negated.bitmap() =>
                {
                    Docs::Mapped(Cow::Owned(&**docs - other))
                }
                (_, Kind::Optional(..)) => continue,
                _ => docs.filter(|doc| !deadline.is_past_after(1) && child.matches(doc, deadline)),
            };
            if deadline.is_past_after(docs.len() / 64 + 1) {
                return Docs::NONE;
            }
        }
        docs
    }
}

impl<'i> Union<'i> {
    pub(super) fn new(children: Vec<Matcher<'i>>, alternatives: Alternatives<'i>) -> Self {
        let current = if children.len() > MOST_SCANNED_CHILDREN {
            (0..children.len()).collect()
        } else {
            Vec::new()
        };
        Self { children, alternatives, current, ahead: BinaryHeap::new() }
    }

    fn seek(&mut self, target: DocId, deadline: &Deadline) -> DocId {
        if self.children.len() <= MOST_SCANNED_CHILDREN {
            return self
                .children
                .iter_mut()
                .fold(END, |first, child| first.min(child.seek(target, deadline)));
        }
        deadline.is_past_after(self.current.len());
        for place in self.current.drain(..) {
            self.ahead.push(Reverse((self.children[place].seek(target, deadline), place as u32)));
        }
        while let Some(mut first) = self.ahead.peek_mut().filter(|first| first.0.0 < target) {
            let Reverse((doc, place)) = &mut *first;
            *doc = self.children[*place as usize].seek(target, deadline);
            deadline.is_past_after(1);
        }
        let doc = self.ahead.peek().map_or(END, |first| first.0.0);
        while let Some(&Reverse((_, place))) =
            self.ahead.peek().filter(|it| it.0.0 == doc && doc != END)
        {
            self.current.push(place as usize);
            self.ahead.pop();
        }
        doc
    }

    /// The children that match `doc`, on which the union stands.
    #[inline]
    pub(super) fn children_on(&self, doc: DocId) -> impl Iterator<Item = &Matcher<'i>> {
        let few =
            if self.children.len() <= MOST_SCANNED_CHILDREN { &self.children[..] } else { &[] };
        let of_many = self.current.iter().map(|&place| &self.children[place]);
        few.iter().filter(move |child| child.is_on(doc)).chain(of_many)
    }
}

impl Term<'_> {
    #[inline]
    fn seek(&mut self, target: DocId) -> DocId {
        let mut doc = self.cursor.seek(target);
        if let Some(fields) = self.fields {
            while doc.is_some() && self.cursor.fields() & fields == 0 {
                doc = self.cursor.next();
            }
        }
        doc.unwrap_or(END)
    }
}

impl<'i> Matcher<'i> {
    pub(super) fn new(kind: Kind<'i>, estimate: usize, weight: f64) -> Self {
        Self { at: -1, matched: 0, estimate, weight, kind }
    }

    pub(super) fn of_set(docs: Docs<'i>, origin: Origin<'i>, weight: f64) -> Self {
        let len = docs.len();
        Self::new(Kind::Set(DocsCursor::new(docs), origin), len, weight)
    }

    pub(super) fn nothing() -> Self {
        Self::of_set(Docs::NONE, Origin::Nothing, 1.0)
    }

    /// Whether it stands on `doc`, and so matches it.
    #[inline]
    pub(super) fn is_on(&self, doc: DocId) -> bool {
        self.at == i64::from(doc)
    }

    /// Moves to the first match that is not below `target`, or to [`END`].
    #[inline]
    pub(super) fn seek(&mut self, target: DocId, deadline: &Deadline) -> DocId {
        if self.at < i64::from(target) {
            let doc = match &mut self.kind {
                Kind::Term(term) => term.seek(target),
                Kind::Set(cursor, _) => cursor.seek(target),
                _ => self.seek_in_children(target, deadline),
            };
            self.at = doc.into();
            self.matched += u64::from(doc != END);
        }
        self.at as DocId
    }

    fn seek_in_children(&mut self, mut target: DocId, deadline: &Deadline) -> DocId {
        match &mut self.kind {
            Kind::Term(term) => term.seek(target),
            Kind::Set(cursor, _) => cursor.seek(target),
            &mut Kind::Range(numbers, range, id_limit) => {
                deadline.is_past_after(self.estimate / 8);
                let docs = Docs::of_runs(numbers.range(range.bounds), self.estimate, id_limit);
                self.kind = Kind::Set(DocsCursor::new(docs), Origin::Range(range));
                if deadline.is_past() { END } else { self.seek_in_children(target, deadline) }
            }
            Kind::And(intersection) => intersection.seek(target, deadline),
            Kind::Or(union) => union.seek(target, deadline),
            Kind::Not(negated, all) => loop {
                let doc = all.seek(target);
                if doc == END || deadline.is_past_after(1) {
                    return END;
                }
                if !negated.matches(doc, deadline) {
                    return doc;
                }
                target = doc + 1;
            },
            Kind::Optional(child, all) => {
                let doc = all.seek(target);
                if doc != END {
                    child.matches(doc, deadline);
                }
                doc
            }
        }
    }

    /// Whether it matches `doc`, which is a document of the index and not below any asked before.
    #[inline]
    pub(super) fn matches(&mut self, doc: DocId, deadline: &Deadline) -> bool {
        if self.at < i64::from(doc) { self.test(doc, deadline) } else { self.is_on(doc) }
    }

    fn test(&mut self, doc: DocId, deadline: &Deadline) -> bool {
        let is_match = match &mut self.kind {
            Kind::Set(DocsCursor { docs: Docs::Mapped(docs), .. }, _) => docs.contains(doc),
            Kind::Range(numbers, range, _) if numbers.is_multi_valued() => {
                numbers.values(doc).any(|number| range.bounds.contains(&number))
            }
            Kind::Range(numbers, range, _) => {
                numbers.first(doc).is_some_and(|it| range.bounds.contains(&it))
            }
            Kind::And(intersection) => {
                deadline.is_past_after(intersection.children.len());
                intersection.test(doc, deadline).is_ok()
            }
            Kind::Or(Union { children, .. }) if children.len() <= MOST_SCANNED_CHILDREN => {
                deadline.is_past_after(children.len());
                children.iter_mut().fold(false, |any, child| child.matches(doc, deadline) | any)
            }
            Kind::Not(negated, _) => !negated.matches(doc, deadline),
            Kind::Optional(child, _) => child.matches(doc, deadline) | true,
            Kind::Term(_) | Kind::Set(..) | Kind::Or(_) => return self.seek(doc, deadline) == doc,
        };
        if is_match {
            (self.at, self.matched) = (doc.into(), self.matched + 1);
        }
        is_match
    }

    fn bitmap(&self) -> Option<&roaring::RoaringBitmap> {
        match &self.kind {
            Kind::Set(DocsCursor { docs: Docs::Mapped(docs), .. }, _) => Some(docs),
            _ => None,
        }
    }

    /// All its matches. It must not have moved. Past the deadline, they are some of its matches.
    pub(super) fn into_docs(mut self, index: &'i Index, deadline: &Deadline) -> Docs<'i> {
        match self.kind {
            Kind::Set(cursor, _) | Kind::Optional(_, cursor) => cursor.docs,
            _ if deadline.is_past_after(self.estimate / 8 + 1) => Docs::NONE,
            Kind::Range(numbers, range, id_limit) => {
                Docs::of_runs(numbers.range(range.bounds), self.estimate, id_limit)
            }
            Kind::And(intersection) if intersection.proximity.is_none() => {
                intersection.into_docs(index, deadline)
            }
            Kind::Or(union) => {
                let (mut sets, mut held) = (Vec::with_capacity(union.children.len()), 0);
                for child in union.children {
                    held += child.estimate;
                    sets.push(child.into_docs(index, deadline));
                    // However many children there are, no more than a few lists of all ids are held.
                    if held / 4 > index.len() {
                        (sets, held) = (vec![Docs::union(sets, index.id_limit())], 0);
                    }
                }
                Docs::union(sets, index.id_limit())
            }
            Kind::Not(negated, _) => {
                let others = index.documents() - &*negated.into_docs(index, deadline).to_bitmap();
                if deadline.is_past() { Docs::NONE } else { Docs::Mapped(Cow::Owned(others)) }
            }
            Kind::Term(Term { cursor, fields: None, .. }) => {
                let mut docs = Vec::with_capacity(self.estimate);
                docs.extend(cursor);
                Docs::Listed(docs.into())
            }
            Kind::Term(_) | Kind::And(_) => {
                let (mut docs, mut doc) = (Vec::new(), self.seek(0, deadline));
                while doc != END && !deadline.is_past() {
                    docs.push(doc);
                    doc = self.seek(doc + 1, deadline);
                }
                Docs::Listed(docs.into())
            }
        }
    }

    /// Visits the terms by which it matches `doc`, on which it stands.
    pub(super) fn each_term(&self, doc: DocId, visit: &mut impl FnMut(&Term<'i>)) {
        match &self.kind {
            Kind::Term(term) => visit(term),
            Kind::And(intersection) => {
                intersection.children.iter().for_each(|child| child.each_term(doc, visit))
            }
            Kind::Or(union) => union.children_on(doc).for_each(|child| child.each_term(doc, visit)),
            Kind::Optional(child, _) if child.is_on(doc) => child.each_term(doc, visit),
            _ => {}
        }
    }
}
