//! Keyspace notifications.

use ruddle_config::KeyspaceEvents;
use ruddle_keyspace::{Interest, KeyChange};

use crate::Engine;
use crate::changes::ChangeReader;

/// Publishes the events that `notify-keyspace-events` asks for.
pub(crate) struct Notifications;

impl ChangeReader for Notifications {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        let wanted = cx.config.monitoring.notify_keyspace_events;
        if cx.pubsub.clients == 0 || !wanted.has_letter(change.event.class() as u8) {
            return;
        }
        let name = change.event.name().as_bytes();
        for (class, prefix, subject, message) in [
            (KeyspaceEvents::KEYSPACE, "keyspace", change.key, name),
            (KeyspaceEvents::KEYEVENT, "keyevent", name, change.key),
        ] {
            if wanted.contains(class) {
                let channel = [format!("__{prefix}@{}__:", change.db).as_bytes(), subject].concat();
                cx.deliver_notification(&channel, message, change.key);
            }
        }
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        if !cx.config.monitoring.notify_keyspace_events.is_empty() {
            interest.add_everything();
        }
    }
}
