//! `oom-score-adj`: how readily Linux kills this process when memory runs out.

use std::cell::Cell;
use std::{fs, io};

use ruddle_config::{Config, OomScoreAdj};

const PATH: &str = "/proc/self/oom_score_adj";
const LIMIT: i64 = 1000;

#[derive(Default)]
pub(crate) struct OomScore {
    /// What was last asked for, so that a refusal is logged once.
    wanted: Cell<Option<(OomScoreAdj, i64)>>,
    /// The score from before the setting was turned on.
    base: Cell<Option<i64>>,
}

impl OomScore {
    /// Does nothing unless the settings or the role have changed.
    pub(crate) fn update(&self, config: &Config, is_replica: bool) {
        let mode = config.general.oom_score_adj;
        let value = config.general.oom_score_adj_values[usize::from(is_replica)];
        let wanted = (mode != OomScoreAdj::No).then_some((mode, value));
        if self.wanted.replace(wanted) != wanted
            && let Err(error) = self.write(mode, value)
        {
            tracing::warn!("oom-score-adj: cannot set {PATH}: {error}");
        }
    }

    fn write(&self, mode: OomScoreAdj, value: i64) -> io::Result<()> {
        let base = match self.base.get() {
            Some(base) => base,
            None => fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?,
        };
        self.base.set((mode != OomScoreAdj::No).then_some(base));
        let score = match mode {
            OomScoreAdj::No => base,
            OomScoreAdj::Relative => base + value,
            OomScoreAdj::Absolute => value,
        };
        fs::write(PATH, score.clamp(-LIMIT, LIMIT).to_string())
    }
}
