//! The journal lists only observed keys, and no observer may miss a change for it.

use ruddle_config::Config;

use crate::{ClientId, Clock, Socketless};

struct Rig {
    engine: Socketless,
    observer: ClientId,
    writer: ClientId,
}

impl Rig {
    fn observing(lines: &[&str]) -> Self {
        let mut config = Config::default();
        config.snapshot.save.clear();
        let mut engine = Socketless::new(config, &Clock::stopped(), &[ruddle_commands::FAMILY]);
        let (observer, writer) = (engine.local_client(), engine.local_client());
        lines.iter().for_each(|line| engine.send_line(observer, line));
        engine.outputs();
        Self { engine, observer, writer }
    }

    /// Returns what the observer is sent.
    fn write(&mut self, line: &str) -> String {
        self.engine.send_line(self.writer, line);
        self.engine.before_sleep();
        self.engine.output_of(self.observer)
    }

    fn does_exec_run(&mut self) -> bool {
        ["MULTI", "PING", "EXEC"].iter().for_each(|it| self.engine.send_line(self.observer, it));
        self.engine.output_of(self.observer).contains("PONG")
    }

    /// How many of a thousand other keys would be journalled.
    fn journalled(&mut self) -> usize {
        let is_journalled = |key: &String| {
            self.engine.db.open(key.as_bytes()).announce(ruddle_keyspace::Event::Set);
            let has_journal = self.engine.db.has_journal();
            self.engine.publish_changes();
            has_journal
        };
        (0..1000)
            .map(|index| format!("{:x}:other", index * 7919 % 4096))
            .filter(is_journalled)
            .count()
    }
}

const OBSERVERS: [&[&str]; 3] = [
    &["BLPOP jobs 0"],
    &["HELLO 3", "CLIENT TRACKING ON", "LLEN jobs"],
    &["HELLO 3", "CLIENT TRACKING ON BCAST PREFIX jo"],
];

#[test]
fn only_observed_keys_are_journalled_before_and_after_the_interest_is_renewed() {
    for (lines, renews) in OBSERVERS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut rig = Rig::observing(lines);
        if renews {
            rig.engine.renew_interest();
        }
        assert!(rig.journalled() < 50, "{lines:?}");
        assert!(rig.write("RPUSH jobs a").contains("jobs"), "{lines:?}");
    }
}

#[test]
fn keys_stop_being_journalled_once_nobody_observes_them() {
    let keys: String = (0..5000).map(|index| format!(" {index:x}:other")).collect();
    let mut rig = Rig::observing(&[&format!("WATCH{keys}")]);
    rig.engine.renew_interest();
    rig.engine.cron();
    assert_eq!(rig.journalled(), 1000);
    assert!(!rig.does_exec_run());
    rig.engine.cron();
    assert_eq!(rig.journalled(), 0);
}

#[test]
fn a_flush_or_a_swap_breaks_a_watch_only_where_the_key_was_or_now_is() {
    for (before, change, runs) in [
        ("SET key 1", "FLUSHALL", false),
        ("SET other 1", "FLUSHALL", true),
        ("SET key 1", "SWAPDB 0 1", false),
        ("SET key 1", "SWAPDB 1 2", true),
        ("SET key 1", "SWAPDB 0 0", true),
        ("SET other 1", "SWAPDB 0 1", true),
    ] {
        let mut rig = Rig::observing(&[before, "WATCH key"]);
        rig.write(change);
        assert_eq!(rig.does_exec_run(), runs, "{before}; {change}");
    }
    let mut rig = Rig::observing(&["SET key 1", "MOVE key 1", "WATCH key"]);
    rig.write("SWAPDB 0 1");
    assert!(!rig.does_exec_run());
}

#[test]
fn a_flush_frees_a_large_database_in_the_background_unless_told_not_to() {
    for (fill, flush, is_lazy) in [
        ("SETRANGE key 5000000 x", "FLUSHALL", true),
        ("SETRANGE key 5000000 x", "FLUSHALL SYNC", false),
        ("SET key x", "FLUSHDB", false),
    ] {
        let rig = Rig::observing(&[fill, flush]);
        let handed_over = rig.engine.db.pending_frees() + rig.engine.db.background_frees();
        assert_eq!(handed_over > 0, is_lazy, "{fill}; {flush}");
    }
}
