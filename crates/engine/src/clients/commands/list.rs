//! The CLIENT subcommands that list connections and close them.

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::Keyword;

use crate::ClientId;
use crate::clients::{Client, ClientKind};
use crate::prelude::*;

fn kind(name: Keyword) -> Result<ClientKind, Error> {
    match &*name {
        b"NORMAL" => Ok(ClientKind::Normal),
        b"PUBSUB" => Ok(ClientKind::Subscriber),
        b"REPLICA" | b"SLAVE" => Ok(ClientKind::Replica),
        b"MASTER" => Ok(ClientKind::Primary),
        _ => Err(Error::UnknownClientType(name.sent.to_vec())),
    }
}

fn reply_with_lines(cx: &mut Engine, ids: &[ClientId]) {
    let mut text = Vec::new();
    for &id in ids {
        text.append(&mut cx.describe_client(&cx.clients[id]));
        text.push(b'\n');
    }
    cx.reply.verbatim(text);
}

fn matching(cx: &Engine, is_wanted: impl Fn(&Client) -> bool) -> Vec<ClientId> {
    let connected = cx.clients.iter().filter(|client| client.kind().is_some());
    connected.filter(|client| is_wanted(client)).map(|client| client.id).collect()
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
    syntax: "[TYPE NORMAL|MASTER|REPLICA|PUBSUB|ID id [id ...]]",
    summary: "Describes connections, one a line.",
    run: list,
}

fn list(cx: &mut Engine, mut args: Args) -> Outcome {
    let ids = match (args.option().as_deref(), args.len()) {
        (None, _) => matching(cx, |_| true),
        (Some(b"TYPE"), 1) => {
            let wanted = kind(args.keyword()?)?;
            matching(cx, |client| client.kind() == Some(wanted))
        }
        (Some(b"ID"), 1..) => {
            let numbers: Option<Vec<_>> = args.rest().iter().map(|it| parse_integer(it)).collect();
            let numbers = numbers.ok_or(Error::InvalidClientId)?.into_iter();
            numbers.filter_map(|number| cx.clients.numbered(number as u64)).collect()
        }
        _ => return Err(Error::Syntax),
    };
    reply_with_lines(cx, &ids);
    Ok(())
}

/// Which clients to close: those that meet every condition.
#[derive(Default)]
struct Filter<'a> {
    number: Option<u64>,
    kind: Option<ClientKind>,
    address: Option<&'a [u8]>,
    local_address: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    least_age_secs: i64,
    spared: Option<ClientId>,
}

impl<'a> Filter<'a> {
    fn parse(cx: &Engine, mut args: Args<'a>) -> Result<Self, Error> {
        let mut filter = Self { spared: Some(cx.caller), ..Self::default() };
        while let Some(option) = args.option() {
            match &*option {
                b"ID" => {
                    let number = args.integer_or(1..=i64::MAX, Error::NotAboveZero("client-id"))?;
                    filter.number = Some(number as u64);
                }
                b"TYPE" => filter.kind = Some(kind(args.keyword()?)?),
                b"ADDR" => filter.address = Some(args.bytes()?),
                b"LADDR" => filter.local_address = Some(args.bytes()?),
                b"USER" => {
                    let name = args.bytes()?;
                    cx.acl.user(name).ok_or_else(|| Error::NoUserToKill(name.to_vec()))?;
                    filter.user = Some(name);
                }
                b"MAXAGE" => match parse_integer(args.bytes()?).ok_or(Error::AgeNotInteger)? {
                    ..=0 => return Err(Error::NotAboveZero("maxage")),
                    seconds => filter.least_age_secs = seconds,
                },
                b"SKIPME" => match &*args.keyword()? {
                    b"YES" => filter.spared = Some(cx.caller),
                    b"NO" => filter.spared = None,
                    _ => return Err(Error::Syntax),
                },
                _ => return Err(Error::Syntax),
            }
        }
        Ok(filter)
    }

    fn takes(&self, client: &Client, now: UnixMs) -> bool {
        self.number.is_none_or(|number| client.id.number() == number)
            && self.kind.is_none_or(|kind| client.kind() == Some(kind))
            && self.address.is_none_or(|it| client.peer.address.as_bytes() == it)
            && self.local_address.is_none_or(|it| client.peer.local_address.as_bytes() == it)
            && self.user.is_none_or(|name| client.username() == name)
            && (now - client.created).max(0) / 1000 >= self.least_age_secs
            && self.spared != Some(client.id)
    }
}

command! {
    name: "client|kill", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "ip:port|[ID id] [TYPE type] [USER name] [ADDR ip:port] [LADDR ip:port] [MAXAGE seconds] [SKIPME YES|NO]",
    summary: "Closes the connections that meet every condition.",
    run: kill,
}

fn kill(cx: &mut Engine, args: Args) -> Outcome {
    if let [address] = *args.rest() {
        if close_all(cx, &Filter { address: Some(address), ..Filter::default() }) == 0 {
            return Err(Error::NoSuchClient);
        }
        cx.reply.ok();
    } else {
        let closed = close_all(cx, &Filter::parse(cx, args)?);
        cx.reply.count(closed);
    }
    Ok(())
}

fn close_all(cx: &mut Engine, filter: &Filter) -> usize {
    let ids = matching(cx, |client| !client.is_killed() && filter.takes(client, cx.now()));
    for &id in &ids {
        if id == cx.caller {
            cx.close_client(id);
        } else {
            cx.kill_client(id);
        }
    }
    ids.len()
}
