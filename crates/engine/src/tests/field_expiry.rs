//! What a transcript cannot show: field expiry on a stopped clock, and replies that are random.

use std::collections::HashSet;

use ruddle_keyspace::Expired;

use super::session::Session;

impl Session {
    /// A session with `h`, whose fields `f0`, `f1`, ... have just expired, and whose `kept` has not.
    fn with_expired_fields(count: usize) -> Self {
        let mut session = Self::new();
        let pairs: String = (0..count).map(|index| format!(" f{index} 5")).collect();
        session.run("HSET h kept 1");
        session.run(&format!("HSETEX h PX 10 FIELDS {count}{pairs}"));
        session.pass(11);
        session.propagated();
        session
    }
}

#[test]
fn a_field_lives_through_its_last_millisecond() {
    for limit in [512, 0] {
        let mut session = Session::new();
        session.run(&format!("CONFIG SET hash-max-listpack-entries {limit}"));
        session.run("HSET h a 1 b 2");
        session.run("HPEXPIRE h 1001 FIELDS 1 a");
        session.run("HEXPIRE h 5 FIELDS 1 b");
        assert_eq!(session.run("HTTL h FIELDS 2 a b"), "2 5");
        session.pass(1001);
        assert_eq!(session.run("HPTTL h FIELDS 2 a b"), "0 3999");
        assert_eq!(session.run("HGET h a"), "1");
        session.propagated();

        session.pass(1);
        assert_eq!(session.run("HINCRBY h a 7"), "7");
        assert_eq!(session.propagated(), "MULTI HDEL h a HINCRBY h a 7 EXEC");
        assert_eq!(session.run("HTTL h FIELDS 1 a"), "-1");
    }
}

#[test]
fn fields_that_nobody_asks_for_are_swept_with_their_key() {
    let mut session = Session::new();
    session.run("HSETEX h PX 10 FIELDS 1 a 1");
    session.run("HSETEX h PX 20 FIELDS 1 b 1");
    session.propagated();
    for (field, keys) in [("a", "1"), ("b", "0")] {
        session.pass(11);
        // One round sweeps for a slice of real time, which a busy machine may not get to use.
        let propagated = (0..1000).find_map(|_| {
            session.engine.sweep_expired();
            Some(session.propagated()).filter(|commands| !commands.is_empty())
        });
        assert_eq!(propagated, Some(format!("HDEL h {field}")));
        assert_eq!(session.run("DBSIZE"), keys);
    }
}

#[test]
fn a_mass_of_expired_fields_is_hidden_at_once_and_removed_in_pieces() {
    let mut session = Session::with_expired_fields(12_000);
    assert_eq!(session.run("HGETALL h"), "kept 1");
    assert_eq!(session.run("HRANDFIELD h -2"), "kept kept");
    assert_eq!(session.run("HSCAN h 0 COUNT 100000"), "0 kept 1");
    let names: String = (0..12_000).step_by(100).map(|index| format!(" f{index}")).collect();
    assert_eq!(session.run(&format!("HDEL h{names}")), "0");
    assert_eq!(session.run("HLEN h"), "1");
    assert!(session.engine.db.stats().expired_fields < 7_000);

    // The sweep stays with the hash, however many other keys it has to look through.
    (0..2_000).for_each(|key| _ = session.run(&format!("SET {key} v EX 100")));
    (0..200).for_each(|_| _ = session.engine.db.sweep(i64::MAX));
    assert_eq!(session.engine.db.stats().expired_fields, 12_000);
}

#[test]
fn random_fields_are_live_ones_whatever_share_has_expired() {
    for (expired, live) in [(1, 600), (600, 600), (600, 2)] {
        let mut session = Session::with_expired_fields(expired);
        session.engine.db.set_expired(Expired::Hidden);
        (1..live).for_each(|index| _ = session.run(&format!("HSET h kept{index} 1")));
        for (count, expected) in [("", 1), (" 2", 2), (" -50", 50), (" 9223372036854775807", live)]
        {
            let picked = session.run(&format!("HRANDFIELD h{count}"));
            assert!(picked.split(' ').all(|name| name.starts_with("kept")), "{picked}");
            assert_eq!(picked.split(' ').count(), expected);
        }
    }
}

#[test]
fn a_replica_hides_expired_fields_until_its_primary_removes_them() {
    let mut session = Session::with_expired_fields(3);
    session.run("SADD keys h");
    session.propagated();
    session.engine.db.set_expired(Expired::Hidden);
    assert_eq!(session.run("HMGET h f0 kept"), "nil 1");
    assert_eq!(session.run("HTTL h FIELDS 1 f0"), "-2");
    assert_eq!(session.run("HKEYS h"), "kept");
    assert_eq!(session.run("HRANDFIELD h 5"), "kept");
    assert_eq!(session.run("SORT_RO keys BY nosort GET *->f0"), "nil");
    assert_eq!((session.run("HLEN h"), session.propagated()), ("1".into(), String::new()));
    assert_eq!(session.run("HINCRBY h f0 1"), "1");

    session.engine.db.set_expired(Expired::Kept);
    assert_eq!(session.run("HINCRBY h f1 1"), "6");
    assert_eq!(session.run("HPEXPIREAT h 1 FIELDS 1 kept"), "1");
    assert_eq!(session.run("HPERSIST h FIELDS 1 kept"), "1");
}

#[test]
fn repeated_picks_stop_at_the_size_limit() {
    let mut session = Session::new();
    session.run("CONFIG SET proto-max-bulk-len 1mb");
    let long = "x".repeat(100_000);
    session.run(&format!("HSET h a {long}"));
    session.run(&format!("SADD s {long}"));
    assert_eq!(session.run("SRANDMEMBER s -10").len(), 10 * 100_001 - 1);
    for command in [
        "SRANDMEMBER s -11",
        "SRANDMEMBER s -9223372036854775807",
        "HRANDFIELD h -11 WITHVALUES",
        "HRANDFIELD h -4611686018427387903 WITHVALUES",
    ] {
        let refusal = "-ERR value is out of range, the reply would exceed proto-max-bulk-len";
        assert_eq!(session.run(command), refusal);
    }
}

#[test]
fn spop_propagates_the_members_that_it_chose() {
    let mut session = Session::new();
    session.run(&(0..3_000).fold("SADD s".to_owned(), |command, it| format!("{command} m{it}")));
    session.propagated();
    let reply = session.run("SPOP s 1500");
    let members: Vec<_> = reply.split(' ').collect();
    assert_eq!(members.iter().collect::<HashSet<_>>().len(), 1500);
    let (first, second) = (members[..1024].join(" "), members[1024..].join(" "));
    assert_eq!(session.propagated(), format!("MULTI SREM s {first} SREM s {second} EXEC"));
    assert_eq!(session.run(&format!("SREM s {reply}")), "0");
}

#[test]
fn a_sort_that_may_have_met_an_expired_field_is_propagated_as_its_result() {
    let mut session = Session::with_expired_fields(1);
    session.run("RPUSH names h");
    session.propagated();
    assert_eq!(session.run("SORT names ALPHA GET *->f0 GET *->kept STORE to"), "2");
    assert_eq!(session.propagated(), "MULTI DEL to RPUSH to  1 EXEC");
    session.run("SORT names ALPHA STORE to");
    assert_eq!(session.propagated(), "SORT names ALPHA STORE to");
}

#[test]
fn a_random_key_is_a_live_one_whatever_share_has_expired() {
    let mut session = Session::new();
    (0..5_000).for_each(|key| _ = session.run(&format!("SET {key} v PX 10")));
    session.run("SET kept v");
    session.pass(11);
    assert_eq!(session.run("RANDOMKEY"), "kept");
}
