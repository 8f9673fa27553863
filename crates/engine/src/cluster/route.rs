//! Whether a request runs on this node, and if not, the error that tells the client where or why.
//!
//! Nearly every request has one key, whose slot `prepare` has found already, in a slot that is simply
//! ours. That case costs one bit test.

use ruddle_cluster::{Cluster, Slot, Transfer};
use ruddle_dispatch::keys::NOT_KEY;
use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_scripting::Flags as ScriptFlags;

use super::Naming;
use crate::Engine;
use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::pause::Purpose;
use crate::scripting::commands::script_flags;

/// The slots of a request's keys.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    Nowhere,
    One(Slot),
    /// That of the first key, and others.
    Several(Slot),
}

/// Which keys of a request this node has, while their slot is being moved.
#[derive(Default)]
struct Census {
    is_any_present: bool,
    is_any_missing: bool,
    has_several: bool,
}

impl Engine {
    /// Whether a slot is ours, and not moving.
    #[inline]
    pub(crate) fn serves_slot(&self, slot: Slot) -> bool {
        self.cluster.as_ref().is_some_and(|member| member.view.serves(slot))
    }

    /// Admits a request of the caller's, or of its script, and returns its slot.
    #[inline(always)]
    pub(crate) fn route(&mut self, command: Listed, argv: &[&[u8]]) -> Result<Option<Slot>, Error> {
        let reach = if command.has_one_key {
            Reach::One(self.db.slot_of(argv[usize::from(command.first_key)]))
        } else {
            self.reach(command, argv)
        };
        match (reach, &self.cluster) {
            (Reach::Nowhere, _) | (_, None) => Ok(None),
            (Reach::One(slot), Some(member)) if member.view.serves(slot) => Ok(Some(slot)),
            (Reach::One(slot) | Reach::Several(slot), _) => {
                self.route_with_care(slot, reach, command, argv).map(|()| Some(slot))
            }
        }
    }

    /// [`route`](Self::route) for a request at the top level.
    #[inline]
    pub(crate) fn route_request(&mut self, command: Listed, argv: &[&[u8]]) -> Outcome {
        let slot = match self.route(command, argv) {
            Ok(slot) => slot,
            Err(Error::TryAgain) if self.awaits_handoff(command, argv) => None,
            Err(error) => return Err(error),
        };
        if self.config.cluster.cluster_slot_stats_enabled.meters_requests() {
            slot.inspect(|&slot| self.start_meter(slot, argv));
        }
        Ok(())
    }

    /// Whether a request is for a slot that this node has just claimed. It is then postponed, even if it
    /// only reads, and routed again when the handoff's pause ends.
    #[cold]
    pub(crate) fn awaits_handoff(&self, command: Listed, argv: &[&[u8]]) -> bool {
        let Some(member) = &self.cluster else { return false };
        self.pause.is_for(Purpose::Migration)
            && self.nesting == Nesting::None
            && !self.is_exempt_from_routing()
            && matches!(self.reach(command, argv), Reach::One(it) if member.view.is_undecided(it))
    }

    /// [`route`](Self::route) for a script's command. `home` is the slot of the script's keys so
    /// far, if it must keep to one.
    pub(crate) fn route_in_script(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        home: Option<&mut Option<Slot>>,
    ) -> Outcome {
        let slot = self.route(command, argv).map_err(|error| match error {
            Error::ClusterDown => Error::ScriptWhileDown,
            Error::ClusterDownForWrites => Error::ScriptWritesWhileDown,
            Error::CrossSlot => Error::ScriptCommandCrossesSlots(command.name),
            Error::TryAgain => Error::ScriptWhileMoving(command.name),
            Error::SlotNotServed => Error::ScriptSlotNotServed,
            _ => Error::ScriptKeyNotLocal,
        })?;
        match (slot, home) {
            (Some(slot), Some(home)) if !self.is_exempt_from_routing() => {
                if *home.get_or_insert(slot) == slot {
                    Ok(())
                } else {
                    Err(Error::ScriptCrossesSlots)
                }
            }
            _ => Ok(()),
        }
    }

    /// What comes from a primary or the AOF is applied whatever its slot.
    fn is_exempt_from_routing(&self) -> bool {
        self.client().flags.contains(ClientFlags::PRIMARY) || self.is_replaying()
    }

    /// Shows each key and shard channel of a request, which for EXEC are those of its commands.
    fn for_each_routed(&self, command: Listed, argv: &[&[u8]], mut visit: impl FnMut(&[u8], bool)) {
        let mut show = |command: Listed, argv: &[&[u8]]| {
            command.for_each_key(argv, |at, flags| visit(argv[at], flags & NOT_KEY == 0));
        };
        match &self.client().transaction {
            Some(transaction) if command.name == "exec" => {
                transaction.iter().for_each(|(it, argv)| show(it, &argv));
            }
            _ => show(command, argv),
        }
    }

    #[inline(never)]
    pub(super) fn reach(&self, command: Listed, argv: &[&[u8]]) -> Reach {
        let mut reach = Reach::Nowhere;
        self.for_each_routed(command, argv, |key, _| {
            reach = match reach {
                Reach::Nowhere => Reach::One(self.db.slot_of(key)),
                Reach::One(slot) if slot != Slot::of(key) => Reach::Several(slot),
                same => same,
            };
        });
        reach
    }

    fn census(&self, command: Listed, argv: &[&[u8]]) -> Census {
        let (mut census, mut first) = (Census::default(), None);
        self.for_each_routed(command, argv, |key, is_key| {
            if is_key {
                let stored = self.db.current().get(key);
                let is_present = stored.is_some_and(|entry| !self.db.is_expired(entry));
                census.is_any_present |= is_present;
                census.is_any_missing |= !is_present;
                census.has_several |= first.get_or_insert_with(|| key.to_vec()) != key;
            }
        });
        census
    }

    /// A script that declares its flags counts as a write unless they say otherwise.
    fn is_write(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        self.flags_in_effect(command).contains(Flags::WRITE)
            || (command.flags.contains(Flags::NESTING)
                && !self.nested_loop.is_active()
                && script_flags(self, command, argv)
                    .is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)))
    }

    #[inline(never)]
    fn route_with_care(
        &mut self,
        slot: Slot,
        reach: Reach,
        command: Listed,
        argv: &[&[u8]],
    ) -> Outcome {
        if self.is_exempt_from_routing() {
            return Ok(());
        }
        let is_write = self.is_write(command, argv);
        let Some(view) = self.cluster.as_ref().map(|member| &member.view) else { return Ok(()) };
        if matches!(reach, Reach::Several(_)) {
            return Err(Error::CrossSlot);
        }
        let owner = view.owner(slot).ok_or(Error::SlotNotServed)?;
        let is_channel = command.flags.contains(Flags::PUBSUB);
        self.check_health(view, is_channel, is_write)?;

        let (client, is_mine) = (self.client(), owner.id() == view.myself().id());
        let endpoint = |node| Naming::new(&self.config, client).endpoint(node);
        let is_asking =
            client.flags.contains(ClientFlags::ASKING) || command.flags.contains(Flags::ASKING);
        let may_use_replica =
            (client.flags.contains(ClientFlags::READONLY) || is_channel) && !is_write;
        let is_primary = !view.myself().is_replica();
        let is_local = is_mine || (may_use_replica && view.myself().primary() == Some(owner.id()));
        if view.is_undecided(slot) && !is_channel {
            return Err(Error::TryAgain);
        }
        match view.transfer(slot) {
            Some(_) if command.name == "migrate" && is_primary => return Ok(()),
            Some(Transfer::To(target)) if is_local => {
                let census = self.census(command, argv);
                match view.node(target) {
                    _ if !census.is_any_missing => {}
                    Some(target) if !census.is_any_present => {
                        return Err(Error::Ask(slot.index(), endpoint(target)));
                    }
                    _ => return Err(Error::TryAgain),
                }
            }
            Some(Transfer::From(_)) if is_asking && (is_primary || may_use_replica) => {
                let census = self.census(command, argv);
                let is_split = census.has_several && census.is_any_missing;
                return if is_split { Err(Error::TryAgain) } else { Ok(()) };
            }
            _ => {}
        }
        // A replica that has yet to get its primary's keys would show them all as missing.
        let is_missing = || !self.has_synced() && self.db.current().slot(slot).is_empty();
        let lacks_data = || !is_channel && (is_missing() || self.is_partial(slot));
        if is_mine || (is_local && !lacks_data()) {
            Ok(())
        } else {
            Err(Error::Moved(slot.index(), endpoint(owner)))
        }
    }

    fn check_health(&self, view: &Cluster, is_channel: bool, is_write: bool) -> Outcome {
        let settings = &self.config.cluster;
        let is_allowed = if is_channel {
            settings.cluster_allow_pubsubshard_when_down
        } else {
            settings.cluster_allow_reads_when_down && !view.awaits_replicas()
        };
        match (view.is_up(), is_allowed, is_write) {
            (false, false, _) => Err(Error::ClusterDown),
            (false, true, true) => Err(Error::ClusterDownForWrites),
            _ => Ok(()),
        }
    }

    /// Follows a request of a client that has sent ASKING, or whose request is being metered.
    pub(crate) fn finish_routed_request(&mut self) {
        let (client, is_over) = (&self.clients[self.caller], !self.has_blocked());
        // ASKING holds for the next command, or for the next transaction as a whole.
        let keeps_asking = !is_over
            || client.transaction.is_some()
            || client.last_command.is_some_and(|command| command.name == "asking");
        if client.flags.contains(ClientFlags::METERED) {
            self.stop_meter(is_over);
        }
        if !keeps_asking {
            self.client_mut().flags.remove(ClientFlags::ASKING);
        }
    }
}
