//! The figures as `--top --json` prints them.

use ruddle_resp::Value;

use super::figures::{Client, Command, Figures, HotKey, NodeFigures, Ranking, SlowCommand};
use crate::format::report::{ToValue, array, object};

impl ToValue for Figures {
    fn to_value(&self) -> Value {
        let totals = &self.totals;
        object! {
            "complete": self.silent_nodes() == 0,
            "commands_per_sec": totals.commands_per_sec,
            "input_bytes_per_sec": totals.input_bytes_per_sec,
            "output_bytes_per_sec": totals.output_bytes_per_sec,
            "errors_per_sec": totals.errors_per_sec,
            "hits_per_sec": totals.hits_per_sec,
            "misses_per_sec": totals.misses_per_sec,
            "evicted_per_sec": totals.evicted_per_sec,
            "expired_per_sec": totals.expired_per_sec,
            "p50_us": self.latency.percentile_us(50.0),
            "p99_us": self.latency.percentile_us(99.0),
            "p999_us": self.latency.percentile_us(99.9),
            "keys": totals.keys,
            "used_memory": totals.used_memory,
            "maxmemory": totals.maxmemory,
            "connected_clients": totals.clients,
            "blocked_clients": totals.blocked_clients,
            "nodes": array(&self.nodes),
            "commands": array(&self.commands),
            "hot_keys": self.hot_keys,
            "clients": self.clients,
            "slow_log": self.slow_log,
        }
    }
}

impl<T: ToValue> ToValue for Ranking<T> {
    fn to_value(&self) -> Value {
        object! { "rows": array(&self.rows), "error": self.refusal }
    }
}

impl ToValue for NodeFigures {
    fn to_value(&self) -> Value {
        if self.error.is_some() {
            return object! { "address": self.address, "error": self.error };
        }
        object! {
            "address": self.address,
            "role": self.role(),
            "commands_per_sec": self.commands_per_sec,
            "cpu_percent": self.cpu_percent,
            "round_trip_us": self.round_trip_us,
            "keys": self.keys,
            "used_memory": self.used_memory,
            "connected_clients": self.clients,
            "replication": self.replication,
        }
    }
}

impl ToValue for Command {
    fn to_value(&self) -> Value {
        object! {
            "name": self.name,
            "calls_per_sec": self.calls_per_sec,
            "us_per_sec": self.us_per_sec,
            "p99_us": self.latency.percentile_us(99.0),
        }
    }
}

impl ToValue for HotKey {
    fn to_value(&self) -> Value {
        object! { "key": self.key[..], "us_per_sec": self.us_per_sec, "bytes_per_sec": self.bytes_per_sec }
    }
}

impl ToValue for Client {
    fn to_value(&self) -> Value {
        object! {
            "node": self.node,
            "address": self.line.text("addr"),
            "name": self.line.text("name"),
            "user": self.line.text("user"),
            "last_command": self.line.text("cmd"),
            "memory": self.line.number("tot-mem"),
            "commands_per_sec": self.commands_per_sec,
        }
    }
}

impl ToValue for SlowCommand {
    fn to_value(&self) -> Value {
        object! {
            "node": self.node,
            "age_secs": self.age_secs,
            "duration_us": self.duration_us,
            "command": self.command[..],
            "client": self.client[..],
        }
    }
}
