//! Comparing two servers while clients write to one of them.
//!
//! A batch of keys is read on the source, and on the target once that has caught up. A key that was
//! written in between differs, and is read again. Only those that keep differing are read while the
//! source holds its writers, and only a difference there is a real one. That pause has a timeout on
//! the server, so it ends even if this program is killed.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ruddle_resp::Value;

use super::fingerprint::{self, Depth, FieldDeadlines, Fingerprint};
use super::pair::{Pair, Side};
use crate::format::quote;
use crate::format::report::{ToValue, counted, object};
use crate::info::Reply;
use crate::modes::scan::Scan;
use crate::modes::{KEYS_BAR, progress_bar};
use crate::options::Options;

/// Bounds the replies that wait on a server for us to read them.
const BATCH_KEYS: usize = 256;
const TRIES_WITHOUT_PAUSE: usize = 3;
/// A field may expire between two readings even in a pause, and a scan may repeat a member.
const TRIES_IN_PAUSE: usize = 3;
/// How long the source's values are read in one pause. The target's take as long again.
const READING_IN_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Compared {
    keys: u64,
    /// Those of them of a type whose value cannot be compared.
    opaque: u64,
    /// Those that change too often to be read without a pause, and are too large to be read in one.
    busy: u64,
}

impl fmt::Display for Compared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "  {} the same on both", counted(self.keys - self.opaque - self.busy, "key"))?;
        for (count, reason) in
            [(self.opaque, "of a module's type"), (self.busy, "large and ever changing")]
        {
            if count > 0 {
                write!(
                    f,
                    "\n  {} compared only by type and expiry, being {reason}",
                    counted(count, "key")
                )?;
            }
        }
        Ok(())
    }
}

impl ToValue for Compared {
    fn to_value(&self) -> Value {
        object! { "keys": self.keys, "without_value": self.opaque + self.busy }
    }
}

/// A key with what the source and the target have under it.
struct Difference {
    key: Vec<u8>,
    prints: [Fingerprint; 2],
}

struct Comparison<'a> {
    pair: &'a mut Pair,
    pause_limit: Duration,
    deadlines: FieldDeadlines,
    compared: Compared,
}

pub(super) fn run(pair: &mut Pair, options: &Options) -> Result<Compared> {
    let keyspace = pair.source.info("keyspace")?;
    let fields = ["subexpiry", "keys_with_volatile_items"];
    let expires = keyspace.numbered("db").any(|(_, db)| fields.iter().any(|it| db.number(it) > 0));
    let deadlines = if expires { FieldDeadlines::Read } else { FieldDeadlines::Skip };
    let pause_limit = options.take_over_flags.pause_limit;
    let mut comparison = Comparison { pair, pause_limit, deadlines, compared: Compared::default() };

    let (scan, bar) = (Scan::of_all(options), progress_bar(Some(keyspace.key_count()), KEYS_BAR));
    // The walks have connections of their own, since the comparison uses both of the pair's.
    let mut walker = Side::connect(&comparison.pair.source.server.target)?;
    for db in walker.databases()? {
        comparison.walk(&scan, &mut walker, db, |keys| bar.inc(keys))?;
    }
    let compared = std::mem::take(&mut comparison.compared);

    // All keys of the source are on the target. If there are as many, it has no others.
    let [source, target] = comparison.in_pause(|it| {
        let count = |side: &mut Side| {
            let keyspace = side.info("keyspace")?;
            anyhow::Ok(Vec::from_iter(
                keyspace.numbered("db").map(|(db, it)| (db, it.number("keys"))),
            ))
        };
        Ok([count(&mut it.pair.source)?, count(&mut it.pair.target)?])
    })?;
    let mut walker = Side::connect(&comparison.pair.target.server.target)?;
    for (db, _) in target.iter().filter(|count| !source.contains(count)) {
        comparison.walk(&scan, &mut walker, *db, |_| ())?;
    }

    let definitions =
        |it: &mut Comparison| Ok([it.pair.source.definitions()?, it.pair.target.definitions()?]);
    let [source, target] = comparison.in_pause(definitions)?;
    ensure!(source == target, "The source has {source:?}, and the target {target:?}");
    Ok(compared)
}

impl Comparison<'_> {
    /// Compares the keys that `walker` has in one database.
    fn walk(
        &mut self,
        scan: &Scan,
        walker: &mut Side,
        db: u32,
        advance: impl Fn(u64),
    ) -> Result<()> {
        for side in [&mut *walker, &mut self.pair.source, &mut self.pair.target] {
            side.select(db)?;
        }
        // These are gathered, so that many share a pause.
        let mut changing = Vec::new();
        scan.walk(&mut walker.server, |_, keys| {
            for batch in keys.chunks(BATCH_KEYS) {
                let mut batch: Vec<_> = batch.iter().map(|key| key.to_vec()).collect();
                self.compared.keys += batch.len() as u64;
                advance(batch.len() as u64);
                for _ in 0..TRIES_WITHOUT_PAUSE {
                    batch = self.differences(batch, None)?.into_iter().map(|it| it.key).collect();
                }
                changing.append(&mut batch);
                if changing.len() >= BATCH_KEYS {
                    self.settle(std::mem::take(&mut changing), db)?;
                }
            }
            Ok(())
        })?;
        self.settle(changing, db)
    }

    /// Fails if any of the keys differs while nobody writes.
    fn settle(&mut self, mut keys: Vec<Vec<u8>>, db: u32) -> Result<()> {
        for tries_left in (0..TRIES_IN_PAUSE).rev() {
            if keys.is_empty() {
                break;
            }
            let mut differences =
                self.in_pause(|it| it.differences(keys, Some(READING_IN_PAUSE)))?;
            let before = differences.len();
            differences.retain(|it| !it.is_only_unfinished());
            self.compared.busy += (before - differences.len()) as u64;
            if let (0, Some(first)) = (tries_left, differences.first()) {
                bail!("The key {} of database {db} {}", quote(&first.key), first.describe());
            }
            keys = differences.into_iter().map(|it| it.key).collect();
        }
        Ok(())
    }

    /// Each server's values are read for at most `time`.
    fn differences(
        &mut self,
        keys: Vec<Vec<u8>>,
        time: Option<Duration>,
    ) -> Result<Vec<Difference>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let read = |side: &mut Side| {
            let until = time.map(|time| Instant::now() + time);
            let prints =
                fingerprint::read(&mut side.server.connection, &keys, self.deadlines, until);
            prints.map_err(|error| error.context(side.server.to_string()))
        };
        let source = read(&mut self.pair.source)?;
        self.pair.catch_up()?;
        let target = read(&mut self.pair.target)?;

        let (mut differences, mut later_clock_ms) = (Vec::new(), None);
        for (key, (source, target)) in keys.into_iter().zip(source.into_iter().zip(target)) {
            if source == target && source.depth != Depth::Unfinished {
                self.compared.opaque += u64::from(source.depth == Depth::Opaque);
                continue;
            }
            // Each server hides a key by its own clock.
            let now_ms = match later_clock_ms {
                Some(now_ms) => now_ms,
                None => *later_clock_ms
                    .insert(clock_ms(&mut self.pair.source)?.max(clock_ms(&mut self.pair.target)?)),
            };
            let prints = [source, target];
            if !prints.iter().all(|it| it.kind == "none" || (0..=now_ms).contains(&it.deadline_ms))
            {
                differences.push(Difference { key, prints });
            }
        }
        Ok(differences)
    }

    /// Does the work while the source holds its writers and the target has all that they wrote.
    fn in_pause<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        // The less the target has left to apply, the shorter the pause.
        self.pair.catch_up()?;
        let (started, limit) = (Instant::now(), self.pause_limit);
        self.pair.source.server.query(&[
            "CLIENT",
            "PAUSE",
            &limit.as_millis().to_string(),
            "WRITE",
        ])?;
        let outcome = self.pair.catch_up().and_then(|()| work(self));
        let has_lapsed = started.elapsed() >= limit;
        if outcome.is_err() {
            // Replies to the work may still be on their way.
            self.pair.source.server = Side::connect(&self.pair.source.server.target)?.server;
        }
        self.pair.source.server.query(&["CLIENT", "UNPAUSE"])?;
        let outcome = outcome?;
        ensure!(!has_lapsed, "The comparison needs a longer --pause-limit than {limit:?}");
        Ok(outcome)
    }
}

impl Difference {
    fn is_only_unfinished(&self) -> bool {
        let [source, target] = &self.prints;
        (&source.kind, source.deadline_ms) == (&target.kind, target.deadline_ms)
            && self.prints.iter().any(|print| print.depth == Depth::Unfinished)
    }

    fn describe(&self) -> &'static str {
        match &self.prints {
            [_, target] if target.kind == "none" => "is missing on the target",
            [source, _] if source.kind == "none" => "is only on the target",
            [source, target] if source.kind != target.kind => "has another type on the target",
            [source, target] if source.deadline_ms != target.deadline_ms => {
                "expires at another time on the target"
            }
            _ => "has another value on the target",
        }
    }
}

fn clock_ms(side: &mut Side) -> Result<i64> {
    let reply = side.server.query(&["TIME"])?;
    let part =
        |index: usize| reply.items().get(index).and_then(|it| it.as_str()?.parse::<i64>().ok());
    Ok(part(0).unwrap_or(0).saturating_mul(1000).saturating_add(part(1).unwrap_or(0) / 1000))
}
