//! DEBUG: switches and probes for tests. Only those that have a true meaning here exist.

mod digest;
mod object;
mod protocol;
pub(crate) mod switches;

use std::time::Duration;

use self::switches::DebugSwitches;
use crate::cluster::commands as cluster;
use crate::engine::Nesting;
use crate::persistence::commands as persistence;
use crate::prelude::*;

/// To ACL and `COMMAND`, DEBUG is one command, so its subcommands have a table of their own.
struct Subcommand {
    /// The name, and then the arguments; those that may be left out are in brackets.
    usage: &'static str,
    summary: &'static str,
    run: fn(&mut Engine, Args<'_>) -> Outcome,
}

const SUBCOMMANDS: &[Subcommand] = &[
    Subcommand {
        usage: "CHANGE-REPL-ID",
        summary: "Takes a new replication id, so that replicas need a full sync.",
        run: change_replication_id,
    },
    Subcommand {
        usage: "CLOCK-SHIFT milliseconds",
        summary: "Moves this server's wall clock, back if the number is negative.",
        run: shift_clock,
    },
    Subcommand {
        usage: "CLUSTERLINK KILL to|from|all node-id",
        summary: "Drops the bus links with a node.",
        run: cluster::kill_links,
    },
    Subcommand {
        usage: "DROP-CLUSTER-PACKET-FILTER type",
        summary: "Ignores the bus messages of one type, or with -1 none.",
        run: cluster::drop_packets,
    },
    Subcommand { usage: "DIGEST", summary: "Hashes all the data.", run: digest::of_everything },
    Subcommand {
        usage: "DIGEST-VALUE [key ...]",
        summary: "Hashes the value of each key.",
        run: digest::of_values,
    },
    Subcommand { usage: "ERROR text", summary: "Replies with that error.", run: error },
    Subcommand { usage: "HELP", summary: "Lists the subcommands.", run: help },
    Subcommand {
        usage: "LOADAOF",
        summary: "Replaces the data with what the AOF holds.",
        run: persistence::debug_loadaof,
    },
    Subcommand {
        usage: "RELOAD [NOSAVE|NOFLUSH|MERGE ...]",
        summary: "Saves the RDB file and loads it again.",
        run: persistence::debug_reload,
    },
    Subcommand {
        usage: "SET-SKIP-CHECKSUM-VALIDATION 0|1",
        summary: "Lets RESTORE take a payload whose checksum is wrong.",
        run: persistence::debug_skip_checksums,
    },
    Subcommand { usage: "LOG text", summary: "Writes a line to the log.", run: log },
    Subcommand {
        usage: "OBJECT key",
        summary: "Tells how a value is stored.",
        run: object::describe,
    },
    Subcommand {
        usage: "PAUSE-CRON 0|1",
        summary: "Resumes or stops the periodic work.",
        run: |cx, args| switch(cx, args, |switches, is_on| switches.is_cron_paused = is_on),
    },
    Subcommand {
        usage: "POPULATE count [prefix] [size]",
        summary: "Adds numbered strings, on this server alone.",
        run: populate,
    },
    Subcommand {
        usage: "PROTOCOL type",
        summary: "Replies with a sample of a RESP3 type.",
        run: protocol::sample,
    },
    Subcommand {
        usage: "QUICKLIST-PACKED-THRESHOLD size",
        summary: "Gives list elements of this size a node of their own; 0 restores the default.",
        run: set_packed_threshold,
    },
    Subcommand {
        usage: "SET-ACTIVE-EXPIRE 0|1",
        summary: "Stops or resumes the search for expired keys.",
        run: |cx, args| switch(cx, args, |switches, is_on| switches.is_sweep_off = !is_on),
    },
    Subcommand {
        usage: "SET-DISABLE-DENY-SCRIPTS 0|1",
        summary: "Lets scripts call DEBUG PROTOCOL and DEBUG SLEEP.",
        run: |cx, args| switch(cx, args, |switches, is_on| switches.scripts_may_probe = is_on),
    },
    Subcommand { usage: "SLEEP seconds", summary: "Holds the whole server.", run: sleep },
];

command! {
    name: "debug", arity: -2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Switches and probes for tests; see enable-debug-command.",
    run: debug,
}

fn debug(cx: &mut Engine, mut args: Args) -> Outcome {
    let name = args.keyword()?;
    let fits = |subcommand: &&Subcommand| {
        let mut argv = subcommand.usage.split(' ');
        argv.next().is_some_and(|known| known.as_bytes() == &*name)
            && args.len() >= argv.clone().take_while(|word| !word.starts_with('[')).count()
            && (args.len() <= argv.count() || subcommand.usage.contains("..."))
    };
    (SUBCOMMANDS.iter().find(fits).ok_or_else(|| args.wrong_subcommand_use())?.run)(cx, args)
}

fn help(cx: &mut Engine, _: Args) -> Outcome {
    let entries =
        SUBCOMMANDS.iter().map(|subcommand| (subcommand.usage.to_owned(), subcommand.summary));
    ruddle_dispatch::write_help(&mut cx.reply, "debug", entries);
    Ok(())
}

fn change_replication_id(cx: &mut Engine, _: Args) -> Outcome {
    cx.node().change_id();
    cx.reply.ok();
    Ok(())
}

fn shift_clock(cx: &mut Engine, mut args: Args) -> Outcome {
    if !cx.clock.shift(args.integer()?) {
        return Err(Error::ClockShift);
    }
    if cx.nesting == Nesting::None {
        cx.read_clock();
    }
    cx.reply.ok();
    Ok(())
}

fn error(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.reply.error(args.bytes()?);
    Ok(())
}

fn log(cx: &mut Engine, mut args: Args) -> Outcome {
    tracing::warn!("DEBUG LOG: {}", args.bytes()?.escape_ascii());
    cx.reply.ok();
    Ok(())
}

fn populate(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.refuse_in_quorum("DEBUG POPULATE")?;
    let (count, prefix) = (args.count()?, args.optional().unwrap_or(b"key"));
    let size = if args.is_empty() { 0 } else { args.count()? };
    cx.lend(|data| data.check_string_length(size))?;
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        if size > 0 {
            value.resize(size, 0);
        }
        let mut open = cx.db.open(&key);
        if open.get().is_none() {
            open.set_string(&value, None, Event::Set);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn switch(cx: &mut Engine, mut args: Args, set: fn(&mut DebugSwitches, bool)) -> Outcome {
    set(&mut cx.debug_switches, args.integer()? != 0);
    cx.reply.ok();
    Ok(())
}

fn set_packed_threshold(cx: &mut Engine, mut args: Args) -> Outcome {
    let bytes =
        ruddle_config::parse_size(args.bytes()?).and_then(|bytes| u32::try_from(bytes).ok());
    cx.config.list_plain_element_bytes =
        Some(bytes.ok_or(Error::PackedThreshold)?).filter(|&bytes| bytes > 0);
    cx.reply.ok();
    Ok(())
}

fn sleep(cx: &mut Engine, mut args: Args) -> Outcome {
    std::thread::sleep(
        Duration::try_from_secs_f64(args.double()?).map_err(|_| Error::TimeoutOutOfRange)?,
    );
    cx.reply.ok();
    Ok(())
}
