//! What streams do as time passes.

use ruddle_keyspace::Expired;

use super::session::{Session, words};

impl Session {
    /// Lets time pass, and returns what a blocked client is then sent.
    fn served_after(&mut self, ms: u64) -> Option<String> {
        self.pass(ms);
        self.engine.before_sleep();
        self.engine.next_output().map(|mut output| words(output.1.contiguous()))
    }

    fn with_pending_entry() -> Self {
        let mut session = Self::new();
        session.run("XADD s 1 n 1");
        session.run("XGROUP CREATE s g 0");
        session.run("XREADGROUP GROUP g ann STREAMS s >");
        session
    }

    fn wait_to_claim(&mut self) {
        let reader = self.engine.local_client();
        self.engine.send_line(reader, "XREADGROUP GROUP g bob CLAIM 5000 BLOCK 0 STREAMS s >");
    }
}

#[test]
fn a_message_is_added_again_once_its_record_has_expired() {
    let mut session = Session::new();
    let first = session.run("XADD s IDMP p m * n 1");
    session.propagated();
    session.pass(101_000);
    assert_eq!(session.run("XADD s IDMP p m * n 1"), first);
    assert_eq!(session.propagated(), format!("XADD s IDMP p m {first} n 1"));
    session.pass(1);
    assert_ne!(session.run("XADD s IDMP p m * n 1"), first);
    assert_eq!(session.run("XLEN s"), "2");
}

#[test]
fn a_replay_adds_an_entry_exactly_when_the_primary_did() {
    let mut session = Session::new();
    session.engine.db.set_expired(Expired::Kept);
    for (message, len) in
        [("a 5-0", "1"), ("a 5-0", "1"), ("b 5-0", "1"), ("b *", "1"), ("a 6-0", "2")]
    {
        assert!(!session.run(&format!("XADD s IDMP p {message} n 1")).contains("ERR"));
        assert_eq!(session.run("XLEN s"), len, "{message}");
    }
    session.run("XTRIM s MAXLEN 0");
    session.run("XSETID s 1");
    session.run("XADD s IDMP p a 6-0 n 1");
    assert_eq!(session.run("XLEN s"), "0");
}

#[test]
fn the_sweep_frees_the_records_of_an_idle_stream() {
    let mut session = Session::new();
    (0..1000)
        .for_each(|producer| _ = session.run(&format!("XADD s MAXLEN 0 IDMP {producer} m * n 1")));
    session.propagated();
    let before = session.engine.db.heap_bytes();
    session.pass(101_001);
    assert!(session.run("XINFO STREAM s").contains("pids-tracked 1000 iids-tracked 1000"));
    while session.engine.db.sweep(i64::MAX).is_some() {}
    assert!(
        session.run("XINFO STREAM s").contains("pids-tracked 0 iids-tracked 0 iids-added 1000")
    );
    assert!(session.engine.db.heap_bytes() < before / 10);
    assert_eq!(session.propagated(), "");
}

#[test]
fn a_blocked_read_claims_an_entry_when_it_has_idled() {
    let mut session = Session::with_pending_entry();
    session.pass(2000);
    session.wait_to_claim();
    assert_eq!(session.served_after(2999), None);
    assert_eq!(session.served_after(1).unwrap(), "s 1-0 n 1 5000 1");
    assert_eq!(session.engine.blocking.next_deadline(), None);
}

#[test]
fn a_blocked_read_claims_nothing_until_a_pause_is_over() {
    let mut session = Session::with_pending_entry();
    session.wait_to_claim();
    session.run("CLIENT PAUSE 6000 WRITE");
    assert_eq!(session.served_after(5000), None);
    assert_eq!(session.served_after(2000).unwrap(), "s 1-0 n 1 7000 1");
}

#[test]
fn a_blocked_read_claims_what_became_pending_without_waking_it() {
    let mut session = Session::with_pending_entry();
    session.run("XACK s g 1");
    session.wait_to_claim();
    session.pass(10);
    session.run("XCLAIM s g ann 0 1 FORCE JUSTID");
    assert_eq!(session.served_after(4990), None);
    assert_eq!(session.served_after(10).unwrap(), "s 1-0 n 1 5000 1");
}
