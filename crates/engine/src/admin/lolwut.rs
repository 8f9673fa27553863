//! LOLWUT, which some tools send to learn the version.

use crate::REDIS_VERSION;
use crate::prelude::*;

command! {
    name: "lolwut", arity: -1, flags: [READONLY, FAST], acl: [],
    syntax: "[VERSION version]",
    summary: "Tells the version of the server.",
    run: lolwut,
}

fn lolwut(cx: &mut Engine, mut args: Args) -> Outcome {
    if args.len() >= 2 && args.flag("VERSION") {
        args.integer()?;
    }
    let ours = env!("CARGO_PKG_VERSION");
    cx.reply.verbatim(format!("Ruddle {ours}, in place of Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}
