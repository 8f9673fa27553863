//! MODULE. Modules are written in Rust and linked in, so there is only the list of them.

use ruddle_dispatch::container;

use crate::info::{Report, info_part};
use crate::prelude::*;

command! {
    name: "module", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows the modules.",
    run_on_data: container,
}

command! {
    name: "module|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: ruddle_dispatch::help,
}

command! {
    name: "module|list", arity: 2, flags: [ADMIN, NOSCRIPT], acl: [],
    tips: ["nondeterministic_output_order"],
    syntax: "",
    summary: "Lists the modules that are built in, and those of the embedding program.",
    run: |cx, _| {
        list_modules(cx);
        Ok(())
    },
}

info_part!(Modules, report);

fn report(cx: &Engine, report: &mut Report) {
    for module in cx.modules.names() {
        report.field("module", format_args!("name={},ver={}", module.name, module.version));
    }
}

pub(crate) fn list_modules(cx: &mut Engine) {
    cx.reply.array(cx.modules.names().count());
    for module in cx.modules.names() {
        cx.reply.map(4);
        cx.reply.field("name").bulk(module.name);
        cx.reply.field("ver").integer(module.version.into());
        cx.reply.field("path").bulk("");
        cx.reply.field("args").array(0);
    }
}

command! {
    name: "module|load", arity: -3, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING], acl: [],
    syntax: "path [argument ...]",
    summary: "Is refused: C modules cannot be loaded.",
    run: |_, _| Err(Error::NoCModules),
}

command! {
    name: "module|loadex", arity: -3, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING], acl: [],
    syntax: "path [CONFIG name value ...] [ARGS argument [argument ...]]",
    summary: "Is refused: C modules cannot be loaded.",
    run: |_, _| Err(Error::NoCModules),
}

command! {
    name: "module|unload", arity: 3, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING], acl: [],
    syntax: "name",
    summary: "Is refused: a Rust module is part of the program.",
    run: unload,
}

fn unload(cx: &mut Engine, mut args: Args) -> Outcome {
    let name = args.bytes()?;
    Err(Error::ModuleNotUnloaded(if cx.modules.names().any(|it| it.name.as_bytes() == name) {
        "it is linked into the program"
    } else {
        "no such module with that name"
    }))
}
