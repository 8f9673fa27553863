//! Opening, checking, resetting and ending a session.

use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::DbIndex;
use ruddle_resp::Protocol;

use super::client::client_name;
use crate::REDIS_VERSION;
use crate::acl::DEFAULT_USER;
use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "ping", arity: -1, flags: [FAST, WHILE_SUBSCRIBED], acl: [CONNECTION],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "[message]",
    summary: "Checks that the server answers.",
    run: ping,
}

fn ping(cx: &mut Engine, mut args: Args) -> Outcome {
    let message = args.optional();
    args.finish().map_err(|_| args.wrong_arity())?;
    match message {
        _ if cx.client().subscriptions.is_some() && cx.reply.protocol() == Protocol::Resp2 => {
            cx.reply.bulks([b"pong", message.unwrap_or_default()]);
        }
        Some(message) => cx.reply.bulk(message),
        None => cx.reply.status("PONG"),
    }
    Ok(())
}

command! {
    name: "echo", arity: 2, flags: [LOADING, STALE, FAST], acl: [CONNECTION],
    syntax: "message",
    summary: "Sends a message back.",
    run: |cx, mut args| args.bytes().map(|message| cx.reply.bulk(message)),
}

command! {
    name: "auth", arity: -2, flags: [NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY], acl: [CONNECTION],
    syntax: "[username] password",
    summary: "Logs in.",
    run: auth,
}

fn auth(cx: &mut Engine, args: Args) -> Outcome {
    match *args.rest() {
        [_] if !cx.has_password() => Err(Error::NoPasswordSet),
        [password] => cx.log_in(DEFAULT_USER, password, args.request()[0]),
        [ruddle_cluster::INTERNAL_USER, secret] if cx.cluster.is_some() => {
            cx.log_in_as_node(secret, args.request()[0])
        }
        [user, password] => cx.log_in(user, password, args.request()[0]),
        _ => Err(Error::Syntax),
    }?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "hello", arity: -1, flags: [NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY], acl: [CONNECTION],
    syntax: "[protover [AUTH username password] [SETNAME name]]",
    summary: "Chooses the protocol, optionally logs in, and describes the server.",
    run: hello,
}

fn hello(cx: &mut Engine, mut args: Args) -> Outcome {
    let protocol = match args.optional().map(parse_integer) {
        None => cx.reply.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::NoSuchProtocol),
        Some(None) => return Err(Error::ProtocolNotInteger),
    };
    let (mut login, mut name) = (None, None);
    while let Some(option) = args.option() {
        match &*option {
            b"AUTH" if args.len() >= 2 => login = Some((args.bytes()?, args.bytes()?)),
            b"SETNAME" if !args.is_empty() => name = Some(client_name(args.bytes()?)?),
            _ => return Err(Error::HelloOption(option.sent.to_vec())),
        }
    }
    if let Some((user, password)) = login {
        cx.log_in(user, password, args.request()[0])?;
    }
    if cx.must_authenticate(cx.client()) {
        return Err(Error::HelloNeedsAuth);
    }
    if let Some(name) = name {
        cx.client_mut().name = name;
    }
    set_protocol(cx, protocol);

    let (mode, role) = (cx.mode_name(), if cx.shows_as_replica() { "replica" } else { "master" });
    let zone = cx.config.general.availability_zone.clone();
    cx.reply.map(6 + usize::from(!cx.config.sentinel_mode) + usize::from(zone.is_some()));
    cx.reply.field("server").bulk("redis");
    cx.reply.field("version").bulk(REDIS_VERSION);
    cx.reply.field("proto").count(if protocol == Protocol::Resp2 { 2 } else { 3 });
    cx.reply.field("id").integer(cx.caller.number() as i64);
    cx.reply.field("mode").bulk(mode);
    if !cx.config.sentinel_mode {
        cx.reply.field("role").bulk(role);
    }
    cx.reply.field("modules");
    crate::modules::commands::list_modules(cx);
    zone.inspect(|zone| cx.reply.field("availability_zone").bulk(zone));
    Ok(())
}

fn set_protocol(cx: &mut Engine, protocol: Protocol) {
    cx.reply.set_protocol(protocol);
    cx.client_mut().output.set_protocol(protocol);
}

command! {
    name: "reset", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY, UNQUEUED, WHILE_SUBSCRIBED],
    acl: [CONNECTION],
    syntax: "",
    summary: "Returns the connection to the state of a new one.",
    run: reset,
}

fn reset(cx: &mut Engine, _: Args) -> Outcome {
    cx.release_client(cx.caller);
    cx.select(DbIndex::default());
    set_protocol(cx, Protocol::Resp2);
    let client = cx.client_mut();
    client.name = Box::default();
    client.flags &= ClientFlags::OF_CONNECTION;
    cx.log_out(cx.caller);
    cx.reply.status("RESET");
    Ok(())
}

command! {
    name: "quit", arity: -1, flags: [NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY, UNQUEUED, WHILE_SUBSCRIBED],
    acl: [CONNECTION],
    syntax: "",
    summary: "Closes the connection.",
    run: quit,
}

fn quit(cx: &mut Engine, _: Args) -> Outcome {
    cx.close_client(cx.caller);
    cx.reply.ok();
    Ok(())
}
