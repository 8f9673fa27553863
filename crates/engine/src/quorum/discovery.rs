//! The commands and the event by which Sentinel's clients find a primary. Each member answers them as
//! a sentinel that watches one primary, the leader, whose replicas and sentinels are the members.

use ruddle_dispatch::{container, help};
use ruddle_quorum::{Address, MemberStatus};
use ruddle_resp::Writer;

use super::commands::id_text;
use crate::prelude::*;
use crate::pubsub::Topic;

const SWITCH_CHANNEL: &[u8] = b"+switch-master";

command! {
    name: "sentinel", arity: -2, flags: [ADMIN], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Finds the leader of a quorum, as Sentinel's clients do.",
    run_on_data: container,
}

command! {
    name: "sentinel|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

fn check_name(cx: &Engine, mut args: Args) -> Outcome {
    if args.bytes()? == cx.config.quorum.name.as_bytes() {
        Ok(())
    } else {
        Err(refused(ruddle_sentinel::Error::NoSuchGroup))
    }
}

/// One instance as Sentinel describes it.
struct Instance<'a> {
    name: &'a str,
    member: &'a MemberStatus,
    flags: &'a str,
}

impl Instance<'_> {
    fn write(&self, reply: &mut Writer, more: &[(&'static str, &dyn ToString)]) {
        let Self { name, member, flags } = self;
        let is_down = member.is_up == Some(false);
        reply.map(5 + more.len());
        reply.field("name").bulk(name);
        reply.field("ip").bulk(&member.address.host);
        reply.field("port").bulk_integer(member.address.port.into());
        reply.field("runid").bulk(run_id(member.id));
        reply.field("flags").bulk(format!("{}{flags}", if is_down { "s_down," } else { "" }));
        more.iter().for_each(|(name, value)| reply.field(name).bulk(value.to_string()));
    }
}

fn run_id(id: u64) -> String {
    format!("{:0>40}", id_text(id))
}

command! {
    name: "sentinel|myid", arity: 2, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "",
    summary: "Returns this member's id.",
    run: myid,
}

fn myid(cx: &mut Engine, _: Args) -> Outcome {
    let id = cx.quorum().log.status().id;
    cx.reply.bulk(run_id(id));
    Ok(())
}

command! {
    name: "sentinel|get-master-addr-by-name", arity: 3,
    flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "Returns the leader's host and port, or null while there is none.",
    run: leader_address,
}

fn leader_address(cx: &mut Engine, args: Args) -> Outcome {
    match check_name(cx, args).ok().and_then(|()| cx.quorum().leader()) {
        Some(Address { host, port }) => cx.reply.bulks([host, port.to_string()]),
        None => cx.reply.null_array(),
    }
    Ok(())
}

command! {
    name: "sentinel|masters", arity: 2, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "",
    summary: "Describes the leader, in a list of one.",
    run: |cx, _| {
        cx.reply.array(1);
        describe_leader(cx)
    },
}

command! {
    name: "sentinel|master", arity: 3, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "Describes the leader, or the last one as down.",
    run: |cx, args| check_name(cx, args).and_then(|()| describe_leader(cx)),
}

fn describe_leader(cx: &mut Engine) -> Outcome {
    let quorum = cx.quorum();
    let (status, leader, majority) = (quorum.log.status(), quorum.leader(), quorum.majority());
    let address = leader.as_ref().or(quorum.announced.as_ref()).unwrap_or(&quorum.address).clone();
    let id = status.members.iter().find(|it| it.address == address).map_or(0, |it| it.id);
    let member = &MemberStatus { id, address, is_up: Some(leader.is_some()), ..Default::default() };
    let flags = if leader.is_some() { "master" } else { "o_down,master,disconnected" };
    let (own, others) = (&cx.config.quorum, status.members.len().saturating_sub(1));
    Instance { name: &own.name, member, flags }.write(
        &mut cx.reply,
        &[
            ("down-after-milliseconds", &own.election_timeout_ms),
            ("role-reported", &"master"),
            ("config-epoch", &status.term),
            ("num-slaves", &others),
            ("num-other-sentinels", &others),
            ("quorum", &majority),
        ],
    );
    Ok(())
}

command! {
    name: "sentinel|replicas", arity: 3, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "Describes the members that do not lead.",
    run: followers,
}

command! {
    name: "sentinel|slaves", arity: 3, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "The older name of SENTINEL REPLICAS.",
    run: followers,
}

fn followers(cx: &mut Engine, args: Args) -> Outcome {
    check_name(cx, args)?;
    let (mut members, leader) = (cx.quorum().log.status().members, cx.quorum().leader());
    members.retain(|member| Some(&member.address) != leader.as_ref());
    let (host, port) = leader.as_ref().map_or(("?", 0), |it| (&it.host, it.port));
    cx.reply.array(members.len());
    for member in &members {
        let is_linked = leader.is_some() && member.is_voter && member.is_up != Some(false);
        Instance { name: &member.address.to_string(), member, flags: "slave" }.write(
            &mut cx.reply,
            &[
                ("role-reported", &"slave"),
                ("master-link-status", &if is_linked { "ok" } else { "err" }),
                ("master-host", &host),
                ("master-port", &port),
            ],
        );
    }
    Ok(())
}

command! {
    name: "sentinel|sentinels", arity: 3, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "Describes the other members.",
    run: others,
}

fn others(cx: &mut Engine, args: Args) -> Outcome {
    check_name(cx, args)?;
    let mut members = cx.quorum().log.status().members;
    members.retain(|member| member.address != cx.quorum().address);
    cx.reply.array(members.len());
    for member in &members {
        Instance { name: &run_id(member.id), member, flags: "sentinel" }.write(&mut cx.reply, &[]);
    }
    Ok(())
}

command! {
    name: "sentinel|ckquorum", arity: 3, flags: [ADMIN, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "name",
    summary: "Checks that a majority of the members has a leader.",
    run: check_quorum,
}

fn check_quorum(cx: &mut Engine, args: Args) -> Outcome {
    check_name(cx, args)?;
    let leader = cx.quorum().leader().ok_or(Error::NoLeader)?;
    cx.reply.status(format!("OK {leader} leads a majority"));
    Ok(())
}

command! {
    name: "sentinel|failover", arity: 3, flags: [ADMIN, NOSCRIPT, STALE], acl: [],
    syntax: "name",
    summary: "Makes the leader, to which it is sent, hand over.",
    run: |cx, args| check_name(cx, args).and_then(|()| cx.hand_over_lead(None)),
}

impl Engine {
    /// Tells this member's subscribers if there is a leader, and it is another than the last.
    pub(super) fn announce_leader(&mut self) {
        let quorum = self.quorum_mut();
        let Some(new) = quorum.leader() else { return };
        if let Some(old) = quorum.announced.replace(new.clone()).filter(|old| *old != new) {
            let name = &self.config.quorum.name;
            let message = format!("{name} {} {} {} {}", old.host, old.port, new.host, new.port);
            tracing::info!("+switch-master {message}");
            self.deliver(Topic::Channel, SWITCH_CHANNEL, message.as_bytes());
        }
    }

    /// Closes the subscribers who may have missed messages, as they would be by a broken link.
    pub(super) fn close_subscribers_of_data(&mut self) {
        let has_missed = |client: &&crate::clients::Client| {
            let mut names = Topic::ALL.into_iter().flat_map(|topic| client.subscribed(topic));
            names.any(|name| name != SWITCH_CHANNEL)
        };
        for id in self.clients.iter().filter(has_missed).map(|it| it.id).collect::<Vec<_>>() {
            self.close_client(id);
        }
    }
}
