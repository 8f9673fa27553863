//! A module's access to extension values, and the propagation of its changes to them.

use std::cell::{Cell, RefCell};

use ruddle_datatypes::extension::{ExtensionType, ExtensionValue};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::{Error, Flags};
use ruddle_keyspace::{Event, WriteExtension};

use super::{CommandKind, Host, ModuleCommand};

/// One run of a module's command.
pub(super) struct Invocation<'a> {
    declared: &'static ModuleCommand,
    types: &'static [ExtensionType],
    argv: &'a [&'a [u8]],
    /// The keys that admission has checked, sorted.
    keys: Vec<&'a [u8]>,
    has_changed: Cell<bool>,
    /// Kept until the command ends, since a nested call would take them for its own effects.
    replacements: RefCell<Vec<Vec<Vec<u8>>>>,
}

impl<'a> Invocation<'a> {
    pub(super) fn new(
        declared: &'static ModuleCommand,
        types: &'static [ExtensionType],
        argv: &'a [&'a [u8]],
    ) -> Self {
        let mut keys = Vec::new();
        declared.command.for_each_key(argv, |position, _| keys.push(argv[position]));
        keys.sort_unstable();
        let (has_changed, replacements) = Default::default();
        Self { declared, types, argv, keys, has_changed, replacements }
    }

    pub(super) fn kind(&self) -> CommandKind {
        self.declared.kind
    }

    /// Propagates the command if it has changed a value, even if it went on to fail.
    pub(super) fn propagate(self, effects: &mut Effects) {
        if !self.has_changed.get() {
            return;
        }
        let replacements = self.replacements.into_inner();
        if replacements.is_empty() {
            effects.verbatim(self.argv);
        }
        for request in replacements {
            effects.verbatim(&Vec::from_iter(request.iter().map(Vec::as_slice)));
        }
    }

    fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        self.keys.binary_search(&key).map(drop).map_err(|_| Error::ModuleUndeclaredKey)
    }

    /// Notes a change, and returns its event.
    fn record_change(&self) -> Event {
        self.has_changed.set(true);
        Event::Module(&self.declared.command.name)
    }

    fn apply<T: ExtensionValue, R, E>(
        &self,
        mut value: WriteExtension<'_, T>,
        change: impl FnOnce(&mut T) -> Result<R, E>,
    ) -> Result<R, E> {
        change(&mut value).inspect(|_| value.commit(self.record_change()))
    }
}

/// In these methods the outer error is the server's refusal, and the inner one is from `change`.
impl<'a> Host<'a> {
    /// The value under `key`.
    pub fn read<T: ExtensionValue>(&self, key: &[u8]) -> Result<Option<&T>, Error> {
        self.invocation.map(|invocation| invocation.check_key(key)).transpose()?;
        Ok(self.cx.db.read_extension(key)?)
    }

    /// Changes the value under `key`, if there is one.
    pub fn update<T: ExtensionValue, R, E>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> Result<R, E>,
    ) -> Result<Option<Result<R, E>>, Error> {
        let invocation = self.check_change::<T>(key)?;
        Ok(self.cx.db.write_extension(key)?.map(|value| invocation.apply(value, change)))
    }

    /// Changes the value under `key`, or a new one.
    pub fn update_or_create<T: ExtensionValue, R, E>(
        &mut self,
        key: &[u8],
        create: impl FnOnce() -> T,
        change: impl FnOnce(&mut T) -> Result<R, E>,
    ) -> Result<Result<R, E>, Error> {
        let invocation = self.check_change::<T>(key)?;
        Ok(invocation.apply(self.cx.db.write_or_create_extension(key, create)?, change))
    }

    /// Replaces whatever `key` holds.
    pub fn store<T: ExtensionValue>(&mut self, key: &[u8], value: T) -> Result<(), Error> {
        let event = self.check_change::<T>(key)?.record_change();
        self.cx.db.store_extension(key, value, event);
        Ok(())
    }

    /// Propagates `request` in place of the running command. One that could not be replayed is refused.
    pub fn propagate_as(&mut self, request: &[&[u8]]) -> Result<(), Error> {
        let (invocation, table) = (self.updating()?, &self.cx.table);
        let command = table.lookup(request).ok_or_else(|| table.unknown(request))?;
        if !command.accepts(request.len()) {
            return Err(Error::WrongArity(command.name));
        }
        if !command.flags.contains(Flags::WRITE) {
            return Err(Error::ModulePropagatesNoWrite(command.name));
        }
        invocation.replacements.borrow_mut().push(request.iter().map(|it| it.to_vec()).collect());
        Ok(())
    }

    fn updating(&self) -> Result<&'a Invocation<'a>, Error> {
        let updating = self.invocation.filter(|it| it.kind() == CommandKind::Updating);
        updating.ok_or(Error::ModuleNotUpdating)
    }

    fn check_change<T: ExtensionValue>(&self, key: &[u8]) -> Result<&'a Invocation<'a>, Error> {
        let invocation = self.updating()?;
        invocation.check_key(key)?;
        // A value of any other type could be saved, and then not loaded.
        let is_listed = invocation.types.iter().any(|it| it.id() == ExtensionType::of::<T>().id());
        if is_listed { Ok(invocation) } else { Err(Error::ModuleUnlistedType(T::NAME)) }
    }
}
