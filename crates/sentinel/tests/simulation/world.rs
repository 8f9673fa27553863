//! Servers and sentinels on one network, each with a clock of its own.

use std::mem;
use std::ops::Range;

use ruddle_sentinel::Line;
use ruddle_simulation::{Delivery, Node, Rng};

use crate::server::{Server, Stored};
use crate::watcher::{Record, Watcher, lines};
use crate::wire::{self, HOST, Packet, Wire};

const SERVER_TICK_MS: u64 = 250;
const START_MS: i64 = 1_700_000_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) servers: usize,
    pub(crate) sentinels: usize,
    pub(crate) quorum: usize,
    pub(crate) down_after_ms: u64,
    pub(crate) failover_timeout_ms: u64,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            servers: 3,
            sentinels: 3,
            quorum: 2,
            down_after_ms: 2000,
            failover_timeout_ms: 10_000,
        }
    }
}

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Death {
    /// Its machine closes its connections and refuses new ones.
    Killed,
    /// Its machine goes silent.
    PowerCut,
}

enum Process {
    Server(Box<Server>),
    Watcher(Box<Watcher>),
    DeadServer(Stored, Death),
    DeadWatcher(Vec<Line>, Death),
}

struct Machine {
    process: Process,
    clock_offset_ms: i64,
    wakes_at_ms: u64,
}

/// The servers are the first nodes, and node 0 starts as their primary.
pub(crate) struct World {
    pub(crate) plan: Plan,
    pub(crate) wire: Wire,
    pub(crate) record: Record,
    machines: Vec<Machine>,
}

impl World {
    /// Returns once every sentinel knows every other node.
    pub(crate) fn new(plan: Plan, seed: u64) -> Self {
        let Plan { quorum, down_after_ms, failover_timeout_ms, .. } = plan;
        let file = lines(&format!(
            "monitor shop {HOST} 1 {quorum}
             down-after-milliseconds shop {down_after_ms}
             failover-timeout shop {failover_timeout_ms}"
        ));
        let machines = (0..plan.servers + plan.sentinels).map(|node| {
            let primary = (node > 0).then_some(wire::port(0));
            let stored = Stored { primary, priority: 100, data: Vec::new(), position: None };
            let process = match node < plan.servers {
                true => Process::DeadServer(stored, Death::Killed),
                false => Process::DeadWatcher(file.clone(), Death::Killed),
            };
            Machine { process, clock_offset_ms: START_MS, wakes_at_ms: u64::MAX }
        });
        let (wire, record) = (Wire::new(seed), Record::default());
        let mut world = Self { plan, wire, record, machines: machines.collect() };
        world.servers().for_each(|node| world.restart(node));
        world.run(500);
        world.sentinels().for_each(|node| world.restart(node));
        world.run_until("the sentinels know everybody", 30_000, |world| {
            world.sentinels().flat_map(|node| world.watcher(node)).all(|watcher| {
                watcher.field("num-slaves") == (plan.servers - 1).to_string()
                    && watcher.field("num-other-sentinels") == (plan.sentinels - 1).to_string()
            })
        });
        world
    }

    pub(crate) fn rng(&mut self) -> &mut Rng {
        self.wire.network.rng()
    }

    pub(crate) fn servers(&self) -> Range<Node> {
        0..self.plan.servers
    }

    pub(crate) fn sentinels(&self) -> Range<Node> {
        self.plan.servers..self.machines.len()
    }

    pub(crate) fn nodes(&self) -> Range<Node> {
        0..self.machines.len()
    }

    pub(crate) fn server(&self, node: Node) -> Option<&Server> {
        if let Process::Server(server) = &self.machines[node].process { Some(server) } else { None }
    }

    pub(crate) fn server_mut(&mut self, node: Node) -> Option<&mut Server> {
        if let Process::Server(it) = &mut self.machines[node].process { Some(it) } else { None }
    }

    pub(crate) fn watcher(&self, node: Node) -> Option<&Watcher> {
        if let Process::Watcher(it) = &self.machines[node].process { Some(it) } else { None }
    }

    pub(crate) fn watcher_mut(&mut self, node: Node) -> Option<&mut Watcher> {
        if let Process::Watcher(it) = &mut self.machines[node].process { Some(it) } else { None }
    }

    pub(crate) fn jump_clock(&mut self, node: Node, by_ms: i64) {
        self.machines[node].clock_offset_ms += by_ms;
    }

    pub(crate) fn kill(&mut self, node: Node, death: Death) {
        let machine = &mut self.machines[node];
        let (remains, sockets) = match &mut machine.process {
            Process::Server(it) => (Process::DeadServer(it.stored(), death), &mut it.sockets),
            Process::Watcher(it) => (Process::DeadWatcher(it.file.clone(), death), &mut it.sockets),
            _ => return,
        };
        if death == Death::Killed {
            sockets.all().into_iter().for_each(|socket| sockets.close(&mut self.wire, socket));
        }
        (machine.process, machine.wakes_at_ms) = (remains, u64::MAX);
    }

    /// Makes a dead server come back empty.
    pub(crate) fn wipe(&mut self, node: Node) {
        if let Process::DeadServer(stored, _) = &mut self.machines[node].process {
            (stored.data, stored.position) = (Vec::new(), None);
        }
    }

    /// Has a dead server come back with this older state.
    pub(crate) fn roll_back(&mut self, node: Node, older: Stored) {
        if let Process::DeadServer(stored, _) = &mut self.machines[node].process {
            *stored = older;
        }
    }

    pub(crate) fn restart(&mut self, node: Node) {
        let (now, wire) = (self.clock(node), &mut self.wire);
        let machine = &mut self.machines[node];
        machine.process = match &mut machine.process {
            Process::DeadServer(stored, _) => {
                Process::Server(Box::new(Server::start(wire, node, stored.clone(), now)))
            }
            Process::DeadWatcher(file, _) => {
                Process::Watcher(Box::new(Watcher::start(wire, node, &mem::take(file), now)))
            }
            _ => return,
        };
        machine.wakes_at_ms = wire.network.now_ms();
    }

    /// Has every server that thinks itself a primary take a write, and returns those that were taken.
    pub(crate) fn write(&mut self) -> Vec<Vec<u8>> {
        let mut taken = Vec::new();
        for node in self.servers() {
            let command = self.rng().u64(..).to_le_bytes().repeat(32);
            if let Some(server) = self.server_mut(node).filter(|server| server.takes_writes()) {
                server.write(&command);
                taken.push(command);
            }
        }
        taken
    }

    pub(crate) fn has_writes(&self, node: Node, writes: &[Vec<u8>]) -> bool {
        let data = &self.server(node).unwrap().data;
        writes.iter().all(|write| data.windows(write.len()).any(|it| it == write))
    }

    /// The primary, if every live node agrees on it and every live replica holds its data.
    pub(crate) fn settled_primary(&self) -> Option<Node> {
        let live = || self.servers().filter_map(|node| Some((node, self.server(node)?)));
        let (node, primary) = live().find(|(_, server)| server.is_primary())?;
        let is_equal = |it: &Server| it.is_streaming_from(node) && it.data == primary.data;
        let is_calm = |it: &Watcher| it.primary() == node && it.field("flags") == "master";
        (live().all(|(other, server)| other == node || is_equal(server))
            && self.sentinels().flat_map(|node| self.watcher(node)).all(is_calm))
        .then_some(node)
    }

    #[track_caller]
    pub(crate) fn run_until(&mut self, what: &str, limit_ms: u64, holds: impl Fn(&Self) -> bool) {
        let deadline_ms = self.wire.network.now_ms() + limit_ms;
        while !holds(self) {
            assert!(
                self.wire.network.now_ms() < deadline_ms,
                "waited in vain until {what}\n{}",
                self.describe()
            );
            self.run(100);
        }
    }

    fn describe(&self) -> String {
        let line = |node| match (self.server(node), self.watcher(node)) {
            (Some(Server { node, data, .. }), _) => {
                format!("{} bytes, {:?}", data.len(), node.upstream())
            }
            (_, Some(watcher)) => {
                format!("port {}, {}", watcher.field("port"), watcher.field("flags"))
            }
            _ => "dead".into(),
        };
        self.nodes().map(|node| format!("port {}: {}\n", wire::port(node), line(node))).collect()
    }

    pub(crate) fn run(&mut self, duration_ms: u64) {
        let end_ms = self.wire.network.now_ms() + duration_ms;
        loop {
            let wakings = self.machines.iter().map(|machine| machine.wakes_at_ms);
            let (wakes_at_ms, sleeper) = wakings.zip(0..).min().unwrap();
            match self.wire.network.next_until(wakes_at_ms.min(end_ms)) {
                Some(delivery) => self.deliver(delivery),
                None if wakes_at_ms <= end_ms => self.wake(sleeper),
                None => return,
            }
        }
    }

    fn clock(&self, node: Node) -> i64 {
        self.wire.network.now_ms() as i64 + self.machines[node].clock_offset_ms
    }

    fn wake(&mut self, node: Node) {
        let (now, wire) = (self.clock(node), &mut self.wire);
        let machine = &mut self.machines[node];
        let sleep_ms = match &mut machine.process {
            Process::Server(server) => {
                server.tick(wire, now);
                SERVER_TICK_MS
            }
            Process::Watcher(watcher) => {
                watcher.machine.set_time(now);
                watcher.act(wire, &mut self.record);
                watcher.machine.idle_ms()
            }
            _ => unreachable!("the dead do not wake"),
        };
        machine.wakes_at_ms = wire.network.now_ms() + sleep_ms;
    }

    fn deliver(&mut self, Delivery { from, to, message }: Delivery<(wire::Socket, Packet)>) {
        let ((socket, packet), now, wire) = (message, self.clock(to), &mut self.wire);
        match &mut self.machines[to].process {
            Process::Server(server) => {
                if server.sockets.admit(wire, from, socket, &packet) {
                    server.receive(wire, socket, packet, now);
                }
            }
            Process::Watcher(watcher) => {
                if watcher.sockets.admit(wire, from, socket, &packet) {
                    watcher.machine.set_time(now);
                    watcher.receive(wire, &mut self.record, socket, packet);
                    watcher.act(wire, &mut self.record);
                }
            }
            Process::DeadServer(_, death) | Process::DeadWatcher(_, death) => {
                if *death == Death::Killed && !matches!(packet, Packet::Reset) {
                    wire.network.stream(to, from, (socket, Packet::Reset));
                }
            }
        }
    }
}
