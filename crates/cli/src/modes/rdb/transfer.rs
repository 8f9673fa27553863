//! Asking for a snapshot as a replica does, and checking it as it comes.
//!
//! ```text
//! \n ... $<length>\r\n<dump>
//! \n ... $EOF:<mark>\r\n<dump><mark>      when the server does not know the length beforehand
//! ```
//!
//! The line feeds show that the server is alive while it prepares.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use crc_fast::{CrcAlgorithm, Digest};
use indicatif::ProgressBar;

use super::Content;
use crate::connection::Connection;
use crate::format::report::printable;
use crate::info::Info;
use crate::interrupt;
use crate::servers::Server;
use crate::target::Target;

const MARK_BYTES: usize = 40;
const CHECKSUM_BYTES: usize = 8;
const MAX_HEADER_BYTES: usize = 4096;
/// Several times what a replica allows, since nothing here would try again.
const MAX_SILENCE: Duration = Duration::from_secs(300);

enum End {
    Length(u64),
    Mark(Vec<u8>),
}

/// Writes the server's dump to `out`, and returns its length.
pub(super) fn download(
    target: &Target,
    content: Content,
    out: &mut impl Write,
    bar: &ProgressBar,
) -> Result<u64> {
    let mut server = Server::connect(target)?;
    // A server that refuses these sends the same dump by way of its disk.
    server.connection.call(&["REPLCONF", "capa", "eof"])?;
    server.connection.call(&["REPLCONF", "rdb-only", "1"])?;
    // Valkey sends its own format, which expiring fields need, only to a replica that says it is as new.
    let info = Info::parse(&server.connection.call(&["INFO", "server"])?);
    if !info.text("valkey_version").is_empty() {
        server.connection.call(&["REPLCONF", "version", info.text("valkey_version")])?;
    }
    if content == Content::Functions {
        server.query(&["REPLCONF", "rdb-filter-only", "functions"])?;
    }
    server.connection.send(&["SYNC"])?;
    server.connection.set_timeout(Some(interrupt::CHECK_PERIOD))?;
    copy(&mut server.connection, out, bar).with_context(|| format!("No dump of {server}"))
}

fn copy(connection: &mut Connection, out: &mut impl Write, bar: &ProgressBar) -> Result<u64> {
    let mut pending = Vec::new();
    let end = read_header(connection, &mut pending)?;
    let (mut checksum, mut written) = (Digest::new(CrcAlgorithm::Crc64Redis), 0);
    loop {
        // What is left of the dump, once all of it is here.
        let rest = match &end {
            End::Length(length) => {
                usize::try_from(length - written).ok().and_then(|it| pending.get(..it))
            }
            End::Mark(mark) => pending.strip_suffix(&mark[..]),
        };
        let held_back = pending.len().saturating_sub(MARK_BYTES + CHECKSUM_BYTES);
        let piece = rest.unwrap_or(&pending[..held_back]);
        checksum.update(piece);
        out.write_all(piece).context("Could not write")?;
        written += piece.len() as u64;
        bar.inc(piece.len() as u64);
        if let Some(rest) = rest {
            // The CRC of bytes that end in their own CRC is 0. Under `rdbchecksum no` they end in 0.
            let stored = rest.last_chunk::<CHECKSUM_BYTES>().context("It is cut short")?;
            ensure!(
                checksum.finalize() == 0 || *stored == [0; CHECKSUM_BYTES],
                "Its checksum is wrong"
            );
            return Ok(written);
        }
        pending.drain(..held_back);
        read_more(connection, &mut pending)?;
    }
}

/// Leaves what follows the header in `pending`.
fn read_header(connection: &mut Connection, pending: &mut Vec<u8>) -> Result<End> {
    loop {
        let Some(end) = pending.iter().position(|&byte| byte == b'\n') else {
            ensure!(pending.len() < MAX_HEADER_BYTES, "The server does not speak RESP");
            read_more(connection, pending)?;
            continue;
        };
        let line: Vec<u8> = pending.drain(..=end).collect();
        match line.trim_ascii() {
            [] => {}
            [b'-', error @ ..] => bail!("{}", printable(error)),
            [b'$', b'E', b'O', b'F', b':', mark @ ..] if mark.len() == MARK_BYTES => {
                return Ok(End::Mark(mark.to_vec()));
            }
            line => {
                let length =
                    str::from_utf8(line).ok().and_then(|it| it.strip_prefix('$')?.parse().ok());
                return length.map(End::Length).context("SYNC gave an unexpected reply");
            }
        }
    }
}

fn read_more(connection: &mut Connection, pending: &mut Vec<u8>) -> Result<()> {
    let (before, started) = (pending.len(), Instant::now());
    while pending.len() == before {
        interrupt::check()?;
        ensure!(started.elapsed() < MAX_SILENCE, "The server was silent for {MAX_SILENCE:?}");
        pending.extend_from_slice(connection.receive_bytes()?);
    }
    Ok(())
}
