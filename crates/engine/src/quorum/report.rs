//! What INFO and ROLE say of a member.

use hdrhistogram::Histogram;
use ruddle_quorum::Address;

use super::commands::{id_text, link_name, role_name};
use crate::Engine;
use crate::info::{Report, info_part};

/// Everything here starts again at `CONFIG RESETSTAT`.
pub(super) struct Counters {
    /// How long turns that wrote have waited for their commit.
    commits_us: Histogram<u64>,
    commits_total_us: u64,
    pub(super) sessions: u64,
    pub(super) rebuilds: u64,
    pub(super) snapshots: u64,
    pub(super) closed_clients: u64,
}

impl Default for Counters {
    fn default() -> Self {
        const HOUR_US: u64 = 3_600_000_000;
        Self {
            commits_us: Histogram::new_with_max(HOUR_US, 2).expect("the bounds are valid"),
            commits_total_us: 0,
            sessions: 0,
            rebuilds: 0,
            snapshots: 0,
            closed_clients: 0,
        }
    }
}

impl Counters {
    pub(super) fn count_commit(&mut self, waited_us: i64) {
        self.commits_us.saturating_record(waited_us.unsigned_abs());
        self.commits_total_us += waited_us.unsigned_abs();
    }
}

info_part!(Quorum, info);

fn info(cx: &Engine, report: &mut Report) {
    let Some(quorum) = &cx.quorum else { return };
    let (status, leader, counters) = (quorum.log.status(), quorum.leader(), &quorum.counters);
    let own = status.members.iter().find(|member| member.id == status.id);
    let (committed, applied) = (quorum.progress.committed, quorum.member.applied_index());
    let (committed, applied) = (committed.unwrap_or(0), applied.unwrap_or(0));
    report.field("quorum_name", &cx.config.quorum.name);
    report.field("quorum_id", id_text(status.id));
    report.field("quorum_address", quorum.address.to_string());
    report.field("quorum_role", own.map_or("joining", |own| role_name(own, leader.as_ref())));
    report.field("quorum_leader", leader.as_ref().map(Address::to_string).unwrap_or_default());
    report.flag("quorum_is_leader", quorum.is_leader());
    report.flag("quorum_has_leader", leader.is_some());
    report.field("quorum_term", status.term);
    report.field("quorum_last_index", status.last_index);
    report.field("quorum_commit_index", committed);
    report.field("quorum_applied_index", applied);
    report.field(
        "quorum_apply_lag",
        if quorum.is_leader() { 0 } else { committed.saturating_sub(applied) },
    );
    report
        .field("quorum_max_lag", status.members.iter().filter_map(|it| it.lag).max().unwrap_or(0));
    report.field("quorum_log_bytes", status.log_bytes);
    report.outcome("quorum_disk_status", !status.is_disk_failing);
    report.flag("quorum_snapshot_in_progress", quorum.compaction.is_running());
    report.outcome("quorum_last_snapshot_status", !quorum.compaction.has_failed);
    report.field("quorum_snapshots", counters.snapshots);
    report.field("quorum_held_bytes", quorum.member.held_bytes());
    report.field("quorum_commits", counters.commits_us.len());
    report.field("quorum_commit_usec", counters.commits_total_us);
    report.field("quorum_commit_p50_usec", counters.commits_us.value_at_quantile(0.5));
    report.field("quorum_commit_p99_usec", counters.commits_us.value_at_quantile(0.99));
    report.field("quorum_leaderships", counters.sessions);
    report.field("quorum_rebuilds", counters.rebuilds);
    report.field("quorum_closed_clients", counters.closed_clients);
    report.field("quorum_members", status.members.len());
    report.field("quorum_voters", status.members.iter().filter(|it| it.is_voter).count());
    for (number, member) in status.members.iter().enumerate() {
        let (id, address, link) = (id_text(member.id), &member.address, link_name(member));
        let (role, lag) =
            (role_name(member, leader.as_ref()), member.lag.map_or(-1, |it| it as i64));
        report.field(
            format_args!("member{number}"),
            format_args!("id={id},address={address},role={role},link={link},lag={lag}"),
        );
    }
}

impl Engine {
    /// The host and port of a follower's primary, and whether it has one.
    fn primary_of_follower(&self) -> (Address, bool) {
        let unknown = || (Address { host: "?".into(), port: 0 }, false);
        self.other_leader().map_or_else(unknown, |leader| (leader, true))
    }

    /// The fields of `INFO replication` by which a follower passes for a replica.
    pub(crate) fn report_follower(&self, report: &mut Report) {
        let (Address { host, port }, is_up) = self.primary_of_follower();
        report.field("master_host", host);
        report.field("master_port", port);
        report.link_state("master_link_status", is_up);
        report.flag("slave_read_only", true);
    }

    /// A follower's reply to `ROLE`. Its offset is the entry that it has applied.
    pub(crate) fn reply_follower_role(&mut self) {
        let (Address { host, port }, is_up) = self.primary_of_follower();
        let applied = self.quorum().member.applied_index().filter(|_| is_up);
        self.reply.array(5);
        self.reply.bulk("slave");
        self.reply.bulk(host);
        self.reply.integer(port.into());
        self.reply.bulk(if is_up { "connected" } else { "connect" });
        self.reply.integer(applied.map_or(-1, |index| index as i64));
    }

    /// Whether this is a follower that knows no leader, or does not have the data.
    pub(crate) fn is_cut_off_from_quorum(&self) -> bool {
        self.lacks_quorum_data() || self.quorum.as_ref().is_some_and(|it| it.leader().is_none())
    }
}
