//! Moving keys to another server.
//!
//! As in Redis, the server waits for the target: that is what keeps a key on exactly one of the two.

use std::io::{self, BufRead, Read, Write};
use std::time::Duration;

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::keys::{ACCESS, DELETE, KeyFlags, RW};
use ruddle_resp::Writer;

use super::{MigrationTarget, TargetLink};
use crate::prelude::*;

const DEFAULT_TIMEOUT_MS: u64 = 1000;
const MAX_REPLY_BYTES: u64 = 64 * 1024;

command! {
    name: "migrate", arity: -6, flags: [WRITE], acl: [KEYSPACE, DANGEROUS],
    keys: [at(3, RW | ACCESS | DELETE), after("KEYS", -2, -1, 0, RW | ACCESS | DELETE | INCOMPLETE)],
    find_keys: find_keys,
    tips: ["nondeterministic_output"],
    syntax: "host port key|\"\" db milliseconds [COPY] [REPLACE] [AUTH password|AUTH2 username password] \
        [KEYS key [key ...]]",
    summary: "Moves keys to another server.",
    run: migrate,
}

/// A password may be spelled `KEYS`, so the options are walked from the front.
fn find_keys(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let (mut positions, mut at) = (3..4, 6);
    while let Some(option) = request.get(at) {
        let is = |name: &str| option.eq_ignore_ascii_case(name.as_bytes());
        if is("KEYS") {
            positions = if request[3].is_empty() { at + 1..request.len() } else { 0..0 };
            break;
        }
        at += 1 + usize::from(is("AUTH")) + 2 * usize::from(is("AUTH2"));
    }
    positions.for_each(|position| visit(position, RW | ACCESS | DELETE));
}

struct Migration<'a> {
    target: MigrationTarget,
    db: i64,
    keys: Vec<&'a [u8]>,
    copies: bool,
    replaces: bool,
    credentials: &'a [&'a [u8]],
}

impl<'a> Migration<'a> {
    fn read(cx: &Engine, mut args: Args<'a>) -> Result<Self, Error> {
        let &[host, port, key, db, timeout] = args.take(5)? else { return Err(Error::Syntax) };
        let (mut keys, mut credentials) = (vec![key], &[][..]);
        let (mut copies, mut replaces) = (false, false);
        while let Some(option) = args.option() {
            match &*option {
                b"COPY" => copies = true,
                b"REPLACE" => replaces = true,
                b"AUTH" => credentials = args.take(1)?,
                b"AUTH2" => credentials = args.take(2)?,
                b"KEYS" if key.is_empty() => keys = args.take(args.len())?.to_vec(),
                b"KEYS" => return Err(Error::MigrateKeyWithKeys),
                _ => return Err(Error::Syntax),
            }
        }
        let timeout_ms =
            u64::try_from(ruddle_dispatch::integer(timeout)?).ok().filter(|&ms| ms > 0);
        let target = MigrationTarget {
            host: String::from_utf8_lossy(host).into(),
            port: parse_integer(port).and_then(|port| port.try_into().ok()).unwrap_or(0),
            timeout: Duration::from_millis(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)),
            uses_tls: cx.config.tls.tls_cluster,
        };
        Ok(Self { target, db: ruddle_dispatch::integer(db)?, keys, copies, replaces, credentials })
    }
}

/// What the target has said.
#[derive(Default)]
struct Answers<'a> {
    count: usize,
    stored: Vec<&'a [u8]>,
    first_error: Option<Vec<u8>>,
}

/// How the exchange with the target broke off.
struct Breakdown {
    error: Error,
    is_timeout: bool,
}

impl Breakdown {
    fn of(error: Error) -> impl FnOnce(io::Error) -> Self {
        use io::ErrorKind::{TimedOut, WouldBlock};
        |cause| Self { error, is_timeout: matches!(cause.kind(), TimedOut | WouldBlock) }
    }
}

fn migrate(cx: &mut Engine, args: Args) -> Outcome {
    let mut migration = Migration::read(cx, args)?;
    migration.keys.retain(|key| cx.db.find(key).is_some());
    if migration.keys.is_empty() {
        cx.reply.status("NOKEY");
        return Ok(());
    }
    let mut restores = restores(cx, &migration)?;
    let mut answers = Answers::default();
    let was_connected = cx.migrations.is_connected(&migration.target);
    let mut outcome = exchange(cx, &migration, restores.contiguous(), &mut answers);
    // The target may have closed a connection that we kept.
    if was_connected && answers.count == 0 && outcome.as_ref().is_err_and(|it| !it.is_timeout) {
        outcome = exchange(cx, &migration, restores.contiguous(), &mut answers);
    }

    answers.stored.retain(|key| !migration.copies && cx.db.remove(key));
    if !answers.stored.is_empty() {
        cx.effects.command("DEL").args(&answers.stored);
    }
    if let Some(text) = answers.first_error {
        return Err(Error::TargetRefused(text));
    }
    outcome.map_err(|breakdown| breakdown.error)?;
    cx.reply.ok();
    Ok(())
}

/// One request for each key.
fn restores(cx: &Engine, migration: &Migration) -> Result<Writer, Error> {
    let name = if cx.config.cluster.cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let mut requests = Writer::default();
    for entry in migration.keys.iter().filter_map(|key| cx.db.peek(key)) {
        requests.array(4 + usize::from(migration.replaces));
        requests.bulk(name);
        requests.bulk(entry.key());
        requests.bulk_integer(entry.deadline().map_or(0, |it| it.saturating_sub(cx.now()).max(1)));
        requests.bulk(cx.payload_of(entry)?);
        if migration.replaces {
            requests.bulk("REPLACE");
        }
    }
    Ok(requests)
}

fn exchange<'a>(
    cx: &mut Engine,
    migration: &Migration<'a>,
    restores: &[u8],
    answers: &mut Answers<'a>,
) -> Result<(), Breakdown> {
    let mut link = cx.migrations.take(&migration.target).map_err(|cause| {
        let is_timeout = cause.kind() == io::ErrorKind::TimedOut;
        let error = if is_timeout { Error::TargetUnreachable } else { Error::TargetIo("writing") };
        Breakdown { error, is_timeout }
    })?;
    let mut openers = Vec::new();
    if !migration.credentials.is_empty() {
        openers.push([&[&b"AUTH"[..]], migration.credentials].concat());
    }
    let db = migration.db.to_string();
    if link.db != Some(migration.db) {
        openers.push(vec![b"SELECT", db.as_bytes()]);
    }
    // Keys follow only once these have succeeded, or they could land in the wrong database.
    let mut requests = Writer::default();
    openers.iter().for_each(|request| requests.command(request));
    send(&mut link, requests.contiguous())?;
    for _ in &openers {
        let refusal = read_refusal(&mut link)?;
        answers.first_error = answers.first_error.take().or(refusal);
    }
    link.db = answers.first_error.is_none().then_some(migration.db);
    if link.db.is_some() {
        send(&mut link, restores)?;
        for &key in &migration.keys {
            match read_refusal(&mut link)? {
                Some(text) => _ = answers.first_error.get_or_insert(text),
                None => answers.stored.push(key),
            }
            answers.count += 1;
        }
    }
    cx.migrations.keep(link, cx.db.now());
    Ok(())
}

fn send(link: &mut TargetLink, bytes: &[u8]) -> Result<(), Breakdown> {
    let wire = link.wire.get_mut();
    let sent = wire.write_all(bytes).and_then(|()| wire.flush());
    sent.map_err(Breakdown::of(Error::TargetIo("writing")))
}

/// Reads one reply. Anything but a status is a refusal: a key is deleted on the strength of this.
fn read_refusal(link: &mut TargetLink) -> Result<Option<Vec<u8>>, Breakdown> {
    let mut line = Vec::new();
    let read = link.wire.by_ref().take(MAX_REPLY_BYTES).read_until(b'\n', &mut line);
    let refusal = read.and_then(|_| match line.strip_suffix(b"\r\n") {
        Some([b'+', ..]) => Ok(None),
        Some([b'-', text @ ..]) => Ok(Some(text.to_vec())),
        _ => Err(io::ErrorKind::InvalidData.into()),
    });
    refusal.map_err(Breakdown::of(Error::TargetIo("reading")))
}
