//! Sketches pass between Ruddle and Redis with its modules, in each way and both directions.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Process, Reply, request, wait_until};

use super::Ruddle;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];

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
    let Some(redis) = super::redis_with_modules()? else { return Ok(()) };
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        let (mut source, target) =
            (Process::start(from, &FLAGS)?, Process::start(to, &FLAGS[..2])?);
        let (mut writer, mut reader) = (source.client(), target.client());
        CREATE.iter().for_each(|line| _ = writer.ok(line));
        write(&mut writer, 1);

        for (prefix, key) in FILTERS {
            copy_in_chunks(&mut writer, &mut reader, prefix, key)?;
        }
        for key in ["counts", "top", "digest"] {
            let payload = writer.try_ok(&request!["DUMP", key])?;
            reader.try_ok(&request!["RESTORE", key, 0, payload.as_bytes().unwrap_or_default()])?;
        }
        ensure!(answers(&mut reader) == answers(&mut writer), "chunks or payloads differ");

        reader.ok("FLUSHALL");
        reader.ok(&format!("REPLICAOF 127.0.0.1 {}", source.address().port()));
        wait_until("the full sync ends", || reader.info("master_link_status") == "up");
        ensure!(answers(&mut reader) == answers(&mut writer), "the full sync differs");
        write(&mut writer, 2);
        wait_until("the replica has caught up", || writer.ok("WAIT 1 100") == 1);
        let expected = answers(&mut writer);
        ensure!(answers(&mut reader) == expected, "the stream differs");
        drop(target);

        writer.ok("BGREWRITEAOF");
        wait_until("the rewrite ends", || writer.info("aof_rewrite_in_progress") == "0");
        write(&mut writer, 3);
        let expected = answers(&mut writer);
        writer.send("SHUTDOWN SAVE");
        source.wait()?;
        for (flags, file) in [(&FLAGS[..], "AOF"), (&FLAGS[..2], "dump")] {
            source.restart_as(to, flags)?;
            ensure!(answers(&mut source.client()) == expected, "the {file} differs");
        }
    }
    Ok(())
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
