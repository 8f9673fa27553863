//! Asking for a server's role, and changing it.

use ruddle_replication::{Address, FailoverRefusal, FailoverRequest, FailoverState, LinkState};

use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "role", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST], acl: [ADMIN, DANGEROUS],
    syntax: "",
    summary: "Returns whether the server is a primary or a replica, and whom it is linked to.",
    run: role,
}

fn role(cx: &mut Engine, _: Args) -> Outcome {
    if cx.is_follower() {
        cx.reply_follower_role();
        return Ok(());
    }
    let (node, offset) = (&cx.replication.node, cx.replication_offset() as i64);
    if let Some(upstream) = node.upstream() {
        cx.reply.array(5);
        cx.reply.bulk("slave");
        cx.reply.bulk(&upstream.address.host);
        cx.reply.integer(upstream.address.port.into());
        cx.reply.bulk(upstream.state().name());
        cx.reply.integer(if upstream.state() == LinkState::Up { offset } else { -1 });
        return Ok(());
    }
    let online = || node.replicas().map(|(_, replica)| replica).filter(|it| it.is_online());
    cx.reply.array(3);
    cx.reply.bulk("master");
    cx.reply.integer(offset);
    cx.reply.array(online().count());
    for replica in online() {
        cx.reply.array(3);
        cx.reply.bulk(&replica.introduction.host);
        cx.reply.bulk_integer(replica.introduction.port.into());
        cx.reply.bulk_integer(replica.acknowledged as i64);
    }
    Ok(())
}

command! {
    name: "replicaof", arity: 3, flags: [ADMIN, NOSCRIPT, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "host port|NO ONE",
    summary: "Makes the server a replica of another, or a primary again.",
    run: replicaof,
}

command! {
    name: "slaveof", arity: 3, flags: [ADMIN, NOSCRIPT, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "host port|NO ONE",
    summary: "The older name of REPLICAOF.",
    run: replicaof,
}

fn replicaof(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.refuse_in_quorum("REPLICAOF")?;
    if cx.config.cluster.cluster_enabled {
        return Err(Error::ReplicaOfInCluster);
    } else if cx.replication.node.failover_state() != FailoverState::None {
        return Err(Error::ReplicaOfInFailover);
    } else if cx.client().flags.contains(ClientFlags::INTERNAL) {
        return Err(Error::NotInStream);
    }
    let host = args.bytes()?;
    if host.eq_ignore_ascii_case(b"no") && args.flag("one") {
        cx.become_primary();
        cx.reply.ok();
        return Ok(());
    }
    let port = args.integer_or(0..=u16::MAX.into(), Error::InvalidPrimaryPort)? as u16;
    let address = Address { host: host_name(host).ok_or(Error::InvalidPrimaryHost)?, port };
    if cx.replication.node.upstream().is_some_and(|upstream| upstream.address.matches(&address)) {
        match cx.drive(|node, now| node.resync(now)) {
            true => cx.reply.ok(),
            false => cx.reply.status("OK Already connected to specified master"),
        }
    } else {
        tracing::info!(
            "REPLICAOF {address} enabled, at the request of {}",
            cx.client().peer.address
        );
        cx.follow(&address.host, port);
        cx.reply.ok();
    }
    Ok(())
}

/// A host's name or address. It goes into INFO, where a comma or a space would add a field.
pub(super) fn host_name(text: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
    text.iter().all(is_plain).then(|| String::from_utf8_lossy(text).into_owned())
}

command! {
    name: "failover", arity: -1, flags: [ADMIN, NOSCRIPT, STALE], acl: [],
    syntax: "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
    summary: "Changes places with a replica, without losing a write.",
    run: failover,
}

fn failover(cx: &mut Engine, mut args: Args) -> Outcome {
    if cx.config.cluster.cluster_enabled {
        return Err(Error::FailoverInCluster);
    }
    if args.len() == 1 && args.flag("abort") {
        if cx.replication.node.failover_state() == FailoverState::None {
            return Err(Error::NoFailover);
        }
        cx.drive(|node, now| node.abort_failover("Failover manually aborted", now));
        cx.reply.ok();
        return Ok(());
    }
    let mut request = FailoverRequest::default();
    while let Some(option) = args.option() {
        match &*option {
            b"TIMEOUT" if request.deadline.is_none() => match args.integer()? {
                ..=0 => return Err(Error::FailoverTimeout),
                timeout_ms => request.deadline = Some(cx.now().saturating_add(timeout_ms)),
            },
            b"TO" if request.target.is_none() && args.len() >= 2 => {
                let host = String::from_utf8_lossy(args.bytes()?).into_owned();
                let port = args.integer()?.try_into().map_err(|_| Error::FailoverTargetUnknown)?;
                request.target = Some(Address { host, port });
            }
            b"FORCE" if !request.is_forced => request.is_forced = true,
            _ => return Err(Error::Syntax),
        }
    }
    if cx.quorum.is_some() {
        return cx.hand_over_lead(request.target.as_ref().map(|it| (&*it.host, it.port)));
    }
    cx.drive(|node, _| node.fail_over(request)).map_err(|refusal| match refusal {
        FailoverRefusal::InProgress => Error::FailoverInProgress,
        FailoverRefusal::NotPrimary => Error::FailoverOnReplica,
        FailoverRefusal::NoReplicas => Error::FailoverWithoutReplicas,
        FailoverRefusal::ForceIncomplete => Error::FailoverForceIncomplete,
        FailoverRefusal::UnknownTarget => Error::FailoverTargetUnknown,
        FailoverRefusal::TargetNotOnline => Error::FailoverTargetOffline,
        FailoverRefusal::Diverged => Error::FailoverTargetDiverged,
    })?;
    cx.reply.ok();
    Ok(())
}
