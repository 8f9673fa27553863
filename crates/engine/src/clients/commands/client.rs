//! The CLIENT subcommands that name a client, set its modes, and wake one.

use ruddle_dispatch::{container, help};

use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "client", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows and controls connections.",
    run_on_data: container,
}

command! {
    name: "client|help", arity: 2, flags: [LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "client|id", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Returns the number of this connection.",
    run: id,
}

fn id(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.integer(cx.caller.number() as i64);
    Ok(())
}

/// Whether `text` can stand as a value in a line of `CLIENT LIST`.
fn is_one_word(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub(super) fn client_name(name: &[u8]) -> Result<Box<[u8]>, Error> {
    if is_one_word(name) { Ok(name.into()) } else { Err(Error::InvalidClientName) }
}

command! {
    name: "client|setname", arity: 3, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "name",
    summary: "Names this connection.",
    run: setname,
}

fn setname(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.client_mut().name = client_name(args.bytes()?)?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|getname", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Returns the name of this connection.",
    run: getname,
}

fn getname(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.bulk_or_null(Some(&cx.clients[cx.caller].name).filter(|name| !name.is_empty()));
    Ok(())
}

command! {
    name: "client|setinfo", arity: 4, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "LIB-NAME name|LIB-VER version",
    summary: "Records which client library this connection uses.",
    run: setinfo,
}

fn setinfo(cx: &mut Engine, mut args: Args) -> Outcome {
    let (attribute, value, client) = (args.keyword()?, args.bytes()?, cx.client_mut());
    let field = match &*attribute {
        b"LIB-NAME" => &mut client.library_name,
        b"LIB-VER" => &mut client.library_version,
        _ => return Err(Error::UnrecognizedOption(attribute.sent.to_vec())),
    };
    if !is_one_word(value) {
        return Err(Error::InvalidClientInfo(attribute.sent.to_vec()));
    }
    *field = value.into();
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|capa", arity: -3, flags: [NOSCRIPT, LOADING, STALE, ALLOW_BUSY], acl: [CONNECTION],
    syntax: "capability [capability ...]",
    summary: "Says what this connection understands. With REDIRECT, a replica sends it to the primary.",
    run: capa,
}

/// An unknown capability is no error, since a client offers all that it has to any server.
fn capa(cx: &mut Engine, args: Args) -> Outcome {
    cx.client_mut().follows_redirects |=
        args.rest().iter().any(|it| it.eq_ignore_ascii_case(b"redirect"));
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|unblock", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "id [TIMEOUT|ERROR]",
    summary: "Ends the wait of a blocked client.",
    run: unblock,
}

fn unblock(cx: &mut Engine, mut args: Args) -> Outcome {
    let number = args.bytes()?;
    let error = match args.option().as_deref() {
        _ if !args.is_empty() => return Err(args.wrong_subcommand_use()),
        None | Some(b"TIMEOUT") => None,
        Some(b"ERROR") => Some(Error::Unblocked),
        Some(_) => return Err(Error::UnblockReason),
    };
    let target = cx.clients.numbered(ruddle_dispatch::integer(number)? as u64);
    let target = target.filter(|&id| cx.clients[id].is_blocked());
    target.inspect(|&id| cx.unblock(id, error));
    cx.reply.flag(target.is_some());
    Ok(())
}

command! {
    name: "client|reply", arity: 3, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ON|OFF|SKIP",
    summary: "Stops or resumes the replies to this connection, or drops the next one.",
    run: reply,
}

fn reply(cx: &mut Engine, mut args: Args) -> Outcome {
    let flags = &mut cx.client_mut().flags;
    match &*args.keyword()? {
        b"ON" => flags.remove(ClientFlags::REPLY_MODES),
        b"OFF" => flags.insert(ClientFlags::REPLY_OFF),
        b"SKIP" => flags.insert(ClientFlags::REPLY_SKIP_NEXT),
        _ => return Err(Error::Syntax),
    }
    // It is dropped like any other reply, unless replies are on.
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|no-evict", arity: 3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ON|OFF",
    summary: "Exempts this connection from maxmemory-clients.",
    run: |cx, args| switch(cx, args, ClientFlags::NO_EVICT),
}

command! {
    name: "client|no-touch", arity: 3, flags: [NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ON|OFF",
    summary: "Keeps this connection's commands from counting as uses of their keys.",
    run: |cx, args| switch(cx, args, ClientFlags::NO_TOUCH),
}

fn switch(cx: &mut Engine, mut args: Args, flag: ClientFlags) -> Outcome {
    match &*args.keyword()? {
        b"ON" => cx.client_mut().flags.insert(flag),
        b"OFF" => cx.client_mut().flags.remove(flag),
        _ => return Err(Error::Syntax),
    }
    cx.update_reply_limit();
    cx.reply.ok();
    Ok(())
}
