//! A primary or a replica, and the requests that keep a sentinel's picture of it fresh.

use crate::address::Address;
use crate::handover::Handover;
use crate::info::{Following, Info, Role};
use crate::link::{Link, Owner, Probe, Question, Slot};
use crate::local::Local;
use crate::settings::GroupOptions;
use crate::{HELLO_CHANNEL, LinkId, Millis};

/// How far a replica has come in following the one that was promoted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repointing {
    Told { at: Millis },
    Syncing,
    Done,
}

pub(crate) struct Server {
    pub(crate) address: Address,
    pub(crate) probe: Probe,
    /// Subscribed to the hello channel.
    pub(crate) listener: Slot,
    pub(crate) hello_sent_at: Option<Millis>,

    /// Since when it has been subjectively down.
    pub(crate) down_since: Option<Millis>,
    pub(crate) last_down_at: Option<Millis>,
    pub(crate) is_script_kill_sent: bool,
    /// When a primary was found restarted, until it serves again.
    pub(crate) rebooted_at: Option<Millis>,

    info_asked_at: Option<Millis>,
    /// Its last `INFO`, and when that came.
    pub(crate) info: Option<(Vec<u8>, Millis)>,
    pub(crate) run_id: Option<String>,
    pub(crate) role: Role,
    pub(crate) role_since: Millis,
    pub(crate) following: Following,
    pub(crate) following_since: Millis,
    pub(crate) repointing: Option<Repointing>,
    pub(crate) handover: Option<Handover>,
}

/// What was new in an `INFO`.
pub(crate) struct Changes {
    pub(crate) has_rebooted: bool,
    pub(crate) has_new_role: bool,
}

impl Server {
    pub(crate) fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            address,
            probe: Probe::new(now),
            listener: Slot::default(),
            hello_sent_at: None,
            down_since: None,
            last_down_at: None,
            is_script_kill_sent: false,
            rebooted_at: None,
            info_asked_at: None,
            info: None,
            run_id: None,
            role,
            role_since: now,
            following: Following::default(),
            following_since: now,
            repointing: None,
            handover: None,
        }
    }

    /// Keeps the links, but judges the server afresh in the role that it now ought to have.
    pub(crate) fn recast(self, role: Role, now: Millis) -> Self {
        let mut probe = self.probe;
        probe.waiting_since = probe.waiting_since.map(|_| now);
        let fresh = Self::new(self.address, role, now);
        Self { probe, listener: self.listener, run_id: self.run_id, ..fresh }
    }

    pub(crate) fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub(crate) fn is_reachable(&self) -> bool {
        !self.is_down() && self.probe.slot.is_connected()
    }

    /// Whether it could be promoted, and has data that its primary lost in a restart.
    pub(crate) fn holds_lost_data(&self) -> bool {
        self.following.holds_lost_data
            && self.following.priority != 0
            && self.role == Role::Replica
            && self.is_reachable()
    }

    pub(crate) fn lacks_a_link(&self) -> bool {
        !self.probe.slot.is_connected() || !self.listener.is_connected()
    }

    pub(crate) fn info_at(&self) -> Option<Millis> {
        self.info.as_ref().map(|(_, at)| *at)
    }

    pub(crate) fn link_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        let links = [&mut self.probe.slot.link, &mut self.listener.link];
        links.into_iter().flatten().find(|link| link.id == id)
    }

    pub(crate) fn close(&mut self, local: &mut Local) {
        self.probe.close(local);
        self.listener.close(local);
    }

    /// Drops the links that have gone silent, and dials those that are missing.
    pub(crate) fn mend_links(&mut self, local: &mut Local, group: &str, options: &GroupOptions) {
        self.probe.drop_if_silent(local, options.down_after);
        // At least this sentinel's own hellos must come back.
        if self.listener.link.as_ref().is_some_and(|link| {
            local.since(link.dialled_at) > local.timings.min_link_reconnect
                && local.since(link.heard_at) > local.timings.publish_period.saturating_mul(3)
        }) {
            self.listener.close(local);
        }

        let period = options.ping_period(&local.timings);
        let owner = || Owner::Group(group.into());
        let greeting = [options.command("AUTH"), options.command("CLIENT")];
        if let Some(link) = self.probe.slot.redial(local, &self.address, period, owner) {
            link.introduce(local, greeting, options.login(), "cmd");
            self.info_asked_at = None;
        }
        if let Some(link) = self.listener.redial(local, &self.address, period, owner) {
            link.introduce(local, greeting, options.login(), "pubsub");
            let words = [options.command("SUBSCRIBE"), HELLO_CHANNEL.as_bytes()];
            link.ask(local, Question::Subscription, &words);
        }
    }

    /// Asks for `INFO` if `period` has passed since it last did.
    pub(crate) fn ask_info(&mut self, local: &mut Local, options: &GroupOptions, period: Millis) {
        if local.is_due(self.info_asked_at, period)
            && let Some(link) = self.probe.slot.ready(1)
        {
            link.ask(local, Question::Info, &[options.command("INFO")]);
            self.info_asked_at = Some(local.now);
        }
    }

    pub(crate) fn note_info(&mut self, now: Millis, text: &[u8], info: &Info<'_>) -> Changes {
        self.info = Some((text.into(), now));
        let has_rebooted = info.run_id.is_some_and(|new| {
            self.run_id.replace(new.into()).is_some_and(|earlier| earlier != new)
        });
        let new_role = info.role.filter(|role| *role != self.role);
        if let Some(role) = new_role {
            (self.role, self.role_since, self.following_since) = (role, now, now);
        }
        if info.role == Some(Role::Replica) {
            let (old, new) = (&self.following, &info.following);
            if (&old.host, old.port) != (&new.host, new.port) {
                self.following_since = now;
            }
            self.following = new.clone();
        } else {
            self.following.link_down_ms = 0;
        }
        if self.role == Role::Primary && !info.is_failing_over {
            self.handover =
                self.handover.map(|it| if it == Handover::Running { Handover::Failed } else { it });
        }
        Changes { has_rebooted, has_new_role: new_role.is_some() }
    }

    pub(crate) fn follows(&self, local: &mut Local, primary: &Address) -> bool {
        let Following { host, port, .. } = &self.following;
        self.role == Role::Replica
            && host.as_ref().is_some_and(|host| local.denotes(host, *port, primary))
    }

    /// Tells the server to follow `primary`, or with none to be one, and returns whether it could.
    ///
    /// The server is to store that, and to drop its clients so that they ask a sentinel again. The
    /// `INFO` that follows shows the outcome after one round trip.
    pub(crate) fn assign(
        &mut self,
        local: &mut Local,
        options: &GroupOptions,
        primary: Option<&Address>,
    ) -> bool {
        let Some(link) = self.probe.slot.ready(1) else { return false };
        let (host, port) = match primary {
            Some(primary) => (local.announced(primary), primary.port.to_string()),
            None => ("NO".into(), "ONE".into()),
        };
        let client = options.command("CLIENT");
        let queued: [&[&[u8]]; 5] = [
            &[options.command("MULTI")],
            &[options.command("SLAVEOF"), host.as_bytes(), port.as_bytes()],
            &[options.command("CONFIG"), b"REWRITE"],
            &[client, b"KILL", b"TYPE", b"normal"],
            &[client, b"KILL", b"TYPE", b"pubsub"],
        ];
        for words in queued {
            link.ask(local, Question::Order("a part of the change of role"), words);
        }
        link.ask(local, Question::Order("the change of role"), &[options.command("EXEC")]);
        self.ask_info(local, options, 0);
        true
    }
}
