//! What one node says at one moment. A part that the server lacks, or denies this user, is its
//! error reply, and only that part is missing from the view.

use std::time::{Duration, Instant};

use anyhow::Result;
use ruddle_resp::Value;

use crate::connection::{Connection, accepted};
use crate::info::{Info, Reply};
use crate::modes::hot_keys;

/// `CLIENT LIST` holds a server for a time that grows with the number of clients.
const MAX_LISTED_CLIENTS: u64 = 5000;
/// Hot keys are those of a window that starts again after this long, or after the interval.
const HOT_KEYS_WINDOW: Duration = Duration::from_secs(4);

/// The name of our connections, which are left out of the clients and the slow log.
pub(super) const OWN_NAME: &str = "ruddle-cli-top";

/// The commands that a round sends once each, by their names in `INFO commandstats`.
pub(super) const OWN_COMMANDS: [&str; 8] = [
    "ping",
    "info",
    "latency|histogram",
    "slowlog|get",
    "hotkeys|get",
    "hotkeys|start",
    "client|list",
    "cluster|nodes",
];

pub(super) struct Reading {
    pub(super) taken: Instant,
    pub(super) round_trip: Duration,
    pub(super) info: Info,
    pub(super) histograms: Value,
    pub(super) slow_log: Value,
    pub(super) hot_keys: Value,
    pub(super) clients: Value,
}

impl Reading {
    pub(super) fn take(connection: &mut Connection, interval: Duration) -> Result<Self> {
        let started = Instant::now();
        connection.call(&["PING"])?;
        let taken = Instant::now();
        let commands = ["INFO all", "LATENCY HISTOGRAM", "SLOWLOG GET 64", "HOTKEYS GET"];
        connection.send_all(commands.map(|line| Vec::from_iter(line.split(' '))))?;
        let info = Info::parse(&accepted(connection.receive()?)?);
        let (histograms, slow_log) = (connection.receive()?, connection.receive()?);

        // Tracking ends by itself, so it is never stopped from here and may be somebody else's.
        let mut hot_keys = connection.receive()?;
        let is_active = hot_keys.items().first().and_then(|it| it.field("tracking-active"));
        if !matches!(hot_keys, Value::Error(_)) && is_active.is_none_or(|it| it.count() == 0) {
            let start = hot_keys::start_command(interval.max(HOT_KEYS_WINDOW));
            if let refusal @ Value::Error(_) = connection.call(&start)? {
                hot_keys = refusal;
            }
        }
        let clients = match info.number("connected_clients") {
            ..=MAX_LISTED_CLIENTS => connection.call(&["CLIENT", "LIST"])?,
            _ => Value::Error(format!("Over {MAX_LISTED_CLIENTS} clients are not listed").into()),
        };
        Ok(Self {
            taken,
            round_trip: taken - started,
            info,
            histograms,
            slow_log,
            hot_keys,
            clients,
        })
    }
}
