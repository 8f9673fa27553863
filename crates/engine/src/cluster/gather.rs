//! Running one request on every shard, for a command that returns a [`Gather`].
//!
//! This node runs its own part at once, and sends the others to the primaries' client ports:
//!
//! ```text
//! SHARDCALL <user> <request>...    ->    [<the slots that it serves>, <the request's reply>]
//! ```
//!
//! Each peer has one link, which stays open and is answered in order. The replies are merged only if
//! their slots are all 16384, each once, so a stale view or a handoff in between gives an error and
//! never a part. Shards run the request at different moments: it is not a transaction.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use ruddle_cluster::{Node, NodeId, Slot};
use ruddle_dispatch::{Flags, Gather, Listed, Merge, Timeout};
use ruddle_resp::{Protocol, ReplyReader, Value, Writer};

use crate::blocking::Wait;
use crate::pipeline::Checks;
use crate::prelude::*;
use crate::{ClientId, Link, LinkEvent, Role};

/// Names a request that waits for shards. It is never used again for another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GatherId(u64);

#[derive(Default)]
pub(crate) struct Gathers {
    peers: BTreeMap<NodeId, Peer>,
    waiting: BTreeMap<GatherId, Waiting>,
    last_id: GatherId,
    /// The running command is one shard's part of a request.
    is_running_part: bool,
}

struct Peer {
    link: Link,
    replies: ReplyReader,
    /// What each reply to come answers; `None` is the login.
    expected: VecDeque<Option<GatherId>>,
    /// When it last sent something, or began to owe a reply.
    heard: UnixMs,
}

struct Waiting {
    client: ClientId,
    merge: Merge,
    parts: Vec<Part>,
    shard_count: usize,
}

/// One shard's answer.
struct Part {
    /// The first and the last slot of each run.
    slots: Vec<(usize, usize)>,
    reply: Value,
}

impl Part {
    fn from_reply(reply: Value) -> Result<Self, String> {
        let malformed = || "its reply is not a shard's".to_owned();
        let [slots, reply] = match reply {
            Value::Array(items) => <[Value; 2]>::try_from(items).map_err(|_| malformed())?,
            Value::Error(text) if text.starts_with(b"NOAUTH") || text.starts_with(b"NOPERM") => {
                return Err(format!("{}. Check masterauth and masteruser", text.escape_ascii()));
            }
            Value::Error(text) => return Err(text.escape_ascii().to_string()),
            _ => return Err(malformed()),
        };
        let number = |value: &Value| usize::try_from(value.as_integer()?).ok();
        let runs = slots.as_slice().ok_or_else(malformed)?.as_chunks().0.iter();
        let slots = runs.map(|[first, last]| number(first).zip(number(last)));
        Ok(Self { slots: slots.collect::<Option<_>>().ok_or_else(malformed)?, reply })
    }
}

/// The replies in the order of their first slots, if the parts have every slot once.
fn whole(mut parts: Vec<Part>) -> Result<Vec<Value>, Error> {
    let mut runs: Vec<_> = parts.iter().flat_map(|part| &part.slots).collect();
    runs.sort_unstable();
    let end = runs.iter().try_fold(0, |next, &&(first, last)| (first == next).then_some(last + 1));
    if end != Some(Slot::COUNT) {
        return Err(Error::ShardsIncomplete);
    }
    parts.retain(|part| !part.slots.is_empty());
    parts.sort_unstable_by_key(|part| part.slots[0]);
    Ok(parts.into_iter().map(|part| part.reply).collect())
}

impl super::Member {
    pub(crate) fn is_running_part(&self) -> bool {
        self.gathers.is_running_part
    }
}

impl Engine {
    /// Starts what the running command has asked for, and makes its client wait if other nodes must answer.
    pub(crate) fn gather(&mut self, Gather { request, merge }: Gather) -> Outcome {
        let request: Vec<_> = request.iter().map(Vec::as_slice).collect();
        let view = &self.member()?.view;
        let shards: Vec<&Node> = view.nodes().filter(|node| node.slot_count() > 0).collect();
        if shards.iter().map(|node| node.slot_count()).sum::<usize>() != Slot::COUNT {
            return Err(Error::ShardsIncomplete);
        }
        if let Some(failed) = shards.iter().find(|node| node.has_failed()) {
            return Err(Error::ShardSilent(failed.id().to_string(), "it has failed".into()));
        }
        let others = shards.iter().map(|node| node.id()).filter(|&id| id != view.myself().id());
        let (shard_count, others) = (shards.len(), Vec::from_iter(others));
        if !others.is_empty() && !self.may_block() {
            return Err(Error::GatherCannotWait);
        }

        let mut parts = Vec::with_capacity(shard_count);
        if others.len() < shard_count {
            parts.push(self.own_part(&request)?);
        }
        if others.is_empty() {
            let replies = whole(parts)?;
            return self.lend(|data| merge(data, replies));
        }
        let (client, gathers) = (self.caller, &mut self.member()?.gathers);
        gathers.last_id.0 += 1;
        let id = gathers.last_id;
        gathers.waiting.insert(id, Waiting { client, merge, parts, shard_count });
        let user = self.client().username().to_vec();
        let request = [&[&b"SHARDCALL"[..], &user], &request[..]].concat();
        others.into_iter().for_each(|node| self.ask_shard(node, id, &request));
        self.block(Wait::Shards(id), &[], Timeout::NEVER, &[])
    }

    /// Runs this shard's part within the running command, which is propagated if that changes anything.
    fn own_part(&mut self, request: &[&[u8]]) -> Result<Part, Error> {
        let command = self.table.lookup(request).ok_or_else(|| self.table.unknown(request))?;
        let callers = mem::replace(&mut self.reply, Writer::new(Protocol::Resp3));
        self.answer_as_shard(|cx| {
            cx.check_keys_stay(command)?;
            cx.run_handler(command, request)
        });
        let mut reader = ReplyReader::new();
        mem::replace(&mut self.reply, callers).pieces().for_each(|piece| reader.feed(piece));
        let reply = reader.read().ok().flatten().unwrap_or(Value::Null);
        Part::from_reply(reply).map_err(|cause| Error::ShardSilent("myself".into(), cause))
    }

    /// Replies with this node's slots, and with the reply or the error of `run`.
    fn answer_as_shard(&mut self, run: impl FnOnce(&mut Self) -> Outcome) {
        let Some(member) = &mut self.cluster else { return };
        let runs = Vec::from_iter(member.view.myself().slots().ranges());
        self.reply.array(2);
        self.reply.array(2 * runs.len());
        for slot in runs.iter().flat_map(|run| [run.start(), run.end()]) {
            self.reply.integer(*slot as i64);
        }
        member.gathers.is_running_part = true;
        let start = self.reply.mark();
        if let Err(error) = run(self) {
            self.reply.rollback(start);
            self.reply.error(error.text());
        }
        self.cluster.iter_mut().for_each(|member| member.gathers.is_running_part = false);
    }

    /// Refuses a read while `MIGRATE` empties a slot, since a key could be seen twice or not at all.
    fn check_keys_stay(&mut self, command: Listed) -> Outcome {
        match self.member()?.view.migrating_slot() {
            Some(slot) if !command.flags.contains(Flags::WRITE) => {
                Err(Error::ShardHasOpenSlot(slot.to_string()))
            }
            _ => Ok(()),
        }
    }

    fn ask_shard(&mut self, node: NodeId, id: GatherId, request: &[&[u8]]) {
        let (now, Some(member)) = (self.now(), &mut self.cluster) else { return };
        let Some(address) = member.view.node(node).map(Node::address) else { return };
        let peer = member.gathers.peers.entry(node).or_insert_with(|| {
            let port = address.port(super::transport(self.config.tls.tls_replication));
            let link = self.links.dial(Role::Shard, address.host.clone(), port);
            let mut expected = VecDeque::from([None]);
            if let Some(password) = &self.config.replication.masterauth {
                // The password may be for the bus alone. If it was needed, the next reply says so.
                let user = self.config.replication.masteruser.as_deref().unwrap_or("default");
                let login = [&b"AUTH"[..], user.as_bytes(), password.expose()];
                self.links.send_with(link, |output| output.command(&login));
                expected.push_back(None);
            }
            self.links.send_with(link, |output| output.command(&["HELLO", "3"]));
            Peer { link, replies: ReplyReader::new(), expected, heard: now }
        });
        if peer.expected.is_empty() {
            peer.heard = now;
        }
        peer.expected.push_back(Some(id));
        self.links.send_with(peer.link, |output| output.command(request));
    }

    pub(crate) fn shard_link_event(&mut self, link: Link, event: LinkEvent) {
        let (now, Some(member)) = (self.now(), &mut self.cluster) else { return };
        let mut peers = member.gathers.peers.iter_mut();
        let Some((&node, peer)) = peers.find(|(_, peer)| peer.link == link) else { return };
        match event {
            LinkEvent::Received(bytes) => {
                peer.heard = now;
                peer.replies.feed(&bytes);
                if let Err(cause) = self.take_shard_replies(node) {
                    self.drop_shard_link(node, &cause);
                }
            }
            LinkEvent::Closed(Some(error)) => self.drop_shard_link(node, &error.to_string()),
            LinkEvent::Closed(None) => self.drop_shard_link(node, "it closed the connection"),
            _ => {}
        }
    }

    /// After an error the link is of no more use: the next request logs in afresh.
    fn take_shard_replies(&mut self, node: NodeId) -> Result<(), String> {
        while let Some(gathers) = self.cluster.as_mut().map(|member| &mut member.gathers)
            && let Some(peer) = gathers.peers.get_mut(&node)
            && let Some(reply) = peer.replies.read().map_err(|error| error.to_string())?
        {
            let Some(id) = *peer.expected.front().ok_or("it sent a reply too many")? else {
                peer.expected.pop_front();
                continue;
            };
            let part = Part::from_reply(reply)?;
            peer.expected.pop_front();
            let Some(waiting) = gathers.waiting.get_mut(&id) else { continue };
            waiting.parts.push(part);
            if waiting.parts.len() == waiting.shard_count {
                self.end_gather(id, Ok(()));
            }
        }
        Ok(())
    }

    fn drop_shard_link(&mut self, node: NodeId, cause: &str) {
        let peer = self.cluster.as_mut().and_then(|member| member.gathers.peers.remove(&node));
        let Some(Peer { link, expected, .. }) = peer else { return };
        self.links.abort(link);
        for id in expected.into_iter().flatten() {
            self.end_gather(id, Err(Error::ShardSilent(node.to_string(), cause.into())));
        }
    }

    fn end_gather(&mut self, id: GatherId, outcome: Outcome) {
        let waiting = self.cluster.as_mut().and_then(|member| member.gathers.waiting.remove(&id));
        let Some(Waiting { client, merge, parts, .. }) = waiting else { return };
        if self.clients.get(client).and_then(|it| it.wait()) == Some(Wait::Shards(id)) {
            self.unblock_with(client, |cx| {
                let replies = outcome.and_then(|()| whole(parts))?;
                cx.lend(|data| merge(data, replies))
            });
        }
    }

    /// Gives up on the peers that have owed a reply for `cluster-node-timeout`, or have been forgotten.
    pub(super) fn time_out_shard_links(&mut self) {
        let (now, Some(member)) = (self.now(), &self.cluster) else { return };
        let limit_ms = self.config.cluster.cluster_node_timeout_ms;
        let is_lost = |(node, peer): &(&NodeId, &Peer)| {
            let is_late = !peer.expected.is_empty() && now.abs_diff(peer.heard) > limit_ms;
            is_late || member.view.node(**node).is_none()
        };
        let lost = member.gathers.peers.iter().filter(is_lost).map(|(&node, _)| node);
        for node in Vec::from_iter(lost) {
            self.drop_shard_link(node, "no reply came within cluster-node-timeout");
        }
    }

    /// Only a module's data command without keys can be a part, so nobody acts as another user at large.
    fn call_part(&mut self, request: &[&[u8]]) -> Outcome {
        let command = self.table.lookup(request).ok_or_else(|| self.table.unknown(request))?;
        if command.first_key != 0
            || !command.flags.contains(Flags::MODULE)
            || !self.handlers.is_of_data(command)
        {
            return Err(Error::NotAShardsPart);
        }
        self.admit(self.armed_checks() & Checks::INHERITED, command, request, Flags::empty())?;
        self.check_keys_stay(command)?;
        self.call_nested(command, request);
        Ok(())
    }
}

command! {
    name: "shardcall", arity: -3, flags: [ADMIN, NOSCRIPT, NO_MULTI, MAY_REPLICATE, SKIP_MONITOR], acl: [],
    syntax: "user command [argument ...]",
    summary: "Runs this shard's part of a query that another node has been sent.",
    run: shardcall,
}

fn shardcall(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let (name, request) = (args.bytes()?, args.rest());
    cx.answer_as_shard(|cx| {
        let user = cx.acl.user(name).cloned().ok_or_else(|| Error::NoUserOnShard(name.into()))?;
        cx.as_user(user, |cx| cx.call_part(request))
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(shards: &[&[(usize, usize)]]) -> Option<Vec<i64>> {
        let part = |(slots, number): (&&[_], i64)| Part {
            slots: slots.to_vec(),
            reply: Value::Integer(number),
        };
        let replies = whole(shards.iter().zip(0..).map(part).collect()).ok()?;
        replies.iter().map(Value::as_integer).collect()
    }

    #[test]
    fn replies_are_merged_only_if_they_have_every_slot_once() {
        assert_eq!(merged(&[&[(5, 9)], &[], &[(0, 4), (10, 16383)]]), Some(vec![2, 0]));
        assert_eq!(merged(&[&[(0, 4)], &[(6, 16383)]]), None);
        assert_eq!(merged(&[&[(0, 5)], &[(5, 16383)]]), None);
        assert_eq!(merged(&[&[(0, 16382)]]), None);
    }
}
