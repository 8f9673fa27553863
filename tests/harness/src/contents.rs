//! Everything a server holds, read with ordinary commands, for comparing two servers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::{Context, Result};

use crate::{Client, Protocol, Reply, Request, request};

/// Only Valkey accepts a later one, so those all count as this, in the year 4199.
const LATEST_FIELD_DEADLINE_MS: i64 = (1 << 46) - 1;

/// What `XINFO STREAM` says of a stream that no idempotent producer has written to.
const IDEMPOTENCY_FIELDS: [(&str, i64); 6] = [
    ("idmp-duration", 100),
    ("idmp-maxsize", 100),
    ("pids-tracked", 0),
    ("iids-tracked", 0),
    ("iids-added", 0),
    ("iids-duplicates", 0),
];

/// How points in time (expiry, a stream's delivery times) are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Times {
    /// To the millisecond: for a server and its reload or replica.
    Exact,
    /// Only whether there is one: for servers that ran the same commands at different moments.
    Masked,
}

/// The type, value and expiry of every key in every database, free of encoding and order.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents {
    keys: BTreeMap<(u32, Vec<u8>), Reply>,
}

impl Contents {
    /// Reads the server at `address`, which nobody should be writing to.
    pub fn read(address: SocketAddr, times: Times) -> Result<Self> {
        let mut client = Client::try_connect(address, Protocol::Resp2)?;
        let mut keys = BTreeMap::new();
        let databases = client.try_ok(&request!["INFO", "keyspace"])?.text();
        for line in databases.lines() {
            let Some((db, _)) = line.strip_prefix("db").and_then(|rest| rest.split_once(':'))
            else {
                continue;
            };
            let db: u32 = db.parse()?;
            client.try_ok(&request!["SELECT", db])?;
            let names = client.try_ok(&request!["KEYS", "*"])?;
            let names: Vec<&[u8]> = names.items().iter().filter_map(Reply::as_bytes).collect();
            for batch in names.chunks(1000) {
                let entries = read_entries(&mut client, batch, times)?;
                keys.extend(batch.iter().map(|name| (db, name.to_vec())).zip(entries));
            }
        }
        Ok(Self { keys })
    }

    /// Forgets the counts that streams keep of deliveries, which replicas do not follow exactly:
    /// reading a consumer's history is not propagated, and they cap a made-up `ENTRIESREAD`.
    #[must_use]
    pub fn without_deliveries(mut self) -> Self {
        for entry in self.keys.values_mut().filter(|entry| entry.items()[0] == "stream") {
            for path in [
                "pending.*.2",
                "pending.*.3",
                "consumers.*.pending.*.1",
                "consumers.*.pending.*.2",
                "entries-read",
                "lag",
            ] {
                entry.visit(&format!("2.groups.*.{path}"), &mut Reply::mask);
            }
        }
        self
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Describes the first key that differs.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let places: BTreeSet<_> = self.keys.keys().chain(other.keys.keys()).collect();
        let place = places.into_iter().find(|at| self.keys.get(at) != other.keys.get(at))?;
        let show = |side: &Self| side.keys.get(place).map_or("no such key".into(), Reply::pretty);
        let (db, key) = place;
        Some(format!("db {db}, key {}:\n{}\nagainst\n{}", request![key], show(self), show(other)))
    }
}

fn read_entries(client: &mut Client, keys: &[&[u8]], times: Times) -> Result<Vec<Reply>> {
    let mut ask = |requests: Vec<Request>| client.try_pipeline(&requests);
    let kinds = ask(keys.iter().map(|key| request!["TYPE", key]).collect())?;
    let deadlines = ask(keys.iter().map(|key| request!["PEXPIRETIME", key]).collect())?;
    let reads = keys.iter().zip(&kinds).map(|(key, kind)| read_request(key, &kind.text()));
    let values = ask(reads.collect::<Result<_>>()?)?;

    let mut entries = Vec::new();
    for (((key, kind), mut deadline), mut value) in
        keys.iter().zip(kinds).zip(deadlines).zip(values)
    {
        let mut field_deadlines = None;
        match kind.text().as_str() {
            "set" => value.sort(1),
            "hash" => {
                value.sort(2);
                field_deadlines = read_field_deadlines(client, key, &value)?;
            }
            "zset" => value.items_mut().iter_mut().skip(1).step_by(2).for_each(normalise_score),
            "stream" => normalise_stream(&mut value, times),
            "vectorset" => value = read_elements(client, key, value)?,
            "array" => {
                value = Reply::Array(vec![value, client.try_call(&request!["ARNEXT", key])?])
            }
            _ => {}
        }
        for time in field_deadlines.iter_mut().chain([&mut deadline]) {
            time.visit_leaves(&mut |time| times.apply(time));
        }
        entries.push(Reply::Array(
            [kind, deadline, value].into_iter().chain(field_deadlines).collect(),
        ));
    }
    Ok(entries)
}

fn read_request(key: &[u8], kind: &str) -> Result<Request> {
    let request = match kind {
        "ReJSON-RL" => Some(request!["JSON.GET", key]),
        "MBbloom--" => Some(request!["BF.DEBUG", key]),
        "MBbloomCF" => Some(request!["CF.DEBUG", key]),
        "CMSk-TYPE" => Some(request!["CMS.INFO", key]),
        "TopK-TYPE" => Some(request!["TOPK.LIST", key, "WITHCOUNT"]),
        "TDIS-TYPE" => Some(request!["TDIGEST.QUANTILE", key, 0, "0.1", "0.5", "0.9", 1]),
        "vectorset" => Some(request!["VRANGE", key, "-", "+"]),
        "trietype0" => {
            Some(request!["FT.SUGGET", key, "", "WITHSCORES", "WITHPAYLOADS", "MAX", i32::MAX])
        }
        "string" => Some(request!["GET", key]),
        "list" => Some(request!["LRANGE", key, 0, -1]),
        "hash" => Some(request!["HGETALL", key]),
        "set" => Some(request!["SMEMBERS", key]),
        "zset" => Some(request!["ZRANGE", key, 0, -1, "WITHSCORES"]),
        "stream" => Some(request!["XINFO", "STREAM", key, "FULL", "COUNT", 0]),
        "TSDB-TYPE" => Some(request!["TS.RANGE", key, "-", "+"]),
        "array" => Some(request!["ARSCAN", key, 0, u64::MAX - 1]),
        _ => None,
    };
    request.with_context(|| format!("key {} has the type {kind}", request![key]))
}

/// The names of a vector set's elements, then the vector and the attributes of each.
fn read_elements(client: &mut Client, key: &[u8], names: Reply) -> Result<Reply> {
    let reads = names
        .items()
        .iter()
        .filter_map(Reply::as_bytes)
        .flat_map(|name| [request!["VEMB", key, name, "RAW"], request!["VGETATTR", key, name]]);
    let details = client.try_pipeline(&Vec::from_iter(reads))?;
    Ok(Reply::Array(vec![names, Reply::Array(details)]))
}

/// `None` if no field expires, which is also the answer of a server too old for field expiry.
fn read_field_deadlines(client: &mut Client, key: &[u8], hash: &Reply) -> Result<Option<Reply>> {
    let fields: Vec<&[u8]> = hash.items().iter().step_by(2).filter_map(Reply::as_bytes).collect();
    let mut reply =
        client.try_call(&request!["HPEXPIRETIME", key, "FIELDS", fields.len()].with(fields))?;
    reply.visit_leaves(&mut |time| {
        if let Reply::Integer(time) = time {
            *time = LATEST_FIELD_DEADLINE_MS.min(*time);
        }
    });
    Ok(reply.items().iter().any(|time| *time != -1).then_some(reply))
}

/// Redis 7.0 spells a score with more digits than later servers do.
fn normalise_score(score: &mut Reply) {
    if let Ok(number) = score.text().parse::<f64>() {
        *score = Reply::Bulk(format!("{number:?}").into());
    }
}

fn normalise_stream(info: &mut Reply, times: Times) {
    for path in ["radix-tree-keys", "radix-tree-nodes"] {
        info.visit(path, &mut Reply::mask);
    }
    // Older servers lack these fields, which is the same as having their first values.
    for (name, first) in IDEMPOTENCY_FIELDS {
        remove_field_if(info, name, first);
    }
    info.visit("groups.*", &mut |group| remove_field_if(group, "nacked-count", 0));
    // No server keeps a consumer's times across replication or an AOF.
    info.visit("groups.*.consumers.*.seen-time", &mut Reply::mask);
    info.visit("groups.*.consumers.*", &mut |consumer| remove_field(consumer, "active-time"));
    // It follows from the rest, by rules that differ between versions.
    info.visit("groups.*", &mut |group| remove_field(group, "lag"));
    for path in ["groups.*.pending.*.2", "groups.*.consumers.*.pending.*.1"] {
        info.visit(path, &mut |time| times.apply(time));
    }
}

fn remove_field_if(map: &mut Reply, name: &str, value: i64) {
    if map.field(name).is_some_and(|found| *found == value) {
        remove_field(map, name);
    }
}

fn remove_field(map: &mut Reply, name: &str) {
    *map =
        Reply::Array(map.items().chunks(2).filter(|it| it[0] != name).flatten().cloned().collect());
}

impl Times {
    fn apply(self, time: &mut Reply) {
        if self == Self::Masked && *time != -1 {
            time.mask();
        }
    }
}
