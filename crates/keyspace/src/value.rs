//! The types of value.

use ruddle_datatypes::defrag::Defragment;
use ruddle_datatypes::{Hash, List, Set, SortedSet, Stream};

use crate::string::{RawString, StringRef};

/// A key holds another type than the command works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key holds another type of value")]
pub struct WrongType;

/// A type of value, as clients know them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Type {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Type {
    /// Every type.
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];

    /// The name that `TYPE` replies with.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
        }
    }
}

/// A borrowed value of any type.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum ValueRef<'a> {
    String(StringRef<'a>),
    List(&'a List),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Hash(&'a Hash),
    Stream(&'a Stream),
}

mod sealed {
    /// What an entry's payload is. Only this crate can name it, which seals [`Stored`](super::Stored):
    /// entries rely on each form belonging to one type.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Form {
        Inline,
        Integer,
        Raw,
        List,
        Set,
        SortedSet,
        Hash,
        Stream,
    }

    pub trait HasForm {
        const FORM: Form;
    }
}
pub(crate) use sealed::{Form, HasForm};

impl Form {
    #[inline]
    pub(crate) const fn from_bits(bits: u32) -> Self {
        match bits {
            0 => Self::Inline,
            1 => Self::Integer,
            2 => Self::Raw,
            3 => Self::List,
            4 => Self::Set,
            5 => Self::SortedSet,
            6 => Self::Hash,
            _ => Self::Stream,
        }
    }

    #[inline]
    pub(crate) const fn value_type(self) -> Type {
        match self {
            Self::Inline | Self::Integer | Self::Raw => Type::String,
            Self::List => Type::List,
            Self::Set => Type::Set,
            Self::SortedSet => Type::SortedSet,
            Self::Hash => Type::Hash,
            Self::Stream => Type::Stream,
        }
    }
}

/// A value that is changed in place: a collection, or a [`RawString`].
pub trait Stored: HasForm + Defragment + Default + Clone + Send + 'static {
    /// The type that clients see.
    const TYPE: Type = Self::FORM.value_type();

    /// The heap memory that the value holds.
    fn heap_bytes(&self) -> usize;

    /// Whether a key with this value goes on existing. Only strings and streams may be empty.
    fn keeps_key(&self) -> bool;

    /// The value, as one of any type.
    fn as_value(&self) -> ValueRef<'_>;
}

macro_rules! stored {
    ($($type:ident as $form:ident: |$value:ident| keeps $keeps:expr, is $as_value:expr;)*) => {$(
        impl HasForm for $type {
            const FORM: Form = Form::$form;
        }

        impl Stored for $type {
            #[inline]
            fn heap_bytes(&self) -> usize {
                Self::heap_bytes(self)
            }

            #[inline]
            fn keeps_key(&self) -> bool {
                let $value = self;
                $keeps
            }

            #[inline]
            fn as_value(&self) -> ValueRef<'_> {
                let $value = self;
                $as_value
            }
        }
    )*};
}

stored! {
    RawString as Raw: |_raw| keeps true, is ValueRef::String(StringRef::Raw(_raw));
    List as List: |list| keeps !list.is_empty(), is ValueRef::List(list);
    Set as Set: |set| keeps !set.is_empty(), is ValueRef::Set(set);
    SortedSet as SortedSet: |set| keeps !set.is_empty(), is ValueRef::SortedSet(set);
    Hash as Hash: |hash| keeps !hash.is_empty(), is ValueRef::Hash(hash);
    Stream as Stream: |_stream| keeps true, is ValueRef::Stream(_stream);
}

/// Evaluates `$stored` with `$T` as the [`Stored`] type of a form, or `$plain` if it has none.
macro_rules! for_stored_form {
    ($form:expr, $T:ident => $stored:expr, else $plain:expr) => {
        for_stored_form!(@ $form, $T => $stored, else $plain;
            Raw: $crate::RawString,
            List: ruddle_datatypes::List,
            Set: ruddle_datatypes::Set,
            SortedSet: ruddle_datatypes::SortedSet,
            Hash: ruddle_datatypes::Hash,
            Stream: ruddle_datatypes::Stream)
    };
    (@ $form:expr, $T:ident => $stored:expr, else $plain:expr; $($variant:ident: $type:ty),*) => {
        match $form {
            $crate::value::Form::Inline | $crate::value::Form::Integer => $plain,
            $($crate::value::Form::$variant => {
                type $T = $type;
                $stored
            })*
        }
    };
}
pub(crate) use for_stored_form;
