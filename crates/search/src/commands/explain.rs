//! FT.EXPLAIN and FT.EXPLAINCLI.

use ruddle_dispatch::prelude::*;

use super::find;
use super::search::Request;
use crate::Search;
use crate::query::Query;

command! {
    name: "ft.explain", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index query [DIALECT dialect]",
    summary: "Shows how a query is understood, as text.",
    run: explain,
}

fn explain(cx: &mut Context, args: Args) -> Outcome {
    let text = explanation(cx, args)?;
    cx.reply.bulk(text);
    Ok(())
}

command! {
    name: "ft.explaincli", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index query [DIALECT dialect]",
    summary: "Shows how a query is understood, line by line.",
    run: explain_by_lines,
}

fn explain_by_lines(cx: &mut Context, args: Args) -> Outcome {
    let text = explanation(cx, args)?;
    let lines = text.split(|&byte| byte == b'\n');
    cx.reply.array(lines.clone().count());
    lines.for_each(|line| cx.reply.status(line));
    Ok(())
}

fn explanation(cx: &mut Context, mut args: Args) -> Result<Vec<u8>, Error> {
    let id = find(cx, args.bytes()?)?;
    let request = Request::read(args, cx)?;
    let index = &cx.states.get::<Search>()[id];
    Ok(Query::parse(request.query, index.schema(), &request.options)?.explain(index))
}
