//! A public [`Module`] as the engine's internal [`Hooks`].

use ruddle_dispatch::Error;
use ruddle_engine::modules::{self as engine, HookSet, Hooks, Manifest};

use super::{CommandError, Hook, Host, KeyEvent, Module, Value};

/// What the engine needs to add `module`.
pub(crate) fn adapt(module: impl Module + 'static) -> (Manifest, Box<dyn Hooks>) {
    let hooks = module.hooks().iter().map(|hook| match hook {
        Hook::Filter => HookSet::FILTER,
        Hook::BeforeSleep => HookSet::BEFORE_SLEEP,
        Hook::Cron => HookSet::CRON,
        Hook::KeyEvent => HookSet::KEY_EVENT,
    });
    let manifest = Manifest {
        name: module.name(),
        version: module.version(),
        commands: module.commands().iter().map(|command| &command.0).collect(),
        types: module.types(),
        hooks: hooks.collect(),
    };
    (manifest, Box::new(Adapter(module)))
}

struct Adapter<M>(M);

fn reply_with(error: CommandError) -> Error {
    Error::OfModule(error.0)
}

impl<M: Module> Hooks for Adapter<M> {
    fn run(&mut self, host: engine::Host<'_>, name: &str, args: &[&[u8]]) -> Result<Value, Error> {
        self.0.run(&mut Host(host), name, args).map_err(reply_with)
    }

    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        self.0.filter(request).map_err(reply_with)
    }

    fn before_sleep(&mut self, host: engine::Host<'_>) {
        self.0.before_sleep(&mut Host(host));
    }

    fn cron(&mut self, host: engine::Host<'_>) {
        self.0.cron(&mut Host(host));
    }

    fn key_event(&mut self, host: engine::Host<'_>, db: usize, key: &[u8], name: &'static str) {
        self.0.key_event(&mut Host(host), &KeyEvent { db, key: key.into(), name });
    }
}
