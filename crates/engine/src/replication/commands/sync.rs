//! The commands that replicas and primaries send each other.

use ruddle_datatypes::number::parse_integer;
use ruddle_replication::{Claim, Contents, Introduction, SyncRefusal, SyncRequest};

use super::roles::host_name;
use crate::clients::ClientFlags;
use crate::cluster::commands::apply_slot_step;
use crate::prelude::*;

/// The longest name that DNS allows, with room to spare.
const MAX_HOST_BYTES: usize = 255;

command! {
    name: "sync", arity: 1, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING, NO_MULTI], acl: [],
    syntax: "",
    summary: "Asks for a snapshot and then the stream of writes, without offsets.",
    run: |cx, _| sync(cx, SyncRequest::Legacy),
}

command! {
    name: "psync", arity: -3, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING, NO_MULTI], acl: [],
    syntax: "replicationid offset [FAILOVER]",
    summary: "Asks for the stream of writes from an offset, or failing that for a snapshot first.",
    run: psync,
}

fn psync(cx: &mut Engine, mut args: Args) -> Outcome {
    let (id, next_byte) = (args.bytes()?, args.integer()?);
    // A cluster changes roles by its own votes.
    let is_failover = args.flag("failover");
    if is_failover && cx.config.cluster.cluster_enabled {
        return Err(Error::FailoverInCluster);
    }
    sync(cx, SyncRequest::psync(id, next_byte, is_failover))
}

fn sync(cx: &mut Engine, request: SyncRequest) -> Outcome {
    if cx.client().flags.contains(ClientFlags::REPLICA) {
        return Ok(());
    } else if cx.client().flags.contains(ClientFlags::INTERNAL) {
        return Err(Error::NotInStream);
    } else if cx.cluster_awaits_replicas() {
        return Err(Error::SyncAfterRestart);
    } else if cx.lacks_quorum_data() {
        return Err(Error::SyncWithoutQuorumData);
    }
    let introduction = introduction(cx).clone();
    cx.serve_replica(introduction, request).map_err(|refusal| match refusal {
        SyncRefusal::AlreadyPrimary => Error::TakeOverByPrimary,
        SyncRefusal::WrongId => Error::TakeOverWrongId,
        SyncRefusal::Diverged => Error::FailoverTargetDiverged,
        SyncRefusal::FailingOver => Error::SyncInFailover,
        SyncRefusal::NoPrimaryLink => Error::SyncWithoutLink,
        SyncRefusal::FilterNeedsMark => Error::FilterNeedsEof,
    })
}

/// What the caller has said of itself so far.
fn introduction(cx: &mut Engine) -> &mut Introduction {
    let address = &cx.clients[cx.caller].peer.address;
    cx.replication.introductions.entry(cx.caller).or_insert_with(|| {
        let host = address.rsplit_once(':').map_or("", |(host, _)| host);
        Introduction { host: host.trim_matches(['[', ']']).to_owned(), ..Introduction::default() }
    })
}

command! {
    name: "replconf", arity: -1, flags: [ADMIN, NOSCRIPT, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "[option value ...]",
    summary: "Describes a replica to its primary, and carries acknowledgements.",
    run: replconf,
}

fn replconf(cx: &mut Engine, mut args: Args) -> Outcome {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    while let Some(option) = args.option() {
        match &*option {
            // These two are never answered.
            b"ACK" => {
                acknowledge(cx, args);
                return Ok(());
            }
            b"GETACK" => {
                if cx.client().flags.contains(ClientFlags::PRIMARY) {
                    cx.acknowledge_soon();
                }
                return Ok(());
            }
            b"HOLDS" => {
                let verdict = cx.judge_claim(&Claim::parse(args.bytes()?).ok_or(Error::Syntax)?);
                cx.reply.status(verdict.name());
                return Ok(());
            }
            b"LISTENING-PORT" => introduction(cx).port = args.integer()?.try_into().unwrap_or(0),
            b"IP-ADDRESS" => match args.bytes()? {
                host if host.len() > MAX_HOST_BYTES => {
                    return Err(Error::ReplicaHostTooLong(host.len()));
                }
                host => introduction(cx).host = host_name(host).ok_or(Error::InvalidReplicaHost)?,
            },
            b"CAPA" if cx.client().flags.contains(ClientFlags::PRIMARY) => {
                let capability = args.bytes()?;
                cx.apply_foreign_slots(capability)?;
                if let Some(step) = capability.strip_prefix(b"setslot ") {
                    apply_slot_step(cx, &step.split(|&byte| byte == b' ').collect::<Vec<_>>())?;
                }
            }
            b"CAPA" => introduction(cx).add_capability(args.bytes()?),
            b"VERSION" => {
                let major =
                    args.bytes()?.split(|&byte| byte == b'.').next().and_then(parse_integer);
                let major = major.and_then(|major| major.try_into().ok());
                introduction(cx).set_valkey_version(major.ok_or(Error::InvalidReplicaVersion)?);
            }
            b"RDB-ONLY" => introduction(cx).is_backup = args.integer_in(0..=1)? == 1,
            b"RDB-FILTER-ONLY" => introduction(cx).contents = filter(args.bytes()?)?,
            _ => return Err(Error::UnknownReplconf(option.sent.to_vec())),
        }
    }
    cx.reply.ok();
    Ok(())
}

fn acknowledge(cx: &mut Engine, mut args: Args) {
    let offset = |args: &mut Args| args.integer().ok().and_then(|it| u64::try_from(it).ok());
    if let Some(applied) = offset(&mut args) {
        let durable = args.flag("fack").then(|| offset(&mut args)).flatten();
        if args.flag("diverged") {
            cx.replication.node.replica_diverged(cx.caller);
        }
        cx.replica_acknowledged(applied, durable);
    }
}

fn filter(names: &[u8]) -> Result<Contents, Error> {
    let mut names = names.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
    names.try_fold(Contents::Nothing, |_, name| match name.eq_ignore_ascii_case(b"functions") {
        true => Ok(Contents::Functions),
        false => Err(Error::UnknownFilter(name.to_vec())),
    })
}
