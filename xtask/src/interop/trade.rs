//! Passes a family's data between Ruddle and Redis with its modules, in each way and both directions.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Process, Reply, request, wait_until};

use super::Ruddle;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];

/// How a family's data is made and compared.
pub(super) struct Data {
    pub(super) create: fn(&mut Client),
    /// Changes it, given the number of the round.
    pub(super) write: fn(&mut Client, u32),
    /// Copies all of it to another server by commands.
    pub(super) copy: fn(&mut Client, &mut Client) -> Result<()>,
    /// What must be the same on both.
    pub(super) answers: fn(&mut Client) -> Vec<Reply>,
}

pub(super) fn both_ways(ruddle: &Ruddle, data: &Data) -> Result<()> {
    let Some(redis) = super::redis_with_modules()? else { return Ok(()) };
    let &Data { create, write, copy, answers } = data;
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        let (mut source, target) =
            (Process::start(from, &FLAGS)?, Process::start(to, &FLAGS[..2])?);
        let (mut writer, mut reader) = (source.client(), target.client());
        create(&mut writer);
        write(&mut writer, 1);
        copy(&mut writer, &mut reader)?;
        ensure!(answers(&mut reader) == answers(&mut writer), "the copy differs");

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

/// Copies a key by `DUMP` and `RESTORE`.
pub(super) fn restore(from: &mut Client, to: &mut Client, key: &str) -> Result<()> {
    let payload = from.try_ok(&request!["DUMP", key])?;
    to.try_ok(&request!["RESTORE", key, 0, payload.as_bytes().unwrap_or_default()])?;
    Ok(())
}
