//! Nodes talking to each other in memory. The data is the stream itself, so equal data means that no
//! byte was lost or repeated.

use std::collections::VecDeque;

use bytes::Bytes;
use ruddle_replication::{
    Action, Address, FailoverRequest, FailoverState, Introduction, LinkState, Millis, Node, Origin,
    Pings, Settings, Stage, SyncRequest,
};
use ruddle_resp::{RequestLimits, RequestParser};

struct Server {
    node: Node<usize>,
    data: Vec<u8>,
    primary: Option<usize>,
    /// What the primary has sent and this server has not read.
    inbox: VecDeque<u8>,
    incoming: Vec<u8>,
    origins: Vec<Origin>,
    is_paused: bool,
}

impl Server {
    fn new(seed: u64) -> Self {
        let settings = Settings { backlog_bytes: 16 << 10, gathering_ms: 0, ..Settings::default() };
        Self {
            node: Node::new(settings, seed),
            data: Vec::new(),
            primary: None,
            inbox: VecDeque::new(),
            incoming: Vec::new(),
            origins: Vec::new(),
            is_paused: false,
        }
    }
}

struct Group {
    servers: Vec<Server>,
    now: Millis,
    rng: fastrand::Rng,
}

fn address(index: usize) -> Address {
    Address { host: "host".into(), port: index as u16 }
}

impl Group {
    /// Server 0 is the primary of the others.
    fn new(size: usize, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let servers = (0..size).map(|_| Server::new(rng.u64(..))).collect();
        let mut group = Self { servers, now: 0, rng };
        (1..size).for_each(|index| group.follow(index, 0));
        group.write(0, 10);
        group.settle();
        group
    }

    fn follow(&mut self, index: usize, primary: usize) {
        self.servers[index].node.follow(address(primary), self.now);
        self.act(index);
    }

    fn write(&mut self, index: usize, bytes: usize) {
        let mut command = vec![0; bytes];
        self.rng.fill(&mut command);
        self.servers[index].data.extend(&command);
        self.servers[index].node.write(&command);
    }

    fn cut(&mut self, index: usize) {
        self.servers[index].node.closed("cut", self.now);
        self.act(index);
    }

    fn settle(&mut self) {
        (0..100).for_each(|_| self.step());
    }

    fn step(&mut self) {
        self.now += 100;
        for index in 0..self.servers.len() {
            let server = &mut self.servers[index];
            server.node.tick(self.now, Pings::Held);
            let count = self.rng.usize(..=2 * server.inbox.len()).min(server.inbox.len());
            server.node.received(server.inbox.drain(..count).collect(), self.now);
            self.act(index);
            self.feed(index);
        }
    }

    fn feed(&mut self, index: usize) {
        if let Some(order) = self.servers[index].node.snapshot_due(self.now) {
            let data = self.servers[index].data.clone();
            for key in self.servers[index].node.snapshot_began(order, self.now) {
                self.servers[index].node.snapshot_measured(key, data.len() as u64, self.now);
                self.act(index);
                self.servers[key].inbox.extend(&data);
                self.servers[index].node.snapshot_sent(key, self.now);
            }
            self.act(index);
        }
        for key in 0..self.servers.len() {
            while self.servers[index]
                .node
                .replica(key)
                .is_some_and(|it| it.stage == Stage::Streaming)
                && let Some(bytes) = self.servers[index].node.take_stream(key)
            {
                self.servers[key].inbox.extend(&bytes[..]);
            }
        }
    }

    fn act(&mut self, index: usize) {
        while let Some(action) = self.servers[index].node.next_action() {
            let server = &mut self.servers[index];
            match action {
                Action::Dial(address) => {
                    server.primary = Some(address.port.into());
                    server.node.connected(None, self.now);
                }
                Action::Send(bytes) => self.serve(index, &bytes),
                Action::HangUp => {
                    server.inbox.clear();
                    let primary = server.primary.take().unwrap();
                    self.servers[primary].node.replica_left(index);
                }
                Action::BeginLoad { origin, .. } => {
                    server.origins.push(origin);
                    server.incoming.clear();
                }
                Action::Load(bytes) => server.incoming.extend(bytes),
                Action::EndLoad => {
                    server.data = std::mem::take(&mut server.incoming);
                    server.node.loaded(self.now);
                }
                Action::Apply(bytes) => {
                    server.data.extend(&bytes);
                    server.node.applied(&bytes);
                }
                Action::Reply(key, bytes) => self.servers[key].inbox.extend(bytes),
                Action::Drop(key) | Action::Close(key) => {
                    if self.servers[key].primary == Some(index) {
                        self.cut(key);
                    }
                }
                Action::PauseWrites => server.is_paused = true,
                Action::ResumeWrites => server.is_paused = false,
                Action::RoleChanged | Action::YieldChanged | Action::Online => {}
            }
        }
    }

    /// Answers one request of a replica's.
    fn serve(&mut self, index: usize, request: &[u8]) {
        let Some(primary) = self.servers[index].primary else { return };
        let (mut buffer, mut places) = (request.to_vec(), Vec::new());
        RequestParser::new().parse(&mut buffer, 0, &RequestLimits::default(), &mut places).unwrap();
        let words: Vec<_> =
            places.into_iter().map(|it| str::from_utf8(&buffer[it]).unwrap()).collect();
        let node = &mut self.servers[primary].node;
        let reply = match words[..] {
            ["REPLCONF", "ACK", offset] => {
                return node.acknowledged(index, offset.parse().unwrap(), None, self.now);
            }
            ["PSYNC", id, next, ref rest @ ..] => {
                let Address { host, port } = address(index);
                let reads_marked = self.rng.bool();
                let introduction = Introduction {
                    host,
                    port,
                    reads_marked,
                    follows_branches: true,
                    ..Default::default()
                };
                let request =
                    SyncRequest::psync(id.as_bytes(), next.parse().unwrap(), !rest.is_empty());
                match node.sync(index, introduction, request, self.now) {
                    Ok(()) => return,
                    Err(_) => "-NOMASTERLINK\r\n",
                }
            }
            _ => "+OK\r\n",
        };
        self.servers[index].inbox.extend(reply.bytes());
    }

    fn assert_equal(&self) {
        for server in &self.servers {
            assert!(server.data == self.servers[0].data);
            assert_eq!(server.node.position(), self.servers[0].node.position());
        }
    }

    fn full_syncs(&self) -> u64 {
        self.servers.iter().map(|server| server.node.counters.full_syncs).sum()
    }
}

#[test]
fn a_cut_link_continues_unless_the_backlog_has_moved_on() {
    let mut group = Group::new(2, 1);
    for (written, full_syncs) in [(16 << 10, 1), (64 << 10, 2)] {
        group.cut(1);
        group.write(0, written);
        group.settle();
        group.assert_equal();
        assert_eq!(group.full_syncs(), full_syncs);
    }
    assert_eq!(group.servers[1].origins, [Origin::Requested, Origin::Related]);
}

#[test]
fn after_a_promotion_only_a_server_that_went_further_needs_a_snapshot() {
    for (diverged_bytes, full_syncs) in [(0, 2), (1, 3)] {
        let mut group = Group::new(3, 2);
        group.servers[1].node.promote(group.now);
        group.act(1);
        group.follow(2, 1);
        group.write(0, diverged_bytes);
        group.write(1, 100);
        group.follow(0, 1);
        group.settle();
        group.assert_equal();
        assert_eq!(group.full_syncs(), full_syncs);
    }
}

#[test]
fn a_restarted_primary_has_a_new_history_unless_it_saved_its_position() {
    for has_saved in [true, false] {
        let mut group = Group::new(2, 3);
        let old = std::mem::replace(&mut group.servers[0], Server::new(99));
        if has_saved {
            group.servers[0].data = old.data;
            group.servers[0].node.restore(old.node.position().unwrap(), group.now);
        }
        group.cut(1);
        group.settle();
        group.assert_equal();
        let later = if has_saved { &[][..] } else { &[Origin::Restarted { may_be_whole: true }] };
        assert_eq!(&group.servers[1].origins[1..], later);
    }
}

#[test]
fn a_failover_changes_places_without_a_snapshot() {
    let mut group = Group::new(3, 4);
    group.write(0, 5000);
    let request = FailoverRequest { target: Some(address(2)), ..Default::default() };
    group.servers[0].node.fail_over(request).unwrap();
    // The target lags, so the node itself has put a request for acknowledgements into the stream.
    group.servers[0].data.extend(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n");
    group.act(0);
    assert!(group.servers[0].is_paused);
    group.settle();
    assert!(group.servers[2].node.upstream().is_none() && !group.servers[0].is_paused);
    assert_eq!(group.servers[0].node.failover_state(), FailoverState::None);
    group.write(2, 100);
    group.settle();
    group.assert_equal();
    assert_eq!(group.full_syncs(), 2);
}

#[test]
fn silence_ends_a_link_on_both_sides() {
    let mut group = Group::new(2, 5);
    let later = group.now + 61_000;
    group.servers.iter_mut().for_each(|server| server.node.tick(later, Pings::Held));
    assert_eq!(group.servers[0].node.replicas().len(), 0);
    assert_eq!(group.servers[1].node.upstream().unwrap().state(), LinkState::Connecting);
}

#[test]
fn a_clock_that_went_back_does_not_put_off_the_timeout() {
    let mut group = Group::new(2, 5);
    let earlier = group.now - 3_600_000;
    for now in [earlier, earlier + 61_000] {
        group.servers.iter_mut().for_each(|server| server.node.tick(now, Pings::Held));
    }
    assert_eq!(group.servers[0].node.replicas().len(), 0);
    assert_eq!(group.servers[1].node.upstream().unwrap().state(), LinkState::Connecting);
}

#[test]
fn nonsense_from_a_primary_drops_the_link_and_loads_nothing() {
    let handshake = "+PONG\r\n+OK\r\n+OK\r\n+OK\r\n";
    let id = "a".repeat(40);
    for wire in [
        "HTTP/1.1 400 Bad Request\r\n".to_owned(),
        "+".repeat(5000),
        format!("{handshake}+CONTINUE\r\n"),
        format!("{handshake}+FULLRESYNC short 0\r\n"),
        format!("{handshake}+FULLRESYNC {id} {}\r\n", u64::MAX),
        format!("{handshake}+FULLRESYNC {id} 0\r\n$-5\r\n"),
    ] {
        let mut node = Node::<u8>::new(Settings::default(), 0);
        node.follow(address(0), 0);
        node.connected(None, 0);
        node.received(Bytes::from(wire.clone()), 0);
        let actions: Vec<_> = std::iter::from_fn(|| node.next_action()).collect();
        assert_eq!(actions.last(), Some(&Action::HangUp), "{wire}");
        assert!(!actions.iter().any(|action| matches!(action, Action::BeginLoad { .. })));
    }
}

#[test]
fn any_mix_of_writes_cuts_and_promotions_ends_equal() {
    const SIZE: usize = 4;
    for seed in 0..100 {
        let mut group = Group::new(SIZE, seed);
        for _ in 0..200 {
            let (index, other) = (group.rng.usize(..SIZE), group.rng.usize(..SIZE));
            match group.rng.u8(..20) {
                0 => group.cut(index),
                1 => {
                    group.servers[index].node.promote(group.now);
                    group.act(index);
                }
                2 if index != other => group.follow(index, other),
                3..9 if group.servers[index].node.upstream().is_none() => group.write(index, 900),
                _ => group.step(),
            }
        }
        group.servers[0].node.promote(group.now);
        group.act(0);
        (1..SIZE).for_each(|index| group.follow(index, index - 1));
        (0..3).for_each(|_| group.settle());
        group.assert_equal();
    }
}
