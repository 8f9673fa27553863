//! Typed access to values of extension types. They share one form, so the type is checked here.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use ruddle_datatypes::extension::{AnyValue, ExtensionValue};

use crate::{EntryRef, Event, Keyspace, Write, WrongType};

const CHECKED: &str = "the type was checked when the guard was made";

/// A [`Write`] guard for a value of the extension type `T`.
pub struct WriteExtension<'a, T>(Write<'a, AnyValue>, PhantomData<T>);

impl<'a> EntryRef<'a> {
    /// The value, if it is of the extension type `T`.
    pub fn extension<T: ExtensionValue>(self) -> Result<&'a T, WrongType> {
        self.stored().and_then(AnyValue::get).ok_or(WrongType)
    }
}

impl Keyspace {
    /// As [`read`](Self::read), for an extension type.
    pub fn read_extension<T: ExtensionValue>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.find(key).map(EntryRef::extension).transpose()
    }

    /// As [`write`](Self::write), for an extension type.
    pub fn write_extension<'a, T: ExtensionValue>(
        &'a mut self,
        key: &'a [u8],
    ) -> Result<Option<WriteExtension<'a, T>>, WrongType> {
        self.write(key)?.map(WriteExtension::new).transpose()
    }

    /// As [`write_or_create`](Self::write_or_create), for an extension type.
    pub fn write_or_create_extension<'a, T: ExtensionValue>(
        &'a mut self,
        key: &'a [u8],
        create: impl FnOnce() -> T,
    ) -> Result<WriteExtension<'a, T>, WrongType> {
        WriteExtension::new(self.write_or_create_with(key, || AnyValue::new(create()))?)
    }

    /// As [`store`](Self::store), for an extension type.
    pub fn store_extension(&mut self, key: &[u8], value: impl ExtensionValue, event: Event) {
        self.store(key, AnyValue::new(value), event);
    }
}

impl<'a, T: ExtensionValue> WriteExtension<'a, T> {
    fn new(guard: Write<'a, AnyValue>) -> Result<Self, WrongType> {
        guard.get::<T>().ok_or(WrongType)?;
        Ok(Self(guard, PhantomData))
    }

    /// See [`Write::is_new`].
    #[must_use]
    pub fn is_new(&self) -> bool {
        self.0.is_new()
    }

    /// See [`Write::commit`].
    pub fn commit(&mut self, event: Event) {
        self.0.commit(event);
    }

    /// See [`Write::commit_many`].
    pub fn commit_many(&mut self, event: Event, changes: usize) {
        self.0.commit_many(event, changes);
    }

    /// See [`Write::delete_key`].
    pub fn delete_key(self) {
        self.0.delete_key();
    }
}

impl<T: ExtensionValue> Deref for WriteExtension<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.get().expect(CHECKED)
    }
}

impl<T: ExtensionValue> DerefMut for WriteExtension<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_mut().expect(CHECKED)
    }
}
