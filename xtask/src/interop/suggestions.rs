//! Suggestions and dictionaries pass between Ruddle and Redis with its modules, in each way and both directions.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Peer, Process, Reply, request, wait_until};

use super::Ruddle;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    if !Peer::Modules.is_installed() {
        println!("skipped: the peer {} is not installed", Peer::Modules.name());
        return Ok(());
    }
    let redis = Peer::Modules.binary()?;
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        let (mut source, target) =
            (Process::start(from, &FLAGS)?, Process::start(to, &FLAGS[..2])?);
        let (mut writer, mut reader) = (source.client(), target.client());
        write(&mut writer, 1);

        let payload = writer.ok("DUMP words");
        reader.try_ok(&request!["RESTORE", "words", 0, payload.as_bytes().unwrap_or_default()])?;
        ensure!(answers(&mut reader)[1..] == answers(&mut writer)[1..], "the payload differs");

        reader.ok("FLUSHALL");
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

/// No two suggestions rank the same, since the servers break ties differently.
fn write(client: &mut Client, round: u32) {
    for number in 1000 * round..1000 * round + 500 {
        let payload = if number % 3 == 0 { "PAYLOAD \"a\\xffb\"" } else { "" };
        client.ok(&format!("FT.SUGADD words \"Wörd {number}\" {number} {payload}"));
    }
    client.ok(&format!("FT.SUGADD words \"Wörd {round}007\" 0.5 INCR"));
    client.ok(&format!("FT.SUGDEL words \"Wörd {round}010\""));
    client.ok(&format!("FT.DICTADD slang Ärger [[ word{round}-# ]]*200"));
    client.ok(&format!("FT.DICTDEL slang word{round}-9"));
}

fn answers(client: &mut Client) -> [Reply; 3] {
    ["FT.DICTDUMP slang", "FT.SUGLEN words", "FT.SUGGET words w WITHSCORES WITHPAYLOADS MAX 9999"]
        .map(|line| client.ok(line))
}
