//! One member, and a peer that says anything.

use std::collections::BTreeMap;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use ruddle_net::{Dial, Transport};
use ruddle_persistence::disk::SimulatedDisk;
use ruddle_quorum::Address;

use super::link::Link;
use super::{Hello, Reply, Request, Secrets, VERSION, serve};
use crate::board::Board;
use crate::node::{Node, Setup, Timing};
use crate::store::format::SnapshotFile;
use crate::store::{Folder, Store};
use crate::types::{
    Entry, LeaderId, LogId, MemberId, Membership, SnapshotMeta, StoredMembership, Vote, samples,
};

struct Peer {
    node: Arc<Node>,
    /// The member's own port. Every member that the peer makes up is here too, and never answers.
    _listener: TcpListener,
    address: Address,
    random: Rng,
    /// Terms and indexes stay near this, where they meet each other.
    level: u64,
}

impl Peer {
    async fn new(seed: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let silent = listener.local_addr().unwrap();
        let address = Address::parse(&silent.to_string()).unwrap();
        let folder =
            Folder::claim(Arc::new(SimulatedDisk::new(seed)), Path::new("quorum")).unwrap();
        let setup = Setup {
            name: "test".into(),
            address: address.clone(),
            founders: Vec::new(),
            has_seed: false,
            log_bytes: 4096,
            timing: Timing::new(Duration::from_secs(60)),
            secrets: Arc::new(Mutex::new(Secrets { credentials: None, tls: None })),
            board: Arc::new(Board::new(Arc::new(|| {}))),
        };
        let node = Node::start(setup, Store::open(Arc::new(folder), 4096).unwrap()).await.unwrap();
        Self {
            node: Arc::new(node),
            _listener: listener,
            address,
            random: Rng::with_seed(seed),
            level: 1,
        }
    }

    async fn connect(&self) -> Link {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let dial = Dial { host: String::new(), port: 0, source: None, keepalive: None, tls: None };
        let ours = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let [ours, theirs] = [ours, listener.accept().unwrap().0].map(|stream| {
            stream.set_nonblocking(true).unwrap();
            Transport::dialled(stream, &dial).unwrap()
        });
        tokio::spawn(serve(Arc::clone(&self.node), theirs));
        let mut link = Link::new(ours).unwrap();
        link.expect_ok().await.unwrap();
        link
    }

    async fn greeted(&self) -> Link {
        let mut link = self.connect().await;
        link.call(&hello(VERSION, "test", 7, self.node.id)).await.unwrap();
        link
    }

    fn number(&mut self) -> u64 {
        self.random.u64(self.level.saturating_sub(2)..self.level + 2)
    }

    fn member(&mut self) -> MemberId {
        [1, 1, 1, 2, self.node.id][self.random.usize(..5)]
    }

    fn vote(&mut self, committed: bool) -> Vote {
        let leader_id = LeaderId { term: self.number() + 1, node_id: self.member() };
        Vote { leader_id, committed: committed != (self.random.u8(..20) == 0) }
    }

    fn log_id(&mut self) -> Option<LogId> {
        match self.random.u8(..10) {
            0 => None,
            1..5 => self.node.store.last(),
            _ => Some(samples::log_id(self.number(), self.number())),
        }
    }

    fn membership(&mut self) -> Membership {
        BTreeMap::from([(); 3].map(|()| (self.member(), self.address.clone()))).into()
    }

    fn requests(&mut self) -> Vec<Request> {
        let (vote, last) = (self.vote(true), self.log_id());
        let candidate = VoteRequest {
            vote: self.vote(false),
            last_log_id: last,
            leadership_transfer_from: self.node.store.vote().filter(|_| self.random.bool()),
        };
        vec![match self.random.u8(..12) {
            0 => Request::PreVote(candidate),
            1 => Request::Vote(candidate),
            // A later entry would make the member wait for it.
            2 => Request::TakeOver(self.node.store.vote().unwrap_or(vote), None, self.member()),
            3 => {
                let last_membership = StoredMembership::new(self.log_id(), self.membership());
                let meta = SnapshotMeta { last_log_id: last, last_membership };
                let file = SnapshotFile { meta, time_limit_us: 0, size: 0, checksum: 0 };
                return vec![Request::Snapshot(file), Request::Install(vote)];
            }
            _ => {
                let (first, term) = (last.map_or(0, |it| it.index + 1), self.number());
                let entries = (first..first + self.random.u64(..3)).map(|index| {
                    let members = self.random.bool().then(|| self.membership());
                    let payload = members.map_or(EntryPayload::Blank, EntryPayload::Membership);
                    Entry { log_id: samples::log_id(term, index), payload }
                });
                let (entries, leader_commit) = (entries.collect(), self.log_id());
                Request::Append(AppendEntriesRequest {
                    vote,
                    prev_log_id: last,
                    entries,
                    leader_commit,
                })
            }
        }]
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.node.store.close();
    }
}

fn hello(version: u32, name: &str, quorum: u64, id: MemberId) -> Request {
    Request::Hello(Hello { version, name: name.into(), to: Some((quorum, id)) })
}

#[tokio::test]
async fn only_a_hello_for_this_member_of_this_quorum_is_welcome() {
    let peer = Peer::new(1).await;
    let id = peer.node.id;
    let refusal =
        async |request| peer.connect().await.call(&request).await.err().map(|it| it.to_string());
    assert!(refusal(hello(VERSION + 1, "test", 1, id)).await.unwrap().contains("version"));
    assert!(refusal(hello(VERSION, "other", 2, id)).await.unwrap().contains("quorum-name"));
    assert!(refusal(hello(VERSION, "test", 3, !id)).await.unwrap().contains("another member"));
    assert!(refusal(Request::Install(Vote::new_committed(1, 1))).await.is_some());
    assert_eq!(peer.node.store.quorum(), None);
    assert_eq!(refusal(hello(VERSION, "test", 4, id)).await, None);
    assert!(refusal(hello(VERSION, "test", 5, id)).await.unwrap().contains("another quorum"));

    let mut link = peer.connect().await;
    link.send_plain(&[0xff; 12]);
    assert!(link.receive::<Reply>().await.is_err(), "a huge hello is not waited for");
}

#[tokio::test]
async fn a_snapshot_that_is_not_whole_is_not_installed() {
    let peer = Peer::new(1).await;
    let (meta, checksum) = (samples::meta(samples::log_id(1, 1)), crate::codec::checksum(b"data"));
    let file = SnapshotFile { meta, time_limit_us: 0, size: 4, checksum };
    for chunk in ["dat", "date", "datas", "data"] {
        let mut link = peer.greeted().await;
        link.call(&Request::Snapshot(file.clone())).await.unwrap();
        let _ = link.call(&Request::Chunk(chunk.into())).await;
        let reply = link.call(&Request::Install(Vote::new_committed(1, 1))).await;
        assert_eq!(
            (reply.is_ok(), peer.node.store.snapshot().is_some()),
            (chunk == "data", chunk == "data")
        );
    }
}

#[tokio::test]
async fn no_run_of_requests_stops_openraft() {
    let seeds = std::env::var("RUDDLE_SEEDS").map_or(10, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut peer = Peer::new(seed).await;
        let mut link = peer.greeted().await;
        for step in 0..60 {
            peer.level = 1 + step / 8;
            for request in peer.requests() {
                if link.call(&request).await.is_err() {
                    link = peer.greeted().await;
                    break;
                }
            }
            let running = peer.node.raft.with_raft_state(|_| ()).await;
            running.unwrap_or_else(|error| panic!("seed {seed}, step {step}: {error}"));
        }
    }
}
