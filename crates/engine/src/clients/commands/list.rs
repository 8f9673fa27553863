//! The CLIENT subcommands that list connections and close them.

use ruddle_datatypes::number::parse_integer;

use super::filter::{Caller, Filter};
use crate::ClientId;
use crate::prelude::*;

fn reply_with_lines(cx: &mut Engine, ids: &[ClientId]) {
    let mut text = Vec::new();
    for &id in ids {
        text.append(&mut cx.describe_client(&cx.clients[id]));
        text.push(b'\n');
    }
    cx.reply.verbatim(text);
}

command! {
    name: "client|info", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Describes this connection.",
    run: info,
}

fn info(cx: &mut Engine, _: Args) -> Outcome {
    reply_with_lines(cx, &[cx.caller]);
    Ok(())
}

command! {
    name: "client|list", arity: -2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output"],
    syntax: "[ID id [id ...]] [TYPE NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB] [USER name] [ADDR ip:port] [LADDR ip:port] [IP ip] \
        [NAME name] [LIB-NAME name] [LIB-VER version] [DB db] [FLAGS letters] [CAPA letters] [MAXAGE seconds] \
        [IDLE seconds] [SKIPME YES|NO]",
    summary: "Describes the connections that meet every condition, one a line. NOT- negates any before MAXAGE.",
    run: list,
}

fn list(cx: &mut Engine, args: Args) -> Outcome {
    let ids = match args.rest() {
        // Ids alone are listed in the order given. Anything but an option after them is a wrong id.
        [option, numbers @ ..]
            if option.eq_ignore_ascii_case(b"ID")
                && !numbers.is_empty()
                && !has_option(numbers) =>
        {
            let numbers: Option<Vec<_>> = numbers.iter().map(|it| parse_integer(it)).collect();
            let numbers = numbers.ok_or(Error::InvalidClientId)?.into_iter();
            numbers.filter_map(|number| cx.clients.numbered(number as u64)).collect()
        }
        _ => Filter::parse(cx, args, Caller::Included)?.select(cx),
    };
    reply_with_lines(cx, &ids);
    Ok(())
}

/// Whether some ids are followed by what could be an option and its value.
fn has_option(words: &[&[u8]]) -> bool {
    let first = words.iter().position(|word| parse_integer(word).is_none());
    first.is_some_and(|at| at > 0 && at + 1 < words.len())
}

command! {
    name: "client|kill", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ip:port|[ID id [id ...]] [TYPE NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB] [USER name] [ADDR ip:port] [LADDR ip:port] [IP ip] \
        [NAME name] [LIB-NAME name] [LIB-VER version] [DB db] [FLAGS letters] [CAPA letters] [MAXAGE seconds] \
        [IDLE seconds] [SKIPME YES|NO]",
    summary: "Closes the connections that meet every condition. NOT- negates any before MAXAGE.",
    run: kill,
}

fn kill(cx: &mut Engine, args: Args) -> Outcome {
    if let [address] = *args.rest() {
        if close_all(cx, &Filter::of_address(address)) == 0 {
            return Err(Error::NoSuchClient);
        }
        cx.reply.ok();
    } else {
        let closed = close_all(cx, &Filter::parse(cx, args, Caller::Skipped)?);
        cx.reply.count(closed);
    }
    Ok(())
}

fn close_all(cx: &mut Engine, filter: &Filter) -> usize {
    let mut ids = filter.select(cx);
    ids.retain(|&id| !cx.clients[id].is_killed());
    for &id in &ids {
        if id == cx.caller {
            cx.close_client(id);
        } else {
            cx.kill_client(id);
        }
    }
    ids.len()
}
