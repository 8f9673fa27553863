//! A data server: the real replication machine, and the few commands that a sentinel sends. Its data
//! is its stream, so equal data means that no write was lost or repeated.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::mem;

use ruddle_replication::{
    Action, Address, Claim, FailoverRequest, FailoverState, Holdings, Intent, Introduction,
    LinkState, Node, Pings, Position, Settings, Stage, Start, SyncRequest,
};
use ruddle_resp::ReplyReader;

use crate::wire::{self, HOST, Packet, Socket, Sockets, Wire};

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// What a server has after a restart.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) primary: Option<u16>,
    pub(crate) priority: u32,
    pub(crate) data: Vec<u8>,
    pub(crate) position: Option<Position>,
}

pub(crate) struct Server {
    pub(crate) sockets: Sockets,
    pub(crate) node: Node<Socket>,
    pub(crate) data: Vec<u8>,
    pub(crate) priority: u32,
    run_id: u64,
    upstream: Option<Socket>,
    incoming: Vec<u8>,
    subscribers: BTreeSet<Socket>,
}

fn address(port: u16) -> Address {
    Address { host: HOST.into(), port }
}

impl Server {
    pub(crate) fn start(wire: &mut Wire, at: usize, stored: Stored, now: i64) -> Self {
        let settings = Settings {
            backlog_bytes: 16 << 10,
            timeout_ms: 15_000,
            ping_period_ms: 5000,
            gathering_ms: 0,
            ..Settings::default()
        };
        let run_id = wire.network.rng().u64(..);
        let mut node = Node::new(settings, run_id);
        stored.primary.into_iter().for_each(|port| node.resume_following(address(port), now));
        stored.position.into_iter().for_each(|position| node.restore(position, now));
        node.started(Start { keys: stored.data.len() as u64, changed_ms: None }, now);
        Self {
            sockets: Sockets::new(at),
            node,
            data: stored.data,
            priority: stored.priority,
            run_id,
            upstream: None,
            incoming: Vec::new(),
            subscribers: BTreeSet::new(),
        }
    }

    pub(crate) fn stored(&self) -> Stored {
        Stored {
            primary: self.node.upstream().map(|upstream| upstream.address.port),
            priority: self.priority,
            data: self.data.clone(),
            position: self.node.position(),
        }
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.node.upstream().is_none()
    }

    pub(crate) fn takes_writes(&self) -> bool {
        self.is_primary()
            && !self.node.is_yielding()
            && self.node.failover_state() == FailoverState::None
    }

    /// Each byte counts as a key.
    fn holdings(&self) -> Option<Holdings> {
        (!self.data.is_empty()).then(|| Holdings {
            keys: self.data.len() as u64,
            changed_offset: self.node.offset(),
            changed_ms: None,
            intent: if self.priority == 0 { Intent::Keep } else { Intent::TakeOver },
        })
    }

    pub(crate) fn is_streaming_from(&self, primary: usize) -> bool {
        let upstream = self.node.upstream();
        upstream
            .is_some_and(|it| it.state() == LinkState::Up && wire::node(it.address.port) == primary)
    }

    pub(crate) fn write(&mut self, command: &[u8]) {
        self.data.extend(command);
        self.node.write(command);
    }

    pub(crate) fn tick(&mut self, wire: &mut Wire, now: i64) {
        let before = self.node.offset();
        self.node.tick(now, Pings::Sent);
        if self.node.offset() > before {
            self.data.extend(b"*1\r\n$4\r\nPING\r\n");
        }
        self.act(wire, now);
    }

    pub(crate) fn receive(&mut self, wire: &mut Wire, socket: Socket, packet: Packet, now: i64) {
        match packet {
            Packet::Opened => self.node.connected(self.holdings(), now),
            Packet::Output(bytes) => self.node.received(bytes.into(), now),
            Packet::Reset if self.upstream == Some(socket) => self.node.closed("reset", now),
            Packet::Reset => {
                self.subscribers.remove(&socket);
                self.node.replica_left(socket);
            }
            Packet::Request(words) => self.serve(wire, socket, &words, now),
            Packet::Open => {}
        }
        self.act(wire, now);
    }

    /// The commands of a transaction run as they come, since a sentinel sends them together.
    fn serve(&mut self, wire: &mut Wire, socket: Socket, words: &[String], now: i64) {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["PING"] if self.node.is_yielding() => {
                return self.sockets.reply(wire, socket, |it| it.error("DATALOST"));
            }
            ["SLAVEOF", ..] if self.node.failover_state() != FailoverState::None => {}
            ["FAILOVER", "ABORT"] => self.node.abort_failover("aborted", now),
            ["FAILOVER", "TO", _, port, "TIMEOUT", timeout_ms] => {
                let (target, before) = (Some(address(port.parse().unwrap())), self.node.offset());
                let deadline = Some(now + timeout_ms.parse::<i64>().unwrap());
                let request = FailoverRequest { target, deadline, is_forced: false };
                if self.node.fail_over(request).is_err() {
                    return self.sockets.reply(wire, socket, |it| it.error("ERR"));
                } else if self.node.offset() > before {
                    self.data.extend(GETACK);
                }
            }
            ["REPLCONF", "holds", claim] => {
                let claim = Claim::parse(claim.as_bytes()).unwrap();
                let verdict = self.node.judge(&claim, self.data.len() as u64, now);
                return self.sockets.reply(wire, socket, |it| it.status(verdict.name()));
            }
            ["PING"] => return self.sockets.reply(wire, socket, |it| it.status("PONG")),
            ["INFO"] => return self.sockets.reply(wire, socket, |it| it.bulk(self.info(now))),
            ["SUBSCRIBE", _] => _ = self.subscribers.insert(socket),
            ["PUBLISH", channel, message] => self.subscribers.iter().for_each(|&to| {
                self.sockets.reply(wire, to, |it| it.command(&["message", channel, message]));
            }),
            ["SLAVEOF", "NO", "ONE"] => self.node.promote(now),
            ["SLAVEOF", _, port] => {
                let primary = address(port.parse().unwrap());
                if self.node.upstream().is_none_or(|upstream| upstream.address != primary) {
                    self.node.follow(primary, now);
                }
            }
            ["CLIENT", "KILL", "TYPE", kind] => self.kill_clients(wire, socket, kind == "pubsub"),
            ["REPLCONF", "ACK", offset, ref rest @ ..] => {
                if rest.contains(&"DIVERGED") {
                    self.node.replica_diverged(socket);
                }
                return self.node.acknowledged(socket, offset.parse().unwrap(), None, now);
            }
            ["PSYNC", id, next, ref rest @ ..] => {
                let introduction = Introduction {
                    host: HOST.into(),
                    port: wire::port(self.sockets.peer(socket)),
                    reads_marked: wire.network.rng().bool(),
                    follows_branches: true,
                    ..Introduction::default()
                };
                let request =
                    SyncRequest::psync(id.as_bytes(), next.parse().unwrap(), !rest.is_empty());
                if self.node.sync(socket, introduction, request, now).is_err() {
                    self.sockets.reply(wire, socket, |it| it.error("NOMASTERLINK"));
                }
                return;
            }
            ["REPLCONF" | "CLIENT" | "MULTI" | "CONFIG" | "EXEC", ..] => {}
            ref other => panic!("a server was sent {other:?}"),
        }
        self.sockets.reply(wire, socket, |it| it.ok());
    }

    fn kill_clients(&mut self, wire: &mut Wire, caller: Socket, subscribed: bool) {
        for socket in self.sockets.all() {
            let is_link = self.upstream == Some(socket) || self.node.replica(socket).is_some();
            if socket != caller && !is_link && self.subscribers.contains(&socket) == subscribed {
                self.subscribers.remove(&socket);
                self.sockets.close(wire, socket);
            }
        }
    }

    fn info(&self, now: i64) -> String {
        let mut info = format!("run_id:{:040x}\r\n", self.run_id);
        let mut line = |name: &str, value: &dyn ToString| {
            write!(info, "{name}:{}\r\n", value.to_string()).unwrap();
        };
        line("role", &if self.is_primary() { "master" } else { "slave" });
        line("master_failover_state", &self.node.failover_state().name());
        if let Some(upstream) = self.node.upstream() {
            let is_up = upstream.state() == LinkState::Up;
            line("master_host", &HOST);
            line("master_port", &upstream.address.port);
            line("master_link_status", &if is_up { "up" } else { "down" });
            line("slave_repl_offset", &self.node.offset());
            line("master_data_lost", &u8::from(upstream.is_refused()));
            line("replica_diverged", &u8::from(self.node.has_diverged()));
            let is_last = self.node.has_diverged() && self.priority != 0;
            line("slave_priority", &if is_last { u32::MAX } else { self.priority });
            if !is_up {
                let down_secs = upstream.changed.map_or(-1, |at| (now - at) / 1000);
                line("master_link_down_since_seconds", &down_secs);
            }
        }
        for (index, (socket, _)) in self.node.replicas().enumerate() {
            let port = wire::port(self.sockets.peer(socket));
            line(&format!("slave{index}"), &format!("ip={HOST},port={port},state=online"));
        }
        info
    }

    fn act(&mut self, wire: &mut Wire, now: i64) {
        self.carry_out(wire, now);
        if let Some(order) = self.node.snapshot_due(now) {
            for socket in self.node.snapshot_began(order, now) {
                self.node.snapshot_measured(socket, self.data.len() as u64, now);
                self.carry_out(wire, now);
                self.sockets.send(wire, socket, Packet::Output(self.data.clone()));
                self.node.snapshot_sent(socket, now);
            }
            self.carry_out(wire, now);
        }
        let streaming = self.node.replicas().filter(|(_, it)| it.stage == Stage::Streaming);
        for socket in streaming.map(|(socket, _)| socket).collect::<Vec<_>>() {
            while let Some(bytes) = self.node.take_stream(socket) {
                self.sockets.send(wire, socket, Packet::Output(bytes.into()));
            }
        }
    }

    fn carry_out(&mut self, wire: &mut Wire, now: i64) {
        while let Some(action) = self.node.next_action() {
            match action {
                Action::Dial(address) => {
                    self.upstream = Some(self.sockets.dial(wire, address.port))
                }
                Action::Send(bytes) => self.send_upstream(wire, &bytes),
                Action::HangUp => self.upstream.take().into_iter().for_each(|socket| {
                    self.sockets.close(wire, socket);
                }),
                Action::BeginLoad { .. } => self.incoming.clear(),
                Action::Load(bytes) => self.incoming.extend(bytes),
                Action::EndLoad => {
                    self.data = mem::take(&mut self.incoming);
                    self.node.loaded(now);
                }
                Action::Apply(bytes) => {
                    self.data.extend(&bytes);
                    self.node.applied(&bytes);
                    if bytes.ends_with(GETACK) {
                        self.node.acknowledge();
                    }
                }
                Action::Reply(socket, bytes) => {
                    self.sockets.send(wire, socket, Packet::Output(bytes.into()));
                }
                Action::Close(socket) | Action::Drop(socket) => self.sockets.close(wire, socket),
                _ => {}
            }
        }
    }

    fn send_upstream(&self, wire: &mut Wire, bytes: &[u8]) {
        let mut reader = ReplyReader::new();
        reader.feed(bytes.trim_ascii_start());
        while let (Some(request), Some(socket)) = (reader.read().unwrap(), self.upstream) {
            let words = request.as_slice().unwrap().iter().map(|it| it.as_str().unwrap().into());
            self.sockets.send(wire, socket, Packet::Request(words.collect()));
        }
    }
}
