//! `activedefrag`.

use ruddle_harness::{Client, Process, request, wait_until};

use crate::start;

/// Fills pages with 300-byte values by `write`, and takes nine in ten away again by `remove`. Each is Lua
/// that is given a name `n` and a value `v`.
fn riddle(client: &mut Client, write: &str, remove: &str) {
    let script = format!(
        "local function each(step, act) for i = 1, 30000 do if i % 10 ~= step then \
           act('{{a}}' .. i, i .. string.rep('v', 300)) end end end \
         each(-1, function(n, v) redis.call({write}) end) \
         each(0, function(n, v) redis.call({remove}) end)"
    );
    assert!(!client.call(&request!["EVAL", script, 0]).is_error());
}

fn eager(flags: &[&str]) -> Process {
    let eager = ["--active-defrag-ignore-bytes", "1", "--active-defrag-cycle-min", "75"];
    start(&[&eager, flags].concat())
}

fn assert_packs(client: &mut Client, name: &str) {
    let (digest, used) = (client.ok("DEBUG DIGEST"), client.info_number("used_memory"));
    let (wasted, changes) =
        (client.info_number("allocator_frag_bytes"), client.info("rdb_changes_since_last_save"));
    assert!(wasted > 8 << 20, "{name}: {wasted}");
    assert_eq!(client.info_number("active_defrag_hits"), 0, "{name}");

    client.ok("CONFIG SET activedefrag yes");
    wait_until(name, || client.info_number("allocator_frag_bytes") < wasted / 4);
    assert_eq!(client.ok("DEBUG DIGEST"), digest, "{name}");
    assert_eq!(client.info("rdb_changes_since_last_save"), changes, "{name}");
    assert!(client.info_number("used_memory") <= used, "{name}");
    assert!(client.info_number("active_defrag_hits") > 1000, "{name}");
    wait_until(name, || client.info_number("active_defrag_key_hits") > 0);

    client.ok("CONFIG SET activedefrag no");
    wait_until(name, || client.info_number("active_defrag_running") == 0);
}

#[test]
fn thinly_spread_data_of_every_type_is_packed_and_stays_the_same() {
    for (write, remove) in [
        ("'SET', n, v, 'EX', 1000", "'DEL', n"),
        ("'SETRANGE', n, 0, v", "'DEL', n"),
        ("'RPUSH', n, v", "'DEL', n"),
        ("'HSETEX', 'hash', 'EX', 1000, 'FIELDS', 1, n, v", "'HDEL', 'hash', n"),
        ("'SADD', 'set', v", "'SREM', 'set', v"),
        ("'ZADD', 'sorted', #n, v", "'ZREM', 'sorted', v"),
        ("'XADD', n, '1-1', 'field', v", "'DEL', n"),
    ] {
        let server = eager(&[]);
        let mut client = server.client();
        client.ok("SELECT 5");
        riddle(&mut client, write, remove);
        assert_packs(&mut client, write);
    }
}

#[test]
fn evictions_pack_the_pages_that_they_riddle_unless_told_not_to() {
    for setting in ["yes", "no"] {
        let limit = ["--maxmemory", "48mb", "--maxmemory-policy", "allkeys-random"];
        let server = start(&[&limit[..], &["--maxmemory-defrag", setting, "--hz", "100"]].concat());
        let mut client = server.client();
        client.ok("DEBUG POPULATE 100000 small 400");
        for number in 0..500 {
            client.ok(&format!(r#"SET large{number} "x"*60000"#));
        }
        let wasted = client.info_number("allocator_frag_bytes");
        assert_eq!(wasted < 18 << 20, setting == "yes", "{wasted} bytes are wasted");
        assert_eq!(client.info_number("active_defrag_hits") > 0, setting == "yes");
    }
}

#[test]
fn a_cluster_node_packs_its_slots() {
    let server = eager(&["--cluster-enabled", "yes"]);
    let mut client = server.client();
    client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the node is up", || !client.run("GET key").is_error());
    riddle(&mut client, "'SET', n, v", "'DEL', n");
    assert_packs(&mut client, "cluster");
}

#[test]
fn a_pass_rests_during_a_save_and_the_file_is_whole() {
    let server = eager(&["--rdb-key-save-delay", "1000000"]);
    let mut client = server.client();
    riddle(&mut client, "'SET', n, v", "'DEL', n");
    let digest = client.ok("DEBUG DIGEST");
    client.ok("BGSAVE");
    client.ok("CONFIG SET activedefrag yes");
    wait_until("a pass is due", || client.info_number("active_defrag_running") == 75);
    assert_eq!(client.info_number("active_defrag_hits"), 0);

    client.ok("CONFIG SET rdb-key-save-delay 0");
    wait_until("the save ends", || client.info_number("rdb_bgsave_in_progress") == 0);
    wait_until("the pass goes on", || client.info_number("active_defrag_hits") > 0);
    client.ok("DEBUG RELOAD NOSAVE");
    assert_eq!(client.ok("DEBUG DIGEST"), digest);
}
