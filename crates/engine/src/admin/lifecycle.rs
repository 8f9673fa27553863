//! TIME and SHUTDOWN.

use ruddle_config::ShutdownFlags;
use ruddle_dispatch::Timeout;

use crate::Action;
use crate::blocking::Wait;
use crate::prelude::*;

command! {
    name: "time", arity: 1, flags: [LOADING, STALE, FAST], acl: [],
    tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Returns the server's clock, as Unix seconds and microseconds.",
    run: time,
}

fn time(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.array(2);
    cx.reply.bulk_integer(cx.now_us / 1_000_000);
    cx.reply.bulk_integer(cx.now_us % 1_000_000);
    Ok(())
}

command! {
    name: "shutdown", arity: -1, flags: [ADMIN, NOSCRIPT, LOADING, STALE, NO_MULTI, ALLOW_BUSY], acl: [],
    syntax: "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
    summary: "Stops the server.",
    run: shutdown,
}

fn shutdown(cx: &mut Engine, mut args: Args) -> Outcome {
    let (mut flags, mut aborts) = (ShutdownFlags::empty(), false);
    while let Some(option) = args.option() {
        match &*option {
            b"ABORT" => aborts = true,
            name => {
                flags |= str::from_utf8(name)
                    .ok()
                    .and_then(ShutdownFlags::from_name)
                    .ok_or(Error::Syntax)?
            }
        }
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) || (aborts && !flags.is_empty())
    {
        return Err(Error::Syntax);
    }
    if aborts {
        if !cx.is_shutdown_pending() {
            return Err(Error::NoShutdown);
        }
        tracing::info!("Shutdown manually aborted.");
        cx.cancel_shutdown();
        cx.reply.ok();
        return Ok(());
    }
    if !flags.contains(ShutdownFlags::NOSAVE) {
        cx.scripting.refuse_if_busy()?;
    }
    match cx.shut_down(flags) {
        true if cx.is_shutdown_pending() && cx.may_block() => {
            cx.block(Wait::Shutdown, &[], Timeout::NEVER, &[])
        }
        true => Ok(()),
        false => Err(Error::ShutdownFailed),
    }
}

impl Engine {
    /// Waits for replicas, saves, and then asks for [`Action::Shutdown`]. Returns `false` if the server must go on.
    pub fn shut_down(&mut self, flags: ShutdownFlags) -> bool {
        if self.scripting.is_busy() && !flags.contains(ShutdownFlags::NOSAVE) {
            tracing::warn!("not shutting down in the middle of a script; only SHUTDOWN NOSAVE can");
            return false;
        }
        if self.delay_shutdown(flags) {
            return true;
        }
        if !self.persist_for_shutdown(flags) {
            self.cancel_shutdown();
            return false;
        }
        self.leave_replicas();
        self.leave_cluster();
        self.scripting.stop_for_shutdown();
        let options: String = flags.iter_names().map(|(name, _)| format!(" {name}")).collect();
        tracing::info!("shutting down, as by SHUTDOWN{options}");
        // No command may run, and be acknowledged, after the data was last made safe.
        for id in self.clients.iter().map(|client| client.id).collect::<Vec<_>>() {
            self.close_client(id);
        }
        self.actions.push_back(Action::Shutdown);
        true
    }
}
