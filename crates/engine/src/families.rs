//! Driving the families' states: they hear of changes, and get time for their background work.

use std::time::Instant;

use ruddle_datatypes::extension::AnyValue;
use ruddle_dispatch::effects::BatchKind;
use ruddle_dispatch::{Data, Definitions, FamilyState};
use ruddle_keyspace::{DatabaseChange, DbIndex, Expired, Interest, KeyChange};

use crate::Engine;
use crate::changes::ChangeReader;
use crate::info::{Report, info_part};
use crate::pipeline::SLICE;

pub(crate) struct FamilyStates;

impl ChangeReader for FamilyStates {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        cx.for_each_state(|state, data| state.key_changed(data, change));
    }

    fn database_changed(&self, cx: &mut Engine, db: DbIndex, how: DatabaseChange) {
        cx.for_each_state(|state, data| state.database_changed(data, db, how));
    }

    fn observed_count(&self, cx: &Engine) -> usize {
        cx.states.iter().map(FamilyState::observed_count).sum()
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        cx.states.iter().for_each(|state| state.add_interest(interest));
    }
}

impl Engine {
    fn for_each_state(&mut self, mut tell: impl FnMut(&mut dyn FamilyState, &mut Data<'_>)) {
        let mut data = Data { db: &mut self.db, config: &self.config };
        self.states.iter_mut().for_each(|state| tell(state, &mut data));
    }

    pub(crate) fn families_have_work(&self) -> bool {
        self.states.iter().any(FamilyState::has_work) && !self.is_loading()
    }

    /// Gives each family that has background work a slice of time.
    pub(crate) fn run_family_work(&mut self) {
        if self.families_have_work() {
            self.for_each_state(|state, data| {
                if state.has_work() {
                    state.work(data, Instant::now() + SLICE);
                }
            });
            self.publish_changes();
        }
    }

    pub(crate) fn families_cron(&mut self) {
        self.for_each_state(|state, data| state.cron(data));
        if self.db.expired() == Expired::Removed && !self.is_loading() {
            let mut data = Data { db: &mut self.db, config: &self.config };
            for state in self.states.iter_mut() {
                state.remove_expired(&mut data, &mut self.effects);
            }
        }
        self.publish_changes();
        self.end_batch(BatchKind::Independent);
    }

    pub(crate) fn family_bytes(&self) -> usize {
        self.states.iter().map(FamilyState::heap_bytes).sum()
    }

    /// What a snapshot must hold of the families' states.
    pub(crate) fn family_definitions(&self) -> Vec<Definitions> {
        self.states.iter().filter_map(FamilyState::definitions).collect()
    }

    /// Follows the loading of a dump, with its auxiliary values.
    pub(crate) fn load_family_definitions(&mut self, auxiliary: &[AnyValue]) {
        self.publish_changes();
        self.for_each_state(|state, data| state.load_definitions(data, auxiliary));
        self.renew_interest();
    }
}

info_part!(Modules, report);

fn report(cx: &Engine, report: &mut Report) {
    for state in cx.states.iter() {
        state.report(&mut |name, value| report.field(name, format_args!("{value}")));
    }
}
