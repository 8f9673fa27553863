//! `nodes.conf`, in Redis's format: a line for each node as in `CLUSTER NODES`, and one of variables.
//!
//! ```text
//! <id> <ip>:<port>@<bus port>,<hostname>,<field>=<value>,... <flags> <primary or -> <pinged> <answered> <epoch> <link> <slots>...
//! vars currentEpoch <epoch> lastVoteEpoch <epoch>
//! ```
//!
//! Slots are `5`, `5-9`, or for one that is being moved `[5->-<id>]` or `[5-<-<id>]`.
//!
//! Three more variables are Ruddle's own, and Redis skips them:
//!
//! | Variable | Value |
//! |---|---|
//! | `openSlots` | A replica's [list](crate::transfers) of them, which Redis would never close |
//! | `foreignSlots` | Those whose keys are [hidden](crate::slot_migration), as `5-9,20-20` |
//! | `plainNodes` | With a password: the members that need not show it, or `-`. Without this variable, all |

use std::collections::BTreeMap;
use std::fmt::Write;
use std::str::FromStr;

use fastrand::Rng;

use crate::node::{Flags, is_word};
use crate::{
    Cluster, Epoch, Node, NodeId, Settings, Slot, SlotSet, Task, TaskId, Transfer, Transport,
    UnixMs, transfers,
};

/// What is wrong with a `nodes.conf`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{line}: {cause}")]
pub struct ConfError {
    /// Counted from 1.
    pub line: usize,
    /// For a person.
    pub cause: String,
}

impl Cluster {
    /// The line of `CLUSTER NODES` about `node`, for a client that uses `transport`.
    #[must_use]
    pub fn describe(&self, node: &Node, transport: Transport) -> String {
        let tail = node.hostname().map(|hostname| format!(",{hostname}")).unwrap_or_default();
        self.line(node, node.address.port(transport), &tail)
    }

    /// The text of `nodes.conf`.
    #[must_use]
    pub fn to_conf(&self) -> String {
        let mut text = String::new();
        for node in self.nodes().filter(|node| !node.is_in_handshake()) {
            let mut tail = format!(",{},tls-port={}", node.hostname, node.address.tls_port);
            // Redis refuses a file in which a name has other characters.
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte);
            if !node.name.is_empty() && node.name.bytes().all(is_plain) {
                _ = write!(tail, ",nodename={}", node.name);
            }
            _ = write!(tail, ",shard-id={}", self.shard_of(node));
            _ = writeln!(text, "{}", self.line(node, node.address.tcp_port, &tail));
        }
        let (current, voted) = (self.current_epoch, self.last_vote_epoch);
        _ = write!(text, "vars currentEpoch {current} lastVoteEpoch {voted}");
        let unlisted = transfers::list(self.transfers.iter().filter(|(_, it)| !self.is_listed(it)));
        if !unlisted.is_empty() {
            _ = write!(text, " openSlots {unlisted}");
        }
        if !self.foreign_slots().is_empty() {
            _ = write!(text, " foreignSlots {}", self.foreign_slots().to_ranges(","));
        }
        if let Some(Task { id, source, slots, .. }) = self.takeover() {
            _ = write!(text, " takeover {id}:{source}:{}", slots.to_ranges(","));
        }
        if let Some(members) = self.plain_members() {
            let ids = members.map(|node| node.id.to_string()).collect::<Vec<_>>().join(",");
            _ = write!(text, " plainNodes {}", if ids.is_empty() { "-" } else { &ids });
        }
        text + "\n"
    }

    /// Whether a move shows in this node's line. Tools take one there for a move to be finished.
    fn is_listed(&self, transfer: &Transfer) -> bool {
        !self.myself().is_replica() && self.nodes.contains_key(&transfer.peer())
    }

    fn line(&self, node: &Node, port: u16, address_tail: &str) -> String {
        let flags = Flags::NAMES.iter().filter(|(flag, _)| node.is(*flag));
        let flags = flags.map(|(_, name)| *name).collect::<Vec<_>>().join(",");
        let is_connected = node.is(Flags::MYSELF) || self.is_connected(node);
        let mut line = format!(
            "{} {}:{port}@{}{address_tail} {} {} {} {} {} {}{}",
            node.id,
            node.address.host,
            node.address.bus_port,
            if flags.is_empty() { "noflags" } else { &flags },
            node.primary.map_or("-".into(), |id| id.to_string()),
            node.pinged.unwrap_or(0),
            node.answered,
            self.epoch_of(node),
            if is_connected { "connected" } else { "disconnected" },
            if node.slot_count() > 0 { node.slots().to_string() } else { String::new() },
        );
        for (slot, transfer) in
            self.transfers.iter().filter(|(_, it)| node.is(Flags::MYSELF) && self.is_listed(it))
        {
            _ = match transfer {
                Transfer::To(id) => write!(line, " [{slot}->-{id}]"),
                Transfer::From(id) => write!(line, " [{slot}-<-{id}]"),
            };
        }
        line
    }

    /// The node that stored `text`, after a restart.
    pub fn from_conf(
        text: &str,
        settings: Settings,
        seed: u64,
        now: UnixMs,
    ) -> Result<Self, ConfError> {
        let mut file = File {
            transport: settings.transport,
            rng: Rng::with_seed(seed),
            now,
            nodes: BTreeMap::new(),
            my_id: None,
            assigned: SlotSet::EMPTY,
            transfers: BTreeMap::new(),
            epochs: None,
            plain_nodes: None,
            foreign_slots: None,
            takeover: None,
            references: Vec::new(),
        };
        for (line, content) in (1..).zip(text.lines()) {
            file.read_line(line, content).map_err(|cause| ConfError { line, cause })?;
        }
        if let Some((line, id)) =
            file.references.iter().find(|(_, id)| !file.nodes.contains_key(id))
        {
            return Err(ConfError {
                line: *line,
                cause: format!("node {id} has no line of its own"),
            });
        }
        let lacks = |cause: &str| ConfError { line: text.lines().count(), cause: cause.into() };
        let my_id = file.my_id.ok_or_else(|| lacks("no node has the flag \"myself\""))?;
        let [current_epoch, last_vote_epoch] =
            file.epochs.ok_or_else(|| lacks("the file ends before its \"vars\" line"))?;

        if let Some(plain) = file.plain_nodes.filter(|_| settings.password.is_some()) {
            let others =
                file.nodes.values_mut().filter(|it| it.is_peer() && !plain.contains(&it.id));
            others.for_each(|node| node.flags.insert(Flags::AUTHENTICATED));
        }
        let latest = file.nodes.values().map(|node| node.epoch).fold(current_epoch, Epoch::max);
        let mut cluster = Self::with_nodes(settings, file.rng, now, my_id, file.nodes);
        (cluster.current_epoch, cluster.last_vote_epoch) = (latest, last_vote_epoch);
        cluster.transfers = file.transfers;
        *cluster.migrations.foreign = file.foreign_slots.unwrap_or(SlotSet::EMPTY);
        for id in cluster.select(|node| node.primary.is_some()) {
            cluster.set_primary(id, cluster.nodes[&id].primary);
        }
        if let Some((id, source, slots)) = file.takeover {
            cluster.resume_takeover(id, source, slots);
        }
        cluster.direct_replication();
        Ok(cluster)
    }
}

/// What has been read so far.
struct File {
    transport: Transport,
    rng: Rng,
    now: UnixMs,
    nodes: BTreeMap<NodeId, Node>,
    my_id: Option<NodeId>,
    assigned: SlotSet,
    transfers: BTreeMap<Slot, Transfer>,
    epochs: Option<[Epoch; 2]>,
    plain_nodes: Option<Vec<NodeId>>,
    foreign_slots: Option<SlotSet>,
    /// A task, its source and its slots.
    takeover: Option<(TaskId, NodeId, SlotSet)>,
    /// The nodes that were named, and on which lines.
    references: Vec<(usize, NodeId)>,
}

impl File {
    fn read_line(&mut self, line: usize, content: &str) -> Result<(), String> {
        match *content.split_ascii_whitespace().collect::<Vec<_>>() {
            [] => Ok(()),
            ["vars", ref variables @ ..] => self.read_variables(variables),
            [id, address, flags, primary, _, _, epoch, _, ref slots @ ..] => {
                let shard = NodeId::random(&mut self.rng);
                let mut node = Node::new(node_id(id)?, shard, read_flags(flags)?, self.now);
                self.read_address(&mut node, address)?;
                node.primary = (primary != "-").then(|| node_id(primary)).transpose()?;
                self.references.extend(node.primary.map(|id| (line, id)));
                let epoch = number(epoch, "an epoch")?;
                // The epoch on a replica's line is its primary's.
                node.epoch = if node.primary.is_some() { 0 } else { epoch };
                node.failed = self.now;
                self.read_slots(line, &mut node, slots)?;
                self.add(node)
            }
            ref fields => Err(format!("a node has 8 fields or more, not {}", fields.len())),
        }
    }

    fn add(&mut self, node: Node) -> Result<(), String> {
        let id = node.id;
        if node.primary == Some(id) {
            Err("the node is its own primary".into())
        } else if node.flags.contains(Flags::ROLE) || (node.primary.is_some() && !node.is_replica())
        {
            Err("the node is both a primary and a replica".into())
        } else if node.slot_count() > 0 && !node.is(Flags::PRIMARY) {
            Err("the node has slots but is not a primary".into())
        } else if node.is(Flags::MYSELF) && self.my_id.replace(id).is_some() {
            Err("a second node has the flag \"myself\"".into())
        } else if self.nodes.insert(id, node).is_some() {
            Err(format!("node {id} is listed twice"))
        } else {
            Ok(())
        }
    }

    fn read_variables(&mut self, words: &[&str]) -> Result<(), String> {
        let value = |name: &str| {
            let pair = words.as_chunks().0.iter().find(|[it, _]| it.eq_ignore_ascii_case(name));
            pair.map(|[_, value]| *value)
        };
        let epoch = |name| number(value(name).ok_or(format!("{name} has no value"))?, "an epoch");
        self.epochs = Some([epoch("currentEpoch")?, epoch("lastVoteEpoch")?]);
        self.transfers.extend(transfers::parse_list(value("openSlots").unwrap_or_default())?);
        let ids = |list: &str| list.split(',').filter(|&id| id != "-").map(node_id).collect();
        self.plain_nodes = value("plainNodes").map(ids).transpose()?;
        let slots =
            |list| SlotSet::from_ranges(list).ok_or(format!("{list:?} is not a list of slots"));
        self.foreign_slots = value("foreignSlots").map(slots).transpose()?;
        if let Some(text) = value("takeover") {
            let [id, source, list] = text.split(':').collect::<Vec<_>>()[..] else {
                return Err(format!("{text:?} is not task:source:slots"));
            };
            self.takeover = Some((node_id(id)?, node_id(source)?, slots(list)?));
        }
        Ok(())
    }

    fn read_address(&self, node: &mut Node, text: &str) -> Result<(), String> {
        let fault = || format!("{text:?} is not an address such as 10.0.0.1:6379@16379");
        let mut parts = text.split(',');
        let (host, ports) = parts.next().and_then(|it| it.rsplit_once(':')).ok_or_else(fault)?;
        let hostname = parts.next().unwrap_or_default();
        if !is_word(host) || !is_word(hostname) {
            return Err(fault());
        }
        let (port, bus_port) = ports.split_once('@').map_or((ports, None), |(a, b)| (a, Some(b)));
        let port: u16 = number(port, "a port")?;
        let (mut tcp_port, mut tls_port) = (None, None);
        for field in parts {
            match field.split_once('=').ok_or_else(|| format!("{field:?} is not name=value"))? {
                ("tcp-port", value) => tcp_port = Some(number(value, "a port")?),
                ("tls-port", value) => tls_port = Some(number(value, "a port")?),
                ("shard-id", value) => node.shard = node_id(value)?,
                ("nodename", value) => node.name = value.into(),
                // Of a later Redis, or of Valkey.
                _ => {}
            }
        }
        [node.address.tcp_port, node.address.tls_port] = match (tcp_port, tls_port) {
            (None, None) => self.transport.own_first([port, 0]),
            _ => [tcp_port.unwrap_or(port), tls_port.unwrap_or(port)],
        };
        node.address.bus_port = match bus_port {
            Some(bus_port) => number(bus_port, "a port")?,
            None => port.checked_add(10_000).ok_or_else(fault)?,
        };
        (node.address.host, node.hostname) = (host.into(), hostname.into());
        Ok(())
    }

    fn read_slots(&mut self, line: usize, node: &mut Node, words: &[&str]) -> Result<(), String> {
        let mut slots = SlotSet::EMPTY;
        for word in words {
            if let Some(inner) = word.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                let (number, transfer) = match (inner.split_once("->-"), inner.split_once("-<-")) {
                    (Some((number, id)), _) => (number, Transfer::To(node_id(id)?)),
                    (_, Some((number, id))) => (number, Transfer::From(node_id(id)?)),
                    _ => return Err(format!("{word:?} is not a slot that is being moved")),
                };
                self.references.push((line, transfer.peer()));
                self.transfers.insert(slot(number)?, transfer);
                continue;
            }
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let range = slot(first)?.index()..=slot(last)?.index();
            if range.is_empty() {
                return Err(format!("the range {word} runs backwards"));
            }
            for slot in range.filter_map(Slot::new) {
                if !self.assigned.insert(slot) {
                    return Err(format!("slot {slot} is assigned twice"));
                }
                slots.insert(slot);
            }
        }
        node.set_slots(slots);
        Ok(())
    }
}

fn read_flags(text: &str) -> Result<Flags, String> {
    let flag = |name: &str| {
        let known = Flags::NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name));
        known.map(|(flag, _)| *flag).ok_or_else(|| format!("{name:?} is not a flag of a node"))
    };
    let flags: Flags =
        text.split(',').filter(|&it| it != "noflags").map(flag).collect::<Result<_, _>>()?;
    if flags.contains(Flags::MYSELF) && !flags.intersects(Flags::ROLE) {
        return Err("the node \"myself\" is neither a primary nor a replica".into());
    }
    let unfit = Flags::UNWELL | Flags::NO_ADDRESS;
    Ok(flags
        - Flags::HANDSHAKE
        - if flags.contains(Flags::MYSELF) { unfit } else { Flags::empty() })
}

fn number<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("{text:?} is not {what}"))
}

fn slot(text: &str) -> Result<Slot, String> {
    text.parse::<u16>().ok().and_then(Slot::new).ok_or_else(|| format!("{text:?} is not a slot"))
}

fn node_id(text: &str) -> Result<NodeId, String> {
    NodeId::parse(text.as_bytes()).ok_or_else(|| format!("{text:?} is not a node id"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Address;

    /// Letters in angle brackets stand for ids.
    fn expand(text: &str) -> String {
        ["a", "b", "c", "d"].iter().fold(text.into(), |text, letter| {
            text.replace(&format!("<{letter}>"), &letter.repeat(40))
        })
    }

    const FILE: &str = "\
<a> 10.0.0.1:7000@17000,a.example,tls-port=0,nodename=alpha,shard-id=<d> myself,master - 0 0 3 connected 0-99 101 [5->-<b>] [200-<-<b>]
<b> ::1:7001@17001,,tls-port=6380,shard-id=<b> master,fail - 0 0 2 disconnected 100 102-16383
<c> 10.0.0.3:7002@17002,,tls-port=0,shard-id=<d> slave,nofailover <a> 0 0 3 disconnected
vars currentEpoch 7 lastVoteEpoch 6
";

    fn load(text: &str) -> Result<Cluster, ConfError> {
        let address = Address { tcp_port: 7000, bus_port: 17_000, ..Address::default() };
        let (hostname, name) = ("a.example".into(), "alpha".into());
        Cluster::from_conf(
            &expand(text),
            Settings { address, hostname, name, ..Settings::default() },
            1,
            1,
        )
    }

    #[test]
    fn a_file_is_written_as_it_was_read() {
        assert_eq!(load(FILE).unwrap().to_conf(), expand(FILE));
    }

    #[test]
    fn what_redis_must_not_act_on_is_kept_in_variables() {
        let text = expand(
            "<a> :0@0,,tls-port=0,shard-id=<d> myself,slave <b> 0 0 2 connected\n\
             <b> ::1:7001@17001,,tls-port=0,shard-id=<d> master - 0 0 2 disconnected 0-16383\n\
             <c> ::1:7002@17002,,tls-port=0,shard-id=<c> master - 0 0 1 disconnected\n\
             vars currentEpoch 2 lastVoteEpoch 0 openSlots 5><c>,6<<d>, plainNodes <c>\n",
        );
        let settings = Settings { password: Some(b"secret"[..].into()), ..Settings::default() };
        assert_eq!(Cluster::from_conf(&text, settings, 1, 1).unwrap().to_conf(), text);
    }

    #[test]
    fn the_lines_of_older_versions_are_read() {
        let text = "<a> :0@0 myself,master - 0 0 0 connected\n<b> 10.0.0.2:7001 slave <a> 0 0 0 connected\n\
            vars currentEpoch 0 lastVoteEpoch 0";
        let cluster = load(text).unwrap();
        let replica = cluster.replicas_of(cluster.my_id).next().unwrap();
        assert_eq!((replica.address.tcp_port, replica.address.bus_port), (7001, 17_001));
        assert_eq!(cluster.shard_of(replica), cluster.myself().shard);
    }

    #[test]
    fn damage_is_reported_with_its_line_and_cause() {
        for (old, new, report) in [
            ("102-16383", "101-16383", "2: slot 101 is assigned twice"),
            ("102-16383", "102-16384", "2: \"16384\" is not a slot"),
            ("102-16383", "103-102", "2: the range 103-102 runs backwards"),
            ("master,fail", "master,ill", "2: \"ill\" is not a flag of a node"),
            ("master,fail", "master,myself", "2: a second node has the flag \"myself\""),
            ("myself,master", "master", "4: no node has the flag \"myself\""),
            ("nofailover <a>", "nofailover <c>", "3: the node is its own primary"),
            ("nofailover <a>", "nofailover <d>", "3: node <d> has no line of its own"),
            (" 0 0 3 disconnected", "", "3: a node has 8 fields or more, not 4"),
            ("7002@", "70020@", "3: \"70020\" is not a port"),
            (" 6\n", "", "4: lastVoteEpoch has no value"),
            (
                "vars currentEpoch 7 lastVoteEpoch 6\n",
                "",
                "3: the file ends before its \"vars\" line",
            ),
        ] {
            assert_eq!(load(&FILE.replace(old, new)).err().unwrap().to_string(), expand(report));
        }
    }

    #[test]
    fn whatever_is_read_from_a_damaged_file_runs_and_can_be_read_again() {
        let mut rng = Rng::with_seed(1);
        let words: Vec<_> = FILE.split_inclusive([' ', ',', '\n']).collect();
        for _ in 0..500 {
            let mut damaged = words.clone();
            let other = words[rng.usize(..words.len())];
            damaged[rng.usize(..words.len())] = if rng.bool() { other } else { "" };
            if let Ok(mut cluster) = load(&damaged.concat()) {
                cluster.settle();
                load(&cluster.to_conf()).unwrap();
            }
        }
    }
}
