//! INFO.

use crate::prelude::*;

command! {
    name: "info", arity: -1, flags: [LOADING, STALE], acl: [DANGEROUS],
    tips: ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    syntax: "[section ...]",
    summary: "Reports on the server's state and statistics.",
    run: info,
}

fn info(cx: &mut Engine, args: Args) -> Outcome {
    let text = super::text(cx, args.rest());
    cx.reply.verbatim(text);
    Ok(())
}
