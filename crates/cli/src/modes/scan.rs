//! `--scan`, and the walk over all keys that other modes share.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::thread;

use anyhow::{Context, Result, bail};
use ruddle_resp::Value;

use crate::connection::Connection;
use crate::format::Printer;
use crate::options::Options;

/// `-i` pauses once in this many calls of `SCAN`.
const SCANS_PER_PAUSE: u64 = 100;

pub(crate) fn run(mut connection: Connection, options: &Options) -> Result<()> {
    let printer = Printer::new(&options.output);
    walk(&mut connection, options, |_, keys| {
        let lines = keys.iter().flat_map(|key| printer.format(&Value::Bulk(key.to_vec())));
        Ok(io::stdout().write_all(&lines.collect::<Vec<u8>>())?)
    })
}

/// Visits the keys that match `--pattern`, a batch at a time.
pub(super) fn walk(
    connection: &mut Connection,
    options: &Options,
    mut visit: impl FnMut(&mut Connection, &[&[u8]]) -> Result<()>,
) -> Result<()> {
    let (pattern, count) = (options.pattern.as_bytes(), options.count.to_string());
    let mut cursor = b"0".to_vec();
    for scans in 1.. {
        let command: [&[u8]; 6] = [b"SCAN", &cursor, b"MATCH", pattern, b"COUNT", count.as_bytes()];
        let reply = connection.query(&command).context("SCAN failed")?;
        let Some([Value::Bulk(next), Value::Array(keys)]) = reply.as_slice() else {
            bail!("SCAN gave an unexpected reply");
        };
        visit(connection, &keys.iter().filter_map(Value::as_bytes).collect::<Vec<_>>())?;
        if next == b"0" {
            break;
        }
        cursor.clone_from(next);
        if scans % SCANS_PER_PAUSE == 0 {
            thread::sleep(options.interval.unwrap_or_default());
        }
    }
    Ok(())
}
