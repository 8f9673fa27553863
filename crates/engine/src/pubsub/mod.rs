//! Subscriptions, and the delivery of messages.

pub(crate) mod commands;
pub(crate) mod notifications;

use std::collections::BTreeSet;

use foldhash::HashMap;
use ruddle_datatypes::glob;

use crate::Engine;
use crate::clients::{Client, ClientId};
use crate::info::{Report, info_part};
use crate::key_map::registration_bytes;

/// From this size a message is held once for all its subscribers.
const SHARED_MESSAGE_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

/// One client's subscriptions.
#[derive(Default)]
pub(crate) struct Subscriptions {
    /// For each [`Topic`].
    names: [BTreeSet<Box<[u8]>>; 3],
    bytes: usize,
}

impl Subscriptions {
    pub(crate) fn heap_bytes(&self) -> usize {
        self.bytes
    }
}

impl Client {
    pub(crate) fn subscribed(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        let names = self
            .subscriptions
            .as_ref()
            .map(|subscriptions| subscriptions.names[topic as usize].iter());
        names.unwrap_or_default().map(|name| &**name)
    }
}

#[derive(Default)]
pub(crate) struct PubSub {
    /// For each [`Topic`]. No set is empty.
    subscribers: [HashMap<Box<[u8]>, BTreeSet<ClientId>>; 3],
    /// The clients that are subscribed to anything.
    clients: usize,
}

impl PubSub {
    pub(crate) fn subscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        self.clients += usize::from(client.subscriptions.is_none());
        let subscriptions = client.subscriptions.get_or_insert_default();
        if subscriptions.names[topic as usize].insert(name.into()) {
            subscriptions.bytes += registration_bytes(name);
        }
        self.subscribers[topic as usize].entry(name.into()).or_default().insert(client.id);
    }

    pub(crate) fn unsubscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        let Some(subscriptions) = &mut client.subscriptions else { return };
        if subscriptions.names[topic as usize].remove(name) {
            subscriptions.bytes -= registration_bytes(name);
        }
        if subscriptions.names.iter().all(BTreeSet::is_empty) {
            client.subscriptions = None;
            self.clients -= 1;
        }
        self.forget(client.id, topic, name);
    }

    pub(crate) fn unsubscribe_all(&mut self, client: &mut Client) {
        for topic in Topic::ALL {
            client.subscribed(topic).for_each(|name| self.forget(client.id, topic, name));
        }
        self.clients -= usize::from(client.subscriptions.take().is_some());
    }

    fn forget(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        let names = &mut self.subscribers[topic as usize];
        if names
            .get_mut(name)
            .is_some_and(|subscribers| subscribers.remove(&id) && subscribers.is_empty())
        {
            names.remove(name);
        }
    }

    /// The names that have a subscriber.
    pub(crate) fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.subscribers[topic as usize].keys().map(|name| &**name)
    }

    pub(crate) fn subscribers(
        &self,
        topic: Topic,
        name: &[u8],
    ) -> impl ExactSizeIterator<Item = ClientId> {
        self.subscribers[topic as usize].get(name).map(BTreeSet::iter).unwrap_or_default().copied()
    }
}

/// The kind, database and subject in the name of a channel for notifications, `__kind@0__:subject`.
fn split_notification_channel(channel: &[u8]) -> Option<(&[u8], usize, &[u8])> {
    let colon = channel.iter().position(|&byte| byte == b':')?;
    let head = channel[..colon].strip_prefix(b"__")?.strip_suffix(b"__")?;
    let (kind, db) = str::from_utf8(head).ok()?.split_once('@')?;
    Some((kind.as_bytes(), db.parse().ok()?, &channel[colon + 1..]))
}

impl Engine {
    /// Sends a message to this server's subscribers of a channel or shard channel, and counts them.
    pub(crate) fn deliver(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        self.deliver_to(topic, channel, message, |_| true)
    }

    fn deliver_to(
        &mut self,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
        may_receive: impl Fn(&Client) -> bool,
    ) -> usize {
        let kind = if topic == Topic::ShardChannel { "smessage" } else { "message" };
        let direct = self.pubsub.subscribers(topic, channel).map(|id| (id, kind, None));
        let patterns = self.pubsub.subscribers[Topic::Pattern as usize].iter();
        let by_pattern = patterns
            .filter(|(pattern, _)| topic == Topic::Channel && glob::matches(pattern, channel))
            .flat_map(|(pattern, ids)| ids.iter().map(move |&id| (id, "pmessage", Some(pattern))));

        let (mut receivers, mut shared, mut overfull) = (0, None, Vec::new());
        for (id, kind, pattern) in direct.chain(by_pattern) {
            receivers += 1;
            if self.clients[id].is_closing() || !may_receive(&self.clients[id]) {
                continue;
            }
            let output = self.clients.output(id);
            output.push(3 + usize::from(pattern.is_some()));
            output.bulk(kind);
            pattern.inspect(|pattern| output.bulk(pattern));
            output.bulk(channel);
            if message.len() < SHARED_MESSAGE_BYTES {
                output.bulk(message);
            } else {
                let share = || self.effects.shared_arguments.share_or_copy(message);
                output.bulk_shared(shared.get_or_insert_with(share).clone());
            }
            // One script can publish without end, so the limits cannot wait for the end of the turn.
            if output.overflow().is_some() {
                overfull.push(id);
            } else if self.clients.has_memory_limit() {
                self.clients.update_memory(id);
            }
        }
        overfull.into_iter().for_each(|id| self.enforce_output_limit(id));
        self.update_client_memory(self.caller);
        receivers
    }
}

info_part!(Clients, |cx, report| report.field("pubsub_clients", cx.pubsub.clients));
info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    report.field("pubsub_channels", cx.pubsub.names(Topic::Channel).len());
    report.field("pubsub_patterns", cx.pubsub.names(Topic::Pattern).len());
    report.field("pubsubshard_channels", cx.pubsub.names(Topic::ShardChannel).len());
}
