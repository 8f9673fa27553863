//! A key with its value: choosing a form for it, reading it, and rebuilding it.

mod layout;

use ruddle_datatypes::extension::AnyValue;
use ruddle_datatypes::number::parse_integer;
use ruddle_datatypes::{Encoding, Hash, Stream};

pub use self::layout::{Entry, EntryRef};
use crate::UnixMs;
use crate::string::{RawString, SHARED_MIN, StringRef};
use crate::value::{Form, Stored, Type, ValueRef, WrongType, for_stored_form};

/// Redis calls a string `embstr` if it, its key and its deadline are no longer than this together.
const EMBEDDED_MAX: usize = 41;

const LENT: &str = "a value is in its entry whenever the entry can be read";

impl Entry {
    /// An entry for a string, in the smallest form that holds it.
    #[inline]
    #[must_use]
    pub fn string(key: &[u8], value: &[u8], deadline: Option<UnixMs>) -> Self {
        match parse_integer(value) {
            Some(number) => Self::integer(key, number, deadline),
            None => Self::text(key, value, deadline),
        }
    }

    /// An entry for a string that stays text even if it spells a number.
    #[inline]
    #[must_use]
    pub fn text(key: &[u8], value: &[u8], deadline: Option<UnixMs>) -> Self {
        if value.len() < SHARED_MIN {
            Self::inline(key, value, deadline)
        } else {
            Self::new(key, RawString::from(value.to_vec()), deadline)
        }
    }

    /// The same value and usage under another key and deadline. A collection is moved, not copied.
    #[must_use]
    pub fn rebuilt(mut self, key: &[u8], deadline: Option<UnixMs>) -> Self {
        self.move_value(key, deadline)
    }

    fn move_value(&mut self, key: &[u8], deadline: Option<UnixMs>) -> Self {
        let rebuilt = for_stored_form!(
            self.view().form(),
            T => Self::holding(key, self.stored_mut::<T>().and_then(Option::take), deadline),
            else self.view().duplicate(key, deadline)
        );
        rebuilt.view().inherit(self.view());
        rebuilt
    }

    /// `key` must be the entry's own, which a caller has at hand while this entry is taken apart.
    #[inline]
    pub(crate) fn set_deadline(&mut self, key: &[u8], deadline: Option<UnixMs>) {
        match (self.deadline_mut(), deadline) {
            (Some(current), Some(deadline)) => *current = deadline,
            (None, None) => {}
            _ => *self = self.move_value(key, deadline),
        }
    }

    /// Writes a number over a number. Returns whether it could.
    #[inline]
    pub(crate) fn overwrite_integer(&mut self, value: i64) -> bool {
        self.integer_mut().map(|current| *current = value).is_some()
    }

    /// Writes text over text of the same length and form. Returns whether it could.
    #[inline]
    pub(crate) fn overwrite_text(&mut self, value: &[u8]) -> bool {
        let current = if value.len() < SHARED_MIN {
            self.inline_mut()
        } else {
            self.stored_mut::<RawString>().and_then(|raw| raw.as_mut()?.unshared())
        };
        current
            .filter(|current| current.len() == value.len())
            .map(|current| current.copy_from_slice(value))
            .is_some()
    }
}

impl<'a> EntryRef<'a> {
    /// The value, whatever its type.
    #[must_use]
    pub fn value(self) -> ValueRef<'a> {
        self.value_unless_lent().expect(LENT)
    }

    /// The value, unless a write guard has it out.
    #[inline]
    pub(crate) fn value_unless_lent(self) -> Option<ValueRef<'a>> {
        for_stored_form!(
            self.form(),
            T => self.stored::<T>().map(Stored::as_value),
            else self.string().ok().map(ValueRef::String)
        )
    }

    /// The value, if it is a string.
    #[inline]
    pub fn string(self) -> Result<StringRef<'a>, WrongType> {
        if self.form() == Form::Inline {
            return Ok(StringRef::Inline(self.inline()));
        }
        self.integer()
            .map(StringRef::Integer)
            .or_else(|| self.stored().map(StringRef::Raw))
            .ok_or(WrongType)
    }

    /// The type, as `TYPE` names it.
    #[inline]
    #[must_use]
    pub fn value_type(self) -> Type {
        self.form().core_type().unwrap_or_else(|| self.extension_type())
    }

    #[cold]
    fn extension_type(self) -> Type {
        Type::Extension(self.stored::<AnyValue>().expect(LENT).value_type())
    }

    /// What `OBJECT ENCODING` replies with.
    #[must_use]
    pub fn encoding_name(self) -> &'static str {
        self.stored().map_or_else(|| self.encoding().name(), AnyValue::encoding)
    }

    /// The encoding. That of every extension type is raw.
    #[must_use]
    pub fn encoding(self) -> Encoding {
        let beside_value =
            self.key().len() + self.deadline().map_or(0, |deadline| size_of_val(&deadline));
        match self.value() {
            ValueRef::String(StringRef::Integer(_)) => Encoding::Int,
            ValueRef::String(StringRef::Inline(bytes))
                if bytes.len() + beside_value <= EMBEDDED_MAX =>
            {
                Encoding::Embedded
            }
            ValueRef::String(_) | ValueRef::Extension(_) => Encoding::Raw,
            ValueRef::List(list) => list.encoding(),
            ValueRef::Hash(hash) => hash.encoding(),
            ValueRef::Set(set) => set.encoding(),
            ValueRef::SortedSet(sorted_set) => sorted_set.encoding(),
            ValueRef::Stream(_) => Encoding::Stream,
            ValueRef::Array(_) => Encoding::SlicedArray,
        }
    }

    /// A copy of the value under another key and deadline.
    #[must_use]
    pub fn duplicate(self, key: &[u8], deadline: Option<UnixMs>) -> Entry {
        for_stored_form!(
            self.form(),
            T => Entry::holding(key, self.stored::<T>().cloned(), deadline),
            else match self.integer() {
                Some(number) => Entry::integer(key, number, deadline),
                None => Entry::inline(key, self.inline(), deadline),
            }
        )
    }

    /// A moment no later than the first at which one of a hash's fields expires.
    #[inline]
    #[must_use]
    pub fn field_deadline(self) -> Option<UnixMs> {
        self.stored::<Hash>()?.next_deadline()
    }

    /// As [`field_deadline`](Self::field_deadline), or the first deadline of a stream's records of
    /// idempotent messages.
    #[inline]
    pub(crate) fn inner_deadline(self) -> Option<UnixMs> {
        match self.stored::<Stream>() {
            Some(stream) => stream.idempotency()?.next_deadline(),
            None => self.field_deadline(),
        }
    }

    /// Whether the key's deadline has passed.
    #[inline]
    #[must_use]
    pub fn is_expired(self, now: UnixMs) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }
}
