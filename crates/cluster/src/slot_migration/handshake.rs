//! Opening a channel: logging in, and the requests that follow, one at a time.
//!
//! A Ruddle node is logged in to as a replica would. A Redis node takes only the secret that it has
//! given out on the bus.

use std::collections::VecDeque;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use bytes::Bytes;

use super::{Channel, MigrationStep, State};
use crate::wire::Marks;
use crate::{Cluster, NodeId, SlotSet};

/// The user that Redis nodes log in to each other as. No real one has a space in its name.
pub const INTERNAL_USER: &[u8] = b"internal connection";

/// What a Ruddle node names in `CLUSTER SYNCSLOTS CONF CAPA`, in place of that login.
pub const CAPABILITY: &str = "ruddle";

const MAX_LINE_BYTES: usize = 1024;

pub(super) struct Handshake {
    channel: Channel,
    /// The first has been sent.
    requests: VecDeque<Request>,
    line: Vec<u8>,
}

pub(super) struct Request {
    name: &'static str,
    bytes: Bytes,
    /// `None` if any will do.
    reply: Option<&'static str>,
}

impl Request {
    /// `CLUSTER SYNCSLOTS`, with these words.
    pub(super) fn new(name: &'static str, rest: &[String], reply: &'static str) -> Self {
        Self { name, bytes: sync_slots(name, rest), reply: Some(reply) }
    }

    pub(super) fn with_slots(
        name: &'static str,
        id: NodeId,
        slots: &SlotSet,
        reply: &'static str,
    ) -> Self {
        let bounds = slots.ranges().flat_map(|range| [*range.start(), *range.end()]);
        let rest: Vec<_> =
            [id.to_string()].into_iter().chain(bounds.map(|it| it.to_string())).collect();
        Self::new(name, &rest, reply)
    }
}

pub(super) fn sync_slots(name: &str, rest: &[String]) -> Bytes {
    let words = ["CLUSTER", "SYNCSLOTS", name].into_iter().chain(rest.iter().map(String::as_str));
    command(&words.map(str::as_bytes).collect::<Vec<_>>())
}

fn command(argv: &[&[u8]]) -> Bytes {
    let mut bytes = format!("*{}\r\n", argv.len()).into_bytes();
    for argument in argv {
        bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
    }
    bytes.into()
}

impl Channel {
    /// What a task's error calls it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Main | Self::Invitation => "Main channel",
            Self::Snapshot => "RDB channel",
        }
    }
}

impl Cluster {
    /// Whether a Redis member has given this out as its secret. A Ruddle node has none of its own.
    #[must_use]
    pub fn knows_secret(&self, offered: &[u8]) -> bool {
        let mut secrets = self.nodes().filter_map(|node| node.secret.as_ref());
        secrets.any(|secret| verify_slices_are_equal(secret.expose(), offered).is_ok())
    }

    pub(super) fn open_channel(&mut self, channel: Channel, peer: NodeId, then: Vec<Request>) {
        let Some(node) = self.node(peer) else { return self.fail_task("The node is unknown") };
        let mut requests = VecDeque::new();
        if node.marks.contains(Marks::RUDDLE) {
            if let Some(password) = &self.settings.password {
                let user = self.settings.migration.user.as_deref().unwrap_or("default");
                let bytes = command(&[b"AUTH", user.as_bytes(), password.expose()]);
                // The password may be for the bus alone. If it was needed, the next reply says so.
                requests.push_back(Request { name: "AUTH", bytes, reply: None });
            }
            requests.push_back(Request::new("CONF", &["CAPA".into(), CAPABILITY.into()], "+OK"));
        } else if let Some(secret) = &node.secret {
            let bytes = command(&[b"AUTH", INTERNAL_USER, secret.expose()]);
            requests.push_back(Request { name: "AUTH", bytes, reply: Some("+OK") });
        } else {
            return self.fail_task(&format!("Node {peer} has not shown that it can migrate slots"));
        }
        requests.extend(then);
        self.step(MigrationStep::Dial(channel, node.address.clone()));
        self.step(MigrationStep::Send(channel, requests[0].bytes.clone()));
        self.migrations.attempt.handshake = Some(Handshake { channel, requests, line: Vec::new() });
    }

    /// Takes the replies off the front of what a dialled channel has brought, and returns the rest,
    /// which is commands for the host to apply.
    pub fn channel_received<'a>(&mut self, channel: Channel, mut bytes: &'a [u8]) -> &'a [u8] {
        self.task_progressed();
        while let Some(handshake) = &mut self.migrations.attempt.handshake
            && handshake.channel == channel
            && let Some((&byte, rest)) = bytes.split_first()
        {
            bytes = rest;
            if byte != b'\n' && handshake.line.len() < MAX_LINE_BYTES {
                handshake.line.push(byte);
            } else {
                let line = std::mem::take(&mut handshake.line);
                self.on_reply(String::from_utf8_lossy(&line).trim_end());
            }
        }
        if self.active_task().is_some_and(super::Task::is_receiving) { bytes } else { &[] }
    }

    fn on_reply(&mut self, line: &str) {
        // A source that waits for a save to end sends empty lines.
        let handshake = self.migrations.attempt.handshake.as_mut().filter(|_| !line.is_empty());
        let Some(Handshake { channel, requests, .. }) = handshake else { return };
        let (channel, Some(request)) = (*channel, requests.pop_front()) else { return };
        if request.reply.is_some_and(|reply| reply != line) {
            return self.on_refusal(channel, request.name, line);
        }
        if let Some(Request { name, bytes, .. }) = requests.front() {
            let (is_sync, bytes) = (*name == "SYNC", bytes.clone());
            self.step(MigrationStep::Send(channel, bytes));
            if is_sync {
                self.enter(State::SyncSlotsReply);
            }
            return;
        }
        self.migrations.attempt.handshake = None;
        match channel {
            Channel::Main => self.ask_for_snapshot(),
            Channel::Snapshot => self.enter(State::AccumulateBuffer),
            Channel::Invitation => {}
        }
    }

    fn on_refusal(&mut self, channel: Channel, request: &str, reply: &str) {
        if reply.ends_with(&crate::Refusal::TaskOver.to_string()) {
            return self.cancel_task("its end on the source");
        }
        let command = if request == "AUTH" { "" } else { "CLUSTER SYNCSLOTS " };
        let peer = if channel == Channel::Invitation { "target" } else { "source" };
        let is_login = ["-NOAUTH", "-NOPERM"].iter().any(|code| reply.starts_with(code));
        let advice = if is_login { " Check masterauth and masteruser." } else { "" };
        let reply: String = reply.chars().filter(|it| !it.is_control()).collect();
        self.fail_task(&format!(
            "{} - Failed to sync with {peer} node: Error reply to {command}{request} from the \
             {peer}: {reply}{advice}",
            channel.name()
        ));
    }
}
