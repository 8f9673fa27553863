//! What runs each command of the table, and the narrow view of the engine that a data command gets.

use ruddle_dispatch::{
    Access, Args, Block, BlockingOutcome, Caller, Command, Error, Family, Flags, Listed, Null,
    Outcome, Progress, Scope, Table, VisibleKeys, {self as dispatch},
};
use ruddle_keyspace::DbIndex;

use crate::Engine;
use crate::blocking::Wait;
use crate::clients::{ClientFlags, ClientId, Clients};
use crate::cluster::{CompatibilitySampler, Member};
use crate::engine::Nesting;

/// What runs a command.
#[derive(Clone, Copy)]
pub(crate) enum Handler {
    Data(fn(&mut dispatch::Context<'_>, Args<'_>) -> Outcome),
    Blocking(for<'a> fn(&mut dispatch::Context<'_>, Args<'a>) -> BlockingOutcome<'a>),
    /// A subsystem's command, which gets the whole engine.
    Server(fn(&mut Engine, Args<'_>) -> Outcome),
}

impl Handler {
    /// The `run:` of a declaration in this crate.
    pub(crate) const fn run(run: fn(&mut Engine, Args<'_>) -> Outcome) -> Self {
        Self::Server(run)
    }

    /// The `run_on_data:` of one that needs no more than a data command.
    pub(crate) const fn run_on_data(
        run: fn(&mut dispatch::Context<'_>, Args<'_>) -> Outcome,
    ) -> Self {
        Self::Data(run)
    }
}

impl From<dispatch::Handler> for Handler {
    fn from(handler: dispatch::Handler) -> Self {
        match handler {
            dispatch::Handler::Plain(run) => Self::Data(run),
            dispatch::Handler::Blocking(run) => Self::Blocking(run),
        }
    }
}

/// The engine's own commands, and those of `families`.
pub(crate) fn declared_in(
    families: &[Family],
) -> impl Iterator<Item = (&'static Command, Handler)> {
    let of_families = families.iter().flat_map(|family| (family.commands)());
    let of_families = of_families.map(|declared| (&declared.command, declared.handler.into()));
    crate::declarations().map(|declared| (&declared.command, declared.handler)).chain(of_families)
}

/// The handlers of a table's commands, in the order of their ids.
pub(crate) struct Handlers(Box<[Handler]>);

impl Handlers {
    /// A table of these commands, and their handlers.
    pub(crate) fn with_table(
        declared: impl Iterator<Item = (&'static Command, Handler)>,
    ) -> (Self, Table) {
        let declared: foldhash::HashMap<_, _> =
            declared.map(|(command, handler)| (command.name, (command, handler))).collect();
        let mut may_wait = declared.values().filter(|it| matches!(it.1, Handler::Blocking(_)));
        debug_assert!(may_wait.all(|it| !it.0.is_plain), "the fast path cannot wait");
        let table = Table::new(declared.values().map(|&(command, _)| command));
        (Self(table.all().iter().map(|command| declared[command.name].1).collect()), table)
    }

    pub(crate) fn is_of_data(&self, command: Listed) -> bool {
        !matches!(self.0[command.id.index()], Handler::Server(_))
    }
}

struct CurrentCaller<'a> {
    id: ClientId,
    nesting: Nesting,
    clients: &'a Clients,
    table: &'a Table,
    compatibility: &'a CompatibilitySampler,
    cluster: &'a Option<Box<Member>>,
}

impl Caller for CurrentCaller<'_> {
    fn is_script(&self) -> bool {
        self.nesting == Nesting::Script
    }

    fn may_read_any_key(&self, db: DbIndex, request: &[&[u8]]) -> bool {
        self.clients[self.id].restricted_user().is_none_or(|user| {
            self.table.lookup(request).is_some_and(|it| user.reads_every_key_in(it, request, db))
        })
    }

    fn visible_keys(&self) -> Option<&dyn VisibleKeys> {
        self.clients[self.id].visible_keys()
    }

    fn readable_keys(&self) -> Option<&dyn VisibleKeys> {
        self.clients[self.id].readable_keys()
    }

    fn covers_prefix(&self, db: DbIndex, prefix: &[u8], access: Access) -> bool {
        let user = self.clients[self.id].restricted_user();
        user.is_none_or(|user| user.covers_prefix(db.get(), prefix, access))
    }

    fn scope(&self) -> Scope {
        match self.cluster {
            Some(member) if member.is_running_part() => Scope::Shard,
            Some(_) if !self.clients[self.id].flags.contains(ClientFlags::INTERNAL) => {
                Scope::Cluster
            }
            _ => Scope::Server,
        }
    }

    fn note_cluster_incompatibility(&self) {
        self.compatibility.note(true);
    }

    fn machine_bytes(&self) -> u64 {
        crate::machine::memory_bytes()
    }

    fn commands(&self) -> &Table {
        self.table
    }
}

impl Engine {
    /// Runs a command's handler, and nothing else.
    #[inline(always)]
    pub(crate) fn run_handler(&mut self, command: Listed, argv: &[&[u8]]) -> Outcome {
        let args = Args::new(command.name, argv, usize::from(command.name_words));
        match self.handlers.0[command.id.index()] {
            Handler::Data(run) => self.lend(|data| run(data, args)),
            Handler::Server(run) => run(self, args),
            Handler::Blocking(run) => self.run_blocking(command, run, args),
        }
    }

    /// Gives `work` what a data command gets.
    #[inline(always)]
    pub(crate) fn lend<T>(&mut self, work: impl FnOnce(&mut dispatch::Context<'_>) -> T) -> T {
        let Self { db, reply, effects, config, states, clients, table, compatibility, .. } = self;
        let caller = &CurrentCaller {
            id: self.caller,
            nesting: self.nesting,
            clients,
            table,
            compatibility,
            cluster: &self.cluster,
        };
        work(&mut dispatch::Context { db, reply, effects, config, states, caller })
    }

    #[inline(never)]
    fn run_blocking(
        &mut self,
        command: Listed,
        run: for<'a> fn(&mut dispatch::Context<'_>, Args<'a>) -> BlockingOutcome<'a>,
        args: Args<'_>,
    ) -> Outcome {
        // What it finds may have come after its client left, and would be lost.
        if self.client().flags.contains(ClientFlags::HAS_LEFT)
            && command.flags.contains(Flags::WRITE)
            && self.may_block()
        {
            self.close_client(self.caller);
            return Ok(());
        }
        let start = self.reply.mark();
        let block = match self.lend(|data| run(data, args))? {
            Progress::Done => return Ok(()),
            Progress::Blocked(block) => block,
            Progress::Gathering(gather) => return self.gather(gather),
            Progress::Reconfiguring(config, setting) => {
                let outcome = self.reconfigure(*config, &[setting]);
                return outcome.map_err(|it| Error::SettingRefused(it.setting.into(), it.cause));
            }
        };
        self.reply.rollback(start);
        let Block { wake, keys, timeout, retry_at, instead, request } = block;
        if self.may_block() {
            let request: Option<Vec<_>> =
                request.as_ref().map(|it| it.iter().map(|word| &word[..]).collect());
            self.block(
                Wait::Key(wake),
                keys,
                timeout,
                request.as_deref().unwrap_or(args.request()),
            )?;
            self.set_retry(self.caller, retry_at);
            return Ok(());
        }
        match instead {
            Null::Array => self.reply.null_array(),
            Null::String => self.reply.null(),
        }
        Ok(())
    }
}
