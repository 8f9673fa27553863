//! The executor's handle on the log, and the thread behind it.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc as std_mpsc};
use std::thread;
use std::time::Duration;

use ruddle_net::{NewOwner, TlsContext, Transport};
use ruddle_persistence::disk::{Disk, RealDisk};
use ruddle_quorum::{
    Change, Committed, Consensus, Index, Progress, Proposal, Session, Snapshot, Status, Successor,
    Turn,
};
use tokio::sync::{mpsc, oneshot};

use crate::board::{Board, View};
use crate::node::{self, Adoption, ChangeRequest, End, Inbox, SessionOutbox, Setup, Timing};
use crate::store::{Extent, FaultyDisk, Folder, Store};
use crate::types::Writes;
use crate::wire::Secrets;
use crate::{Credentials, Options, lock};

/// How long dropping a log waits for its last write, which a stalled disk would never finish.
const CLOSING_TIME: Duration = Duration::from_secs(5);

/// The pause between two runs of a member.
const RESTART_PAUSE: Duration = Duration::from_millis(200);

/// One member's replicated log. Dropping it ends its threads.
pub struct Log {
    setup: Setup,
    path: PathBuf,
    disk: Arc<dyn Disk>,
    sessions: SessionOutbox,
    links: mpsc::UnboundedSender<Transport>,
    adoptions: mpsc::UnboundedSender<Adoption>,
    changes: mpsc::UnboundedSender<ChangeRequest>,
    /// Until the thread takes it.
    inbox: Option<Inbox>,
    /// Dropping the first stops the thread, which then drops the other end of the second.
    thread: Option<(oneshot::Sender<()>, std_mpsc::Receiver<()>)>,
}

/// See [`Log::login`].
pub struct Login(Arc<Mutex<Secrets>>);

impl Login {
    /// Changes what new links send with `AUTH`, and their certificates.
    pub fn set(&self, credentials: Option<Credentials>, tls: Option<TlsContext>) {
        *lock(&self.0) = Secrets { credentials, tls };
    }
}

impl Log {
    /// A log that has touched neither files nor the network.
    #[must_use]
    pub fn new(options: Options) -> Self {
        let mut founders = options.members;
        founders.sort();
        let secrets = Secrets { credentials: options.credentials, tls: options.tls };
        let setup = Setup {
            name: options.name,
            address: options.address,
            founders,
            has_seed: false,
            log_bytes: options.log_bytes,
            timing: Timing::new(options.election_timeout),
            secrets: Arc::new(Mutex::new(secrets)),
            board: Arc::new(Board::new(options.wake)),
        };
        let disk: Arc<dyn Disk> =
            if options.simulates_disk_faults { Arc::new(FaultyDisk) } else { Arc::new(RealDisk) };
        let (sessions, links, adoptions, changes) = (
            node::session_channels(),
            mpsc::unbounded_channel(),
            mpsc::unbounded_channel(),
            mpsc::unbounded_channel(),
        );
        let inbox = Inbox {
            sessions: sessions.1,
            links: links.1,
            adoptions: adoptions.1,
            changes: changes.1,
        };
        Self {
            setup,
            path: options.folder,
            disk,
            sessions: sessions.0,
            links: links.0,
            adoptions: adoptions.0,
            changes: changes.0,
            inbox: Some(inbox),
            thread: None,
        }
    }

    /// Takes the connections that have sent `QUORUM LINK`, and writes their `+OK`.
    #[must_use]
    pub fn new_owner(&self) -> NewOwner {
        let links = self.links.clone();
        NewOwner(Arc::new(move |transport| drop(links.send(transport))))
    }

    /// A handle with which to change how new links log in, once the executor has the log.
    #[must_use]
    pub fn login(&self) -> Login {
        Login(Arc::clone(&self.setup.secrets))
    }

    fn store(&self) -> Option<Store> {
        self.setup.board.view().store.clone()
    }
}

impl Consensus for Log {
    fn open(&mut self) -> io::Result<Option<PathBuf>> {
        let folder = Arc::new(Folder::claim(Arc::clone(&self.disk), &self.path)?);
        let store = open_store(&self.setup, &folder)?;
        Ok((store.last().is_none() && !store.had_damage()).then(|| folder.seed_path()))
    }

    fn start(&mut self, has_data: bool) -> io::Result<()> {
        let (Some(store), Some(inbox)) = (self.store(), self.inbox.take()) else {
            return Err(io::Error::other("the log is started once, after it is opened"));
        };
        let setup = Setup { has_seed: has_data, ..self.setup.clone() };
        let ((stop, stopped), (end, ended)) = (oneshot::channel(), std_mpsc::channel());
        thread::Builder::new().name("quorum".into()).spawn(move || {
            supervise(&setup, store, inbox, stopped);
            // The board holds the store, and so the claim on the folder.
            drop(setup);
            drop(end);
        })?;
        self.thread = Some((stop, ended));
        Ok(())
    }

    fn progress(&self) -> Progress {
        self.setup.board.view().progress
    }

    fn status(&self) -> Status {
        let mut status = self.setup.board.view().status.clone();
        if let Some(store) = self.store() {
            status.last_index = store.last().map_or(0, |it| it.index);
            status.log_bytes = store.sizes().0;
        }
        status
    }

    fn propose(&self, proposal: Proposal) {
        let _ = self.sessions.proposals.send(proposal);
    }

    fn confirm(&self, session: Session, turn: Turn) {
        self.sessions.reads.send_replace(Some((session, turn)));
    }

    fn resign(&self, session: Session, successor: Successor) {
        self.sessions.resignation.send_replace(Some((session, successor)));
    }

    fn read_after(&self, index: Index) -> Option<Vec<Committed>> {
        let view = self.setup.board.view();
        let (committed, store) = (view.progress.committed, view.store.clone());
        (index >= view.installed).then(|| drop(view))?;
        let (Some(store), Some(committed)) = (store, committed.filter(|&it| it > index)) else {
            return Some(Vec::new());
        };
        store.unpin_snapshot();
        let entries = match store.reading(index + 1..committed + 1, Extent::Bounded).finish() {
            Ok(entries) => entries,
            Err(error) => {
                self.setup.board.update(|view| view.progress.committed = None);
                self.setup.board.fail(&error);
                return Some(Vec::new());
            }
        };
        entries.first().filter(|it| it.log_id.index == index + 1)?;
        let entries = entries.iter().map(|entry| {
            let writes = Writes::of(entry).map(|it| (it.time_limit_us, it.commands.clone()));
            let (time_limit_us, commands) = writes.unwrap_or_default();
            Committed { index: entry.log_id.index, time_limit_us, commands }
        });
        Some(entries.collect())
    }

    fn snapshot(&self) -> Option<Snapshot> {
        let store = self.store()?;
        let file = store.pin_snapshot()?;
        let (index, time_limit_us) = (file.index(), file.time_limit_us);
        Some(Snapshot { path: store.snapshot_path(&file), index, time_limit_us })
    }

    fn draft_path(&self) -> PathBuf {
        crate::store::draft_path(&self.path)
    }

    fn adopt_snapshot(&self, path: PathBuf, index: Option<Index>, time_limit_us: i64) {
        let mut view = self.setup.board.view();
        view.adoptions += 1;
        view.progress.wants_snapshot = false;
        let _ = self.adoptions.send(Adoption { path, index, time_limit_us });
    }

    fn change(&self, change: Change) -> std_mpsc::Receiver<Result<(), String>> {
        let (sender, receiver) = std_mpsc::channel();
        let _ = self.changes.send((change, sender));
        receiver
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        match self.thread.take() {
            Some((stop, ended)) => {
                drop(stop);
                let _ = ended.recv_timeout(CLOSING_TIME);
            }
            None => self.store().iter().for_each(Store::close),
        }
    }
}

/// Opens the files, and shows the executor a member that starts from their snapshot.
fn open_store(setup: &Setup, folder: &Arc<Folder>) -> io::Result<Store> {
    let store = Store::open(Arc::clone(folder), (setup.log_bytes / 4).clamp(4 << 10, 16 << 20))?;
    let (id, committed) = (store.id(), store.snapshot().map(|it| it.index()));
    setup.board.update(|view| {
        let Progress { incarnation, leader_changes, .. } = view.progress;
        let incarnation = incarnation + u64::from(view.store.is_some());
        *view = View {
            progress: Progress { incarnation, leader_changes, committed, ..Progress::default() },
            status: Status { id, ..Status::default() },
            store: Some(store.clone()),
            installed: committed.unwrap_or(0),
            adoptions: 0,
        };
    });
    Ok(store)
}

/// Runs the member until it is stopped. After a failure it starts again from its files.
fn supervise(setup: &Setup, mut store: Store, mut inbox: Inbox, mut stop: oneshot::Receiver<()>) {
    let folder = Arc::clone(store.folder());
    loop {
        let end = match tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("quorum-files")
            .build()
        {
            Ok(runtime) => runtime.block_on(async {
                tokio::select! {
                    biased;
                    end = node::run(setup.clone(), store.clone(), &mut inbox) => Some(end),
                    _ = &mut stop => None,
                }
            }),
            Err(error) => Some(End::Failed(error)),
        };
        setup.board.update(|view| {
            view.progress.leader_changes += u64::from(view.status.leader.take().is_some());
            (view.progress.session, view.progress.committed) = (None, None);
        });
        store.close();
        match &end {
            None => return,
            Some(End::Failed(error)) => {
                tracing::warn!("This member starts again from its files: {error}")
            }
            Some(End::Orphaned) => tracing::info!(
                "The quorum's founder has lost its files, so this member starts anew"
            ),
        }
        let mut last_error = String::new();
        store = loop {
            thread::sleep(RESTART_PAUSE);
            if stop.try_recv() != Err(oneshot::error::TryRecvError::Empty) {
                return;
            }
            let renewed = if matches!(end, Some(End::Orphaned)) {
                folder.start_anew().map(drop)
            } else {
                Ok(())
            };
            match renewed.and_then(|()| open_store(setup, &folder)) {
                Ok(store) => break store,
                Err(error) if error.to_string() == last_error => {}
                Err(error) => {
                    tracing::warn!(
                        "The quorum's files cannot be opened, and are tried again: {error}"
                    );
                    last_error = error.to_string();
                }
            }
        };
    }
}
