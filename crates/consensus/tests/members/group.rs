//! Logs in one process, each with a stand-in for its server.
//!
//! A member's data is all the committed commands, end to end, and so is its snapshot. Its client port
//! passes links on through a relay that can drop bytes. A member's user is its number, so the relay
//! knows both ends.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ruddle_consensus::{Credentials, Log, Options};
use ruddle_net::{Dial, NewOwner, Transport};
use ruddle_quorum::{Address, Change, Consensus, Index, Proposal, Session, Turn};
use tempfile::TempDir;

pub(crate) const ELECTION_TIMEOUT: Duration = Duration::from_millis(160);

/// The pairs of members between which nothing gets from the first to the second.
type Cuts = Arc<Mutex<BTreeSet<(usize, usize)>>>;

pub(crate) struct Server {
    pub(crate) options: Options,
    log: Option<Log>,
    owner: Arc<Mutex<Option<NewOwner>>>,
    pub(crate) data: Vec<u8>,
    /// The incarnation and the last entry of `data`.
    applied: Option<(u64, Index)>,
    pub(crate) last_turn: Turn,
}

pub(crate) struct Group {
    pub(crate) servers: Vec<Server>,
    cuts: Cuts,
    folder: TempDir,
}

impl Group {
    /// Members that have yet to be started.
    pub(crate) fn stopped(count: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut group = Self { servers: Vec::new(), cuts: Cuts::default(), folder };
        (0..count).for_each(|_| _ = group.add_server());
        let members: Vec<_> = (0..count).map(|number| group.address(number)).collect();
        group.servers.iter_mut().for_each(|it| it.options.members.clone_from(&members));
        group
    }

    pub(crate) fn started(count: usize) -> Self {
        let mut group = Self::stopped(count);
        (0..count).for_each(|number| group.start(number));
        group
    }

    pub(crate) fn add_server(&mut self) -> usize {
        let (number, listener) = (self.servers.len(), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = Address::parse(&listener.local_addr().unwrap().to_string()).unwrap();
        let members = self.servers.iter().map(|it| it.options.address.clone());
        let user = Some(number.to_string().into());
        let options = Options {
            folder: self.folder.path().join(number.to_string()),
            members: members.chain([address.clone()]).collect(),
            address,
            name: "test".into(),
            election_timeout: ELECTION_TIMEOUT,
            log_bytes: 64 << 10,
            simulates_disk_faults: true,
            credentials: Some(Credentials { user, password: b"secret".into() }),
            tls: None,
            wake: Arc::new(|| {}),
        };
        let (owner, cuts) = (Arc::<Mutex<Option<NewOwner>>>::default(), Arc::clone(&self.cuts));
        let shared = Arc::clone(&owner);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (owner, cuts) = (shared.lock().unwrap().clone(), Arc::clone(&cuts));
                owner.map(|owner| thread::spawn(move || admit(stream, number, &owner, &cuts)));
            }
        });
        self.servers.push(Server {
            options,
            log: None,
            owner,
            data: Vec::new(),
            applied: None,
            last_turn: 0,
        });
        number
    }

    pub(crate) fn start(&mut self, number: usize) {
        self.start_with(number, b"");
    }

    pub(crate) fn start_with(&mut self, number: usize, seed: &[u8]) {
        let server = &mut self.servers[number];
        let mut log = Log::new(server.options.clone());
        log.open().unwrap().inspect(|path| fs::write(path, seed).unwrap());
        log.start(!seed.is_empty()).unwrap();
        *server.owner.lock().unwrap() = Some(log.new_owner());
        (server.log, server.applied) = (Some(log), None);
    }

    pub(crate) fn stop(&mut self, number: usize) {
        *self.servers[number].owner.lock().unwrap() = None;
        self.servers[number].log = None;
    }

    pub(crate) fn log(&self, number: usize) -> &Log {
        self.servers[number].log.as_ref().unwrap()
    }

    pub(crate) fn address(&self, number: usize) -> Address {
        self.servers[number].options.address.clone()
    }

    pub(crate) fn folder(&self, number: usize) -> PathBuf {
        self.servers[number].options.folder.clone()
    }

    pub(crate) fn running(&self) -> Vec<usize> {
        (0..self.servers.len()).filter(|&it| self.servers[it].log.is_some()).collect()
    }

    pub(crate) fn cut(&self, pairs: impl IntoIterator<Item = (usize, usize)>) {
        *self.cuts.lock().unwrap() = pairs.into_iter().collect();
    }

    /// Lets the servers apply and compact their logs until `outcome` has one.
    #[track_caller]
    pub(crate) fn until<T>(
        &mut self,
        what: &str,
        mut outcome: impl FnMut(&mut Self) -> Option<T>,
    ) -> T {
        let started = Instant::now();
        loop {
            self.servers.iter_mut().for_each(Server::catch_up);
            if let Some(outcome) = outcome(self) {
                return outcome;
            }
            if started.elapsed() > Duration::from_secs(30) {
                let logs = self.servers.iter().flat_map(|it| &it.log);
                let states: Vec<_> = logs.map(|it| (it.progress(), it.status())).collect();
                panic!("gave up waiting for {what}: {states:#?}");
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// The member with the latest session.
    fn serving(&self) -> Option<(usize, Session)> {
        let sessions = self
            .running()
            .into_iter()
            .filter_map(|it| Some((it, self.log(it).progress().session?)));
        sessions.max_by_key(|&(_, session)| session)
    }

    pub(crate) fn leader(&mut self) -> (usize, Session) {
        self.until("a leader", |group| group.serving())
    }

    pub(crate) fn leader_after(&mut self, old: Session) -> (usize, Session) {
        self.until("another leader", |group| group.serving().filter(|it| it.1 > old))
    }

    pub(crate) fn propose(&mut self, (number, session): (usize, Session), commands: &[u8]) -> Turn {
        self.servers[number].last_turn += 1;
        let (turn, commands) = (self.servers[number].last_turn, Bytes::copy_from_slice(commands));
        self.log(number).propose(Proposal {
            session,
            turn,
            time_limit_us: 1,
            is_cut: false,
            commands,
        });
        turn
    }

    /// Commits commands that the log does not have yet, exactly once, whoever leads meanwhile.
    pub(crate) fn write(&mut self, commands: &[u8]) {
        let mut tried = None;
        self.until("a commit", |group| {
            let (number, session) = group.serving()?;
            let server = &group.servers[number];
            server.applied.filter(|it| it.1 >= session.0)?;
            if !server.data.ends_with(commands) && tried < Some(session) {
                group.propose((number, session), commands);
                tried = Some(session);
            }
            group.servers[number].data.ends_with(commands).then_some(())
        });
    }

    #[track_caller]
    pub(crate) fn expect_everywhere(&mut self, data: &[u8]) {
        self.until("the same data", |group| {
            let has = |it: &usize| {
                group.servers[*it].applied.is_some() && group.servers[*it].data == data
            };
            group.running().iter().all(has).then_some(())
        });
    }

    /// Waits until the leader's members are exactly these servers, and all vote.
    #[track_caller]
    pub(crate) fn expect_voters(&mut self, numbers: &[usize]) {
        self.until("the voters", |group| {
            let members = group.log(group.serving()?.0).status().members;
            let ids: BTreeSet<_> =
                numbers.iter().map(|&it| (group.log(it).status().id, true)).collect();
            (ids == members.iter().map(|it| (it.id, it.is_voter)).collect()).then_some(())
        });
    }

    /// Asks whoever leads, again if the answer is only that the moment is bad.
    pub(crate) fn change(&mut self, change: &Change) -> Result<(), String> {
        self.until("an answer", |group| {
            let answer = group.log(group.serving()?.0).change(change.clone()).recv().ok()?;
            let passing = ["majority", "not the leader", "under way", "timed out"];
            let is_passing = |text: &String| passing.iter().any(|it| text.contains(it));
            Some(answer).filter(|it| !it.as_ref().is_err_and(is_passing))
        })
    }

    /// Waits out a few elections, for what must not happen.
    pub(crate) fn idle(&mut self) {
        let started = Instant::now();
        self.until("time", |_| (started.elapsed() > 4 * ELECTION_TIMEOUT).then_some(()));
    }
}

impl Server {
    fn catch_up(&mut self) {
        let Some(log) = &self.log else { return };
        let progress = log.progress();
        let applied = self.applied.filter(|it| it.0 == progress.incarnation);
        let Some((index, entries)) =
            applied.and_then(|(_, index)| Some((index, log.read_after(index)?)))
        else {
            let Some(snapshot) = log.snapshot() else { return };
            self.data = fs::read(snapshot.path).unwrap();
            self.applied = Some((progress.incarnation, snapshot.index));
            return;
        };
        entries.iter().for_each(|entry| self.data.extend_from_slice(&entry.commands));
        let index = entries.last().map_or(index, |it| it.index);
        self.applied = Some((progress.incarnation, index));
        if progress.wants_snapshot {
            let path = log.draft_path();
            fs::write(&path, &self.data).unwrap();
            log.adopt_snapshot(path, Some(index), 1);
        }
    }
}

fn read_request(reader: &mut impl BufRead) -> io::Result<Vec<String>> {
    let mut lines = reader.lines();
    let mut next = || lines.next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()));
    (0..next()?[1..].parse().unwrap()).map(|_: u8| next().and_then(|_| next())).collect()
}

fn admit(mut outer: TcpStream, number: usize, owner: &NewOwner, cuts: &Cuts) -> io::Result<()> {
    let mut reader = BufReader::new(outer.try_clone()?);
    let auth = read_request(&mut reader)?;
    if auth[0] != "AUTH" || auth[2] != "secret" {
        return outer.write_all(b"-WRONGPASS\r\n");
    }
    outer.write_all(b"+OK\r\n")?;
    assert_eq!(read_request(&mut reader)?, ["QUORUM", "LINK"]);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (inner, detached) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    detached.set_nonblocking(true)?;
    let dial = Dial { host: String::new(), port: 0, source: None, keepalive: None, tls: None };
    owner.0(Transport::dialled(detached, &dial)?);
    let dialler = auth[1].parse().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| relay(&outer, &inner, (dialler, number), cuts));
        relay(&inner, &outer, (number, dialler), cuts);
    });
    Ok(())
}

/// A stream that has lost bytes passes on nothing more.
fn relay(mut from: &TcpStream, mut to: &TcpStream, way: (usize, usize), cuts: &Cuts) {
    let (mut buffer, mut is_cut) = (vec![0; 64 << 10], false);
    let _ = to.set_nodelay(true);
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        is_cut |= cuts.lock().unwrap().contains(&way);
        if !is_cut && to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
