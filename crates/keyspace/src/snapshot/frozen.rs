//! How each type of value keeps its state at the cut while it goes on changing.

use ruddle_datatypes::extension::AnyValue;
use ruddle_datatypes::freeze::Freeze;
use ruddle_datatypes::{Array, Hash, List, Set, SortedSet, Stream};

use crate::value::for_stored_form;
use crate::{Entry, EntryRef, RawString, Stored, ValueRef};

/// A large value, for a [`Recorder`](super::Recorder) to read as it was at the cut.
pub enum FrozenValue<'a> {
    /// A value that no longer changes.
    Whole(ValueRef<'a>),
    /// A list that no client sees, whose nodes may be dropped as they are recorded.
    List(&'a mut List),
    /// The same for a stream.
    Stream(&'a mut Stream),
    /// The same for an array.
    Array(&'a mut Array),
    /// A hash that is frozen in place, to be used only through [`Freeze::read_frozen`].
    Hash(&'a mut Hash),
    /// The same for a set.
    Set(&'a mut Set),
    /// The same for a sorted set.
    SortedSet(&'a mut SortedSet),
}

/// What a type of value does for a snapshot. Most need only `preserve`.
trait Preserve: Stored {
    /// Returns, at once, a copy that no later change reaches; or `None` after freezing in place.
    fn preserve(&mut self) -> Option<Self>;

    /// The memory of the old state, if the value is frozen in place.
    fn kept_bytes(&self) -> Option<usize> {
        None
    }

    /// The state to record, of a value that is frozen in place or that the walk owns.
    fn as_frozen(&mut self) -> FrozenValue<'_> {
        FrozenValue::Whole(self.as_value())
    }

    /// Undoes a freeze in place, and returns what is left to drop.
    fn release(&mut self) -> Option<Box<dyn Send>> {
        None
    }
}

macro_rules! shared_in_pieces {
    ($($type:ident),*) => {$(
        impl Preserve for $type {
            fn preserve(&mut self) -> Option<Self> {
                Some(self.snapshot())
            }

            fn as_frozen(&mut self) -> FrozenValue<'_> {
                FrozenValue::$type(self)
            }
        }
    )*};
}

macro_rules! frozen_in_place {
    ($($type:ident),*) => {$(
        impl Preserve for $type {
            fn preserve(&mut self) -> Option<Self> {
                (!self.freeze()).then(|| self.clone())
            }

            #[inline]
            fn kept_bytes(&self) -> Option<usize> {
                self.frozen().map(|summary| summary.kept_bytes)
            }

            fn as_frozen(&mut self) -> FrozenValue<'_> {
                match self.frozen() {
                    Some(_) => FrozenValue::$type(self),
                    None => FrozenValue::Whole(self.as_value()),
                }
            }

            fn release(&mut self) -> Option<Box<dyn Send>> {
                self.thaw()
            }
        }
    )*};
}

impl Preserve for RawString {
    fn preserve(&mut self) -> Option<Self> {
        Some(self.snapshot())
    }
}

impl Preserve for AnyValue {
    fn preserve(&mut self) -> Option<Self> {
        Some(self.snapshot())
    }
}

shared_in_pieces!(List, Stream, Array);
frozen_in_place!(Hash, Set, SortedSet);

impl Entry {
    /// An entry with the value as it is now and no key, or `None` if the value was frozen in place.
    pub(super) fn preserve(&mut self) -> Option<Self> {
        for_stored_form!(
            self.view().form(),
            T => Some(Self::new(b"", self.stored_mut::<T>()?.as_mut()?.preserve()?, None)),
            else Some(self.view().duplicate(b"", None))
        )
    }

    pub(super) fn frozen_value(&mut self) -> FrozenValue<'_> {
        const LENT: &str = "the walk reads no value that a write guard has out";
        for_stored_form!(
            self.view().form(),
            T => self.stored_mut::<T>().and_then(Option::as_mut).expect(LENT).as_frozen(),
            else FrozenValue::Whole(self.view().value())
        )
    }

    pub(super) fn thaw(&mut self) -> Option<Box<dyn Send>> {
        for_stored_form!(self.view().form(), T => self.stored_mut::<T>()?.as_mut()?.release(), else None)
    }
}

impl EntryRef<'_> {
    /// The memory of the value's old state, if it is frozen in place.
    #[inline]
    pub(super) fn kept_bytes(self) -> Option<usize> {
        for_stored_form!(self.form(), T => self.stored::<T>()?.kept_bytes(), else None)
    }
}
