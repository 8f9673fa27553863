//! HOTKEYS where a transcript cannot go: under load, and for a user who may not see every key.

use ruddle_harness::{Client, request, wait_until};

use crate::start;

fn ranking(client: &mut Client, name: &str) -> Vec<(String, i64)> {
    let reply = client.ok("HOTKEYS GET");
    let pairs = reply.items()[0].field(name).unwrap().items().chunks(2);
    pairs.map(|pair| (pair[0].text(), pair[1].integer())).collect()
}

#[test]
fn the_hottest_keys_stand_out_from_a_load_that_is_sampled() {
    let server = start(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.ok("SETRANGE large 9999999 x");
    client.ok("HOTKEYS START METRICS 2 CPU NET COUNT 3");
    let key = |index: u32| match index % 10 {
        0..3 => "hot".to_owned(),
        3 => "hit".to_owned(),
        _ => index.to_string(),
    };
    let mut load = Vec::from_iter((0..100_000).map(|index| request!["GET", key(index)]));
    load.push(request!["GET", "large"]);
    load.chunks(2000).for_each(|chunk| _ = client.pipeline(chunk));

    let (names, bytes): (Vec<_>, Vec<_>) = ranking(&mut client, "by-net-bytes").into_iter().unzip();
    assert_eq!(names, ["large", "hot", "hit"]);
    // A request and its reply take 27 bytes.
    assert!((27 * 20_000..27 * 40_000).contains(&bytes[1]), "{bytes:?}");
    assert!(ranking(&mut client, "by-cpu-time-us").iter().any(|(name, _)| name == "hot"));
}

#[test]
fn a_sample_counts_about_its_share() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("HOTKEYS START METRICS 1 NET SAMPLE 4");
    client.pipeline(&vec![request!["GET", "hot"]; 4000]);
    let bytes = ranking(&mut client, "by-net-bytes")[0].1;
    assert!((27 * 750..27 * 1250).contains(&bytes), "{bytes}");
}

#[test]
fn a_user_is_shown_the_hottest_of_its_own_keys() {
    let server = start(&[]);
    let (mut admin, mut user) = (server.client(), server.client());
    admin.ok("ACL SETUSER app on nopass ~app:* +@all");
    user.ok("AUTH app any");
    user.ok("HOTKEYS START METRICS 2 CPU NET COUNT 1");
    admin.ok("SETRANGE theirs 1000 x");
    admin.ok("GET theirs");
    admin.ok("GET app:1");
    assert_eq!(ranking(&mut admin, "by-net-bytes")[0].0, "theirs");
    for name in ["by-net-bytes", "by-cpu-time-us"] {
        assert_eq!(ranking(&mut user, name)[0].0, "app:1");
    }
}

#[test]
fn a_command_that_blocks_counts_once_and_a_transaction_by_its_commands() {
    let server = start(&[]);
    let (mut client, mut worker) = (server.client(), server.client());
    client.ok("HOTKEYS START METRICS 1 NET");
    worker.send("BLPOP a b 0");
    wait_until("it is blocked", || client.info_number("blocked_clients") == 1);
    ["MULTI", "RPUSH a x", "EXEC"].iter().for_each(|line| _ = client.ok(line));
    worker.read();
    // BLPOP takes 36 and 18 bytes, which its keys share, and RPUSH 29 and 4.
    assert_eq!(ranking(&mut client, "by-net-bytes"), [("a".into(), 27 + 33), ("b".into(), 27)]);
}

#[test]
fn a_session_ends_after_its_duration() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("HOTKEYS START METRICS 1 NET DURATION 1");
    wait_until("it has ended", || client.info_number("hotkeys-tracking-active") == 0);
    client.ok("GET late");
    assert_eq!(ranking(&mut client, "by-net-bytes"), []);
}
