//! One client of an engine whose clock the test moves.

use std::time::Duration;

use ruddle_config::Config;
use ruddle_dispatch::effects::Targets;

use crate::{ClientId, Clock, Socketless};

pub(super) struct Session {
    pub(super) engine: Socketless,
    clock: Clock,
    pub(super) client: ClientId,
    feed: crate::propagation::FeedId,
}

/// The strings, numbers and errors of a RESP2 stream, joined by spaces.
pub(super) fn words(bytes: &[u8]) -> String {
    let lines = str::from_utf8(bytes).unwrap().lines().filter_map(|line| match line {
        "$-1" => Some("nil"),
        _ if line.starts_with(['*', '$']) => None,
        _ => Some(line.trim_start_matches([':', '+'])),
    });
    lines.collect::<Vec<_>>().join(" ")
}

impl Session {
    pub(super) fn new() -> Self {
        let clock = Clock::stopped();
        let mut engine = Socketless::new(Config::default(), &clock, &[ruddle_commands::FAMILY]);
        let feed = engine.feeds.add(Targets::REPLICAS);
        engine.start_feed(feed);
        let client = engine.local_client();
        Self { engine, clock, client, feed }
    }

    pub(super) fn run(&mut self, command: &str) -> String {
        self.engine.send_line(self.client, command);
        words(self.engine.next_output().unwrap().1.contiguous())
    }

    pub(super) fn pass(&self, ms: u64) {
        self.clock.advance(Duration::from_millis(ms));
    }

    pub(super) fn propagated(&mut self) -> String {
        words(std::mem::take(&mut self.engine.feeds[self.feed].bytes).contiguous())
    }
}
