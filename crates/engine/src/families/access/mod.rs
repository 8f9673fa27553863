//! The ACL command. What a rule means is in [`crate::acl`].

mod audit;
mod users;

use crate::families::help;
use crate::prelude::*;
use crate::table::container;

command! {
    name: "acl", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Manages users and their permissions.",
    run: container,
}

command! {
    name: "acl|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run: help,
}

/// The one argument of a subcommand that takes one or none.
fn sole_option(mut args: Args<'_>) -> Result<Option<&[u8]>, Error> {
    if args.len() > 1 { Err(args.wrong_subcommand_use()) } else { Ok(args.optional()) }
}
