//! The handlers that commands with subcommands share.

use ruddle_resp::Writer;

use crate::{Args, Context, Error, Outcome, Table};

/// The handler of a container, which arity keeps from being called without a subcommand.
pub fn container(_: &mut Context<'_>, args: Args<'_>) -> Outcome {
    Err(args.wrong_arity())
}

/// The handler of a `HELP` subcommand.
pub fn help(cx: &mut Context<'_>, args: Args<'_>) -> Outcome {
    list_subcommands(cx.reply, cx.caller.commands(), args)
}

/// Replies with the help for the container that a request names.
pub fn list_subcommands(reply: &mut Writer, table: &Table, args: Args<'_>) -> Outcome {
    let parent = table.lookup(&args.request()[..1]).ok_or(Error::Syntax)?;
    let entries = table.subcommands(parent).iter().map(|command| {
        let name = command.name[parent.name.len() + 1..].to_uppercase();
        (format!("{name} {}", command.syntax), command.summary)
    });
    write_help(reply, parent.name, entries);
    Ok(())
}

/// Replies with the usage and summary of each subcommand.
pub fn write_help(
    reply: &mut Writer,
    container: &str,
    entries: impl ExactSizeIterator<Item = (String, &'static str)>,
) {
    reply.array(1 + 2 * entries.len());
    reply.status(format!(
        "{} <subcommand> [argument ...], where the subcommand is one of:",
        container.to_uppercase()
    ));
    for (usage, summary) in entries {
        reply.status(usage.trim_end());
        reply.status(format!("    {summary}"));
    }
}
