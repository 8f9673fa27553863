//! The server as a module sees it. Its calls run as a script's do: as the caller, at one frozen time,
//! never blocking, and propagated as one transaction of their effects.

use std::mem;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ruddle_dispatch::{Error, Flags, Listed};
use ruddle_resp::{Protocol, ReplyReader, Value, Writer};

use super::CommandKind;
use super::values::Invocation;
use crate::Engine;
use crate::engine::Nesting;
use crate::pipeline::Checks;

/// The server, as lent to a module for one command or hook.
pub struct Host<'a> {
    pub(super) cx: &'a mut Engine,
    /// `None` in a hook.
    pub(super) invocation: Option<&'a Invocation<'a>>,
}

impl Host<'_> {
    pub(super) fn lend<T>(
        cx: &mut Engine,
        invocation: Option<&Invocation<'_>>,
        work: impl FnOnce(Host<'_>) -> T,
    ) -> T {
        let (db, nesting) = (cx.db.selected(), mem::replace(&mut cx.nesting, Nesting::Script));
        let reply = mem::replace(&mut cx.reply, Writer::new(Protocol::Resp3));
        let outcome = work(Host { cx, invocation });
        (cx.reply, cx.nesting) = (reply, nesting);
        cx.db.select(db);
        outcome
    }

    /// Runs a command and returns its RESP3 reply. In a command it has the client's permissions, and
    /// in a hook all. What a script may not call, a module may not either.
    pub fn call(&mut self, request: &[&[u8]]) -> Result<Value, Error> {
        let command = self.admit(request)?;
        self.cx.call_nested(command, request);
        let mut reader = ReplyReader::new();
        reader.feed(self.cx.reply.contiguous());
        self.cx.reply.clear();
        match reader.read() {
            Ok(Some(Value::Error(text))) => Err(Error::OfModule(text)),
            Ok(reply) => Ok(reply.unwrap_or(Value::Null)),
            Err(error) => Err(Error::OfModule(format!("ERR {error}").into())),
        }
    }

    /// The server's time, which stands still for the length of a command or hook.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.cx.now_us.max(0).unsigned_abs())
    }

    fn admit(&mut self, request: &[&[u8]]) -> Result<Listed, Error> {
        let command =
            self.cx.table.lookup(request).ok_or_else(|| self.cx.table.unknown(request))?;
        let (armed, kind) = (self.cx.armed_checks(), self.invocation.map(Invocation::kind));
        let is_replica = self.cx.shows_as_replica();
        let checks = match kind {
            // Writing was admitted already, and stopping halfway could not be undone.
            Some(CommandKind::Writing) => armed & Checks::PERMISSIONS,
            Some(CommandKind::Updating) => (armed & Checks::PERMISSIONS) | Checks::READ_ONLY,
            None if !armed.contains(Checks::PAUSE) && !is_replica => armed & Checks::INHERITED,
            None | Some(CommandKind::Reading) => (armed & Checks::INHERITED) | Checks::READ_ONLY,
        };
        let admitted = self.cx.admit(checks | Checks::NESTED, command, request, Flags::empty());
        admitted.map_err(|error| match (error, kind) {
            (Error::NotInScript, _) => Error::NotInModule(command.name),
            (Error::WriteInReadOnlyScript, Some(CommandKind::Updating)) => {
                Error::WriteInUpdatingModule
            }
            (Error::WriteInReadOnlyScript, Some(_)) => Error::WriteInReadOnlyModule,
            (Error::WriteInReadOnlyScript, None) if is_replica => Error::ReadOnlyReplica,
            (Error::WriteInReadOnlyScript, None) => Error::ModuleWhilePaused,
            (other, _) => other,
        })?;
        if self.cx.cluster.is_some() {
            self.cx.route(command, request)?;
        }
        Ok(command)
    }
}
