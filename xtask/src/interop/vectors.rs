//! Vector sets pass between Ruddle and Redis in each way and both directions, and each goes on with the other's graph.

use anyhow::{Result, ensure};
use fastrand::Rng;
use ruddle_harness::{Client, Peer, Process, Reply, request, wait_until};

use super::Ruddle;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];
const DIMENSIONS: usize = 40;
const NAMES: u32 = 1500;

/// Each key, with what stands before and after the vector and the name in its `VADD`.
const SETS: [(&str, &[&str], &[&str]); 4] = [
    ("q8", &[], &[]),
    ("f32", &[], &["NOQUANT", "M", "8"]),
    ("bin", &[], &["BIN"]),
    ("reduced", &["REDUCE", "12"], &[]),
];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        let (mut source, target) =
            (Process::start(from, &FLAGS)?, Process::start(to, &FLAGS[..2])?);
        let (mut writer, mut reader) = (source.client(), target.client());
        write(&mut writer, 1, 900)?;

        reader.ok(&format!("REPLICAOF 127.0.0.1 {}", source.address().port()));
        wait_until("the full sync ends", || reader.info("master_link_status") == "up");
        ensure!(contents(&mut reader)? == contents(&mut writer)?, "the full sync differs");
        write(&mut writer, 2, 200)?;
        wait_until("the replica has caught up", || writer.ok("WAIT 1 100") == 1);
        let expected = contents(&mut writer)?;
        ensure!(contents(&mut reader)? == expected, "the stream differs");

        for (key, ..) in SETS {
            let payload = reader.try_ok(&request!["DUMP", key])?;
            writer.try_ok(&request![
                "RESTORE",
                key,
                0,
                payload.as_bytes().unwrap_or_default(),
                "REPLACE"
            ])?;
        }
        ensure!(contents(&mut writer)? == expected, "the payloads that came back differ");
        drop(target);

        writer.ok("BGREWRITEAOF");
        wait_until("the rewrite ends", || writer.info("aof_rewrite_in_progress") == "0");
        write(&mut writer, 3, 50)?;
        let expected = contents(&mut writer)?;
        writer.send("SHUTDOWN SAVE");
        source.wait()?;
        for (flags, file) in [(&FLAGS[..], "AOF"), (&FLAGS[..2], "dump")] {
            source.restart_as(to, flags)?;
            ensure!(contents(&mut source.client())? == expected, "the {file} differs");
        }
    }
    Ok(())
}

fn vector(rng: &mut Rng) -> Vec<u8> {
    (0..DIMENSIONS).flat_map(|_| (rng.f32() - 0.5).to_le_bytes()).collect()
}

fn write(client: &mut Client, seed: u64, count: u32) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    for (key, before, after) in SETS {
        for n in 0..count {
            // Redis does not propagate a new vector for an element that it has, so that is removed first.
            let name = rng.u32(..NAMES);
            client.try_ok(&request!["VREM", key, name])?;
            let add = request!["VADD", key]
                .with(before.iter().copied())
                .with(["FP32"])
                .with([vector(&mut rng)]);
            client.try_ok(&add.with([name]).with(["EF", "40"]).with(after.iter().copied()))?;
            if n % 3 == 0 {
                client.try_ok(&request!["VSETATTR", key, name, format!(r#"{{"n":{n}}}"#)])?;
            }
        }
    }
    Ok(())
}

/// Every element as it is stored. Fails unless walks find nearly every element by its own vector.
fn contents(client: &mut Client) -> Result<Vec<Reply>> {
    let mut replies = Vec::new();
    for (key, ..) in SETS {
        let names = client.try_ok(&request!["VRANGE", key, "-", "+"])?;
        let mut missed = 0;
        for (at, name) in names.items().iter().enumerate() {
            replies.push(client.try_ok(&request!["VEMB", key, name.text(), "RAW"])?);
            replies.push(client.try_ok(&request!["VGETATTR", key, name.text()])?);
            if at % 10 == 0 {
                let found = client.try_ok(&request!["VSIM", key, "ELE", name.text(), "EF", 40])?;
                missed += usize::from(!found.items().contains(name));
            }
        }
        ensure!(missed <= 3, "walks of {key} missed {missed} elements");
        replies.push(names);
    }
    Ok(replies)
}
