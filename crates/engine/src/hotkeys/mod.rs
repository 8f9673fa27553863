//! `HOTKEYS`: which keys take the most CPU time and traffic.
//!
//! While a session runs, `call` charges each command to a [`Sampler`], which costs a subtraction. Only
//! the commands that it picks are counted, in one [`TopKeys`] for each metric. So tracked commands stay
//! on the fast path, and a session's memory is bounded however many keys there are.

mod commands;
mod sampler;
mod top_keys;

use std::time::Duration;

use ruddle_cluster::SlotSet;
use ruddle_dispatch::Listed;
use ruddle_dispatch::keys::NOT_KEY;
use ruddle_keyspace::{DbIndex, Slot, UnixMs};

use self::sampler::Sampler;
use self::top_keys::TopKeys;
use crate::Engine;
use crate::engine::Nesting;
use crate::info::{Report, info_part};
use crate::machine::CpuTime;

#[derive(Default)]
pub(crate) struct HotKeys {
    /// Present while the session runs.
    sampler: Option<Sampler>,
    /// The running session, or the last one.
    session: Option<Box<Session>>,
}

/// What `HOTKEYS START` has asked for.
struct Options {
    tracks_cpu: bool,
    tracks_net: bool,
    /// How many keys to show.
    count: usize,
    duration_ms: Option<i64>,
    /// One command in this many counts towards its keys.
    sample_ratio: u32,
    /// `None` is every slot.
    slots: Option<SlotSet>,
}

/// What some commands have taken.
#[derive(Clone, Copy, Default)]
struct Load {
    nanos: u64,
    /// Of requests and replies.
    bytes: u64,
}

impl Load {
    fn times(self, factor: f64) -> Self {
        let scaled = |amount: u64| (amount as f64 * factor + 0.5) as u64;
        Self { nanos: scaled(self.nanos), bytes: scaled(self.bytes) }
    }

    fn add(&mut self, more: Self) {
        self.nanos += more.nanos;
        self.bytes += more.bytes;
    }
}

/// The time of day, and what the process had used by then.
#[derive(Clone, Copy)]
struct Moment {
    unix_ms: UnixMs,
    cpu: CpuTime,
}

impl Moment {
    fn now(cx: &Engine) -> Self {
        Self { unix_ms: cx.now(), cpu: CpuTime::of_process().unwrap_or_default() }
    }
}

struct Session {
    options: Options,
    started: Moment,
    stopped: Option<Moment>,
    /// Of every command with a key; of those in the chosen slots; and of those of them that `SAMPLE` took.
    all: Load,
    selected: Load,
    sampled: Load,
    by_nanos: TopKeys,
    by_bytes: TopKeys,
    /// The time that counting has taken.
    overhead: Duration,
}

impl Session {
    fn new(options: Options, started: Moment) -> Self {
        Self {
            options,
            started,
            stopped: None,
            all: Load::default(),
            selected: Load::default(),
            sampled: Load::default(),
            by_nanos: TopKeys::default(),
            by_bytes: TopKeys::default(),
            overhead: Duration::ZERO,
        }
    }

    /// Counts a command that stands for `weight` like it. Its keys share its load equally.
    fn count(&mut self, db: DbIndex, command: Listed, argv: &[&[u8]], load: Load, weight: f64) {
        let for_each_key = |visit: &mut dyn FnMut(&[u8])| {
            command.for_each_key(argv, |position, flags| {
                if flags & NOT_KEY == 0 {
                    visit(argv[position]);
                }
            });
        };
        let (mut keys, mut is_selected) = (0, true);
        for_each_key(&mut |key| {
            if let (0, Some(slots)) = (keys, &self.options.slots) {
                is_selected = slots.contains(Slot::of(key));
            }
            keys += 1;
        });
        if keys == 0 {
            return;
        }
        self.all.add(load.times(weight));
        if !is_selected {
            return;
        }
        self.selected.add(load.times(weight));
        // The sampler's thinning counts towards the ratio, so chance only does the rest.
        let weight = weight / f64::from(self.options.sample_ratio);
        if weight < 1.0 && fastrand::f64() >= weight {
            return;
        }
        let load = load.times(weight.max(1.0));
        self.sampled.add(load);
        for_each_key(&mut |key| {
            if self.options.tracks_cpu {
                self.by_nanos.add(db, key, load.nanos / keys);
            }
            if self.options.tracks_net {
                self.by_bytes.add(db, key, load.bytes / keys);
            }
        });
    }
}

impl HotKeys {
    #[inline(always)]
    pub(crate) fn is_tracking(&self) -> bool {
        self.sampler.is_some()
    }
}

impl Engine {
    /// Offers a command that has just run to the session.
    #[inline(always)]
    pub(crate) fn track_hot_keys(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        nanos: u64,
        reply_bytes: usize,
    ) {
        // A large value is nearly always the last argument, and a walk of all would cost every command.
        let cost = nanos + (reply_bytes + argv.last().map_or(0, |last| last.len())) as u64 + 1;
        if self.hot_keys.sampler.as_mut().is_some_and(|sampler| sampler.picks(cost)) {
            self.count_hot_keys(command, argv, nanos, reply_bytes, cost);
        }
    }

    #[cold]
    #[inline(never)]
    fn count_hot_keys(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        nanos: u64,
        reply_bytes: usize,
        cost: u64,
    ) {
        // A script counts as a whole, towards the keys that it declares. A command that blocks runs again.
        let counts = self.nesting != Nesting::Script && !self.has_blocked();
        let HotKeys { sampler: Some(sampler), session: Some(session) } = &mut self.hot_keys else {
            return;
        };
        let weight = sampler.take(cost);
        if counts {
            let bytes = (ruddle_resp::encode::command_len(argv) + reply_bytes) as u64;
            session.count(self.db.selected(), command, argv, Load { nanos, bytes }, weight);
        }
        // The next command must not be charged for this.
        let started = std::mem::replace(&mut self.tick, self.stopwatch.read());
        session.overhead += Duration::from_nanos(self.stopwatch.nanos(started, self.tick));
    }

    pub(crate) fn hot_keys_cron(&mut self) {
        let HotKeys { sampler: Some(sampler), session: Some(session) } = &mut self.hot_keys else {
            return;
        };
        sampler.refill(self.config.general.hz);
        let elapsed_ms = self.db.now() - session.started.unix_ms;
        if session.options.duration_ms.is_some_and(|limit_ms| elapsed_ms >= limit_ms) {
            self.stop_hot_keys();
        }
    }

    fn stop_hot_keys(&mut self) {
        let now = Moment::now(self);
        self.hot_keys.sampler = None;
        if let Some(session) = &mut self.hot_keys.session {
            session.stopped = Some(now);
        }
    }
}

info_part!(Hotkeys, info);

fn info(cx: &Engine, report: &mut Report) {
    if let Some(session) = &cx.hot_keys.session {
        report.flag("hotkeys-tracking-active", cx.hot_keys.is_tracking());
        report.field("hotkeys-cmd-cpu-time", session.overhead.as_millis());
    }
}
