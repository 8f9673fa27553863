//! Pausing clients, for `CLIENT PAUSE`, a failover, a handoff of slots or a shutdown.
//!
//! A request that may not run is postponed, and admitted afresh when a pause ends. Keys neither
//! expire nor are evicted meanwhile, so the replication offset stands still and a replica can reach it.

pub(crate) mod commands;

use ruddle_dispatch::{Flags, Listed};
use ruddle_keyspace::{Expired, UnixMs};
use ruddle_scripting::Flags as ScriptFlags;

use crate::Engine;
use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::info::{Report, info_part};
use crate::scripting::commands::script_flags;

/// Who wants a pause. Each has its own, so that ending one leaves the others in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Command,
    Shutdown,
    Failover,
    Migration,
    Quorum,
}

impl Purpose {
    const ALL: [Self; 5] =
        [Self::Command, Self::Shutdown, Self::Failover, Self::Migration, Self::Quorum];

    /// As INFO shows it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Command => "client_pause",
            Self::Shutdown => "shutdown_in_progress",
            Self::Failover => "failover_in_progress",
            Self::Migration => "slot_migration_in_progress",
            Self::Quorum => "waiting_for_quorum",
        }
    }
}

/// Which commands wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// Those that can reach a replica.
    Writes,
    All,
}

#[derive(Default)]
pub(crate) struct Pause {
    /// By [`Purpose`].
    pauses: [Option<(Scope, UnixMs)>; Purpose::ALL.len()],
    /// The widest of `pauses`.
    scope: Option<Scope>,
    /// A pause has ended, and those whom it postponed have not been tried again.
    has_eased: bool,
}

impl Pause {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.scope.is_some()
    }

    pub(crate) fn is_for(&self, purpose: Purpose) -> bool {
        self.pauses[purpose as usize].is_some()
    }

    /// The widest pause in force, and when it ends.
    pub(crate) fn widest(&self) -> Option<(Purpose, Scope, UnixMs)> {
        let pauses = Purpose::ALL.into_iter().zip(self.pauses);
        pauses
            .filter_map(|(purpose, hold)| hold.map(|(scope, until)| (purpose, scope, until)))
            .max_by_key(|&(_, scope, until)| (scope, until))
    }

    /// When [`Engine::update_pause`] next has work.
    #[inline]
    pub(crate) fn next_check(&self) -> Option<UnixMs> {
        if self.has_eased {
            return Some(0);
        }
        self.scope?;
        self.pauses.iter().flatten().map(|&(_, until)| until).min()
    }
}

impl Engine {
    /// Begins a pause, or widens and lengthens that of the same purpose. `UnixMs::MAX` is for ever.
    pub(crate) fn pause_clients(&mut self, purpose: Purpose, scope: Scope, until: UnixMs) {
        let hold = &mut self.pause.pauses[purpose as usize];
        let (old_scope, old_until) = hold.unwrap_or((scope, until));
        *hold = Some((scope.max(old_scope), until.max(old_until)));
        self.apply_pause();
    }

    /// Ends a pause. What it postponed runs before the loop next sleeps, not inside this call.
    pub(crate) fn unpause_clients(&mut self, purpose: Purpose) {
        self.pause.has_eased |= self.pause.pauses[purpose as usize].take().is_some();
        self.apply_pause();
    }

    fn apply_pause(&mut self) {
        self.pause.scope = self.pause.widest().map(|(_, scope, _)| scope);
        // The rest of a transaction still writes, so replicas must hear of the keys that it finds expired.
        if self.nesting != Nesting::Transaction {
            self.follow_pause_in_expiry();
        }
    }

    /// Stops or resumes expiry, after a pause may have begun or ended.
    #[inline]
    pub(crate) fn follow_pause_in_expiry(&mut self) {
        if !self.is_replaying() {
            self.reset_expiry();
        }
    }

    /// Lets keys expire if this server is a primary whose writes are not paused, and else only hides
    /// them. Call it when the role changes, and after replaying with [`Expired::Kept`].
    pub(crate) fn reset_expiry(&mut self) {
        let is_frozen = self.pause.is_on() || self.shows_as_replica();
        self.db.set_expired(if is_frozen { Expired::Hidden } else { Expired::Removed });
    }

    /// Ends the pauses whose time is up, and runs what need wait no longer.
    pub(crate) fn update_pause(&mut self) {
        self.read_clock();
        for purpose in Purpose::ALL {
            if self.pause.pauses[purpose as usize].is_some_and(|(_, until)| until <= self.now()) {
                self.unpause_clients(purpose);
            }
        }
        if std::mem::take(&mut self.pause.has_eased) {
            self.retry_postponed();
            self.switch_to(crate::ClientId::SERVER);
        }
    }

    /// Whether the pause in force postpones this request of the caller's.
    #[cold]
    pub(crate) fn is_paused_for(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        const EXEMPT: ClientFlags =
            ClientFlags::REPLICA.union(ClientFlags::PRIMARY).union(ClientFlags::INTERNAL);
        if self.awaits_handoff(command, argv) {
            return true;
        }
        if self.client().flags.intersects(EXEMPT) || self.blocking.is_retrying(self.caller) {
            return false;
        }
        // No pause is reviewed during a long command, so one may have outlived its time.
        let since = if self.nested_loop.is_active() { self.now() } else { UnixMs::MIN };
        let pauses = self.pause.pauses.iter().flatten().filter(|&&(_, until)| until > since);
        match pauses.map(|&(scope, _)| scope).max() {
            None => return false,
            Some(Scope::All) => return true,
            Some(Scope::Writes) => {}
        }
        if command.name == "exec"
            && let Some(transaction) = self.client_mut().transaction.take()
        {
            let writes = transaction.iter().any(|(it, argv)| self.writes(it, &argv));
            self.client_mut().transaction = Some(transaction);
            return writes;
        }
        self.writes(command, argv)
    }

    fn writes(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        may_replicate(command)
            && !script_flags(self, command, argv)
                .is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
    }
}

/// `CLUSTER SETSLOT` is replicated though its flags, which are Redis's, do not say so.
fn may_replicate(command: Listed) -> bool {
    command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        || command.name == "cluster|setslot"
}

info_part!(Clients, info);

fn info(cx: &Engine, report: &mut Report) {
    let (reason, actions, left_ms) = match cx.pause.widest() {
        Some((purpose, Scope::All, until)) => (purpose.name(), "all", until - cx.now()),
        Some((purpose, Scope::Writes, until)) => (purpose.name(), "write", until - cx.now()),
        None => ("none", "none", 0),
    };
    report.field("paused_reason", reason);
    report.field("paused_actions", actions);
    report.field("paused_timeout_milliseconds", left_ms.max(0));
}
