//! The clients of one round, and the histories that they record.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use porcupine_rs::Operation;
use ruddle_harness::{Client, Reply, request};

use super::group::{SENTINEL_NAME, connect};
use super::model::{Action, Call, Kind, OneServer, numbers};
use super::{LIMIT, wait_for};

pub(super) const CLIENTS: u32 = 6;

/// Each write without a reply can double the checker's work, so after this many a client only reads.
const UNANSWERED_WRITES: usize = 4;

/// The errors which say that a command has not run.
const REFUSALS: [&str; 5] = ["READONLY", "LOADING", "MASTERDOWN", "EXECABORT", "UNBLOCKED"];

/// How a client finds a server.
#[derive(Clone)]
pub(super) enum Discovery {
    /// It tries any member, so followers and deposed leaders must refuse it themselves.
    Members(Vec<SocketAddr>),
    /// It asks a sentinel, and then the server for its role, as Sentinel's clients do.
    Sentinels(Vec<SocketAddr>),
}

impl Discovery {
    fn connect(&self, rng: &mut Rng, timeout: Duration) -> Option<Client> {
        match self {
            Self::Members(members) => connect(*rng.choice(members)?, timeout),
            Self::Sentinels(sentinels) => {
                let ask = request!["SENTINEL", "GET-MASTER-ADDR-BY-NAME", SENTINEL_NAME];
                let named = connect(*rng.choice(sentinels)?, timeout)?.try_ok(&ask).ok()?;
                let [host, port] = named.items() else { return None };
                let address = format!("{}:{}", host.text(), port.text()).parse().ok()?;
                let mut client = connect(address, timeout)?;
                let role = client.try_ok(&request!["ROLE"]).ok()?;
                (*role.items().first()? == "master").then_some(client)
            }
        }
    }
}

pub(super) struct Object {
    pub(super) name: String,
    pub(super) kind: Kind,
    history: Mutex<Vec<Operation<OneServer>>>,
}

enum Outcome {
    Answered(Vec<i64>),
    Refused,
    Unanswered,
}

impl Object {
    pub(super) fn new(round: usize, kind: Kind) -> Self {
        Self { name: format!("{kind:?}-{round}").to_lowercase(), kind, history: Mutex::default() }
    }

    pub(super) fn history(&self) -> Vec<Operation<OneServer>> {
        self.history.lock().expect("no client panics").clone()
    }

    fn call(&self, client: &mut Client, client_id: u32, action: Action) -> Result<Outcome> {
        let call_time = now();
        let outcome = match exchange(client, &self.name, &action) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => bail!(error),
            Err(_) => Outcome::Unanswered,
            Ok(error @ Reply::Error(_))
                if REFUSALS.iter().any(|it| error.text().starts_with(it)) =>
            {
                Outcome::Refused
            }
            Ok(reply) if reply.is_error() || reply.items().iter().any(Reply::is_error) => {
                bail!("{action:?} on {} was answered with {reply}", self.name)
            }
            Ok(reply) => Outcome::Answered(numbers(&reply)),
        };
        let (answer, return_time) = match &outcome {
            Outcome::Answered(answer) => (Some(answer.clone()), now()),
            // It may take effect at any later time, or never.
            Outcome::Unanswered if !action.is_read() => (None, i64::MAX),
            _ => return Ok(outcome),
        };
        let (op, client_id) = (Call { kind: self.kind, action, answer }, Some(client_id));
        let operation = Operation { client_id, call_time, return_time, op, metadata: None };
        self.history.lock().expect("no client panics").push(operation);
        Ok(outcome)
    }
}

fn exchange(client: &mut Client, object: &str, action: &Action) -> io::Result<Reply> {
    let (requests, mut bytes) = (action.requests(object), Vec::new());
    requests.iter().for_each(|request| request.encode(&mut bytes));
    client.socket().write_all(&bytes)?;
    (1..requests.len()).try_for_each(|_| client.try_read().map(drop))?;
    client.try_read()
}

fn now() -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as i64
}

/// Reads each object once more, into its history, and returns what it holds.
pub(super) fn read_all<'a>(
    objects: impl IntoIterator<Item = &'a Object>,
    discovery: &Discovery,
) -> Result<Vec<Vec<i64>>> {
    let (mut rng, mut connection) = (Rng::with_seed(0), None);
    let mut read = |object: &Object| {
        let mut client = connection.take().or_else(|| discovery.connect(&mut rng, LIMIT / 10))?;
        match object.call(&mut client, CLIENTS, object.kind.read()) {
            Ok(Outcome::Answered(answer)) => {
                connection = Some(client);
                Some(Ok(answer))
            }
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        }
    };
    objects.into_iter().map(|object| wait_for("a read is answered", || read(object))?).collect()
}

pub(super) struct Workload<'a> {
    objects: &'a [Object],
    discovery: Discovery,
    election: Duration,
    answered: AtomicU64,
    is_over: AtomicBool,
}

impl<'a> Workload<'a> {
    pub(super) fn new(objects: &'a [Object], discovery: Discovery, election: Duration) -> Self {
        Self { objects, discovery, election, answered: 0.into(), is_over: false.into() }
    }

    /// Runs the clients for as long as `meanwhile` takes.
    pub(super) fn run(&self, mut rng: Rng, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        /// Ends the clients even if `meanwhile` panics.
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        thread::scope(|scope| {
            let stop = Stop(&self.is_over);
            let start = |id| {
                let rng = rng.fork();
                scope.spawn(move || self.run_client(id, rng))
            };
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            let outcome = meanwhile();
            drop(stop);
            clients
                .into_iter()
                .try_for_each(|it| it.join().ok().context("a client panicked")?)?;
            outcome
        })
    }

    /// Waits until this many more operations have been answered.
    pub(super) fn await_answers(&self, count: u64) -> Result<()> {
        let goal = self.answered.load(Relaxed) + count;
        wait_for("clients are served", || (self.answered.load(Relaxed) >= goal).then_some(()))
    }

    fn run_client(&self, id: u32, mut rng: Rng) -> Result<()> {
        // Some give up on a leader early and find the next, while others stay with it.
        let timeout = self.election * (2 + 2 * id);
        let (mut connection, mut unanswered) = (None, 0);
        let (mut unique, mut seen) = (i64::from(id), vec![0; self.objects.len()]);
        while !self.is_over.load(Relaxed) {
            let is_new = connection.is_none();
            // Clients that hurry to reconnect would starve the election on a busy machine.
            let longest_pause = if is_new { self.election / 2 } else { Duration::from_millis(8) };
            thread::sleep(longest_pause.mul_f64(rng.f64()));
            let client = connection.take().or_else(|| self.discovery.connect(&mut rng, timeout));
            let Some(mut client) = client else { continue };
            let index = rng.usize(..self.objects.len());
            let object = &self.objects[index];
            unique += i64::from(CLIENTS);
            // A server that may be stopped or cut off is tried with a read, which costs no check.
            let action = match is_new || unanswered >= UNANSWERED_WRITES {
                true => object.kind.read(),
                false => object.kind.choose(&mut rng, i64::from(id) + 1, unique, seen[index]),
            };
            let is_write = !action.is_read();
            match object.call(&mut client, id, action)? {
                Outcome::Answered(answer) => {
                    seen[index] = answer.first().copied().unwrap_or(unique);
                    self.answered.fetch_add(1, Relaxed);
                    connection = Some(client);
                }
                Outcome::Unanswered => unanswered += usize::from(is_write),
                Outcome::Refused => {}
            }
        }
        Ok(())
    }
}
