//! Several logs, with real files and sockets.

mod group;

use std::fs;

use group::Group;
use ruddle_quorum::{Change, Consensus, Successor};

fn others(number: usize) -> [usize; 2] {
    [(number + 1) % 3, (number + 2) % 3]
}

#[test]
fn members_elect_commit_fail_over_and_restart() {
    let mut group = Group::started(3);
    group.write(b"a");
    let (first, _) = group.leader();
    group.expect_everywhere(b"a");
    let id = group.log(first).status().id;
    group.stop(first);
    group.write(b"b");
    group.start(first);
    group.expect_everywhere(b"ab");
    assert_eq!(group.log(first).status().id, id);
    (0..3).for_each(|it| group.stop(it));
    (0..3).for_each(|it| group.start(it));
    group.write(b"c");
    group.expect_everywhere(b"abc");
}

#[test]
fn what_is_committed_of_a_session_is_its_first_turns() {
    let mut group = Group::started(3);
    let leader = group.leader();
    let turns: Vec<_> =
        (0..300).map(|turn| vec![turn as u8; 1 + turn % 7 * turn % 5 * 30_000]).collect();
    turns.iter().for_each(|commands| _ = group.propose(leader, commands));
    group.until("the first commit", |it| it.log(leader.0).progress().written);
    group.log(leader.0).resign(leader.1, Successor::Unchosen);
    group.leader_after(leader.1);
    group.propose(leader, b"late");
    group.write(b"end");
    let data = group.leader().0;
    let data = group.until("the end", |it| {
        Some(it.servers[data].data.clone()).filter(|it| it.ends_with(b"end"))
    });
    assert!(data.len() > 3 && turns.concat().starts_with(&data[..data.len() - 3]));
    group.expect_everywhere(&data);
}

#[test]
fn a_leader_that_is_cut_off_neither_commits_nor_confirms() {
    let mut group = Group::started(3);
    let (old, session) = group.until("a confirmed read", |group| {
        let (number, session) = group.leader();
        group.log(number).confirm(session, 1);
        (group.log(number).progress().confirmed == 1).then_some((number, session))
    });
    group.expect_everywhere(b"");
    group.cut(others(old).into_iter().flat_map(|it| [(old, it), (it, old)]));
    group.propose((old, session), b"lost");
    group.log(old).confirm(session, 2);
    group.leader_after(session);
    group.write(b"kept");
    group.until("no leader", |it| it.log(old).status().leader.is_none().then_some(()));
    assert!(group.log(old).progress().confirmed < 2);
    group.cut([]);
    group.expect_everywhere(b"kept");
    assert_ne!(group.log(old).progress().session, Some(session));
}

#[test]
fn a_leader_that_can_only_send_or_only_hear_is_replaced() {
    for can_send in [true, false] {
        let mut group = Group::started(3);
        group.write(b"a");
        group.expect_everywhere(b"a");
        let (old, session) = group.leader();
        group.cut(others(old).map(|it| if can_send { (it, old) } else { (old, it) }));
        assert_ne!(group.leader_after(session).0, old);
        group.write(b"b");
        group.cut([]);
        group.expect_everywhere(b"ab");
    }
}

#[test]
fn a_leader_hands_over_to_the_member_that_it_is_told() {
    let mut group = Group::started(3);
    group.write(b"a");
    group.expect_everywhere(b"a");
    let chosen = others(group.leader().0)[1];
    group.until("the handover", |group| {
        let (number, session) = group.leader();
        if number != chosen {
            group.log(number).resign(session, Successor::At(group.address(chosen)));
        }
        (number == chosen).then_some(())
    });
    group.until("the news", |group| {
        (0..3).all(|it| group.log(it).status().leader == Some(group.address(chosen))).then_some(())
    });
}

#[test]
fn a_quorum_is_founded_on_the_one_member_that_has_data() {
    let mut group = Group::stopped(3);
    group.start(0);
    group.start_with(1, b"old");
    group.start_with(2, b"other");
    group.idle();
    assert!((0..3).all(|it| group.log(it).snapshot().is_none()));
    group.stop(2);
    group.start(2);
    group.write(b"new");
    group.expect_everywhere(b"oldnew");
}

#[test]
fn emptied_members_found_no_second_quorum() {
    let mut group = Group::started(3);
    group.write(b"a");
    group.expect_everywhere(b"a");
    (0..3).for_each(|it| group.stop(it));
    for emptied in [0, 1] {
        fs::remove_dir_all(group.folder(emptied)).unwrap();
        group.start(emptied);
    }
    group.idle();
    group.start(2);
    group.idle();
    assert!([0, 1].iter().all(|&it| group.log(it).snapshot().is_none()));
    assert_eq!(group.log(2).progress().session, None);
    assert_eq!(group.servers[2].data, b"a", "the last copy can still be read");
}

#[test]
fn an_emptied_or_damaged_member_replaces_its_old_self() {
    let mut group = Group::started(3);
    group.write(b"a");
    group.expect_everywhere(b"a");
    for (number, is_emptied) in [(0, true), (1, false)] {
        let old_id = group.log(number).status().id;
        group.stop(number);
        if is_emptied {
            fs::remove_dir_all(group.folder(number)).unwrap();
        } else {
            fs::write(group.folder(number).join("snapshot-1.rdb"), "changed").unwrap();
        }
        group.start_with(number, b"stale");
        assert_ne!(group.log(number).status().id, old_id);
        group.expect_voters(&[0, 1, 2]);
        group.expect_everywhere(b"a");
    }
    group.stop(2);
    group.write(b"b");
    group.expect_everywhere(b"ab");
}

#[test]
fn the_log_is_compacted_and_a_member_far_behind_gets_the_snapshot() {
    let mut group = Group::started(3);
    group.expect_everywhere(b"");
    group.stop(0);
    let turns: Vec<_> = (0..12).map(|turn| vec![turn; 300_000]).collect();
    turns.iter().for_each(|commands| group.write(commands));
    group.until("compaction", |group| {
        let has_gone = |number, name| !group.folder(number).join(name).exists();
        let is_compacted =
            |it| has_gone(it, "log-00000000000000000000") && group.log(it).read_after(4).is_none();
        [1, 2].into_iter().all(is_compacted).then_some(())
    });
    group.start(0);
    group.expect_everywhere(&turns.concat());
    (0..3).for_each(|it| group.stop(it));
    (0..3).for_each(|it| group.start(it));
    group.expect_everywhere(&turns.concat());
}

#[test]
fn members_are_added_and_removed_while_serving() {
    let mut group = Group::started(3);
    group.write(b"a");
    let added = group.add_server();
    assert!(
        group.change(&Change::Add(group.address(added))).unwrap_err().contains("cannot be reached")
    );
    group.start(added);
    let _ = group.change(&Change::Add(group.address(added)));
    group.expect_voters(&[0, 1, 2, 3]);
    assert!(group.change(&Change::Add(group.address(added))).unwrap_err().contains("already"));
    let mut voters = vec![0, 1, 2, 3];
    for commands in [b"b", b"c"] {
        let (leader, _) = group.leader();
        let _ = group.change(&Change::Remove(group.address(leader)));
        voters.retain(|&it| it != leader);
        group.until("another leader", |it| (it.leader().0 != leader).then_some(()));
        group.expect_voters(&voters);
        group.stop(leader);
        group.write(commands);
    }
    assert!(
        group.change(&Change::Remove(group.address(voters[0]))).unwrap_err().contains("needs 2")
    );
    group.expect_everywhere(b"abc");
}

#[test]
fn a_full_or_stalled_disk_on_one_member_stops_nothing() {
    let mut group = Group::started(3);
    let mut data = Vec::new();
    for (fault, is_on_leader) in
        [("full", true), ("stall", true), ("full", false), ("stall", false)]
    {
        group.expect_everywhere(&data);
        let (leader, _) = group.leader();
        let failing = if is_on_leader { leader } else { others(leader)[0] };
        let (id, switch) =
            (group.log(failing).status().id, group.folder(failing).join(format!("fault-{fault}")));
        fs::write(&switch, "").unwrap();
        for step in 0..2 {
            data.push(data.len() as u8);
            group.write(&data[data.len() - 1..]);
            group.until("the fault to show", |it| {
                (step == 1 || it.log(failing).status().is_disk_failing && it.leader().0 != failing)
                    .then_some(())
            });
        }
        fs::remove_file(switch).unwrap();
        group.until("recovery", |it| (!it.log(failing).status().is_disk_failing).then_some(()));
        assert_eq!(group.log(failing).status().id, id);
    }
    group.expect_everywhere(&data);
}

#[test]
fn a_stranger_is_refused() {
    let mut group = Group::started(3);
    group.write(b"a");
    let renamed = group.add_server();
    group.servers[renamed].options.name = "other".into();
    group.start(renamed);
    assert!(
        group.change(&Change::Add(group.address(renamed))).unwrap_err().contains("quorum-name")
    );
    group.stop(renamed);

    let mut other = Group::started(3);
    other.write(b"x");
    other.expect_everywhere(b"x");
    assert!(group.change(&Change::Add(other.address(0))).unwrap_err().contains("another quorum"));
    other.stop(0);
    group.expect_everywhere(b"a");
    group.stop(0);
    group.servers[0].options.folder = other.folder(0);
    group.start(0);
    group.write(b"b");
    group.idle();
    assert_eq!(group.servers[0].data, b"x");
    group.stop(0);
}

#[test]
fn a_member_without_the_password_founds_nothing() {
    let mut group = Group::stopped(3);
    let credentials: Vec<_> =
        group.servers.iter_mut().map(|it| it.options.credentials.take()).collect();
    (0..3).for_each(|it| group.start(it));
    group.idle();
    assert!((0..3).all(|it| group.log(it).snapshot().is_none()));
    credentials
        .into_iter()
        .enumerate()
        .for_each(|(it, credentials)| group.log(it).login().set(credentials, None));
    group.write(b"a");
}
