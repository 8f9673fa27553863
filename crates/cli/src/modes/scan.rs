//! `--scan`, and the walk over all keys that other modes share.

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use ruddle_resp::Value;

use crate::connection::Connection;
use crate::format::Printer;
use crate::interrupt;
use crate::options::Options;
use crate::servers::{Server, Servers};
use crate::target::Target;

/// `-i` pauses once in this many calls of `SCAN`.
const SCANS_PER_PAUSE: u64 = 100;

pub(crate) fn run(target: &Target, options: &Options) -> Result<()> {
    let (printer, mut lines) = (Printer::new(&options.output), Vec::new());
    Scan::new(options)?.walk_all(&mut Servers::holding_keys(target, options)?, |_, keys| {
        lines.clear();
        keys.iter().for_each(|key| printer.append(&mut lines, &Value::Bulk(key.to_vec())));
        Ok(io::stdout().write_all(&lines)?)
    })
}

/// Which keys to visit, and at what pace.
pub(super) struct Scan {
    pub(super) pattern: Vec<u8>,
    count: String,
    pause: Duration,
}

impl Scan {
    pub(super) fn new(options: &Options) -> Result<Self> {
        Ok(Self { pattern: options.bytes_of(&options.pattern)?, ..Self::of_all(options) })
    }

    /// Whatever `--pattern` says.
    pub(super) fn of_all(options: &Options) -> Self {
        let pause = options.interval.unwrap_or_default();
        Self { pattern: b"*".into(), count: options.count.to_string(), pause }
    }

    /// Visits the keys of each server, and fails if some may have moved past the walk.
    pub(super) fn walk_all(
        &self,
        servers: &mut Servers,
        mut visit: impl FnMut(&mut Connection, &[&[u8]]) -> Result<()>,
    ) -> Result<()> {
        servers.all.iter_mut().try_for_each(|server| self.walk(server, &mut visit))?;
        servers.ensure_unchanged()
    }

    /// Visits the keys of one server, a batch at a time.
    pub(super) fn walk(
        &self,
        server: &mut Server,
        mut visit: impl FnMut(&mut Connection, &[&[u8]]) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = b"0".to_vec();
        for scans in 1.. {
            interrupt::check()?;
            let count = self.count.as_bytes();
            let reply =
                server.query(&[b"SCAN", &cursor[..], b"MATCH", &self.pattern, b"COUNT", count])?;
            let Some([Value::Bulk(next), Value::Array(keys)]) = reply.as_slice() else {
                bail!("{server}: SCAN gave an unexpected reply");
            };
            let keys: Vec<_> = keys.iter().filter_map(Value::as_bytes).collect();
            if !keys.is_empty() {
                visit(&mut server.connection, &keys)?;
            }
            if next == b"0" {
                break;
            }
            cursor.clone_from(next);
            if scans % SCANS_PER_PAUSE == 0 {
                thread::sleep(self.pause);
            }
        }
        Ok(())
    }
}
