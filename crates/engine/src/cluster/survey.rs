//! `cluster-compatibility-sample-ratio`: on a standalone server, counting what a cluster would refuse.

use std::cell::Cell;

use ruddle_cluster::Slot;
use ruddle_dispatch::Listed;

use super::route::Reach;
use crate::Context;
use crate::info::{Report, info_part};

#[derive(Default)]
pub(crate) struct Survey {
    /// Whether the running request is one of the sample.
    pub(crate) is_sampling: bool,
    pub(crate) misfits: Cell<u64>,
}

impl Survey {
    /// Says whether the running request has just done something that a cluster would refuse.
    #[inline]
    pub(crate) fn note(&self, is_misfit: bool) {
        self.misfits.update(|count| count + u64::from(self.is_sampling && is_misfit));
    }
}

impl Context {
    /// Draws whether a request is one of the sample, and if so looks at its keys.
    #[inline(never)]
    pub(crate) fn sample_request(&mut self, command: Listed, words: &[&[u8]]) {
        let percent = self.config.cluster.cluster_compatibility_sample_ratio;
        self.survey.is_sampling = fastrand::u32(..100) < percent && !self.is_replaying();
        if self.survey.is_sampling {
            self.survey_keys(command, words, None);
        }
    }

    /// `home` is as for [`route_in_script`](Self::route_in_script).
    pub(crate) fn survey_keys(
        &mut self,
        command: Listed,
        words: &[&[u8]],
        home: Option<&mut Option<Slot>>,
    ) {
        let is_misfit = match self.reach(command, words) {
            Reach::Nowhere => false,
            Reach::One(slot) => home.is_some_and(|home| *home.get_or_insert(slot) != slot),
            Reach::Several(_) => true,
        };
        self.survey.note(is_misfit);
    }
}

info_part!(Stats, misfits);

fn misfits(cx: &Context, report: &mut Report) {
    if cx.cluster.is_none() && cx.config.cluster.cluster_compatibility_sample_ratio != 0 {
        report.field("cluster_incompatible_ops", cx.survey.misfits.get());
    }
}
