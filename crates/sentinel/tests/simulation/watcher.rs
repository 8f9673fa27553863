//! A sentinel: the real machine, with a file that may refuse to be written.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ruddle_sentinel::{
    Action, Environment, Epoch, Event, HELLO_CHANNEL, Identity, Line, LinkId, Opinion, Sentinel,
};

use crate::wire::{self, HOST, Packet, Socket, Sockets, Wire};

pub(crate) const GROUP: &[u8] = b"shop";

/// A machine without names or scripts.
pub(crate) struct Bare;

impl Environment for Bare {
    fn resolve(&mut self, _: &str) -> Option<IpAddr> {
        None
    }

    fn is_executable(&self, _: &str) -> bool {
        false
    }
}

pub(crate) fn lines(text: &str) -> Vec<Line> {
    text.lines().map(|line| line.split_whitespace().map(Vec::from).collect()).collect()
}

/// What the sentinels have done, over all their restarts. It fails the test at a breach of safety.
#[derive(Default)]
pub(crate) struct Record {
    pub(crate) events: Vec<(usize, Event)>,
    pub(crate) leaders: BTreeMap<Epoch, usize>,
    votes: BTreeMap<(usize, Epoch), String>,
}

impl Record {
    fn voted(&mut self, voter: usize, epoch: Epoch, leader: &str) {
        let first = self.votes.entry((voter, epoch)).or_insert_with(|| leader.into());
        assert_eq!(first, leader, "sentinel {voter} has given two votes in epoch {epoch}");
    }

    pub(crate) fn count(&self, kind: &str) -> usize {
        self.events.iter().filter(|(_, event)| event.kind == kind).count()
    }
}

pub(crate) struct Watcher {
    pub(crate) sockets: Sockets,
    pub(crate) machine: Sentinel,
    pub(crate) file: Vec<Line>,
    pub(crate) is_disk_full: bool,
    links: BTreeMap<Socket, LinkId>,
    /// The last epoch that it has entered, and the one in which it last stood for leader.
    epoch: Epoch,
    candidacy: Epoch,
}

impl Watcher {
    pub(crate) fn start(wire: &mut Wire, at: usize, file: &[Line], now: i64) -> Self {
        let identity = Identity { port: wire::port(at), password: None };
        let seed = wire.network.rng().u64(..);
        let machine = Sentinel::new(file, identity, Box::new(Bare), seed, now).unwrap();
        Self {
            sockets: Sockets::new(at),
            file: machine.lines(),
            machine,
            is_disk_full: false,
            links: BTreeMap::new(),
            epoch: 0,
            candidacy: 0,
        }
    }

    /// The server that it sends clients to.
    pub(crate) fn primary(&self) -> usize {
        wire::node(self.machine.primary_address(GROUP).unwrap().1)
    }

    pub(crate) fn field(&self, name: &str) -> String {
        let fields = self.machine.primary(GROUP).unwrap().0;
        fields.into_iter().find(|(field, _)| *field == name).unwrap().1
    }

    pub(crate) fn receive(
        &mut self,
        wire: &mut Wire,
        record: &mut Record,
        socket: Socket,
        packet: Packet,
    ) {
        let ip = HOST.parse().unwrap();
        match (packet, self.links.get(&socket).copied()) {
            (Packet::Request(words), _) => self.serve(wire, record, socket, &words),
            (Packet::Opened, Some(link)) => self.machine.connected(link, ip, ip),
            (Packet::Output(bytes), Some(link)) => self.machine.received(link, &bytes),
            (Packet::Reset, Some(link)) => self.machine.closed(link),
            _ => {}
        }
    }

    fn serve(&mut self, wire: &mut Wire, record: &mut Record, socket: Socket, words: &[String]) {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["PING"] => return self.sockets.reply(wire, socket, |it| it.status("PONG")),
            ["PUBLISH", HELLO_CHANNEL, hello] => self.machine.hear_hello(hello.as_bytes()),
            ["SENTINEL", _, host, port, epoch, candidate] => {
                let port = port.parse().unwrap();
                self.machine.request_vote(host, port, epoch.parse().unwrap(), candidate);
                self.save();
                let Opinion { is_down, leader, epoch } = self.machine.opinion(host, port);
                let leader = leader.filter(|_| candidate != "*");
                leader.iter().for_each(|leader| record.voted(self.sockets.node, epoch, leader));
                return self.sockets.reply(wire, socket, |reply| {
                    reply.array(3);
                    reply.integer(is_down.into());
                    reply.bulk(leader.as_deref().unwrap_or("*"));
                    reply.integer(epoch as i64);
                });
            }
            ["CLIENT", "SETNAME", _] => {}
            ref other => panic!("a sentinel was sent {other:?}"),
        }
        self.sockets.reply(wire, socket, |it| it.ok());
    }

    fn save(&mut self) {
        while self.machine.needs_saving() && !self.is_disk_full {
            self.file = self.machine.lines();
            self.machine.saved();
        }
    }

    pub(crate) fn act(&mut self, wire: &mut Wire, record: &mut Record) {
        self.machine.tick();
        self.save();
        while let Some(action) = self.machine.next_action() {
            let socket_of = |id| *self.links.iter().find(|(_, link)| **link == id).unwrap().0;
            match action {
                Action::Dial { link, port, .. } => {
                    self.links.insert(self.sockets.dial(wire, port), link);
                }
                Action::Send(link, words) => {
                    let words = words.into_iter().map(|word| String::from_utf8(word).unwrap());
                    self.sockets.send(wire, socket_of(link), Packet::Request(words.collect()));
                }
                Action::Close(link) => {
                    let socket = socket_of(link);
                    self.links.remove(&socket);
                    self.sockets.close(wire, socket);
                }
                Action::Event(event) => self.note(record, event, wire.network.now_ms()),
                Action::Warn(text) if text.contains("FAILOVER") || text.contains("stays the") => {}
                other => panic!("a sentinel asks for {other:?}"),
            }
        }
    }

    fn note(&mut self, record: &mut Record, event: Event, now_ms: u64) {
        let me = self.sockets.node;
        println!("{now_ms:>7} sentinel {}: {} {}", wire::port(me), event.kind, event.text);
        match event.kind {
            "+new-epoch" => self.epoch = event.text.parse().unwrap(),
            "+try-failover" => self.candidacy = self.epoch,
            "+elected-leader" => {
                record.voted(me, self.candidacy, self.machine.id());
                let rival = record.leaders.insert(self.candidacy, me);
                assert_eq!(rival, None, "epoch {} has a second leader", self.candidacy);
            }
            _ => {}
        }
        record.events.push((me, event));
    }
}
