//! Sketches pass between Ruddle and Redis with its modules, in each way and both directions.

use anyhow::Result;
use ruddle_harness::{Client, Reply, request};

use super::Ruddle;
use super::trade::{self, Data};

/// The filters with their commands' prefix. The large ones take more than one chunk.
const FILTERS: [(&str, &str); 4] =
    [("BF", "bloom"), ("BF", "large-bloom"), ("CF", "cuckoo"), ("CF", "large-cuckoo")];

/// With this decay no draw succeeds, so both servers arrive at one list.
const CREATE: [&str; 6] = [
    "BF.RESERVE large-bloom 0.01 13000000",
    "CF.RESERVE large-cuckoo 20000000 BUCKETSIZE 5",
    "CF.RESERVE cuckoo 64 EXPANSION 2",
    "CMS.INITBYPROB counts 0.0005 0.01",
    "TOPK.RESERVE top 20 300 3 1e-300",
    "TDIGEST.CREATE digest",
];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let create = |client: &mut Client| CREATE.iter().for_each(|line| _ = client.ok(line));
    trade::both_ways(ruddle, &Data { create, write, copy, answers })
}

fn copy(from: &mut Client, to: &mut Client) -> Result<()> {
    FILTERS.iter().try_for_each(|(prefix, key)| copy_in_chunks(from, to, prefix, key))?;
    ["counts", "top", "digest"].iter().try_for_each(|key| trade::restore(from, to, key))
}

fn write(client: &mut Client, round: u32) {
    for (prefix, key) in FILTERS {
        client.ok(&format!("{prefix}.INSERT {key} ITEMS [[ {round}-# ]]*2000"));
    }
    client.ok(&format!("CF.DEL cuckoo {round}-7"));
    client.ok(&format!("CMS.INCRBY counts [[ {round}-# # ]]*2000"));
    client.ok(&format!("TOPK.INCRBY top [[ {round}-# # ]]*2000"));
    client.ok(&format!("TDIGEST.ADD digest [[ #.{round} ]]*2000"));
}

fn copy_in_chunks(from: &mut Client, to: &mut Client, prefix: &str, key: &str) -> Result<()> {
    let mut cursor = 0;
    loop {
        let reply = from.try_ok(&request![format!("{prefix}.SCANDUMP"), key, cursor])?;
        cursor = reply.items()[0].integer();
        if cursor == 0 {
            return Ok(());
        }
        let chunk = reply.items()[1].as_bytes().unwrap_or_default();
        to.try_ok(&request![format!("{prefix}.LOADCHUNK"), key, cursor, chunk])?;
    }
}

/// Items of round 4 were never added, so false positives are compared too.
fn answers(client: &mut Client) -> Vec<Reply> {
    const ITEMS: &str = "[[ 1-# 2-# 3-# 4-# ]]*2000";
    let of_filters = FILTERS.map(|(prefix, key)| {
        [format!("{prefix}.MEXISTS {key} {ITEMS}"), format!("{prefix}.INFO {key}")]
    });
    let others = [
        format!("CMS.QUERY counts {ITEMS}"),
        format!("TOPK.COUNT top {ITEMS}"),
        "TOPK.LIST top WITHCOUNT".into(),
        "TDIGEST.QUANTILE digest [[ 0.# ]]*999".into(),
        "TDIGEST.CDF digest [[ # ]]*2000".into(),
    ];
    of_filters.as_flattened().iter().chain(&others).map(|line| client.ok(line)).collect()
}
