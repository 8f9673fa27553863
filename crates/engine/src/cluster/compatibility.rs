//! `cluster-compatibility-sample-ratio`: on a standalone server, counting what a cluster would refuse.

use std::cell::Cell;

use ruddle_cluster::Slot;
use ruddle_dispatch::Listed;

use super::route::Reach;
use crate::Engine;
use crate::info::{Report, info_part};

#[derive(Default)]
pub(crate) struct CompatibilitySampler {
    /// Whether the running request is one of the sample.
    pub(super) is_sampling: bool,
    pub(super) incompatible_count: Cell<u64>,
}

impl CompatibilitySampler {
    /// Whether the running request is one of the sample.
    #[inline]
    pub(crate) fn is_sampling(&self) -> bool {
        self.is_sampling
    }

    /// Says whether the running request has just done something that a cluster would refuse.
    #[inline]
    pub(crate) fn note(&self, is_incompatible: bool) {
        self.incompatible_count
            .update(|count| count + u64::from(self.is_sampling && is_incompatible));
    }
}

impl Engine {
    /// Draws whether a request is one of the sample, and if so looks at its keys.
    #[inline(never)]
    pub(crate) fn sample_request(&mut self, command: Listed, argv: &[&[u8]]) {
        let percent = self.config.cluster.cluster_compatibility_sample_ratio;
        self.compatibility.is_sampling = fastrand::u32(..100) < percent && !self.is_replaying();
        if self.compatibility.is_sampling {
            self.sample_keys(command, argv, None);
        }
    }

    /// `home` is as for [`route_in_script`](Self::route_in_script).
    pub(crate) fn sample_keys(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        home: Option<&mut Option<Slot>>,
    ) {
        let is_incompatible = match self.reach(command, argv) {
            Reach::Nowhere => false,
            Reach::One(slot) => home.is_some_and(|home| *home.get_or_insert(slot) != slot),
            Reach::Several(_) => true,
        };
        self.compatibility.note(is_incompatible);
    }
}

info_part!(Stats, incompatible_count);

fn incompatible_count(cx: &Engine, report: &mut Report) {
    if cx.cluster.is_none() && cx.config.cluster.cluster_compatibility_sample_ratio != 0 {
        report.field("cluster_incompatible_ops", cx.compatibility.incompatible_count.get());
    }
}
