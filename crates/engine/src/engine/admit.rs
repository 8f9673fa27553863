//! Whether a command may run. The checks are in Redis's order, which decides the error that a client sees.
//!
//! A check that can refuse a plain command must also show in [`streak`](super::streak).

use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_resp::Protocol;

use super::Engine;
use crate::families::{declared_flags, runs_script};
use crate::state::clients::ClientFlags;

impl Engine {
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        command: Option<Listed>,
        words: &[&[u8]],
    ) -> Result<Listed, Error> {
        let Some(command) = command else { return Err(self.table.unknown(words)) };
        if !command.accepts(words.len()) {
            return Err(Error::WrongArity(command.name));
        }
        if command.flags.contains(Flags::ADMIN) {
            self.check_guard(command)?;
        }
        let client = self.client();
        if client.transaction.is_some() && command.flags.contains(Flags::NO_MULTI) {
            return Err(Error::NotInTransaction);
        }
        let standing = client.flags
            & (ClientFlags::AUTHENTICATED
                | ClientFlags::RESTRICTED
                | ClientFlags::MONITOR
                | ClientFlags::WANTS_DEBUGGER);
        if standing != ClientFlags::AUTHENTICATED {
            if self.must_authenticate(client) && !command.flags.contains(Flags::NO_AUTH) {
                return Err(Error::NoAuth);
            }
            self.check_access(command, words)?;
            if standing.contains(ClientFlags::MONITOR)
                && command.flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE)
            {
                return Err(Error::KeysFromListener);
            }
            // Before routing, since `redis-cli -c` would follow a redirect without `SCRIPT DEBUG`.
            if standing.contains(ClientFlags::WANTS_DEBUGGER) && runs_script(command) {
                return Err(Error::ScriptForDebugger);
            }
        }
        if self.cluster.is_some() {
            self.route_request(command, words)?;
        } else if self.sentinel.is_some() {
            self.check_stranger(command)?;
        } else if self.config.cluster.cluster_compatibility_sample_ratio != 0 {
            self.sample_request(command, words);
        }
        self.check_memory(command)?;
        self.check_disk(command)?;
        self.check_role(command)?;
        if command.flags.contains(Flags::NESTING) {
            self.check_script(command, words)?;
        }
        let client = self.client();
        if client.subscriptions.is_some()
            && client.protocol() == Protocol::Resp2
            && !command.flags.contains(Flags::WHILE_SUBSCRIBED)
        {
            return Err(Error::WhileSubscribed(command.name));
        }
        self.check_loading(command)?;
        if !command.flags.contains(Flags::ALLOW_BUSY) {
            self.scripting.refuse_if_busy()?;
        }
        Ok(command)
    }

    /// Makes room, and refuses a command that needs some if there is none.
    #[inline(always)]
    pub(super) fn check_memory(&mut self, command: Listed) -> Outcome {
        if self.eviction.limit_bytes != 0 && !self.meanwhile.is_active() {
            self.make_room();
            if self.eviction.is_out_of_memory && self.needs_memory(command) {
                return Err(Error::OutOfMemory);
            }
        }
        Ok(())
    }

    /// Whether the server's condition allows a script, or one of its commands, that has these flags.
    /// Whatever `admit` refuses by `WRITE`, `DENYOOM` or `STALE` must be refused here too.
    #[inline(always)]
    pub(crate) fn check_condition(&self, flags: Flags) -> Outcome {
        if self.eviction.is_out_of_memory && flags.contains(Flags::DENYOOM) && !self.is_replaying()
        {
            return Err(Error::OutOfMemory);
        }
        self.check_disk_for(flags)?;
        self.check_role_for(flags)
    }

    /// A script that declares its flags is refused as a command with those flags would be. It is looked
    /// up only while the server refuses anything at all.
    #[inline(never)]
    fn check_script(&mut self, command: Listed, words: &[&[u8]]) -> Outcome {
        if self.check_condition(Flags::WRITE | Flags::DENYOOM).is_ok() {
            return Ok(());
        }
        declared_flags(self, command, words).map_or(Ok(()), |flags| self.check_condition(flags))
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

    /// The flags of a command, and for EXEC those of everything that it will run.
    pub(crate) fn flags_in_effect(&self, command: Listed) -> Flags {
        match &self.client().transaction {
            Some(transaction) if command.name == "exec" => command.flags | transaction.any_flags,
            _ => command.flags,
        }
    }

    fn needs_memory(&self, command: Listed) -> bool {
        !self.is_replaying() && self.flags_in_effect(command).contains(Flags::DENYOOM)
    }
}
