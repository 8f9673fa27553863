//! One run of a member: openraft, and the tasks around it. All of them share one thread.

mod compaction;
mod founding;
mod members;
mod monitor;
mod sessions;

use std::io;
use std::sync::{Arc, Mutex, mpsc as std_mpsc};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use ruddle_net::Transport;
use ruddle_quorum::{Address, Change};
use tokio::sync::mpsc;

pub(crate) use self::compaction::Adoption;
pub(crate) use self::sessions::{SessionInbox, SessionOutbox, session_channels};
use crate::board::Board;
use crate::machine::Machine;
use crate::store::Store;
use crate::types::{MemberId, Raft, Types};
use crate::wire::{self, Claims, Dialler, Holding, Network, Secrets, Standing};

/// Every interval, derived from the election timeout.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    election: Duration,
    /// Between two looks at something that gives no notice, and two tries of what has failed.
    tick: Duration,
    /// How long another member or the disk may be silent.
    pub(crate) patience: Duration,
}

impl Timing {
    pub(crate) fn new(election: Duration) -> Self {
        let election = election.max(Duration::from_millis(16));
        Self { election, tick: election / 8, patience: election * 5 / 2 }
    }

    /// A follower waits out the leader's lease, which is the longest timeout, and then a random one.
    fn raft_config(self) -> io::Result<Config> {
        let election_ms = self.election.as_millis() as u64;
        let config = Config {
            election_timeout_min: election_ms / 2,
            election_timeout_max: election_ms,
            heartbeat_interval: election_ms / 4,
            install_snapshot_timeout: self.patience.as_millis() as u64,
            max_payload_entries: 4096,
            api_channel_size: Some(1024),
            broadcast_submitted_on_append: Some(true),
            // `compaction` decides on both.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            // A member that comes back does not unseat a sound leader.
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            // A leader that can send but not hear falls silent, so that the others elect.
            quorum_loss_probe_interval: Some(election_ms * 3),
            // A follower whose folder was put back from a copy must not panic the leader.
            allow_log_reversion: Some(true),
            ..Config::default()
        };
        config.validate().map_err(io::Error::other)
    }
}

/// What stays the same from one run to the next.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) name: String,
    pub(crate) address: Address,
    /// Sorted.
    pub(crate) founders: Vec<Address>,
    pub(crate) has_seed: bool,
    pub(crate) log_bytes: u64,
    pub(crate) timing: Timing,
    pub(crate) secrets: Arc<Mutex<Secrets>>,
    pub(crate) board: Arc<Board>,
}

/// A change of the members, and where its answer goes.
pub(crate) type ChangeRequest = (Change, std_mpsc::Sender<Result<(), String>>);

/// What the executor sends.
pub(crate) struct Inbox {
    pub(crate) sessions: SessionInbox,
    pub(crate) links: mpsc::UnboundedReceiver<Transport>,
    pub(crate) adoptions: mpsc::UnboundedReceiver<Adoption>,
    pub(crate) changes: mpsc::UnboundedReceiver<ChangeRequest>,
}

/// Why a run has ended.
pub(crate) enum End {
    /// The files must be checked, and another run started.
    Failed(io::Error),
    /// The member's quorum never came to be, so it must become a new member.
    Orphaned,
}

pub(crate) struct Node {
    setup: Setup,
    pub(crate) id: MemberId,
    pub(crate) store: Store,
    pub(crate) raft: Raft,
    pub(crate) claims: Mutex<Claims>,
    machine: Machine,
    dialler: Arc<Dialler>,
}

impl Node {
    pub(crate) async fn start(setup: Setup, store: Store) -> io::Result<Self> {
        let Setup { name, secrets, timing, board, .. } = setup.clone();
        let dialler = Arc::new(Dialler::new(name, secrets, store.clone(), timing.patience));
        let machine = Machine::new(store.clone(), Arc::clone(&board));
        let network = Network { dialler: Arc::clone(&dialler), board, backoff: timing.tick };
        let (id, config) = (store.id(), Arc::new(timing.raft_config()?));
        let raft = Raft::new(id, config, network, store.clone(), machine.clone()).await;
        let (raft, claims) = (raft.map_err(io::Error::other)?, Mutex::default());
        Ok(Self { setup, id, store, raft, claims, machine, dialler })
    }

    pub(crate) fn name(&self) -> &str {
        &self.setup.name
    }

    pub(crate) fn timing(&self) -> Timing {
        self.setup.timing
    }

    pub(crate) fn standing(&self) -> Standing {
        let holding = match () {
            () if self.store.last().is_some() => Holding::Log,
            () if self.store.had_damage() => Holding::Remains,
            () if self.setup.has_seed => Holding::Seed,
            () => Holding::Nothing,
        };
        let founders = self.setup.founders.clone();
        Standing { id: self.id, quorum: self.store.quorum(), holding, founders }
    }

    pub(crate) fn is_disk_failing(&self) -> bool {
        self.store.is_failing(self.timing().patience)
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    async fn tick(&self) {
        tokio::time::sleep(self.timing().tick).await;
    }
}

/// Runs the member until something goes wrong.
pub(crate) async fn run(setup: Setup, store: Store, inbox: &mut Inbox) -> End {
    let node = match Node::start(setup, store).await {
        Ok(node) => Arc::new(node),
        Err(error) => return End::Failed(error),
    };
    let Inbox { sessions, links, adoptions, changes } = inbox;
    let accept = async {
        while let Some(transport) = links.recv().await {
            tokio::spawn(wire::serve(Arc::clone(&node), transport));
        }
    };
    // Each is polled only when it is woken, so that a proposal does not poll them all.
    let mut duties = FuturesUnordered::from_iter([
        Box::pin(sessions::run(&node, sessions)) as LocalBoxFuture<'_, ()>,
        Box::pin(accept),
        Box::pin(compaction::run(&node, adoptions)),
        Box::pin(members::run(&node, changes)),
        Box::pin(monitor::run(&node)),
        Box::pin(node.setup.board.failed()),
    ]);
    tokio::select! {
        biased;
        _ = duties.next() => {
            let fatal = node.metrics().running_state.err();
            End::Failed(fatal.map_or_else(|| io::Error::other("a file cannot be read"), io::Error::other))
        }
        end = founding::run(&node) => end,
    }
}
