//! QUORUM, which only a member has.

use std::mem;
use std::sync::mpsc::TryRecvError;

use ruddle_dispatch::{Timeout, container, help};
use ruddle_quorum::{Address, Change, MemberStatus};

use crate::ClientId;
use crate::blocking::Wait;
use crate::prelude::*;

command! {
    name: "quorum", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows and changes the members of a quorum.",
    run_on_data: container,
}

command! {
    name: "quorum|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "quorum|members", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Describes each member. Only the leader knows their links and lag.",
    run: members,
}

fn members(cx: &mut Engine, _: Args) -> Outcome {
    let (members, leader) = (cx.quorum().log.status().members, cx.quorum().leader());
    cx.reply.array(members.len());
    for member in members {
        cx.reply.map(5);
        cx.reply.field("id").bulk(id_text(member.id));
        cx.reply.field("address").bulk(member.address.to_string());
        cx.reply.field("role").bulk(role_name(&member, leader.as_ref()));
        cx.reply.field("link").bulk(link_name(&member));
        cx.reply.field("lag").integer(member.lag.map_or(-1, |lag| lag as i64));
    }
    Ok(())
}

pub(super) fn id_text(id: u64) -> String {
    format!("{id:016x}")
}

pub(super) fn role_name(member: &MemberStatus, leader: Option<&Address>) -> &'static str {
    match member.is_voter {
        true if leader == Some(&member.address) => "leader",
        true => "follower",
        false => "learner",
    }
}

pub(super) fn link_name(member: &MemberStatus) -> &'static str {
    member.is_up.map_or("unknown", |is_up| if is_up { "up" } else { "down" })
}

command! {
    name: "quorum|add", arity: 3, flags: [ADMIN, NOSCRIPT, NO_MULTI, STALE], acl: [],
    syntax: "host:port",
    summary: "Makes a running server a member. It votes once it has caught up.",
    run: |cx, args| change(cx, args, Change::Add),
}

command! {
    name: "quorum|remove", arity: 3, flags: [ADMIN, NOSCRIPT, NO_MULTI, STALE], acl: [],
    syntax: "host:port",
    summary: "Takes a member out of the quorum.",
    run: |cx, args| change(cx, args, Change::Remove),
}

fn change(cx: &mut Engine, mut args: Args, change: fn(Address) -> Change) -> Outcome {
    let address = str::from_utf8(args.bytes()?).ok().and_then(Address::parse);
    let address = address.ok_or(Error::MemberAddress)?;
    cx.require_leader()?;
    if !cx.may_block() {
        return Err(Error::NotInStream);
    }
    let (caller, quorum) = (cx.caller, cx.quorum_mut());
    quorum.changes.push((caller, quorum.log.change(change(address))));
    cx.block(Wait::Members, &[], Timeout::NEVER, &[])
}

command! {
    name: "quorum|link", arity: 2,
    flags: [ADMIN, NOSCRIPT, NO_MULTI, LOADING, STALE, ALLOW_BUSY], acl: [],
    syntax: "",
    summary: "Turns the connection into a link from another member.",
    run: link,
}

fn link(cx: &mut Engine, _: Args) -> Outcome {
    if !cx.may_block() {
        return Err(Error::NotInStream);
    }
    let caller = cx.caller;
    cx.quorum_mut().links.push(caller);
    cx.close_client(caller);
    Ok(())
}

impl Engine {
    /// Whether the connection of a client that is being closed goes to the log, which answers it.
    #[must_use]
    pub fn is_member_link(&self, id: ClientId) -> bool {
        self.quorum.as_ref().is_some_and(|quorum| quorum.links.contains(&id))
    }

    /// Answers the clients whose changes of the members have ended, and forgets those that have left.
    pub(super) fn answer_changes(&mut self) {
        let quorum = self.quorum.as_mut().expect("the server is in quorum mode");
        quorum.links.retain(|&id| self.clients.get(id).is_some());
        for (id, answer) in mem::take(&mut quorum.changes) {
            if self.clients.get(id).is_none_or(|client| client.wait() != Some(Wait::Members)) {
                continue;
            }
            let outcome = match answer.try_recv() {
                Err(TryRecvError::Empty) => {
                    self.quorum_mut().changes.push((id, answer));
                    continue;
                }
                Err(TryRecvError::Disconnected) => Err("the change was interrupted".into()),
                Ok(outcome) => outcome,
            };
            self.unblock_with(id, |cx| outcome.map(|()| cx.reply.ok()).map_err(Error::Members));
        }
    }
}
