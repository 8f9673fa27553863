//! What all of a sentinel's groups share: who it is, its clock, and the way out for its actions.

use std::collections::{HashMap, VecDeque};

use fastrand::Rng;

use crate::address::Lookups;
use crate::link::Owner;
use crate::scripts::Scripts;
use crate::{
    Action, CrashPoints, Environment, Epoch, Event, Identity, Level, LinkId, Millis, Options,
    Timings,
};

/// The characters of a sentinel's id.
pub(crate) const ID_LEN: usize = 40;

pub(crate) struct Local {
    pub(crate) id: String,
    pub(crate) identity: Identity,
    /// The highest epoch heard of.
    pub(crate) epoch: Epoch,
    pub(crate) options: Options,
    pub(crate) timings: Timings,
    pub(crate) crash_points: CrashPoints,
    /// The file lacks something.
    pub(crate) is_unsaved: bool,

    pub(crate) now: Millis,
    /// The outer clock, when it was last seen.
    outer_ms: i64,
    /// While this is set the sentinel watches but does not act, since its timings cannot be trusted.
    pub(crate) tilted_at: Option<Millis>,
    pub(crate) tilts: u64,

    pub(crate) rng: Rng,
    pub(crate) environment: Box<dyn Environment>,
    pub(crate) lookups: Lookups,
    pub(crate) links: HashMap<LinkId, Owner>,
    pub(crate) links_dialled: u64,
    pub(crate) scripts: Scripts,
    pub(crate) actions: VecDeque<Action>,
}

impl Local {
    pub(crate) fn new(
        identity: Identity,
        environment: Box<dyn Environment>,
        seed: u64,
        outer_ms: i64,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            id: (0..ID_LEN).map(|_| rng.digit(16)).collect(),
            identity,
            epoch: 0,
            options: Options::default(),
            timings: Timings::default(),
            crash_points: CrashPoints::default(),
            is_unsaved: true,
            now: 0,
            outer_ms,
            tilted_at: None,
            tilts: 0,
            rng,
            environment,
            lookups: Lookups::new(),
            links: HashMap::new(),
            links_dialled: 0,
            scripts: Scripts::default(),
            actions: VecDeque::new(),
        }
    }

    /// Follows the outer clock forward only, so that setting it back delays no timer.
    pub(crate) fn set_time(&mut self, outer_ms: i64) {
        let step = Millis::try_from(outer_ms.saturating_sub(self.outer_ms)).ok();
        self.outer_ms = outer_ms;
        self.now += step.unwrap_or(0);
        if step.is_none_or(|step| step > self.timings.tilt_trigger) {
            self.tilted_at = Some(self.now);
            self.tilts += 1;
            self.event(Level::Warning, "+tilt", "#tilt mode entered".into());
        } else if self.tilted_at.is_some_and(|at| self.since(at) >= self.timings.tilt_period) {
            self.tilted_at = None;
            self.event(Level::Warning, "-tilt", "#tilt mode exited".into());
        }
    }

    pub(crate) fn is_tilted(&self) -> bool {
        self.tilted_at.is_some()
    }

    pub(crate) fn since(&self, moment: Millis) -> Millis {
        self.now.saturating_sub(moment)
    }

    /// Whether something that was last done at `last`, if ever, is to be done again.
    pub(crate) fn is_due(&self, last: Option<Millis>, period: Millis) -> bool {
        last.is_none_or(|last| self.since(last) >= period)
    }

    pub(crate) fn event(&mut self, level: Level, kind: &'static str, text: String) {
        self.actions.push_back(Action::Event(Event { level, kind, text }));
    }

    pub(crate) fn warn(&mut self, text: String) {
        self.actions.push_back(Action::Warn(text));
    }
}

pub(crate) fn is_id(text: &str) -> bool {
    text.len() == ID_LEN && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}
