//! The server as a script sees it.
//!
//! A script's commands run as its caller, through `call`, inside the caller's propagation batch. So
//! they obey the caller's permissions, see one frozen time, and reach the AOF and replicas as one
//! transaction of their effects.

use std::mem;
use std::time::{Duration, Instant};

use ruddle_dispatch::effects::Targets;
use ruddle_dispatch::{Flags, Listed};
use ruddle_keyspace::Slot;
use ruddle_resp::Writer;
use ruddle_scripting::{
    Flags as ScriptFlags, Host, LogLevel, Permission, Propagation, RunError, Verdict,
};

use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::owned_request::OwnedRequest;
use crate::pipeline::Checks;
use crate::prelude::*;
use crate::scripting::{Busy, Kind, Stop};
use crate::stopwatch::Tick;

/// Lua is polled by its count of instructions, which says nothing of the time spent in commands.
const POLL_INTERVAL_NS: u64 = 1_000_000;

/// What is known of a script before it runs.
pub(super) struct Invocation<'a> {
    kind: Kind,
    name: &'a [u8],
    /// `None` for a script without a shebang, which is only checked command by command.
    flags: Option<ScriptFlags>,
    /// It was called with an `_RO` command.
    is_read_only: bool,
    request: &'a [&'a [u8]],
}

impl<'a> Invocation<'a> {
    #[inline]
    pub(super) fn new(
        kind: Kind,
        name: &'a [u8],
        flags: Option<ScriptFlags>,
        args: &Args<'a>,
    ) -> Self {
        Self {
            kind,
            name,
            flags,
            is_read_only: args.command().ends_with("_ro"),
            request: args.request(),
        }
    }
}

/// The keys and the other arguments of a script.
pub(super) fn split_keys<'a>(
    count: i64,
    rest: &'a [&'a [u8]],
) -> Result<[&'a [&'a [u8]]; 2], Error> {
    let count = usize::try_from(count).map_err(|_| Error::NegativeKeyCount)?;
    rest.split_at_checked(count).map(Into::into).ok_or(Error::MoreKeysThanArguments)
}

/// Admits a script by its flags, and then lets `execute` run it.
#[inline]
pub(super) fn run(
    cx: &mut Engine,
    invocation: &Invocation,
    execute: impl FnOnce(&mut dyn Host, &mut Writer) -> Result<(), RunError>,
) -> Outcome {
    // A script that was queued behind `SCRIPT DEBUG` has passed admission already.
    if cx.client().flags.contains(ClientFlags::WANTS_DEBUGGER) {
        return Err(Error::ScriptForDebugger);
    }
    let checks = cx.armed_checks() & Checks::INHERITED;
    if let Some(flags) = invocation.flags {
        admit_script(cx, checks, flags, invocation.is_read_only)?;
    } else {
        cx.check_condition(checks, Flags::empty())?;
    }
    let (db, nesting) = (cx.db.selected(), mem::replace(&mut cx.nesting, Nesting::Script));
    let mut reply = mem::take(&mut cx.reply);
    let mut host = Run {
        polled: cx.tick,
        checks,
        cx,
        invocation,
        started: None,
        has_written: false,
        slot: None,
    };
    let outcome = execute(&mut host, &mut reply);

    (cx.reply, cx.nesting) = (reply, nesting);
    cx.db.select(db);
    cx.effects.batch.muted = Targets::empty();
    if cx.scripting.busy.is_some() {
        end_busy(cx);
    }
    outcome.or_else(|error| fail(cx, invocation, error))
}

fn admit_script(
    cx: &mut Engine,
    checks: Checks,
    flags: ScriptFlags,
    is_read_only: bool,
) -> Outcome {
    let writes = !flags.contains(ScriptFlags::NO_WRITES);
    cx.check_condition(checks, super::as_command(flags)).map_err(|error| match error {
        Error::SnapshotFailing => Error::ScriptWhileSnapshotFailing,
        Error::AofFailing(cause) => Error::ScriptWhileAofFailing(cause),
        other => other,
    })?;
    cx.compatibility.note(flags.contains(ScriptFlags::NO_CLUSTER));
    if flags.contains(ScriptFlags::NO_CLUSTER) && cx.config.cluster.cluster_enabled {
        return Err(Error::ScriptNotForCluster);
    }
    if writes && is_read_only { Err(Error::WritingScriptAsReadOnly) } else { Ok(()) }
}

#[cold]
fn end_busy(cx: &mut Engine) {
    match cx.scripting.busy.take().and_then(|busy| busy.stop) {
        Some(Stop::Killed) => tracing::info!("the busy script was killed"),
        // Half a script must reach neither the AOF nor a replica, and nor may the rest of its transaction.
        Some(Stop::Shutdown) => cx.abandon_propagation(),
        None => {}
    }
}

#[cold]
fn fail(cx: &mut Engine, invocation: &Invocation, error: RunError) -> Outcome {
    if !error.is_from_host {
        return Err(Error::Script(error.text));
    }
    // The error itself was counted when the script's command failed.
    cx.reply.error(error.text);
    if let Some(command) = cx.table.lookup(invocation.request) {
        cx.stats.count_failure(command.id);
    }
    Ok(())
}

struct Run<'a> {
    cx: &'a mut Engine,
    invocation: &'a Invocation<'a>,
    /// Set at the first poll, so that a short script reads no clock.
    started: Option<Instant>,
    polled: Tick,
    /// Those that its commands inherit. Only a turn of the loop during a poll can change them.
    checks: Checks,
    has_written: bool,
    /// In a cluster, the slot of the keys that it has used.
    slot: Option<Slot>,
}

impl Run<'_> {
    #[inline]
    fn admit(&mut self, command: Option<Listed>, argv: &[&[u8]]) -> Result<Listed, Error> {
        if self.is_stopped() {
            return Err(Error::ScriptKilled);
        }
        let Some(command) = command else { return Err(Error::UnknownCommandInScript) };
        let declared = self.invocation.flags.unwrap_or_default();
        let mut checks = Checks::NESTED | (self.checks & Checks::INHERITED);
        checks.set(
            Checks::READ_ONLY,
            self.invocation.is_read_only || declared.contains(ScriptFlags::NO_WRITES),
        );
        // A script that has begun to write is not cut short, since that could not be undone.
        let waived = match self.has_written {
            true => Flags::WRITE | Flags::DENYOOM,
            false if declared.contains(ScriptFlags::ALLOW_OOM) => Flags::DENYOOM,
            false => Flags::empty(),
        };
        self.cx.admit(checks, command, argv, waived).map_err(|error| match error {
            Error::WrongArity(_) => Error::WrongArityInScript,
            Error::PrimaryDown => Error::PrimaryDownInScript,
            other => other,
        })?;
        if self.cx.cluster.is_some() || self.cx.compatibility.is_sampling() {
            self.route(command, argv)?;
        }
        self.has_written |= command.flags.contains(Flags::WRITE);
        Ok(command)
    }

    /// A script that declares its flags keeps to the slot of its keys, unless the flags lift that.
    #[inline(never)]
    fn route(&mut self, command: Listed, argv: &[&[u8]]) -> Outcome {
        let Invocation { flags, request, .. } = *self.invocation;
        let is_bound = flags.is_some_and(|it| !it.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        if is_bound && self.slot.is_none() && request[2] != b"0" {
            self.slot = request.get(3).map(|key| Slot::of(key));
        }
        let home = is_bound.then_some(&mut self.slot);
        if self.cx.compatibility.is_sampling() {
            self.cx.sample_keys(command, argv, home);
            return Ok(());
        }
        self.cx.route_in_script(command, argv, home)
    }

    #[inline]
    fn is_stopped(&self) -> bool {
        self.cx.scripting.busy.as_ref().is_some_and(|busy| busy.stop.is_some())
    }

    fn turn_busy(&self, started: Instant) -> Busy {
        let Invocation { kind, name, request, .. } = *self.invocation;
        tracing::warn!(
            "script {} is still running after {} ms; other clients get BUSY until it ends or {} stops it",
            name.escape_ascii(),
            started.elapsed().as_millis(),
            kind.kill_command(),
        );
        Busy {
            kind,
            name: name.to_vec(),
            request: OwnedRequest::new(request, &self.cx.effects.shared_arguments)
                .unwrap_or_default(),
            started,
            has_written: self.has_written,
            is_replayed: self.cx.is_replaying(),
            stop: None,
        }
    }
}

impl Host for Run<'_> {
    fn call(&mut self, argv: &[&[u8]], reply: &mut Writer) {
        mem::swap(&mut self.cx.reply, reply);
        // The time spent in Lua is not this command's.
        self.cx.tick = self.cx.stopwatch.read();
        let command = self.cx.table.lookup(argv);
        match self.admit(command, argv) {
            Ok(command) => self.cx.call_nested(command, argv),
            Err(error) => {
                command.inspect(|command| self.cx.stats.count_rejection(command.id));
                self.cx.reply_error(&error);
            }
        }
        mem::swap(&mut self.cx.reply, reply);
        if self.cx.stopwatch.nanos(self.polled, self.cx.tick) > POLL_INTERVAL_NS {
            self.poll();
        }
    }

    fn permission(&mut self, argv: &[&[u8]]) -> Permission {
        match self.cx.table.lookup(argv) {
            None => Permission::UnknownCommand,
            Some(command) if self.cx.has_access(command, argv) => Permission::Granted,
            Some(_) => Permission::Denied,
        }
    }

    fn set_propagation(&mut self, targets: Propagation) {
        // A write that the log lacks would be lost at the next failover.
        if self.cx.quorum.is_some() {
            return;
        }
        let muted = &mut self.cx.effects.batch.muted;
        muted.set(Targets::AOF, !targets.contains(Propagation::AOF));
        muted.set(Targets::REPLICAS, !targets.contains(Propagation::REPLICAS));
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        log(level, message);
    }

    fn poll(&mut self) -> Verdict {
        let started = *self.started.get_or_insert_with(Instant::now);
        let threshold = Duration::from_millis(self.cx.config.scripting.busy_reply_threshold_ms);
        if self.cx.scripting.busy.is_none()
            && !threshold.is_zero()
            && started.elapsed() >= threshold
        {
            self.cx.scripting.busy = Some(self.turn_busy(started));
        }
        if let Some(busy @ Busy { stop: None, .. }) = &mut self.cx.scripting.busy {
            busy.has_written = self.has_written;
            self.cx.run_nested_loop();
            self.checks = self.cx.armed_checks() & Checks::INHERITED;
        }
        self.polled = self.cx.stopwatch.read();
        if self.is_stopped() { Verdict::Stop } else { Verdict::Continue }
    }
}

/// `redis.log`. Control characters are escaped, so that a script cannot forge lines of the log.
pub(super) fn log(level: LogLevel, message: &[u8]) {
    let line = || {
        let mut line = String::new();
        for character in String::from_utf8_lossy(message).chars() {
            if character.is_control() {
                line.extend(character.escape_debug())
            } else {
                line.push(character)
            }
        }
        line
    };
    match level {
        LogLevel::Debug => tracing::trace!("{}", line()),
        LogLevel::Verbose => tracing::debug!("{}", line()),
        LogLevel::Notice => tracing::info!("{}", line()),
        LogLevel::Warning => tracing::warn!("{}", line()),
    }
}
