//! Whether a command may run: one list of checks, for every way in which a command arrives.
//!
//! Admission has two steps. [`armed_checks`](Engine::armed_checks) looks at the caller and the server,
//! and says which checks could refuse anything just now; for most clients most of the time, none.
//! [`admit`](Engine::admit) then puts one command through those, in Redis's order, which decides the
//! error that a client sees. A check that depends on state runs only if it is armed, so the two cannot
//! drift apart.
//!
//! | A command from | Goes through |
//! |---|---|
//! | A client or a primary | [`Checks::GUARDS`], and all that are armed. A client's [fast path](super::fast_path) asks once for many commands |
//! | `EXEC` | [`Checks::PERMISSIONS`] again, since the rest were met when it was queued |
//! | A script or a module | [`Checks::NESTED`], [`Checks::READ_ONLY`] if it may not write, and those of [`Checks::INHERITED`] that are armed |
//! | The AOF | Only [`may_be_replayed`]: what was accepted once is not refused later |

use bitflags::bitflags;
use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_resp::Protocol;

use crate::Engine;
use crate::clients::ClientFlags;
use crate::scripting::commands::{declared_flags, runs_script};

bitflags! {
    /// A set of checks. They are declared in the order in which they run.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Checks: u32 {
        /// `enable-debug-command` and its like.
        const GUARDS = 1 << 0;
        /// What a transaction cannot hold.
        const TRANSACTION = 1 << 1;
        /// What a script or a module may not call.
        const NESTED = 1 << 2;
        /// The caller has yet to log in, or to show that it may stay beyond `maxclients`.
        const LOGIN = 1 << 3;
        /// The rules of the caller's user.
        const PERMISSIONS = 1 << 4;
        /// The script or module may not write.
        const READ_ONLY = 1 << 5;
        /// The caller has sent `MONITOR`.
        const MONITOR = 1 << 6;
        /// The caller has asked for its scripts to be debugged.
        const DEBUGGER = 1 << 7;
        /// Whether this node of a cluster serves the keys.
        const SLOT = 1 << 8;
        /// What a sentinel without a password keeps from other hosts.
        const SENTINEL = 1 << 9;
        /// `cluster-compatibility-sample-ratio`, which counts and never refuses.
        const SAMPLE = 1 << 10;
        /// Makes room under `maxmemory`, for the check of `MEMORY`.
        const EVICTION = 1 << 11;
        /// The caller is a replica, whose connection carries the stream and nothing else.
        const REPLICA_LINK = 1 << 12;
        const MEMORY = 1 << 13;
        const DISK = 1 << 14;
        /// What a replica, or a primary with too few replicas, must not run, and what a replica redirects.
        const ROLE = 1 << 15;
        /// The caller is subscribed in RESP2.
        const SUBSCRIBED = 1 << 16;
        const LOADING = 1 << 17;
        const BUSY = 1 << 18;
        /// Clients are paused. This and the next postpone a command, and refuse none.
        const PAUSE = 1 << 19;
        /// The AOF or a snapshot is far behind.
        const BACKPRESSURE = 1 << 20;
    }
}

impl Checks {
    /// Those that ask only whether the server is in a state to run a command with certain flags.
    pub(crate) const CONDITION: Self = Self::MEMORY.union(Self::DISK).union(Self::ROLE);
    /// Those that hold inside a script or a module as they do for its caller.
    pub(crate) const INHERITED: Self = Self::PERMISSIONS.union(Self::CONDITION);
}

impl Engine {
    /// The checks that could refuse or postpone some command of the caller's just now.
    #[inline(always)]
    pub(crate) fn armed_checks(&self) -> Checks {
        let client = self.client();
        let has = |flags| client.flags.intersects(flags);
        let has_limit = self.memory.limit_bytes() != 0 && !self.nested_loop.is_active();
        let is_subscribed = client.subscriptions.is_some() && client.protocol() == Protocol::Resp2;
        let samples = self.config.cluster.cluster_compatibility_sample_ratio != 0;
        let when = |check: Checks, is_armed: bool| if is_armed { check } else { Checks::empty() };
        when(Checks::TRANSACTION, client.transaction.is_some())
            | when(Checks::LOGIN, self.must_authenticate(client) | has(ClientFlags::SPARE))
            | when(Checks::PERMISSIONS, has(ClientFlags::RESTRICTED))
            | when(Checks::MONITOR, has(ClientFlags::MONITOR))
            | when(Checks::DEBUGGER, has(ClientFlags::WANTS_DEBUGGER))
            | when(Checks::SLOT, self.cluster.is_some())
            | when(Checks::SENTINEL, self.sentinel.is_some())
            | when(Checks::SAMPLE, samples && self.cluster.is_none())
            | when(Checks::EVICTION, has_limit)
            | when(Checks::MEMORY, has_limit && !self.is_replaying())
            | when(Checks::DISK, self.disk_fault().is_some() && !self.is_replaying())
            | when(Checks::ROLE, self.replication.is_restrictive() && !has(ClientFlags::INTERNAL))
            | when(Checks::REPLICA_LINK, has(ClientFlags::REPLICA))
            | when(Checks::SUBSCRIBED, is_subscribed)
            | when(Checks::LOADING, self.is_loading())
            | when(Checks::BUSY, self.has_busy_script())
            | when(Checks::PAUSE, self.pause.is_on())
            | when(Checks::BACKPRESSURE, self.has_write_backpressure())
    }

    /// Checks the arity of a request of the caller's, and puts it through `checks`. The server's
    /// condition is not held against it for the flags that are `waived`.
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        checks: Checks,
        command: Listed,
        argv: &[&[u8]],
        waived: Flags,
    ) -> Outcome {
        if !command.accepts(argv.len()) {
            return Err(Error::WrongArity(command.name));
        }
        if checks.is_empty() {
            return Ok(());
        }
        let (runs, is) = (|check| checks.contains(check), |flags| command.flags.intersects(flags));
        if runs(Checks::GUARDS) && is(Flags::ADMIN) {
            self.check_guard(command)?;
        }
        if runs(Checks::TRANSACTION) && is(Flags::NO_MULTI) {
            return Err(Error::NotInTransaction);
        }
        if runs(Checks::NESTED)
            && is(Flags::NOSCRIPT)
            && !self.debug_switches.let_script_send(command.name, argv)
        {
            return Err(Error::NotInScript);
        }
        if Checks::GUARDS.union(Checks::TRANSACTION).union(Checks::NESTED).contains(checks) {
            return Ok(());
        }
        if runs(Checks::LOGIN) && !is(Flags::NO_AUTH) {
            if self.must_authenticate(self.client()) {
                return Err(Error::NoAuth);
            }
            self.check_spare_place(command)?;
        }
        if runs(Checks::PERMISSIONS) {
            self.check_access(command, argv)?;
        }
        if runs(Checks::READ_ONLY) && is(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::WriteInReadOnlyScript);
        }
        if runs(Checks::MONITOR) && is(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::KeysFromListener);
        }
        // Before routing, since `redis-cli -c` would follow a redirect without `SCRIPT DEBUG`.
        if runs(Checks::DEBUGGER) && runs_script(command) {
            return Err(Error::ScriptForDebugger);
        }
        if runs(Checks::SLOT) {
            self.route_request(command, argv)?;
        }
        if runs(Checks::SENTINEL) {
            self.check_stranger(command)?;
        }
        if runs(Checks::SAMPLE) {
            self.sample_request(command, argv);
        }
        if runs(Checks::EVICTION) {
            self.make_room();
        }
        if runs(Checks::REPLICA_LINK) {
            self.check_replica_link(command)?;
        }
        // `PING` is refused too, so that monitors notice.
        if runs(Checks::DISK) && !runs(Checks::NESTED) && command.name == "ping" {
            self.check_condition(Checks::DISK, Flags::WRITE)?;
        }
        if checks.intersects(Checks::CONDITION) {
            if runs(Checks::ROLE) && !runs(Checks::NESTED) && self.client().follows_redirects {
                self.check_redirect(command, argv)?;
            }
            let flags = self.flags_for_condition(checks, command, argv);
            self.check_condition(checks, flags - waived)?;
        }
        if runs(Checks::SUBSCRIBED) && !is(Flags::WHILE_SUBSCRIBED) {
            return Err(Error::WhileSubscribed(command.name));
        }
        if runs(Checks::LOADING) && !self.flags_in_effect(command).contains(Flags::LOADING) {
            return Err(Error::Loading);
        }
        if runs(Checks::BUSY) && !is(Flags::ALLOW_BUSY) {
            self.scripting.refuse_if_busy()?;
        }
        Ok(())
    }

    /// Those of `checks` that are in [`Checks::CONDITION`], for a command or a script with these flags.
    #[inline(always)]
    pub(crate) fn check_condition(&self, checks: Checks, flags: Flags) -> Outcome {
        if checks.contains(Checks::MEMORY)
            && flags.contains(Flags::DENYOOM)
            && self.memory.is_out_of_memory()
        {
            return Err(Error::OutOfMemory);
        }
        if checks.contains(Checks::DISK)
            && flags.contains(Flags::WRITE)
            && let Some(fault) = self.disk_fault()
        {
            return Err(fault.clone());
        }
        if checks.contains(Checks::ROLE) { self.check_role(flags) } else { Ok(()) }
    }

    /// Whether an admitted command must wait for a pause to end.
    #[inline(always)]
    pub(super) fn is_paused(&mut self, checks: Checks, command: Listed, argv: &[&[u8]]) -> bool {
        checks.contains(Checks::PAUSE) && self.is_paused_for(command, argv)
    }

    /// Whether an admitted command must wait for the disk to catch up.
    #[inline(always)]
    pub(super) fn waits_for_disk(
        &mut self,
        checks: Checks,
        command: Listed,
        argv: &[&[u8]],
    ) -> bool {
        checks.contains(Checks::BACKPRESSURE) && self.must_wait_for_disk(command, argv)
    }

    /// The flags of a command. `EXEC` needs what any of its commands needs, and is allowed only where
    /// all of them are.
    pub(crate) fn flags_in_effect(&self, command: Listed) -> Flags {
        match &self.client().transaction {
            Some(transaction) if command.name == "exec" => transaction.flags(command.flags),
            _ => command.flags,
        }
    }

    #[inline(always)]
    fn flags_for_condition(&mut self, checks: Checks, command: Listed, argv: &[&[u8]]) -> Flags {
        if command.flags.contains(Flags::NESTING) {
            self.flags_of_nesting(checks, command, argv)
        } else {
            command.flags
        }
    }

    /// A script that declares its flags is refused as a command with those flags would be. It is looked
    /// up only while the server refuses anything at all.
    #[inline(never)]
    fn flags_of_nesting(&mut self, checks: Checks, command: Listed, argv: &[&[u8]]) -> Flags {
        let refuses = self.check_condition(checks, Flags::WRITE | Flags::DENYOOM).is_err();
        let declared = refuses.then(|| declared_flags(self, command, argv)).flatten();
        declared.unwrap_or_else(|| self.flags_in_effect(command))
    }

    /// Refuses the commands that a setting must enable.
    #[cold]
    fn check_guard(&self, command: Listed) -> Outcome {
        let security = &self.config.security;
        let (guard, name, setting) = match command.name {
            "debug" => (security.enable_debug_command, "DEBUG", "enable-debug-command"),
            "module|load" | "module|loadex" | "module|unload" => {
                (security.enable_module_command, "MODULE", "enable-module-command")
            }
            _ => return Ok(()),
        };
        if guard.admits(self.client().peer.is_local) {
            Ok(())
        } else {
            Err(Error::Guarded(name, setting))
        }
    }
}

/// Whether an AOF may hold this command. A file may change data, and nothing else.
pub(crate) fn may_be_replayed(command: Listed) -> bool {
    const ABOUT_DATA: Flags =
        Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE).union(Flags::NESTING);
    match command.name {
        "select" | "multi" | "discard" | "ping" | "script|load" | "script|flush" => true,
        "cluster|syncslots" => true,
        "migrate" => false,
        _ => command.flags.intersects(ABOUT_DATA),
    }
}
