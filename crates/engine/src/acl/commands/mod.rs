//! The ACL command. What a rule means is in [`crate::acl`].

mod audit;
mod users;

use ruddle_dispatch::{container, help};

use crate::prelude::*;

command! {
    name: "acl", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Manages users and their permissions.",
    run_on_data: container,
}

command! {
    name: "acl|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

/// The one argument of a subcommand that takes one or none.
fn sole_option(mut args: Args<'_>) -> Result<Option<&[u8]>, Error> {
    if args.len() > 1 { Err(args.wrong_subcommand_use()) } else { Ok(args.optional()) }
}
