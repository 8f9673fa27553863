//! Setting a quorum up, changing its members, and watching it.

use std::io::{Read, Write};
use std::net::TcpStream;

use ruddle_harness::{Certificates, Port, Process, wait_until};

use super::{PASSWORD, Quorum, assert_reply, field};
use crate::support::assert_error;
use crate::{binary, start};

#[test]
fn settings_that_cannot_work_are_refused_at_start_up() {
    let ports = [(); 3].map(|()| Port::reserve().unwrap());
    let [a, b, c] = ports.each_ref().map(|port| port.address().to_string());
    let three = format!("{a} {b} {c}");
    let refusals: [(&str, &[&str], &str); 6] = [
        (&three, &["--cluster-enabled", "yes"], "cannot be used with cluster-enabled"),
        (&three, &["--replicaof", "127.0.0.1", &a[10..]], "cannot be used with replicaof"),
        (&three, &[], "none of them is this server"),
        (&format!("{a} {b}"), &[], "at least three"),
        (&format!("{a} {b} {a}"), &[], "is named twice"),
        (&format!("{a} {b} nowhere"), &[], "\"nowhere\" is not an address"),
    ];
    for (members, flags, message) in refusals {
        let outcome = Process::start(binary(), &[&["--quorum-members", members], flags].concat());
        let error = outcome.err().expect("it does not start").to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn nothing_changes_the_data_or_the_role_past_the_log() {
    let quorum = Quorum::start(&[]);
    let mut client = quorum.client();
    for line in ["REPLICAOF NO ONE", "DEBUG POPULATE 1", "DEBUG RELOAD", "DEBUG LOADAOF"] {
        assert!(client.run(line).text().ends_with("not allowed in quorum mode."), "{line}");
    }
    for line in ["CONFIG SET appendonly yes", "CONFIG SET save '1 1'"] {
        assert!(client.run(line).text().contains("the log keeps the data"), "{line}");
    }
    assert_error(&start(&[]).client().run("QUORUM MEMBERS"), "ERR unknown command");
}

#[test]
fn a_member_is_replaced_while_the_quorum_serves() {
    let mut quorum = Quorum::start_quick(&[]);
    let [leader, old, _] = quorum.roles();
    let mut client = quorum[leader].client();
    client.ok("SET key 1");
    quorum.members.push(start(&[]));
    quorum.restart(3);
    let add = format!("QUORUM ADD {}", quorum[3].address());
    assert_error(&quorum[old].client().run(&add), "READONLY");
    assert_error(&client.run("QUORUM ADD nowhere"), "ERR A member's address");
    client.ok(&add);
    wait_until("it votes", || client.info_number("quorum_voters") == 4);
    client.ok(&format!("QUORUM REMOVE {}", quorum[old].address()));
    wait_until("three are left", || client.ok("QUORUM MEMBERS").items().len() == 3);

    quorum.kill(old);
    quorum.kill(leader);
    assert_reply(&quorum.client().run("INCR key"), ":2");
    quorum.wait_until_equal();
}

#[test]
fn members_log_in_to_each_other() {
    let mut quorum = Quorum::start(&["--requirepass", PASSWORD, "--masterauth", PASSWORD]);
    let [leader, outsider, _] = quorum.roles();
    let mut client = quorum[leader].client();
    assert_error(&client.run("QUORUM LINK"), "NOAUTH");
    client.ok(&format!("AUTH {PASSWORD}"));
    client.ok("SET key 1");

    // The others are refused by a member that has another password, until they are given it.
    quorum.flags = ["--requirepass", "other", "--masterauth", PASSWORD].map(Into::into).into();
    quorum.restart(outsider);
    let mut local = quorum[outsider].client();
    local.ok("AUTH other");
    wait_until("the leader is refused", || local.info_number("acl_access_denied_auth") > 0);
    assert_eq!(local.info_number("quorum_has_leader"), 0);
    client.ok("CONFIG SET masterauth other");
    wait_until("it is let in", || local.info_number("quorum_has_leader") == 1);
}

#[test]
fn members_link_over_tls_as_a_user_that_may_do_nothing_else() {
    let (certificates, ports) =
        (Certificates::new().unwrap(), [(); 3].map(|()| Port::reserve().unwrap()));
    certificates.share_one(3000).unwrap();
    let addresses = ports.each_ref().map(|port| port.address().to_string()).join(" ");
    let members = ports.each_ref().map(|port| {
        let own = certificates.flags(port);
        let mut flags: Vec<_> = own.iter().map(String::as_str).collect();
        flags.extend(["--quorum-members", &addresses, "--quorum-election-timeout", "4000"]);
        flags.extend(["--user", "member", "on", ">linked", "+quorum|link"]);
        flags.extend([
            "--tls-replication",
            "yes",
            "--masteruser",
            "member",
            "--masterauth",
            "linked",
        ]);
        start(&flags)
    });
    let quorum = Quorum { members: members.into(), flags: Vec::new(), absent: Vec::new() };
    quorum.client().ok("SET key 1");
    quorum.wait_until_equal();
}

#[test]
fn the_metrics_port_says_who_leads() {
    let mut quorum = Quorum::start(&[]);
    let port = Port::reserve().unwrap();
    let [_, watched, other] = quorum.roles();
    quorum.flags = vec!["--metrics-port".into(), port.address().port().to_string()];
    quorum.restart(watched);
    let get = |path: &str| {
        let (mut stream, mut response) =
            (TcpStream::connect(port.address()).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    quorum.fail_over_to(watched).ok("SET key 1");
    assert!(get("/leader").starts_with("HTTP/1.1 200"));
    let (metrics, term) = (get("/metrics"), field(&quorum[watched], "quorum_term").unwrap());
    for line in ["ruddle_quorum_is_leader 1", &format!("ruddle_quorum_term {term}")] {
        assert!(metrics.lines().any(|it| it == line), "{line} is not in {metrics}");
    }
    assert!(!metrics.contains("\nruddle_quorum_commits_total 0\n"));

    quorum.fail_over_to(other);
    assert!(get("/leader").starts_with("HTTP/1.1 503"));
    wait_until("a follower is ready", || get("/ready").starts_with("HTTP/1.1 200"));
}
