//! `--delete-pattern`: one walk counts the keys that match, and a second deletes them.
//!
//! No list is kept between the two, so the memory is that of one batch.

use std::ffi::OsStr;
use std::io::{self, Write};

use anyhow::{Context, Result};

use super::scan::Scan;
use super::{KEYS_BAR, confirm, progress_bar};
use crate::connection::{Connection, accepted};
use crate::format::report::{array, counted, object};
use crate::format::{Printer, quote};
use crate::info::Reply;
use crate::interrupt;
use crate::options::Options;
use crate::servers::Servers;
use crate::target::Target;

const EXAMPLES_SHOWN: usize = 5;
/// A small value is freed within the command, so this bounds how long one holds the server.
const KEYS_PER_UNLINK: usize = 100;

pub(crate) fn run(target: &Target, pattern: &OsStr, options: &Options) -> Result<()> {
    let mut servers = Servers::holding_keys(target, options)?;
    let mut scan = Scan::new(options)?;
    scan.pattern = options.bytes_of(pattern)?;

    let (matched, examples) = count(&scan, &mut servers)?;
    let place = match &servers.all[..] {
        [server] => format!("database {} of {server}", target.db),
        all => format!("the {} primaries of the cluster", all.len()),
    };
    let mut found =
        format!("{} matches {} in {place}", quote(&scan.pattern), counted(matched, "key"));
    for (index, key) in examples.iter().enumerate() {
        found += &format!("{}\n  {}", if index == 0 { ", such as" } else { "" }, quote(key));
    }
    let (is_json, goes_on) = (options.output.is_json(), matched > 0 && !options.dry_run);
    if !is_json {
        writeln!(io::stdout(), "{found}")?;
    } else if goes_on && !options.yes {
        writeln!(io::stderr(), "{found}")?;
    }

    let mut deleted = 0;
    if goes_on {
        if !options.yes {
            confirm("Delete them?")?;
        }
        interrupt::catch()?;
        let bar = progress_bar(Some(matched), KEYS_BAR).with_message("Deleting ");
        let has_slots = servers.has_slots;
        let outcome = scan.walk_all(&mut servers, |connection, keys| {
            bar.inc(keys.len() as u64);
            unlink(connection, keys, has_slots, &mut deleted)
        });
        outcome.with_context(|| format!("Stopped after deleting {}", counted(deleted, "key")))?;
    }
    if is_json {
        let examples = array(examples.iter().map(Vec::as_slice));
        let report = object! { "matched": matched, "deleted": deleted, "examples": examples };
        Printer::new(&options.output).print(&report)?;
    } else if goes_on {
        writeln!(io::stdout(), "Deleted {}", counted(deleted, "key"))?;
    }
    Ok(())
}

/// How many keys match, and the first few.
fn count(scan: &Scan, servers: &mut Servers) -> Result<(u64, Vec<Vec<u8>>)> {
    let bar = progress_bar(None, "{spinner} Counting: {human_pos} keys match");
    let mut examples = Vec::new();
    scan.walk_all(servers, |_, keys| {
        examples.extend(keys.iter().take(EXAMPLES_SHOWN - examples.len()).map(|key| key.to_vec()));
        bar.inc(keys.len() as u64);
        Ok(())
    })?;
    Ok((bar.position(), examples))
}

/// Adds to `deleted` even if some of the keys are refused.
fn unlink(
    connection: &mut Connection,
    keys: &[&[u8]],
    has_slots: bool,
    deleted: &mut u64,
) -> Result<()> {
    let groups = keys.chunks(if has_slots { 1 } else { KEYS_PER_UNLINK });
    let commands: Vec<_> = groups.map(|keys| [&[&b"UNLINK"[..]], keys].concat()).collect();
    let replies = connection.pipeline(&commands)?;
    *deleted += replies.iter().map(Reply::count).sum::<u64>();
    replies.into_iter().try_for_each(|reply| accepted(reply).map(drop))
}
