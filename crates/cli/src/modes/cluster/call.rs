//! `--cluster call`: one command on every node.

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use ruddle_resp::Value;

use crate::format::Printer;
use crate::format::report::{ToValue, printable};
use crate::options::Options;
use crate::servers::{Server, in_parallel};
use crate::target::Target;

/// A node that fails does not keep the command from the others, but it fails the run.
pub(super) fn run(member: &Target, command: &[&OsString], options: &Options) -> Result<()> {
    let flags = &options.cluster_flags;
    let argv = command.iter().map(|it| options.bytes_of(it)).collect::<Result<Vec<_>>>()?;
    let mut members = Server::connect(member)?.members()?;
    members.retain(|(_, entry)| match entry.primary {
        Some(_) => !flags.only_primaries,
        None => !flags.only_replicas,
    });
    let call = |node: Target| {
        let mut connection = Target { protocol: member.protocol, ..node }.connect()?;
        connection.set_timeout(Some(flags.timeout()))?;
        connection.call(&argv)
    };
    let replies = in_parallel(members, |(node, _)| {
        let address = node.address.clone();
        (address, call(node).unwrap_or_else(|error| Value::Error(format!("{error:#}").into())))
    });

    let printer = Printer::new(&options.output);
    if options.output.is_json() {
        let pairs = replies.iter().map(|(address, reply)| (address.to_value(), reply.clone()));
        printer.print(&Value::Map(pairs.collect()))?;
    } else {
        say!(">>> Calling {}", printable(&argv.join(&b' ')));
        for (address, reply) in &replies {
            write!(io::stdout(), "{address}: ")?;
            printer.print(reply)?;
        }
    }
    let failed = replies.iter().filter(|(_, reply)| matches!(reply, Value::Error(_))).count();
    ensure!(failed == 0, "The command failed on {failed} of {} nodes", replies.len());
    Ok(())
}
