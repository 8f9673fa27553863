//! Rates and rankings, from each node's last two readings.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use indicatif::HumanBytes;
use ruddle_resp::Value;

use super::reading::{OWN_COMMANDS, OWN_NAME, Reading};
use super::sampler::Node;
use crate::format::report::{counted, printable};
use crate::info::{Info, Reply};
use crate::modes::hot_keys::ranking;

/// The most rows of each ranking.
const ROWS: usize = 50;

#[derive(Default)]
pub(super) struct Figures {
    pub(super) totals: Totals,
    pub(super) latency: Histogram,
    pub(super) nodes: Vec<NodeFigures>,
    pub(super) commands: Vec<Command>,
    pub(super) hot_keys: Ranking<HotKey>,
    pub(super) clients: Ranking<Client>,
    pub(super) slow_log: Ranking<SlowCommand>,
}

/// Sums over the nodes that answer. Keys and memory are those of primaries, if there are any.
#[derive(Default)]
pub(super) struct Totals {
    pub(super) commands_per_sec: f64,
    pub(super) input_bytes_per_sec: f64,
    pub(super) output_bytes_per_sec: f64,
    pub(super) errors_per_sec: f64,
    pub(super) hits_per_sec: f64,
    pub(super) misses_per_sec: f64,
    pub(super) evicted_per_sec: f64,
    pub(super) expired_per_sec: f64,
    pub(super) keys: u64,
    pub(super) used_memory: u64,
    /// `None` if any of them has no limit.
    pub(super) maxmemory: Option<u64>,
    pub(super) clients: u64,
    pub(super) blocked_clients: u64,
}

pub(super) struct Ranking<T> {
    pub(super) rows: Vec<T>,
    /// Why the rows of some node are missing.
    pub(super) refusal: Option<String>,
}

impl<T> Default for Ranking<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), refusal: None }
    }
}

impl<T> Ranking<T> {
    fn add(&mut self, reply: &Value, rows: impl Iterator<Item = T>) {
        if let Value::Error(text) = reply {
            self.refusal = Some(printable(text));
        }
        self.rows.extend(rows);
    }

    fn keep_highest<K: Ord>(&mut self, rank: impl Fn(&T) -> K) {
        self.rows.sort_by_key(|row| Reverse(rank(row)));
        self.rows.truncate(ROWS);
    }
}

#[derive(Default)]
pub(super) struct NodeFigures {
    pub(super) address: String,
    /// Why it has no figures.
    pub(super) error: Option<String>,
    pub(super) is_replica: bool,
    pub(super) commands_per_sec: f64,
    pub(super) cpu_percent: f64,
    pub(super) round_trip_us: u64,
    pub(super) keys: u64,
    pub(super) used_memory: u64,
    pub(super) clients: u64,
    pub(super) replication: String,
    /// Whether that is a cause for worry.
    pub(super) is_cut_off: bool,
}

impl NodeFigures {
    pub(super) fn role(&self) -> &'static str {
        if self.is_replica { "replica" } else { "primary" }
    }
}

#[derive(Default)]
pub(super) struct Command {
    pub(super) name: String,
    pub(super) calls_per_sec: f64,
    pub(super) us_per_sec: f64,
    pub(super) latency: Histogram,
}

pub(super) struct HotKey {
    pub(super) key: Vec<u8>,
    pub(super) us_per_sec: f64,
    /// Unknown if it is not among the hottest by traffic as well.
    pub(super) bytes_per_sec: Option<f64>,
}

pub(super) struct Client {
    pub(super) node: String,
    /// Its line of `CLIENT LIST`.
    pub(super) line: Info,
    /// Unknown if the server does not count them.
    pub(super) commands_per_sec: Option<f64>,
}

pub(super) struct SlowCommand {
    pub(super) node: String,
    pub(super) age_secs: u64,
    pub(super) duration_us: u64,
    pub(super) command: Vec<u8>,
    pub(super) client: Vec<u8>,
}

/// Calls by the most microseconds that they took, in buckets that double.
#[derive(Default)]
pub(super) struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    /// The calls of one command in a reply of `LATENCY HISTOGRAM`, whose counts are cumulative.
    fn of(histograms: &Value, command: &str) -> Self {
        let buckets = histograms.field(command).and_then(|it| it.field("histogram_usec"));
        let mut below = 0;
        let calls = buckets.into_iter().flat_map(Reply::pairs).map(|(bound, up_to)| {
            (
                bound.count(),
                up_to.count().saturating_sub(std::mem::replace(&mut below, up_to.count())),
            )
        });
        Self(calls.collect())
    }

    fn add_since(&mut self, now: &Self, before: &Self) {
        for (bound, calls) in &now.0 {
            *self.0.entry(*bound).or_default() +=
                calls.saturating_sub(*before.0.get(bound).unwrap_or(&0));
        }
    }

    /// `None` if there were no calls.
    pub(super) fn percentile_us(&self, percent: f64) -> Option<u64> {
        let rank = (self.0.values().sum::<u64>() as f64 * percent / 100.0).max(1.0);
        let mut seen = 0;
        self.0.iter().find_map(|(bound, calls)| {
            seen += calls;
            (seen as f64 >= rank).then_some(*bound)
        })
    }
}

/// Two readings of one node. A counter that has been reset counts as unchanged.
struct Interval<'a> {
    before: &'a Reading,
    now: &'a Reading,
}

impl Interval<'_> {
    fn per_sec(&self, change: f64) -> f64 {
        let secs = (self.now.taken - self.before.taken).as_secs_f64();
        if secs > 0.0 { change.max(0.0) / secs } else { 0.0 }
    }

    fn rate(&self, field: &str) -> f64 {
        let value = |reading: &Reading| reading.info.text(field).parse::<f64>().unwrap_or(0.0);
        self.per_sec(value(self.now) - value(self.before))
    }
}

impl Figures {
    pub(super) fn of(nodes: &[Node]) -> Self {
        let (mut figures, mut commands) = (Self::default(), BTreeMap::new());
        figures.totals.maxmemory = Some(0);
        let is_replica = |reading: &Reading| reading.info.text("role") == "slave";
        let has_primaries =
            nodes.iter().any(|node| node.now.as_ref().is_ok_and(|it| !is_replica(it)));
        for node in nodes {
            let address = printable(node.target.address.to_string().as_bytes());
            let now = match &node.now {
                Ok(now) => now,
                Err(error) => {
                    figures.nodes.push(NodeFigures {
                        address,
                        error: Some(printable(error.as_bytes())),
                        ..Default::default()
                    });
                    continue;
                }
            };
            let interval = Interval { before: node.before.as_ref().unwrap_or(now), now };
            let (info, (replication, is_cut_off)) = (&now.info, replication(&now.info));
            figures.add_rankings(&address, &interval);
            let own = NodeFigures {
                address,
                error: None,
                is_replica: is_replica(now),
                commands_per_sec: figures.add_commands(&interval, &mut commands),
                cpu_percent: 100.0
                    * (interval.rate("used_cpu_user") + interval.rate("used_cpu_sys")),
                round_trip_us: now.round_trip.as_micros() as u64,
                keys: info.key_count(),
                used_memory: info.number("used_memory"),
                clients: info.number("connected_clients"),
                replication,
                is_cut_off,
            };
            figures.totals.add(&own, &interval, own.is_replica && has_primaries);
            figures.nodes.push(own);
        }
        figures.totals.maxmemory.take_if(|limit| *limit == 0);
        figures.commands = commands.into_values().collect();
        figures.commands.sort_by(|a, b| b.us_per_sec.total_cmp(&a.us_per_sec));
        figures.commands.truncate(ROWS);
        figures.hot_keys.keep_highest(|key| key.us_per_sec as u64);
        figures.clients.keep_highest(|it| {
            (it.commands_per_sec.map(|it| it as u64), it.line.number("tot-mem"))
        });
        figures.slow_log.keep_highest(|entry| Reverse(entry.age_secs));
        figures
    }

    pub(super) fn silent_nodes(&self) -> usize {
        self.nodes.iter().filter(|node| node.error.is_some()).count()
    }

    /// Returns the node's commands per second, without our own.
    fn add_commands(
        &mut self,
        interval: &Interval,
        commands: &mut BTreeMap<String, Command>,
    ) -> f64 {
        let (Interval { before, now }, mut total) = (interval, 0.0);
        let earlier: BTreeMap<_, _> = before.info.lines("cmdstat_").collect();
        for (name, stats) in now.info.lines("cmdstat_") {
            let since = |field| {
                stats
                    .number(field)
                    .saturating_sub(earlier.get(name).map_or(0, |it| it.number(field)))
            };
            let calls = since("calls").saturating_sub(OWN_COMMANDS.contains(&name).into());
            if calls == 0 {
                continue;
            }
            let command = commands.entry(name.into()).or_default();
            command.name = name.replace('|', " ").to_uppercase();
            command.calls_per_sec += interval.per_sec(calls as f64);
            command.us_per_sec +=
                interval.per_sec(since("usec") as f64 * calls as f64 / since("calls") as f64);
            let [now, before] = [now, before].map(|it| Histogram::of(&it.histograms, name));
            command.latency.add_since(&now, &before);
            self.latency.add_since(&now, &before);
            total += interval.per_sec(calls as f64);
        }
        total
    }

    fn add_rankings(&mut self, node: &str, interval: &Interval) {
        let Interval { before, now } = interval;
        let report = now.hot_keys.items().first().unwrap_or(&Value::Null);
        let field = |name| report.field(name).map_or(1, Reply::count).max(1) as f64;
        let per_sec = |amount: u64| {
            amount as f64 * field("sample-ratio") * 1000.0 / field("collection-duration-ms")
        };
        let traffic: BTreeMap<_, _> = ranking(report, "by-net-bytes").collect();
        let hot_keys = ranking(report, "by-cpu-time-us").map(|(key, us)| HotKey {
            key: key.into(),
            us_per_sec: per_sec(us),
            bytes_per_sec: traffic.get(key).copied().map(per_sec),
        });
        // A key may be hot on a primary and on its replicas.
        let mut unseen = Vec::new();
        for key in hot_keys {
            match self.hot_keys.rows.iter_mut().find(|row| row.key == key.key) {
                Some(row) => {
                    row.us_per_sec += key.us_per_sec;
                    row.bytes_per_sec =
                        row.bytes_per_sec.into_iter().chain(key.bytes_per_sec).reduce(|a, b| a + b);
                }
                None => unseen.push(key),
            }
        }
        self.hot_keys.add(&now.hot_keys, unseen.into_iter());

        let lines = |reading: &Reading| {
            let text = String::from_utf8_lossy(reading.clients.bytes());
            text.lines().map(|line| Info::of_parts(line, ' ')).collect::<Vec<_>>()
        };
        let counts = lines(before).into_iter().map(|it| (it.number("id"), it.number("tot-cmds")));
        let counts: BTreeMap<_, _> = counts.collect();
        // The links of replication are in the table of nodes.
        let is_shown =
            |it: &Info| it.text("name") != OWN_NAME && !it.text("flags").contains(['M', 'S']);
        let clients = lines(now).into_iter().filter(is_shown).map(|line| {
            let since = line
                .number("tot-cmds")
                .saturating_sub(*counts.get(&line.number("id")).unwrap_or(&0));
            let commands_per_sec =
                (!line.text("tot-cmds").is_empty()).then(|| interval.per_sec(since as f64));
            Client { node: node.into(), line, commands_per_sec }
        });
        self.clients.add(&now.clients, clients);

        let clock_secs = now.info.number("server_time_usec") / 1_000_000;
        let entries = now.slow_log.items().iter().filter_map(|entry| {
            let [_, time, duration, argv, address, name, ..] = entry.items() else { return None };
            Some(SlowCommand {
                node: node.into(),
                age_secs: clock_secs.saturating_sub(time.count()),
                duration_us: duration.count(),
                command: argv.items().iter().map(Reply::bytes).collect::<Vec<_>>().join(&b' '),
                client: if name.bytes().is_empty() { address } else { name }.bytes().into(),
            })
        });
        self.slow_log.add(&now.slow_log, entries.filter(|it| it.client != OWN_NAME.as_bytes()));
    }
}

impl Totals {
    fn add(&mut self, node: &NodeFigures, interval: &Interval, is_copy: bool) {
        let info = &interval.now.info;
        self.commands_per_sec += node.commands_per_sec;
        self.input_bytes_per_sec += interval.rate("total_net_input_bytes");
        self.output_bytes_per_sec += interval.rate("total_net_output_bytes");
        self.errors_per_sec += interval.rate("total_error_replies");
        self.hits_per_sec += interval.rate("keyspace_hits");
        self.misses_per_sec += interval.rate("keyspace_misses");
        self.clients += node.clients;
        self.blocked_clients += info.number("blocked_clients");
        if !is_copy {
            self.evicted_per_sec += interval.rate("evicted_keys");
            self.expired_per_sec += interval.rate("expired_keys");
            self.keys += node.keys;
            self.used_memory += node.used_memory;
            let limit = info.number("maxmemory");
            self.maxmemory =
                self.maxmemory.filter(|_| limit > 0).map(|sum| sum.saturating_add(limit));
        }
    }
}

/// How a node's links stand, and whether that is a cause for worry.
fn replication(info: &Info) -> (String, bool) {
    if info.text("role") == "slave" {
        let primary = format!("{}:{}", info.text("master_host"), info.text("master_port"));
        let fault = match info.text("master_link_status") {
            _ if info.number("replica_diverged") == 1 => "diverged from",
            "up" => return (format!("follows {primary}"), false),
            _ if info.number("master_sync_in_progress") == 1 => "syncing from",
            _ => "cut off from",
        };
        return (format!("{fault} {primary}"), true);
    }
    let replicas: Vec<_> = info.numbered("slave").map(|(_, line)| line).collect();
    let (online, syncing): (Vec<_>, Vec<_>) =
        replicas.iter().partition(|it| it.text("state") == "online");
    let mut text = counted(replicas.len() as u64, "replica");
    if let Some(offset) = online.iter().map(|it| it.number("offset")).min() {
        text += &format!(
            ", {} behind",
            HumanBytes(info.number("master_repl_offset").saturating_sub(offset))
        );
    }
    if !syncing.is_empty() {
        text += &format!(", {} syncing", syncing.len());
    }
    (text, false)
}
