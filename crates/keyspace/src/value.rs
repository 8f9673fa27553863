//! The types of value.

use ruddle_datatypes::defrag::Defragment;
use ruddle_datatypes::extension::{AnyValue, ExtensionType, ExtensionValue};
use ruddle_datatypes::{Array, Hash, List, Set, SortedSet, Stream};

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
    Array,
    Extension(ExtensionType),
}

impl Type {
    /// Every type that is not an extension.
    pub const CORE: [Self; 7] = [
        Self::String,
        Self::List,
        Self::Set,
        Self::SortedSet,
        Self::Hash,
        Self::Stream,
        Self::Array,
    ];

    /// The extension type `T`.
    #[must_use]
    pub const fn of<T: ExtensionValue>() -> Self {
        Self::Extension(ExtensionType::of::<T>())
    }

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
            Self::Array => "array",
            Self::Extension(extension) => extension.name(),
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
    Array(&'a Array),
    Extension(&'a AnyValue),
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
        Array,
        Extension,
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
            7 => Self::Stream,
            8 => Self::Array,
            _ => Self::Extension,
        }
    }

    /// `None` for the form that all extension types share.
    #[inline]
    pub(crate) const fn core_type(self) -> Option<Type> {
        Some(match self {
            Self::Inline | Self::Integer | Self::Raw => Type::String,
            Self::List => Type::List,
            Self::Set => Type::Set,
            Self::SortedSet => Type::SortedSet,
            Self::Hash => Type::Hash,
            Self::Stream => Type::Stream,
            Self::Array => Type::Array,
            Self::Extension => return None,
        })
    }
}

/// A value that is changed in place: a collection, a [`RawString`], or one of an extension type.
pub trait Stored: HasForm + Defragment + Clone + Send + 'static {
    /// The heap memory that the value holds.
    fn heap_bytes(&self) -> usize;

    /// Whether a key with this value goes on existing. Of the core types, only strings and streams may be empty.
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
    Array as Array: |array| keeps !array.is_empty(), is ValueRef::Array(array);
    AnyValue as Extension: |value| keeps AnyValue::keeps_key(value), is ValueRef::Extension(value);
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
            Stream: ruddle_datatypes::Stream,
            Array: ruddle_datatypes::Array,
            Extension: ruddle_datatypes::extension::AnyValue)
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
