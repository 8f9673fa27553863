//! Keyspace notifications.
//!
//! A subscriber hears only of keys that its user's patterns cover. Fields are part of a value, so it
//! hears of them only if it may read the key.

use ruddle_config::KeyspaceEvents;
use ruddle_keyspace::{Interest, KeyChange};

use super::Topic;
use crate::Engine;
use crate::changes::ChangeReader;
use crate::clients::Client;

/// Publishes the events that `notify-keyspace-events` asks for.
pub(crate) struct Notifications;

impl ChangeReader for Notifications {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        let wanted = cx.config.monitoring.notify_keyspace_events;
        if cx.pubsub.clients == 0 || !wanted.has_letter(change.event.class() as u8) {
            return;
        }
        if cx.db.current().hides_key(change.key) {
            return;
        }
        let name = change.event.name().as_bytes();
        for (class, prefix, subject, message) in [
            (KeyspaceEvents::KEYSPACE, "keyspace", change.key, name),
            (KeyspaceEvents::KEYEVENT, "keyevent", name, change.key),
        ] {
            if wanted.contains(class) {
                let channel = channel(prefix, change, &[subject]);
                cx.deliver_to(Topic::Channel, &channel, message, |it| {
                    it.may_see_key(change.db.get(), change.key)
                });
            }
        }
        if wanted.names_fields() && !change.fields.is_empty() {
            notify_fields(cx, wanted, change);
        }
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        if !cx.config.monitoring.notify_keyspace_events.is_empty() {
            interest.add_everything();
        }
    }
}

impl Engine {
    /// Takes up a change of `notify-keyspace-events`.
    pub(crate) fn configure_notifications(&mut self) {
        let wanted = self.config.monitoring.notify_keyspace_events;
        self.db.set_journals_fields(wanted.names_fields() && wanted.contains(KeyspaceEvents::HASH));
    }
}

fn notify_fields(cx: &mut Engine, wanted: KeyspaceEvents, change: KeyChange<'_>) {
    let (key, event) = (change.key, change.event.name().as_bytes());
    let mut publish = |prefix, subject: &[&[u8]], message: &[&[u8]]| {
        let (channel, message) = (channel(prefix, change, subject), message.concat());
        cx.deliver_to(Topic::Channel, &channel, &message, |it| {
            it.may_read_key(change.db.get(), key)
        });
    };
    let fields = Vec::from_iter(change.fields.iter().map(|field| with_length(field))).join(&b',');
    if wanted.contains(KeyspaceEvents::SUBKEYSPACE) {
        publish("subkeyspace", &[key], &[event, b"|", &fields]);
    }
    if wanted.contains(KeyspaceEvents::SUBKEYEVENT) {
        publish("subkeyevent", &[event], &[&with_length(key), b"|", &fields]);
    }
    // A line break in the key would make the channel that of another key's field.
    if wanted.contains(KeyspaceEvents::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
        for field in change.fields {
            publish("subkeyspaceitem", &[key, b"\n", field], &[event]);
        }
    }
    if wanted.contains(KeyspaceEvents::SUBKEYSPACE_EVENT) {
        publish("subkeyspaceevent", &[event, b"|", key], &[&fields]);
    }
}

/// `5:stock`, which can be read back from a list whatever bytes the name has.
fn with_length(name: &[u8]) -> Vec<u8> {
    [itoa::Buffer::new().format(name.len()).as_bytes(), b":", name].concat()
}

fn channel(prefix: &str, change: KeyChange<'_>, subject: &[&[u8]]) -> Vec<u8> {
    let mut channel = format!("__{prefix}@{}__:", change.db).into_bytes();
    subject.iter().for_each(|part| channel.extend_from_slice(part));
    channel
}

/// Whether a client may learn that a channel has subscribers, which for a notification's names a key.
pub(super) fn may_list(client: &Client, channel: &[u8]) -> bool {
    fn part(text: &[u8], separator: u8, index: usize) -> Option<&[u8]> {
        text.splitn(2, move |&byte| byte == separator).nth(index)
    }
    match super::split_notification_channel(channel) {
        Some((b"keyspace" | b"subkeyspace", db, key)) => client.may_see_key(db, key),
        Some((b"subkeyspaceitem", db, subject)) => {
            part(subject, b'\n', 0).is_none_or(|key| client.may_read_key(db, key))
        }
        Some((b"subkeyspaceevent", db, subject)) => {
            part(subject, b'|', 1).is_none_or(|key| client.may_see_key(db, key))
        }
        _ => true,
    }
}
