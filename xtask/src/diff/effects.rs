//! What a round causes besides its replies: notifications, and the stream to replicas.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Contents, Process, Protocol, TIMEOUT, Times, request};
use std::path::Path;

/// How many events are shown from the first that differs.
const SHOWN_EVENTS: usize = 6;

/// A subscriber to every keyspace event but `keymiss`, which for a refused command is an accident,
/// and to all those that name fields.
pub(super) struct Listener(Client);

impl Listener {
    pub(super) fn start(server: &Process) -> Result<Self> {
        let mut client = Client::try_connect(server.address(), Protocol::Resp3)?;
        client.try_ok(&request!["CONFIG", "SET", "notify-keyspace-events", "EAnocSTIV"])?;
        client.try_ok(&request!["PSUBSCRIBE", "__*"])?;
        Ok(Self(client))
    }

    /// Turns notifications off again, and gives the channel and message of each event.
    pub(super) fn finish(mut self) -> Result<Vec<String>> {
        self.0.try_send(&request!["CONFIG", "SET", "notify-keyspace-events", ""])?;
        let mut events = Vec::new();
        while let [_, _, channel, key] = self.0.try_read()?.items() {
            events.push(format!("{} {key}", channel.text()));
        }
        self.0.try_ok(&request!["PUNSUBSCRIBE"])?;
        // A scan meets expired keys in the order of its own table.
        let is_expiry = |event: &str| event.contains(":expired ");
        events.chunk_by_mut(|a, b| is_expiry(a) && is_expiry(b)).for_each(<[String]>::sort);
        Ok(events)
    }
}

pub(super) fn events_difference(redis: &[String], ruddle: &[String]) -> Option<String> {
    let first = (0..redis.len().max(ruddle.len())).find(|&at| redis.get(at) != ruddle.get(at))?;
    let show = |events: &[String]| events[first..events.len().min(first + SHOWN_EVENTS)].join(", ");
    Some(format!(
        "The events differ after {first}:\n Redis: {}\nRuddle: {}",
        show(redis),
        show(ruddle)
    ))
}

/// A Redis that replicates the server under test.
pub(super) struct Replica(Process);

impl Replica {
    pub(super) fn start(binary: &Path, primary: &Process, flags: &[&str]) -> Result<Self> {
        let port = primary.address().port().to_string();
        let flags = [flags, &["--replicaof", "127.0.0.1", &port]].concat();
        Ok(Self(Process::start(binary, &flags)?))
    }

    /// Waits until it has caught up, and describes the first key that is not as on the primary.
    pub(super) fn difference(&self, primary: &Process) -> Result<Option<String>> {
        let mut client = Client::try_connect(primary.address(), Protocol::Resp2)?;
        client.try_ok(&request!["PUBLISH", "end-of-round", ""])?;
        let caught_up = client.try_ok(&request!["WAIT", 1, TIMEOUT.as_secs() * 500])?;
        ensure!(caught_up == 1, "the replica does not follow:\n{}", self.0.log());
        let read = |server: &Process| {
            Contents::read(server.address(), Times::Exact).map(Contents::without_deliveries)
        };
        let difference = read(primary)?.difference(&read(&self.0)?);
        Ok(difference
            .map(|difference| format!("Ruddle (first) and its replica differ in {difference}")))
    }
}
