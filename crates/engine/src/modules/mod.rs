//! Rust modules: commands, filters and hooks that an embedding program adds to its server.

mod api;
pub(crate) mod commands;
mod host;

use std::mem;

use ruddle_dispatch::effects::BatchKind;
use ruddle_dispatch::{
    Family, Flags, {self as dispatch},
};
use ruddle_keyspace::{DbIndex, Interest, KeyChange};
use ruddle_resp::Value;

pub use self::api::{Command, CommandError, Hook, KeyEvent, Keys, Module};
use self::host::Access;
pub use self::host::Host;
use crate::ClientId;
use crate::changes::ChangeReader;
use crate::pipeline::Flow;
use crate::pipeline::handlers::{self, Handler};
use crate::prelude::*;

pub(crate) struct Loaded {
    name: &'static str,
    version: u32,
    commands: &'static [Command],
    hooks: &'static [Hook],
    /// `None` while it runs.
    module: Option<Box<dyn Module>>,
}

impl Loaded {
    pub(crate) fn declares(&self, name: &str) -> bool {
        self.commands.iter().any(|command| command.0.name == name)
    }
}

/// The modules of one server.
#[derive(Default)]
pub struct Modules {
    loaded: Vec<Loaded>,
    has_filter: bool,
    hears_events: bool,
    events: Vec<(DbIndex, KeyEvent)>,
}

impl Modules {
    /// Adds a module, or says why its name or one of its commands cannot be.
    pub fn add(&mut self, module: Box<dyn Module>, families: &[Family]) -> Result<(), String> {
        let (name, commands, hooks) = (module.name(), module.commands(), module.hooks());
        if !is_plain(name) || self.loaded.iter().any(|other| other.name == name) {
            return Err(format!("module {name:?}: its name is taken, or not one lower-case word"));
        }
        for (index, Command(command)) in commands.iter().enumerate() {
            let earlier = commands[..index].iter().map(|earlier| &earlier.0);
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
            } else if self.commands().count() + index >= dispatch::MODULE_COMMANDS {
                "is one more than the command table has room for"
            } else {
                continue;
            };
            return Err(format!("module {name}: the command {:?} {fault}", command.name));
        }
        self.has_filter |= hooks.contains(&Hook::Filter);
        self.hears_events |= hooks.contains(&Hook::KeyEvent);
        let version = module.version();
        self.loaded.push(Loaded { name, version, commands, hooks, module: Some(module) });
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Loaded> {
        self.loaded.iter()
    }

    /// Whether the module of this name has declared this command.
    pub(crate) fn declares(&self, module: &[u8], command: &str) -> bool {
        self.loaded.iter().any(|it| it.name.as_bytes() == module && it.declares(command))
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &'static dispatch::Command> {
        self.loaded.iter().flat_map(|loaded| loaded.commands).map(|command| &command.0)
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = (&'static dispatch::Command, Handler)> {
        self.commands().map(|command| (command, Handler::Server(run_command)))
    }

    #[inline]
    pub(crate) fn has_filter(&self) -> bool {
        self.has_filter
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Result<(), CommandError> {
        let filters = self.loaded.iter_mut().filter(|it| it.hooks.contains(&Hook::Filter));
        filters.flat_map(|it| &mut it.module).try_for_each(|module| {
            module.filter(request)?;
            match request.is_empty() {
                true => Err(CommandError::new("ERR a module's filter left the request empty")),
                false => Ok(()),
            }
        })
    }
}

/// Keeps the events that modules hear of at the end of the turn.
pub(crate) struct KeyEvents;

impl ChangeReader for KeyEvents {
    fn key_changed(&self, cx: &mut Engine, KeyChange { db, key, event, .. }: KeyChange<'_>) {
        if cx.modules.hears_events && !cx.is_loading() {
            let event = KeyEvent { db: db.get(), key: key.into(), name: event.name() };
            cx.modules.events.push((db, event));
        }
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        if cx.modules.hears_events {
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
    let writes = cx.modules.commands().any(|it| it.name == name && it.flags.contains(Flags::WRITE));
    let index = cx.modules.iter().position(|loaded| loaded.declares(name));
    let reply = cx.enter_module(
        index.expect("a module's command is in the table only with its module"),
        if writes { Access::Admitted } else { Access::ReadOnly },
        |module, host| module.run(host, name, args.rest()),
    );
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
            Err(error) => self.refuse_request(id, self.table.lookup(&argv), error.into()),
        }
    }

    #[inline]
    pub(crate) fn modules_before_sleep(&mut self) {
        if self.modules.loaded.is_empty() {
            return;
        }
        for (db, event) in mem::take(&mut self.modules.events) {
            self.db.select(db);
            self.run_hook(Hook::KeyEvent, |module, host| module.key_event(host, &event));
        }
        self.db.select(DbIndex::default());
        self.run_hook(Hook::BeforeSleep, |module, host| module.before_sleep(host));
    }

    pub(crate) fn modules_cron(&mut self) {
        self.run_hook(Hook::Cron, |module, host| module.cron(host));
    }

    fn run_hook(&mut self, hook: Hook, work: impl Fn(&mut dyn Module, &mut Host)) {
        for index in 0..self.modules.loaded.len() {
            if self.modules.loaded[index].hooks.contains(&hook) {
                self.read_clock();
                self.enter_module(index, Access::Checked, &work);
                self.end_batch(BatchKind::Atomic);
            }
        }
    }

    /// `None` if the module is running already.
    fn enter_module<T>(
        &mut self,
        index: usize,
        access: Access,
        work: impl FnOnce(&mut dyn Module, &mut Host) -> T,
    ) -> Option<T> {
        let mut module = self.modules.loaded[index].module.take()?;
        let outcome = Host::lend(self, access, |host| work(&mut *module, host));
        self.modules.loaded[index].module = Some(module);
        Some(outcome)
    }
}
