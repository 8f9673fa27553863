//! The conditions by which `CLIENT LIST` and `CLIENT KILL` choose connections.

use std::mem::discriminant;

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::Keyword;

use crate::ClientId;
use crate::clients::description::flag_letters;
use crate::clients::{Client, ClientKind};
use crate::prelude::*;

/// Valkey's flags. Ruddle has no client with one of `EIiu`.
const FLAG_LETTERS: &[u8] = b"ABEIMNOPRSTUbcdeirtux";

const REDIRECT_LETTER: u8 = b'r';

enum Condition<'a> {
    /// In order.
    Ids(Vec<u64>),
    Kind(ClientKind),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    Ip(&'a [u8]),
    User(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(usize),
    /// Letters that must all be set, each once.
    Flags(Vec<u8>),
    Capabilities {
        redirect: bool,
    },
    LeastAgeSecs(i64),
    LeastIdleSecs(i64),
}

impl<'a> Condition<'a> {
    /// Reads the value of the option `name`, which is without its `NOT-`.
    fn parse(
        cx: &Engine,
        name: &[u8],
        is_negated: bool,
        args: &mut Args<'a>,
    ) -> Result<Self, Error> {
        let pick = |plain, negated| if is_negated { negated } else { plain };
        Ok(match name {
            b"ID" => Self::Ids(ids(args)?),
            b"TYPE" => Self::Kind(kind(args.keyword()?)?),
            b"ADDR" => Self::Address(args.bytes()?),
            b"LADDR" => Self::LocalAddress(args.bytes()?),
            b"IP" => Self::Ip(args.bytes()?),
            b"USER" => {
                let name = args.bytes()?;
                cx.acl.user(name).ok_or_else(|| Error::NoUserToKill(name.to_vec()))?;
                Self::User(name)
            }
            b"NAME" => Self::Name(args.bytes()?),
            b"LIB-NAME" => Self::LibraryName(args.bytes()?),
            b"LIB-VER" => Self::LibraryVersion(args.bytes()?),
            b"DB" => {
                let option = pick("DB", "NOT-DB");
                let number = parse_integer(args.bytes()?).ok_or(Error::NamedNotInteger(option))?;
                let refusal = || Error::DatabaseNotBetween(option, cx.db.databases().count() - 1);
                Self::Database(cx.db.index(number).ok_or_else(refusal)?.get())
            }
            b"FLAGS" => {
                Self::Flags(letters(args, FLAG_LETTERS, "flags", pick("provided", "NOT-FLAGS"))?)
            }
            b"CAPA" => {
                let letters =
                    letters(args, &[REDIRECT_LETTER], "capa", pick("provided", "NOT-CAPA"))?;
                Self::Capabilities { redirect: !letters.is_empty() }
            }
            b"MAXAGE" if !is_negated => Self::LeastAgeSecs(seconds(args, "maxage")?),
            b"IDLE" if !is_negated => Self::LeastIdleSecs(seconds(args, "idle")?),
            _ => return Err(Error::Syntax),
        })
    }

    fn holds(&self, cx: &Engine, client: &Client) -> bool {
        let seconds_since = |then: UnixMs| (cx.now() - then).max(0) / 1000;
        let is_set_to = |held: &[u8], wanted: &[u8]| !held.is_empty() && held == wanted;
        match *self {
            Self::Ids(ref numbers) => numbers.binary_search(&client.id.number()).is_ok(),
            Self::Kind(kind) => client.kind() == Some(kind),
            Self::Address(address) => client.peer.address.as_bytes() == address,
            Self::LocalAddress(address) => client.peer.local_address.as_bytes() == address,
            Self::Ip(ip) => {
                let host = client.peer.address.rsplit_once(':').map_or("", |(host, _)| host);
                host.trim_matches(['[', ']']).as_bytes() == ip
            }
            Self::User(name) => client.username() == name,
            Self::Name(name) => is_set_to(&client.name, name),
            Self::LibraryName(name) => is_set_to(&client.library_name, name),
            Self::LibraryVersion(version) => is_set_to(&client.library_version, version),
            Self::Database(number) => client.db.get() == number,
            Self::Flags(ref wanted) => {
                let set = flag_letters(client, cx.tracking.of(client.id));
                wanted.iter().all(|letter| set.as_bytes().contains(letter))
            }
            Self::Capabilities { redirect } => !redirect || client.follows_redirects,
            Self::LeastAgeSecs(least) => seconds_since(client.created) >= least,
            Self::LeastIdleSecs(least) => seconds_since(client.last_active) >= least,
        }
    }
}

/// Whether the connection that asks can be chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Included,
    Skipped,
}

/// Takes the clients that meet every condition.
pub(super) struct Filter<'a> {
    /// Each with whether it must hold, or must not.
    conditions: Vec<(Condition<'a>, bool)>,
    caller: Caller,
}

impl<'a> Filter<'a> {
    pub(super) fn of_address(address: &'a [u8]) -> Self {
        Self { conditions: vec![(Condition::Address(address), true)], caller: Caller::Included }
    }

    /// `caller` holds unless `SKIPME` is given. An option that is repeated replaces itself.
    pub(super) fn parse(cx: &Engine, mut args: Args<'a>, caller: Caller) -> Result<Self, Error> {
        let mut filter = Self { conditions: Vec::new(), caller };
        while let Some(option) = args.option() {
            if &*option == b"SKIPME" {
                filter.caller = match &*args.keyword()? {
                    b"YES" => Caller::Skipped,
                    b"NO" => Caller::Included,
                    _ => return Err(Error::Syntax),
                };
                continue;
            }
            let negated = option.strip_prefix(b"NOT-");
            let must_hold = negated.is_none();
            let condition =
                Condition::parse(cx, negated.unwrap_or(&option), !must_hold, &mut args)?;
            let option = (discriminant(&condition), must_hold);
            filter.conditions.retain(|(old, must_hold)| (discriminant(old), *must_hold) != option);
            filter.conditions.push((condition, must_hold));
        }
        Ok(filter)
    }

    /// The connections that it takes, oldest first.
    pub(super) fn select(&self, cx: &Engine) -> Vec<ClientId> {
        let takes = |client: &&Client| {
            client.kind().is_some()
                && (self.caller == Caller::Included || client.id != cx.caller)
                && self.conditions.iter().all(|(it, must_hold)| it.holds(cx, client) == *must_hold)
        };
        let numbers = self.conditions.iter().find_map(|condition| match condition {
            (Condition::Ids(numbers), true) => Some(numbers),
            _ => None,
        });
        match numbers {
            Some(numbers) => {
                let ids = numbers.iter().filter_map(|&number| cx.clients.numbered(number));
                ids.filter(|&id| takes(&&cx.clients[id])).collect()
            }
            None => cx.clients.iter().filter(takes).map(|client| client.id).collect(),
        }
    }
}

/// Reads one id, and any more that follow it.
fn ids(args: &mut Args) -> Result<Vec<u64>, Error> {
    let mut numbers = Vec::new();
    while numbers.is_empty()
        || args.rest().first().is_some_and(|next| parse_integer(next).is_some())
    {
        numbers.push(args.integer_or(1..=i64::MAX, Error::NotAboveZero("client-id"))? as u64);
    }
    numbers.sort_unstable();
    numbers.dedup();
    Ok(numbers)
}

fn kind(name: Keyword) -> Result<ClientKind, Error> {
    match &*name {
        b"NORMAL" => Ok(ClientKind::Normal),
        b"PUBSUB" => Ok(ClientKind::Subscriber),
        b"REPLICA" | b"SLAVE" => Ok(ClientKind::Replica),
        b"MASTER" | b"PRIMARY" => Ok(ClientKind::Primary),
        _ => Err(Error::UnknownClientType(name.sent.to_vec())),
    }
}

/// Those of the `known` letters that the next argument has. It may have no other.
fn letters(
    args: &mut Args,
    known: &[u8],
    what: &'static str,
    option: &'static str,
) -> Result<Vec<u8>, Error> {
    let sent = args.bytes()?;
    if !sent.iter().all(|letter| known.contains(letter)) {
        return Err(Error::UnknownFilterLetters(what, option, sent.to_vec()));
    }
    Ok(known.iter().copied().filter(|letter| sent.contains(letter)).collect())
}

fn seconds(args: &mut Args, name: &'static str) -> Result<i64, Error> {
    match parse_integer(args.bytes()?).ok_or(Error::NamedNotInteger(name))? {
        ..=0 => Err(Error::NotAboveZero(name)),
        seconds => Ok(seconds),
    }
}
