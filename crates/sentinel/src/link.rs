//! Connections to instances, and what their answers to PING say of them.

use std::collections::VecDeque;
use std::net::IpAddr;

use ruddle_resp::{ReplyReader, Value};

use crate::address::Address;
use crate::local::Local;
use crate::{Action, LinkId, Millis};

/// Far above any `INFO`. A longer reply costs its link.
const MAX_REPLY_BYTES: usize = 4 << 20;

/// With this many replies outstanding, a link is sent no more routine requests.
const MAX_PENDING: usize = 100;

/// Who hears what arrives on a link.
#[derive(Clone, Debug)]
pub(crate) enum Owner {
    /// The group with this name, for one of its servers.
    Group(String),
    /// The other sentinel with this id.
    Contact(String),
}

/// What a reply will be the answer to.
#[derive(Debug)]
pub(crate) enum Question {
    Ping,
    Info,
    Subscription,
    /// `FAILOVER TO`.
    Handover,
    /// Whether the primary of a group, which was at this address, is down.
    Opinion(String, Address),
    /// A command of which only failure is of interest.
    Order(&'static str),
    Unheeded,
}

pub(crate) struct Link {
    pub(crate) id: LinkId,
    /// This end's address, once it is connected.
    pub(crate) own_ip: Option<IpAddr>,
    pub(crate) dialled_at: Millis,
    pub(crate) heard_at: Millis,
    pub(crate) pending: VecDeque<Question>,
    reader: ReplyReader,
    /// What has come since the last whole reply.
    partial_bytes: usize,
}

/// The peer does not speak the protocol.
pub(crate) struct Garbled;

impl Link {
    pub(crate) fn ask(&mut self, local: &mut Local, question: Question, words: &[&[u8]]) {
        self.pending.push_back(question);
        let words = words.iter().map(|word| word.to_vec()).collect();
        local.actions.push_back(Action::Send(self.id, words));
    }

    /// Logs in, with the commands as the instance names them, and says who is calling.
    pub(crate) fn introduce(
        &mut self,
        local: &mut Local,
        [auth, client]: [&[u8]; 2],
        login: Login<'_>,
        purpose: &str,
    ) {
        if let Some(password) = login.password {
            let words: Vec<_> = [auth].into_iter().chain(login.user).chain([password]).collect();
            self.ask(local, Question::Order("AUTH"), &words);
        }
        let name = format!("sentinel-{}-{purpose}", &local.id[..8]);
        self.ask(local, Question::Unheeded, &[client, b"SETNAME", name.as_bytes()]);
    }

    /// The replies that `bytes` complete, each with its question. Pub/sub messages have none.
    pub(crate) fn receive(
        &mut self,
        now: Millis,
        bytes: &[u8],
    ) -> Result<Vec<(Option<Question>, Value)>, Garbled> {
        self.heard_at = now;
        self.partial_bytes += bytes.len();
        self.reader.feed(bytes);
        let mut replies = Vec::new();
        while let Some(reply) = self.reader.read().map_err(|_| Garbled)? {
            self.partial_bytes = self.reader.unread().len();
            replies.push((self.pending.pop_front(), reply));
        }
        if self.partial_bytes > MAX_REPLY_BYTES { Err(Garbled) } else { Ok(replies) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Login<'a> {
    pub(crate) user: Option<&'a [u8]>,
    pub(crate) password: Option<&'a [u8]>,
}

/// The place of a link that is dialled again whenever it is lost.
#[derive(Default)]
pub(crate) struct Slot {
    pub(crate) link: Option<Link>,
    dialled_at: Option<Millis>,
}

impl Slot {
    /// Returns a new link if there is none, but no more often than `period`.
    pub(crate) fn redial(
        &mut self,
        local: &mut Local,
        address: &Address,
        period: Millis,
        owner: impl FnOnce() -> Owner,
    ) -> Option<&mut Link> {
        if self.link.is_some() || !local.is_due(self.dialled_at, period) {
            return None;
        }
        local.links_dialled += 1;
        let (id, now) = (LinkId(local.links_dialled), local.now);
        local.links.insert(id, owner());
        let (host, port) = (address.host.clone(), address.port);
        local.actions.push_back(Action::Dial { link: id, host, port });
        self.dialled_at = Some(now);
        Some(self.link.insert(Link {
            id,
            own_ip: None,
            dialled_at: now,
            heard_at: now,
            pending: VecDeque::new(),
            reader: ReplyReader::new(),
            partial_bytes: 0,
        }))
    }

    pub(crate) fn close(&mut self, local: &mut Local) {
        if let Some(link) = self.link.take() {
            local.links.remove(&link.id);
            local.actions.push_back(Action::Close(link.id));
        }
    }

    pub(crate) fn holds(&self, id: LinkId) -> bool {
        self.link.as_ref().is_some_and(|link| link.id == id)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.own_ip.is_some())
    }

    pub(crate) fn connected(&mut self) -> Option<&mut Link> {
        self.link.as_mut().filter(|link| link.own_ip.is_some())
    }

    /// The link, if it can take a routine request. `users` is the number of groups that share it.
    pub(crate) fn ready(&mut self, users: usize) -> Option<&mut Link> {
        self.connected().filter(|link| link.pending.len() < MAX_PENDING * users)
    }

    pub(crate) fn pending(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.pending.len())
    }
}

/// The link for commands to an instance, which is pinged over it.
pub(crate) struct Probe {
    pub(crate) slot: Slot,
    /// Since when a good answer has been owed.
    pub(crate) waiting_since: Option<Millis>,
    pub(crate) good_reply_at: Millis,
    pub(crate) reply_at: Millis,
    pinged_at: Option<Millis>,
}

/// What an answer to PING says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Serving,
    /// Alive, but loading or without its primary.
    Waiting,
    InScript,
    Faulty,
}

impl Probe {
    pub(crate) fn new(now: Millis) -> Self {
        Self {
            slot: Slot::default(),
            waiting_since: Some(now),
            good_reply_at: now,
            reply_at: now,
            pinged_at: None,
        }
    }

    /// For how long the instance has failed to answer well.
    pub(crate) fn silence(&self, local: &Local) -> Millis {
        self.waiting_since.map_or(0, |since| local.since(since))
    }

    pub(crate) fn close(&mut self, local: &mut Local) {
        self.slot.close(local);
        self.waiting_since.get_or_insert(local.now);
        self.pinged_at = None;
    }

    /// Gives up a link that brings no good answer: its other end may have vanished, or want a new login.
    pub(crate) fn drop_if_silent(&mut self, local: &mut Local, down_after: Millis) {
        let is_old = |link: &Link| local.since(link.dialled_at) > local.timings.min_link_reconnect;
        if self.silence(local) > down_after / 2 && self.slot.link.as_ref().is_some_and(is_old) {
            self.close(local);
        }
    }

    pub(crate) fn ping_if_due(
        &mut self,
        local: &mut Local,
        command: &[u8],
        period: Millis,
        users: usize,
    ) {
        if local.is_due(self.pinged_at, period)
            && let Some(link) = self.slot.ready(users)
        {
            link.ask(local, Question::Ping, &[command]);
            self.pinged_at = Some(local.now);
            self.waiting_since.get_or_insert(local.now);
        }
    }

    pub(crate) fn ping_answered(&mut self, now: Millis, reply: &Value) -> Health {
        let health = match reply {
            Value::Status(text) if text.starts_with(b"PONG") => Health::Serving,
            Value::Error(text) if text.starts_with(b"LOADING") => Health::Waiting,
            Value::Error(text) if text.starts_with(b"MASTERDOWN") => Health::Waiting,
            Value::Error(text) if text.starts_with(b"BUSY") => Health::InScript,
            _ => Health::Faulty,
        };
        self.reply_at = now;
        if matches!(health, Health::Serving | Health::Waiting) {
            (self.good_reply_at, self.waiting_since) = (now, None);
        }
        health
    }
}

/// Says why an instance has refused an order. Redis keeps that to itself, and a wrong password or a
/// renamed command then looks like a dead server.
pub(crate) fn warn_if_refused(local: &mut Local, address: &Address, order: &str, reply: &Value) {
    const QUOTED_BYTES: usize = 200;
    // Of the replies inside EXEC's, only the first is the change of role.
    if let Value::Error(text) = reply.as_slice().and_then(<[_]>::first).unwrap_or(reply) {
        let text = text[..text.len().min(QUOTED_BYTES)].escape_ascii();
        local.warn(format!("{} has refused {order}: {text}", local.name_of(address)));
    }
}
