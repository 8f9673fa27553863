//! Rust modules: commands, value types, filters and hooks that an embedding program adds to its server.

pub(crate) mod commands;
mod hooks;
mod host;
mod values;

use std::mem;
use std::sync::Arc;

use ruddle_datatypes::extension::ExtensionType;
use ruddle_dispatch::effects::BatchKind;
use ruddle_dispatch::{Command, Family, MODULE_COMMANDS, ModuleName};
use ruddle_keyspace::{DbIndex, EventClass, Interest, KeyChange};
use ruddle_resp::Value;

pub use self::hooks::{CommandKind, HookSet, Hooks, Manifest, ModuleCommand};
pub use self::host::Host;
use self::values::Invocation;
use crate::ClientId;
use crate::changes::ChangeReader;
use crate::pipeline::Flow;
use crate::pipeline::handlers::{self, Handler};
use crate::prelude::*;

struct Loaded {
    manifest: Manifest,
    /// `None` while it runs.
    module: Option<Box<dyn Hooks>>,
}

/// The modules of one server.
#[derive(Default)]
pub struct Modules {
    loaded: Vec<Loaded>,
    /// The hooks that any of them wants.
    hooks: HookSet,
    /// Their types, and once the engine has started, its families' too.
    types: Arc<[ExtensionType]>,
    /// The modules of Redis that the families stand for.
    built_in: Vec<ModuleName>,
    events: Vec<(DbIndex, Vec<u8>, &'static str)>,
}

/// The value types that `families` add.
pub(crate) fn types_of(families: &[Family]) -> impl Iterator<Item = ExtensionType> {
    families.iter().flat_map(|family| family.types).copied()
}

impl Modules {
    /// The names of the modules of Redis that the families stand for.
    pub(crate) fn built_in_names(&self) -> impl Iterator<Item = &'static str> {
        self.built_in.iter().map(|module| module.name)
    }

    /// Adds a module, or says why its name or one of its commands or types cannot be.
    pub fn add(
        &mut self,
        manifest: Manifest,
        module: Box<dyn Hooks>,
        families: &[Family],
    ) -> Result<(), String> {
        let Manifest { name, commands, .. } = &manifest;
        if !is_plain(name) || self.iter().any(|other| other.name == *name) {
            return Err(format!("module {name:?}: its name is taken, or not one lower-case word"));
        }
        for (index, ModuleCommand { command, .. }) in commands.iter().enumerate() {
            let earlier = commands[..index].iter().map(|earlier| &earlier.command);
            let mut others = handlers::declared_in(families)
                .map(|(command, _)| command)
                .chain(self.commands())
                .chain(earlier);
            let fault = if !is_plain(command.name) {
                "is not one lower-case word"
            } else if others.any(|other| other.name == command.name) {
                "exists already"
            } else if command.arity == 0 {
                "has an arity of 0, but its name counts too"
            } else if self.commands().count() + index >= MODULE_COMMANDS {
                "is one more than the command table has room for"
            } else {
                continue;
            };
            return Err(format!("module {name}: the command {:?} {fault}", command.name));
        }
        let mut types = self.types.to_vec();
        for &new in manifest.types {
            if types.contains(&new) || types_of(families).any(|other| other == new) {
                return Err(format!("module {name}: the type {} exists already", new.name()));
            }
            types.push(new);
        }
        (self.types, self.hooks) = (types.into(), self.hooks | manifest.hooks);
        self.loaded.push(Loaded { manifest, module: Some(module) });
        Ok(())
    }

    /// Adds the types and the names of the engine's families.
    pub(crate) fn with_families(self, families: &[Family]) -> Self {
        let types = types_of(families).chain(self.types.iter().copied()).collect();
        let built_in = families.iter().filter_map(|family| family.module).collect();
        Self { types, built_in, ..self }
    }

    /// Those that are built in, and then the embedding program's.
    fn names(&self) -> impl Iterator<Item = ModuleName> {
        let added = self.iter().map(|it| ModuleName { name: it.name, version: it.version });
        self.built_in.iter().copied().chain(added)
    }

    /// Every extension type that this server can load.
    pub(crate) fn types(&self) -> Arc<[ExtensionType]> {
        Arc::clone(&self.types)
    }

    fn iter(&self) -> impl ExactSizeIterator<Item = &Manifest> {
        self.loaded.iter().map(|loaded| &loaded.manifest)
    }

    /// Whether the module of this name has declared this command.
    pub(crate) fn declares(&self, module: &[u8], command: &str) -> bool {
        self.iter().any(|it| it.name.as_bytes() == module && it.command(command).is_some())
    }

    fn commands(&self) -> impl Iterator<Item = &'static Command> {
        self.iter().flat_map(|manifest| &manifest.commands).map(|&declared| &declared.command)
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = (&'static Command, Handler)> {
        self.commands().map(|command| (command, Handler::Server(run_command)))
    }

    #[inline]
    pub(crate) fn has_filter(&self) -> bool {
        self.hooks.contains(HookSet::FILTER)
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Outcome {
        let filters =
            self.loaded.iter_mut().filter(|it| it.manifest.hooks.contains(HookSet::FILTER));
        filters.flat_map(|it| &mut it.module).try_for_each(|module| {
            module.filter(request)?;
            match request.is_empty() {
                true => Err(Error::ModuleEmptiedRequest),
                false => Ok(()),
            }
        })
    }
}

/// Keeps the events that modules hear of at the end of the turn.
pub(crate) struct KeyEvents;

impl ChangeReader for KeyEvents {
    fn key_changed(&self, cx: &mut Engine, KeyChange { db, key, event, .. }: KeyChange<'_>) {
        if cx.modules.hooks.contains(HookSet::KEY_EVENT)
            && !cx.is_loading()
            && event.class() != EventClass::Silent
        {
            cx.modules.events.push((db, key.into(), event.name()));
        }
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        if cx.modules.hooks.contains(HookSet::KEY_EVENT) {
            interest.add_everything();
        }
    }
}

fn is_plain(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-');
    !name.is_empty() && name.bytes().all(is_allowed)
}

/// The handler of every module's commands.
fn run_command(cx: &mut Engine, args: Args<'_>) -> Outcome {
    let name = args.command();
    let find = |(index, of): (usize, &Manifest)| Some((index, of.command(name)?, of.types));
    let found = cx.modules.iter().enumerate().find_map(find);
    let (index, declared, types) = found.expect("a command is in the table only with its module");
    let invocation = Invocation::new(declared, types, args.request());
    let reply = cx
        .enter_module(index, Some(&invocation), |module, host| module.run(host, name, args.rest()));
    invocation.propagate(&mut cx.effects);
    match reply.ok_or(Error::ModuleReentered)?? {
        Value::Error(text) => return Err(Error::OfModule(text)),
        reply => cx.reply.value(&reply),
    }
    Ok(())
}

impl Engine {
    /// Processes a request as the filters leave it.
    #[inline(never)]
    pub(crate) fn process_filtered(&mut self, id: ClientId, argv: &[&[u8]]) -> Flow {
        let mut request = argv.iter().map(|word| word.to_vec()).collect();
        let verdict = self.modules.filter(&mut request);
        let argv: Vec<_> = request.iter().map(Vec::as_slice).collect();
        match verdict {
            Ok(()) => self.process(id, self.table.lookup(&argv), &argv),
            Err(error) => self.refuse_request(id, self.table.lookup(&argv), error),
        }
    }

    #[inline]
    pub(crate) fn modules_before_sleep(&mut self) {
        if self.modules.loaded.is_empty() {
            return;
        }
        for (db, key, name) in mem::take(&mut self.modules.events) {
            self.db.select(db);
            self.run_hook(HookSet::KEY_EVENT, |module, host| {
                module.key_event(host, db.get(), &key, name)
            });
        }
        self.db.select(DbIndex::default());
        self.run_hook(HookSet::BEFORE_SLEEP, |module, host| module.before_sleep(host));
    }

    pub(crate) fn modules_cron(&mut self) {
        self.run_hook(HookSet::CRON, |module, host| module.cron(host));
    }

    fn run_hook(&mut self, hook: HookSet, work: impl Fn(&mut dyn Hooks, Host<'_>)) {
        for index in 0..self.modules.loaded.len() {
            if self.modules.loaded[index].manifest.hooks.contains(hook) {
                self.read_clock();
                self.enter_module(index, None, &work);
                self.end_batch(BatchKind::Atomic);
            }
        }
    }

    /// `None` if the module is running already.
    fn enter_module<T>(
        &mut self,
        index: usize,
        invocation: Option<&Invocation<'_>>,
        work: impl FnOnce(&mut dyn Hooks, Host<'_>) -> T,
    ) -> Option<T> {
        let mut module = self.modules.loaded[index].module.take()?;
        let outcome = Host::lend(self, invocation, |host| work(&mut *module, host));
        self.modules.loaded[index].module = Some(module);
        Some(outcome)
    }
}
