//! Extension types and their values, for code that does not know them at compile time.

use std::any::Any;
use std::cmp::Ordering;
use std::{fmt, mem};

use super::{Defragmenter, Digest, ExtensionValue, Input, LoadError, ModuleId, Output};
use crate::defrag::{Defragment, Mover};
use crate::memory::{prefetch, size_class};

/// An [`ExtensionValue`] type, as a server lists it. Types are compared by name.
#[derive(Clone, Copy)]
pub struct ExtensionType(&'static Descriptor);

struct Descriptor {
    name: &'static str,
    id: ModuleId,
    latest_version: u16,
    is_auxiliary: bool,
    is_marked_after_keys: bool,
    load: fn(&mut dyn Input, u16) -> Result<AnyValue, LoadError>,
}

impl ExtensionType {
    /// The type `T`.
    #[must_use]
    pub const fn of<T: ExtensionValue>() -> Self {
        Self(
            const {
                &Descriptor {
                    name: T::NAME,
                    id: ModuleId::new(T::NAME, T::VERSION),
                    latest_version: T::LATEST_VERSION,
                    is_auxiliary: T::IS_AUXILIARY,
                    is_marked_after_keys: T::IS_MARKED_AFTER_KEYS,
                    load: |input, version| T::load(input, version).map(AnyValue::new),
                }
            },
        )
    }

    /// Its [name](ExtensionValue::NAME).
    #[must_use]
    pub const fn name(self) -> &'static str {
        self.0.name
    }

    /// The id that its values are saved under.
    #[doc(hidden)]
    #[must_use]
    pub const fn id(self) -> ModuleId {
        self.0.id
    }

    /// See [`ExtensionValue::LATEST_VERSION`].
    #[doc(hidden)]
    #[must_use]
    pub const fn latest_version(self) -> u16 {
        self.0.latest_version
    }

    /// See [`ExtensionValue::IS_AUXILIARY`].
    #[doc(hidden)]
    #[must_use]
    pub const fn is_auxiliary(self) -> bool {
        self.0.is_auxiliary
    }

    /// See [`ExtensionValue::IS_MARKED_AFTER_KEYS`].
    #[inline]
    #[must_use]
    pub const fn is_marked_after_keys(self) -> bool {
        self.0.is_marked_after_keys
    }

    /// See [`ExtensionValue::load`].
    #[doc(hidden)]
    pub fn load(self, input: &mut dyn Input, version: u16) -> Result<AnyValue, LoadError> {
        (self.0.load)(input, version)
    }
}

impl fmt::Debug for ExtensionType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for ExtensionType {
    fn eq(&self, other: &Self) -> bool {
        self.id().has_name_of(other.id())
    }
}

impl Eq for ExtensionType {}

impl PartialOrd for ExtensionType {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for ExtensionType {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name().cmp(other.name())
    }
}

/// [`ExtensionValue`] in a form that can be a trait object.
trait Object: Any + Send {
    fn value_type(&self) -> ExtensionType;
    fn heap_bytes(&self) -> usize;
    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64>;
    fn encoding(&self) -> &'static str;
    fn keeps_key(&self) -> bool;
    fn prefetch(&self, member: &[u8]);
    fn copy(&self) -> AnyValue;
    fn snapshot(&self) -> AnyValue;
    fn defragment(self: Box<Self>, cursor: u64, mover: &mut dyn Mover) -> (AnyValue, u64);
    fn digest(&self, digest: &mut dyn Digest);
}

impl<T: ExtensionValue> Object for T {
    fn value_type(&self) -> ExtensionType {
        ExtensionType::of::<T>()
    }

    fn heap_bytes(&self) -> usize {
        size_class(size_of::<T>()) + ExtensionValue::heap_bytes(self)
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        ExtensionValue::save(self, cursor, out)
    }

    fn encoding(&self) -> &'static str {
        ExtensionValue::encoding(self)
    }

    fn keeps_key(&self) -> bool {
        ExtensionValue::keeps_key(self)
    }

    fn prefetch(&self, member: &[u8]) {
        ExtensionValue::prefetch(self, member);
    }

    fn copy(&self) -> AnyValue {
        AnyValue::new(self.clone())
    }

    fn snapshot(&self) -> AnyValue {
        AnyValue::new(ExtensionValue::snapshot(self))
    }

    fn defragment(mut self: Box<Self>, cursor: u64, mover: &mut dyn Mover) -> (AnyValue, u64) {
        if cursor == 0 {
            mover.offer_box(&mut self);
        }
        let next = ExtensionValue::defragment(&mut *self, cursor, &mut Defragmenter(mover));
        (AnyValue(self), next)
    }

    fn digest(&self, digest: &mut dyn Digest) {
        ExtensionValue::digest(self, digest);
    }
}

/// A value of any extension type. The methods are those of [`ExtensionValue`].
pub struct AnyValue(Box<dyn Object>);

#[allow(missing_docs)]
impl AnyValue {
    pub fn new(value: impl ExtensionValue) -> Self {
        Self(Box::new(value))
    }

    /// The value, if it is a `T`.
    #[must_use]
    pub fn get<T: ExtensionValue>(&self) -> Option<&T> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// The value, if it is a `T`.
    pub fn get_mut<T: ExtensionValue>(&mut self) -> Option<&mut T> {
        (&mut *self.0 as &mut dyn Any).downcast_mut()
    }

    #[must_use]
    pub fn value_type(&self) -> ExtensionType {
        self.0.value_type()
    }

    /// Includes the box that the value is in.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        self.0.save(cursor, out)
    }

    #[must_use]
    pub fn encoding(&self) -> &'static str {
        self.0.encoding()
    }

    #[must_use]
    pub fn keeps_key(&self) -> bool {
        self.0.keeps_key()
    }

    #[must_use]
    pub fn snapshot(&self) -> Self {
        self.0.snapshot()
    }

    /// Starts loading the box that the value is in.
    #[inline]
    pub fn prefetch_self(&self) {
        prefetch((&raw const *self.0).cast::<u8>());
    }

    pub fn prefetch(&self, member: &[u8]) {
        self.0.prefetch(member);
    }

    pub fn digest(&self, digest: &mut dyn Digest) {
        self.0.digest(digest);
    }
}

impl fmt::Debug for AnyValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value_type().fmt(f)
    }
}

impl Clone for AnyValue {
    fn clone(&self) -> Self {
        self.0.copy()
    }
}

impl Defragment for AnyValue {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        let next;
        (*self, next) = mem::replace(self, Self::new(Placeholder)).0.defragment(cursor, mover);
        next
    }
}

/// Takes a value's place, with no allocation, while the value's box is moved.
#[derive(Clone)]
struct Placeholder;

impl ExtensionValue for Placeholder {
    const NAME: &'static str = "---------";

    fn heap_bytes(&self) -> usize {
        0
    }

    fn save(&self, _: u64, _: &mut dyn Output) -> Option<u64> {
        None
    }

    fn load(_: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        Ok(Self)
    }
}
