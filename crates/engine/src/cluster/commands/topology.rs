//! The cluster as this node sees it.

use std::collections::BTreeMap;

use ruddle_cluster::{Cluster, Direction, Kind, Node, NodeId};
use ruddle_config::EndpointType;
use ruddle_resp::Writer;

use crate::cluster::Naming;
use crate::info::Report;
use crate::prelude::*;

fn look(cx: &mut Engine) -> Result<(&Cluster, Naming, &mut Writer), Error> {
    cx.member()?;
    let naming = Naming::new(&cx.config, cx.client());
    Ok((&cx.cluster.as_ref().ok_or(Error::ClusterDisabled)?.view, naming, &mut cx.reply))
}

command! {
    name: "cluster|myid", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Gives this node's id.",
    run: |cx, _| look(cx).map(|(view, _, reply)| reply.bulk(view.myself().id())),
}

command! {
    name: "cluster|myshardid", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Gives the id that this node shares with its primary or its replicas.",
    run: |cx, _| look(cx).map(|(view, _, reply)| reply.bulk(view.shard_of(view.myself()))),
}

command! {
    name: "cluster|nodes", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Describes each node in a line of text.",
    run: nodes,
}

fn nodes(cx: &mut Engine, _: Args) -> Outcome {
    let (view, naming, reply) = look(cx)?;
    let lines = view.nodes().map(|node| view.describe(node, naming.transport) + "\n");
    reply.verbatim(lines.collect::<String>());
    Ok(())
}

command! {
    name: "cluster|replicas", arity: 3, flags: [ADMIN, LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "node-id",
    summary: "Describes the replicas of a primary, as CLUSTER NODES does.",
    run: replicas,
}

command! {
    name: "cluster|slaves", arity: 3, flags: [ADMIN, LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "node-id",
    summary: "The older name of CLUSTER REPLICAS.",
    run: replicas,
}

fn replicas(cx: &mut Engine, mut args: Args) -> Outcome {
    let (view, naming, reply) = look(cx)?;
    let primary = view.named(args.bytes()?).map_err(refused)?;
    if primary.is_replica() {
        return Err(Error::NodeNotPrimary);
    }
    let lines = view.replicas_of(primary.id()).map(|node| view.describe(node, naming.transport));
    reply.bulks(lines.collect::<Vec<_>>());
    Ok(())
}

command! {
    name: "cluster|count-failure-reports", arity: 3, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output"],
    syntax: "node-id",
    summary: "Counts the other primaries that cannot reach a node.",
    run: count_failure_reports,
}

fn count_failure_reports(cx: &mut Engine, mut args: Args) -> Outcome {
    let (view, _, reply) = look(cx)?;
    reply.count(view.failure_reports(view.named(args.bytes()?).map_err(refused)?));
    Ok(())
}

command! {
    name: "cluster|slots", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Lists each range of slots with the nodes that serve it.",
    run: slots,
}

fn slots(cx: &mut Engine, _: Args) -> Outcome {
    let (view, naming, reply) = look(cx)?;
    let mut servers = BTreeMap::<NodeId, Vec<&Node>>::new();
    for node in view.nodes().filter(|node| !node.has_failed() && node.offset() != 0) {
        node.primary().inspect(|&primary| servers.entry(primary).or_default().push(node));
    }
    let owners = view.nodes().filter(|node| node.slot_count() > 0);
    let mut ranges: Vec<_> =
        owners.flat_map(|node| node.slots().ranges().map(move |range| (range, node))).collect();
    ranges.sort_by_key(|(range, _)| *range.start());

    reply.array(ranges.len());
    for (range, owner) in ranges {
        let replicas = servers.get(&owner.id()).map_or(&[][..], Vec::as_slice);
        reply.array(3 + replicas.len());
        reply.count(*range.start());
        reply.count(*range.end());
        [owner].iter().chain(replicas).for_each(|node| write_server(reply, naming, node));
    }
    Ok(())
}

/// The last part has the names that were not preferred.
fn write_server(reply: &mut Writer, naming: Naming, node: &Node) {
    reply.array(4);
    reply.bulk_or_null(naming.host(node));
    reply.count(naming.port(node).into());
    reply.bulk(node.id());
    let ip = Some(&*node.address().host).filter(|_| naming.endpoint_type != EndpointType::Ip);
    let hostname = node.hostname().filter(|_| naming.endpoint_type != EndpointType::Hostname);
    reply.map(ip.iter().chain(&hostname).chain(&node.zone()).count());
    ip.inspect(|ip| reply.field("ip").bulk(ip));
    hostname.inspect(|hostname| reply.field("hostname").bulk(hostname));
    node.zone().inspect(|zone| reply.field("availability-zone").bulk(zone));
}

command! {
    name: "cluster|shards", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Lists each shard with its slots and nodes.",
    run: shards,
}

fn shards(cx: &mut Engine, _: Args) -> Outcome {
    let (view, naming, reply) = look(cx)?;
    let mut shards = BTreeMap::<NodeId, Vec<&Node>>::new();
    for node in view.nodes().filter(|node| !node.is_in_handshake()) {
        shards.entry(view.shard_of(node)).or_default().push(node);
    }
    reply.array(shards.len());
    for mut nodes in shards.into_values() {
        nodes.sort_by_key(|node| (!node.is_voter(), node.is_replica()));
        let ranges =
            nodes.iter().filter(|node| node.is_voter()).flat_map(|node| node.slots().ranges());
        let bounds: Vec<_> = ranges.flat_map(|range| [*range.start(), *range.end()]).collect();
        reply.map(2);
        reply.field("slots").array(bounds.len());
        bounds.into_iter().for_each(|bound| reply.count(bound));
        reply.field("nodes").array(nodes.len());
        nodes.into_iter().for_each(|node| write_member(reply, naming, node));
    }
    Ok(())
}

fn write_member(reply: &mut Writer, naming: Naming, node: &Node) {
    let address = node.address();
    let ports = [("port", address.tcp_port), ("tls-port", address.tls_port)];
    let ports = ports.into_iter().filter(|&(_, port)| port != 0);
    reply.map(6 + ports.clone().count() + node.hostname().iter().chain(&node.zone()).count());
    reply.field("id").bulk(node.id());
    ports.for_each(|(name, port)| reply.field(name).count(port.into()));
    reply.field("ip").bulk(&address.host);
    reply.field("endpoint").bulk(naming.host(node).unwrap_or_default());
    node.hostname().inspect(|hostname| reply.field("hostname").bulk(hostname));
    reply.field("role").bulk(if node.is_replica() { "replica" } else { "master" });
    reply.field("replication-offset").integer(node.offset() as i64);
    reply.field("health").bulk(match (node.has_failed(), node.is_replica(), node.offset()) {
        (true, ..) => "fail",
        (_, true, 0) => "loading",
        _ => "online",
    });
    node.zone().inspect(|zone| reply.field("availability-zone").bulk(zone));
}

command! {
    name: "cluster|links", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Lists the connections with other nodes.",
    run: links,
}

fn links(cx: &mut Engine, _: Args) -> Outcome {
    let (member, reply) = (cx.cluster.as_ref().ok_or(Error::ClusterDisabled)?, &mut cx.reply);
    reply.array(member.view.links().count());
    for link in member.view.links() {
        let queued = member.bus.links.link(link.id).map_or(0, |link| cx.links.queued_bytes(link));
        reply.map(6);
        reply.field("direction").bulk(match link.direction {
            Direction::Outbound => "to",
            Direction::Inbound => "from",
        });
        reply.field("node").bulk(link.node);
        reply.field("create-time").integer(link.created);
        reply.field("events").bulk(if queued == 0 { "r" } else { "rw" });
        reply.field("send-buffer-allocated").count(queued);
        reply.field("send-buffer-used").count(queued);
    }
    Ok(())
}

command! {
    name: "cluster|info", arity: 2, flags: [LOADING, STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Shows whether the cluster is up, its size and the traffic on its bus.",
    run: info,
}

fn info(cx: &mut Engine, _: Args) -> Outcome {
    let member = cx.member()?;
    let (view, mut report) = (&member.view, Report::default());
    let slots = |counts: fn(&Node) -> bool| -> usize {
        view.nodes().filter(|node| counts(node)).map(Node::slot_count).sum()
    };
    report.field("cluster_state", if view.is_up() { "ok" } else { "fail" });
    report.field("cluster_slots_assigned", slots(|_| true));
    report.field("cluster_slots_ok", slots(|node| !node.is_suspected() && !node.has_failed()));
    report.field("cluster_slots_pfail", slots(Node::is_suspected));
    report.field("cluster_slots_fail", slots(Node::has_failed));
    report.field("cluster_known_nodes", view.nodes().len());
    report.field("cluster_size", view.nodes().filter(|node| node.is_voter()).count());
    report.field("cluster_current_epoch", view.current_epoch());
    report.field("cluster_my_epoch", view.epoch_of(view.myself()));
    if let Some(plain) = view.plain_members() {
        report.field("cluster_bus_unauthenticated_nodes", plain.count());
        report.field("cluster_bus_former_passwords", view.former_passwords());
    }
    let traffic = member.view.traffic();
    for (way, counts) in [("sent", traffic.sent), ("received", traffic.received)] {
        for ((_, kind), count) in Kind::ALL.iter().zip(counts).filter(|&(_, count)| count > 0) {
            report.field(format_args!("cluster_stats_messages_{kind}_{way}"), count);
        }
        report.field(format_args!("cluster_stats_messages_{way}"), counts.iter().sum::<u64>());
    }
    report.field("total_cluster_links_buffer_limit_exceeded", member.bus.overflows);
    member.report_migration(&mut report);
    cx.reply.verbatim(report.into_text());
    Ok(())
}
