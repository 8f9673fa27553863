//! Time series pass between Ruddle and Redis with its modules, and each goes on from where the other stopped.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Process, Reply, request, wait_until};

use super::Ruddle;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];
const SOURCES: [&str; 2] = ["compressed", "uncompressed"];
const AGGREGATORS: &str =
    "avg sum min max range count first last std.p std.s var.p var.s twa countnan countall";

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let Some(redis) = super::redis_with_modules()? else { return Ok(()) };
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        let (mut source, target) =
            (Process::start(from, &FLAGS)?, Process::start(to, &FLAGS[..2])?);
        let (mut writer, mut reader) = (source.client(), target.client());
        create(&mut writer);
        write(&mut writer, 1);

        for key in SOURCES.map(|encoding| format!("raw-{encoding}")) {
            let payload = writer.try_ok(&request!["DUMP", &key])?;
            reader.try_ok(&request!["RESTORE", &key, 0, payload.as_bytes().unwrap_or_default()])?;
            let all = format!("TS.RANGE {key} - +");
            ensure!(reader.ok(&all) == writer.ok(&all), "the payload of {key} differs");
        }

        reader.ok(&format!("REPLICAOF 127.0.0.1 {}", source.address().port()));
        wait_until("the full sync ends", || reader.info("master_link_status") == "up");
        ensure!(answers(&mut reader) == answers(&mut writer), "the full sync differs");
        write(&mut writer, 2);
        wait_until("the replica has caught up", || writer.ok("WAIT 1 100") == 1);
        ensure!(answers(&mut reader) == answers(&mut writer), "the stream differs");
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

/// Every rule has a bucket open across the rounds.
fn create(client: &mut Client) {
    for encoding in SOURCES {
        client.ok(&format!(
            "TS.CREATE raw-{encoding} ENCODING {encoding} CHUNK_SIZE 256 LABELS kind any"
        ));
    }
    for name in AGGREGATORS.split(' ') {
        client.ok(&format!("TS.CREATE {name} LABELS kind any"));
        client.ok(&format!("TS.CREATERULE raw-compressed {name} AGGREGATION {name} 777 5"));
    }
    client.ok("TS.CREATE edited CHUNK_SIZE 48 DUPLICATE_POLICY SUM RETENTION 99999999 IGNORE 1 2 LABELS kind any");
}

fn write(client: &mut Client, round: u64) {
    let mut random = fastrand::Rng::with_seed(round);
    let mut requests = Vec::new();
    for step in 0..2000 {
        let (timestamp, value) = (round * 10_000 + step * 5 + random.u64(..3), random.f64() * 50.0);
        let value = if random.bool() { value.round() } else { value };
        for encoding in SOURCES {
            requests.push(request![
                "TS.ADD",
                format!("raw-{encoding}"),
                timestamp,
                value.to_string()
            ]);
        }
        requests.push(request!["TS.ADD", "edited", random.u64(..round * 3000), value.to_string()]);
    }
    requests.push(request!["TS.DEL", "edited", round * 500, round * 600]);
    client.pipeline(&requests);
}

fn answers(client: &mut Client) -> Reply {
    client.ok("TS.MRANGE - + LATEST WITHLABELS FILTER kind=any")
}
