//! JSON documents pass between Ruddle and Redis with its modules, in each way and both directions.

use anyhow::Result;
use ruddle_harness::{Client, Reply, request};

use super::Ruddle;
use super::trade::{self, Data};

const KEYS: [&str; 7] = ["mixed", "large", "scalar", "BF16", "FP16", "FP32", "FP64"];

/// Redis saves each of these arrays with a type of its own.
const MIXED: &str = r#"{"text": "h\u00e9\n\u0000", "exact": 9007199254740993, "flags": [true, null], "empty": [{}, []],
    "i8": [-1, 1], "u8": [200], "i16": [-300], "u16": [40000], "i32": [-70000], "u32": [3000000000],
    "i64": [-5000000000], "u64": [18446744073709551615], "f16": [0.5, -1.25], "bf16": [1048576.0],
    "f32": [65537.5], "f64": [0.1, 1e300], "float": 1.5, "count": 0, "log": ["start"]}"#;

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    trade::both_ways(ruddle, &Data { create, write, copy, answers })
}

fn create(client: &mut Client) {
    let items = vec![r#"{"n":1,"name":"an item"}"#; 20_000].join(",");
    let large = format!(r#"{{"items":[{items}],"text":"{}"}}"#, "\\t".repeat(50_000));
    for (key, text) in [("mixed", MIXED), ("large", &large), ("scalar", "\"text\"")] {
        assert_eq!(client.call(&request!["JSON.SET", key, "$", text]), "OK");
    }
    let floats: Vec<_> = (1..500).map(|step| (f64::from(step).sin() * 1e9).round() / 1e9).collect();
    for precision in &KEYS[3..] {
        client.ok(&format!("JSON.SET {precision} $ '{floats:?}' FPHA {precision}"));
    }
}

fn write(client: &mut Client, round: u32) {
    client.ok("JSON.NUMINCRBY mixed $.count 1.5");
    client.ok(&format!(r#"JSON.ARRAPPEND mixed log {round} '{{"a":[]}}'"#));
    client.ok(&format!("JSON.MSET mixed $.new{round} {{}} scalar $ {round}"));
    client.ok(&format!(r#"JSON.MERGE mixed $ '{{"exact":null,"merged":{{"r{round}":1}}}}'"#));
    client.ok(&format!("JSON.DEL large $.items[{round}::1000]"));
    client.ok(&format!("JSON.NUMMULTBY large $.items[:{round}00].n 1000"));
}

fn copy(from: &mut Client, to: &mut Client) -> Result<()> {
    KEYS.iter().try_for_each(|key| trade::restore(from, to, key))
}

fn answers(client: &mut Client) -> Vec<Reply> {
    KEYS.iter().map(|key| client.ok(&format!("JSON.GET {key}"))).collect()
}
