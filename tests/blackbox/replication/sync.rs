//! Full and partial syncs.

use ruddle_harness::{Certificates, Port, request, wait_until};

use super::{
    Wire, assert_equal, await_info, await_log, catch_up, follow, replica_of, start, syncs,
};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function{function_name='f', \
                       callback=function() return 7 end, flags={'no-writes'}}";

#[test]
fn every_way_of_sending_and_loading_copies_the_data() {
    for (diskless_sync, diskless_load, threads) in [
        ("yes", "disabled", "1"),
        ("no", "swapdb", "1"),
        ("yes", "swapdb", "3"),
        ("no", "disabled", "3"),
    ] {
        let primary = start(&[
            "--repl-diskless-sync",
            diskless_sync,
            "--io-threads",
            threads,
            "--repl-disable-tcp-nodelay",
            diskless_sync,
            "--rdbcompression",
            "no",
        ]);
        let mut writer = primary.client();
        writer.ok("DEBUG POPULATE 300 key 40000");
        writer.call(&request!["FUNCTION", "LOAD", LIBRARY]);
        writer.ok("SELECT 3");
        writer.ok("HSETEX hash EX 1000 FIELDS 1 f v");
        let replica = start(&["--repl-diskless-load", diskless_load]);
        replica.client().ok("SET old 1");

        follow(&replica, &primary);
        let mut reader = replica.client();
        wait_until("the link is up", || {
            writer.ok("INCR during");
            reader.info("master_link_status") == "up"
        });
        writer.ok("EVAL \"redis.call('SET', 'a', 1, 'EX', 900) redis.call('RPUSH', 'b', 2)\" 0");
        assert_equal(&replica, &primary);
        assert_eq!(reader.run("FCALL_RO f 0"), 7);
        assert_eq!(syncs(&primary), [1, 0]);
    }
}

#[test]
fn a_cut_link_continues_in_its_database_until_the_backlog_is_outrun() {
    let primary = start(&["--repl-backlog-size", "16kb"]);
    let replica = replica_of(&primary, &[]);
    let mut writer = primary.client();
    writer.ok("SELECT 5");
    for (server, kind) in [(&primary, "replica"), (&replica, "master")] {
        writer.ok("INCR n");
        catch_up(&replica, &primary);
        assert_eq!(server.client().run(&format!("CLIENT KILL TYPE {kind}")), 1);
        writer.ok("INCR n");
        assert_equal(&replica, &primary);
    }
    assert_eq!(syncs(&primary), [1, 2]);

    replica.signal("STOP").unwrap();
    writer.ok("CLIENT KILL TYPE replica");
    writer.ok("SET big \"x\"*100000");
    replica.signal("CONT").unwrap();
    assert_equal(&replica, &primary);
    assert_eq!((syncs(&primary), writer.info_number("sync_partial_err")), ([2, 2], 1));
    assert!(!replica.log().contains("before-sync"));
}

#[test]
fn a_clean_restart_of_either_side_continues() {
    restart_each_side(&[], "SHUTDOWN SAVE");
    restart_each_side(&["--appendonly", "yes"], "SHUTDOWN");
}

#[test]
fn a_position_in_the_aof_is_void_once_a_write_follows_it() {
    const FLAGS: [&str; 4] = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];
    let mut primary = start(&FLAGS);
    drop(replica_of(&primary, &[]));
    let id = primary.client().info("master_replid");
    primary.client().send("SHUTDOWN NOW");
    primary.wait().unwrap();
    primary.restart(&FLAGS).unwrap();
    assert_eq!(primary.client().info("master_replid2"), id);

    primary.client().call(&request!["SET", "k", format!("\r\n#REPL:{id}:0:0")]);
    primary.restart(&FLAGS).unwrap();
    assert_eq!(primary.client().info("second_repl_offset"), "-1");
}

fn restart_each_side(flags: &[&str], shutdown: &str) {
    let mut primary = start(flags);
    let mut replica = replica_of(&primary, flags);
    let port = primary.address().port().to_string();
    let mut writer = primary.client();
    writer.ok("SELECT 2");
    writer.ok("SET k 1");
    catch_up(&replica, &primary);

    replica.client().send(shutdown);
    replica.wait().unwrap();
    writer.ok("SET k 2");
    replica.restart(&[flags, &["--replicaof", "127.0.0.1", &port]].concat()).unwrap();
    assert_equal(&replica, &primary);
    assert_eq!(syncs(&primary), [1, 1]);

    writer.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    writer.ok("SET brief 1 PX 1");
    writer.send(shutdown);
    primary.wait().unwrap();
    primary.restart(flags).unwrap();
    await_info(&primary, "expired_keys", "1");
    assert_equal(&replica, &primary);
    assert!(replica.client().info("db2").starts_with("keys=1,"));
    assert_eq!(syncs(&primary), [0, 1]);
}

#[test]
fn a_chain_passes_the_stream_on_byte_for_byte() {
    let top = start(&[]);
    let middle = replica_of(&top, &["--replica-read-only", "no"]);
    let mut writer = top.client();
    writer.ok("SELECT 7");
    writer.ok("SET before 1");
    catch_up(&middle, &top);
    let bottom = replica_of(&middle, &[]);
    middle.client().ok("SET local 1");
    writer.ok("SET after 2");
    assert_equal(&bottom, &top);
}

#[test]
fn writes_during_a_slow_sync_spill_to_disk_up_to_a_limit() {
    const LIMIT: [&str; 5] = ["--client-output-buffer-limit", "replica", "2mb", "1mb", "0"];
    let primary = start(&[&LIMIT[..], &["--rdb-key-save-delay", "100000000"]].concat());
    let mut writer = primary.client();
    writer.ok("DEBUG POPULATE 5000");
    let write_megabytes = |writer: &mut ruddle_harness::Client, count: usize| {
        (0..count).for_each(|number| {
            _ = writer.ok(&format!("SET big{} \"{}\"*1000000", number % 3, number % 10))
        });
    };
    writer.ok("CONFIG SET repl-diskless-sync-delay 100 repl-diskless-sync-max-replicas 2");
    let replicas = [start(&[]), start(&[])];
    replicas.iter().for_each(|replica| follow(replica, &primary));
    replicas.iter().for_each(|replica| await_info(replica, "master_sync_in_progress", "1"));
    write_megabytes(&mut writer, 30);
    assert!(writer.info_number("repl_spilled_bytes") > 20 << 20);
    wait_until("it is on disk", || writer.info_number("mem_total_replication_buffers") < 6 << 20);
    writer.ok("CONFIG SET rdb-key-save-delay 0");
    replicas.iter().for_each(|replica| assert_equal(replica, &primary));
    assert_eq!((syncs(&primary), writer.info_number("repl_spilled_bytes")), ([2, 0], 0));

    drop(replicas);
    writer.ok("CONFIG SET rdb-key-save-delay 100000000 repl-spill-limit 5mb");
    let mut stuck = Wire::to(&primary);
    stuck.send("PSYNC ? -1\r\n");
    assert!(stuck.line().starts_with("+FULLRESYNC"));
    write_megabytes(&mut writer, 15);
    await_log(&primary, "over repl-spill-limit");
}

#[test]
fn a_replica_that_stops_reading_is_dropped_at_its_output_limit() {
    let primary = start(&["--client-output-buffer-limit", "replica", "4mb", "0", "0"]);
    let (stopped, healthy) = (replica_of(&primary, &[]), replica_of(&primary, &[]));
    let mut writer = primary.client();
    writer.ok("SET k v");
    assert_eq!(writer.run("WAIT 2 0"), 2);
    stopped.signal("STOP").unwrap();
    wait_until("it is dropped", || {
        writer.ok("SET k \"x\"*1000000");
        writer.ok("WAIT 1 0");
        writer.info_number("client_output_buffer_limit_disconnections") == 1
    });
    assert_equal(&healthy, &primary);
    assert!(writer.info_number("mem_total_replication_buffers") < 2 << 20);
}

#[test]
fn plain_sync_gets_a_sized_snapshot_and_then_the_stream() {
    let primary = start(&[]);
    let mut wire = Wire::to(&primary);
    wire.send("SYNC\r\n");
    assert!(wire.snapshot().starts_with(b"REDIS0010"));
    primary.client().ok("SET k v");
    assert_eq!([wire.command(), wire.command()], ["SELECT 0", "SET k v"]);
    assert!(primary.client().run("CLIENT LIST TYPE replica").text().contains(" flags=S "));

    wire.send("GET k\r\n");
    assert_eq!(wire.rest(), b"");
    assert_equal(&replica_of(&primary, &[]), &primary);
}

#[test]
fn a_snapshot_is_in_the_version_that_its_reader_knows() {
    let primary = start(&[]);
    primary.client().ok("HSETEX hash EX 1000 FIELDS 1 f v");
    for (introduction, header) in [
        ("capa psync2", Some("REDIS0012")),
        ("version 9.1.2", Some("VALKEY080")),
        ("version 8.1.0", None),
    ] {
        let mut wire = Wire::to(&primary);
        wire.send(format!("REPLCONF {introduction}\r\nSYNC\r\n"));
        assert_eq!(wire.line(), "+OK");
        match header {
            Some(header) => assert!(wire.snapshot().starts_with(header.as_bytes())),
            None => assert!(wire.line().contains("cannot hold hash fields that expire")),
        }
    }
}

#[test]
fn a_backup_gets_what_it_asks_for_and_no_stream() {
    let primary = start(&[]);
    primary.client().ok("SET the-key v");
    primary.client().call(&request!["FUNCTION", "LOAD", LIBRARY]);
    for (filter, expected) in [
        ("", [true, true]),
        ("rdb-filter-only functions", [false, true]),
        ("rdb-filter-only ''", [false, false]),
    ] {
        let mut wire = Wire::to(&primary);
        wire.send(format!("REPLCONF capa eof rdb-only 1 {filter}\r\nSYNC\r\n"));
        assert_eq!(wire.line(), "+OK");
        let (line, rest) = (wire.line(), String::from_utf8_lossy(&wire.rest()).into_owned());
        assert!(rest.ends_with(line.strip_prefix("$EOF:").unwrap()));
        assert_eq!(["the-key", "name=lib"].map(|text| rest.contains(text)), expected);
    }
    assert_eq!(primary.client().info("repl_backlog_active"), "0");
}

#[test]
fn a_replica_logs_in_and_announces_itself() {
    let primary = start(&[]);
    let mut admin = primary.client();
    admin.ok("ACL SETUSER copier on >secret +psync +replconf +ping");
    admin.ok("CONFIG SET requirepass other");
    let replica = start(&[
        "--masteruser",
        "copier",
        "--masterauth",
        "wrong",
        "--replica-announce-ip",
        "replica.test",
        "--replica-announce-port",
        "1234",
    ]);
    follow(&replica, &primary);
    await_log(&replica, "WRONGPASS");
    replica.client().ok("CONFIG SET masterauth secret");
    await_info(&replica, "master_link_status", "up");
    assert!(admin.info("slave0").starts_with("ip=replica.test,port=1234,state=online"));
    assert!(admin.run("REPLCONF ip-address \"a\\r\\nrole:slave\"").is_error());
}

#[test]
fn an_unused_backlog_is_freed_and_its_id_given_up() {
    let primary = start(&["--repl-backlog-ttl", "1"]);
    let replica = replica_of(&primary, &[]);
    let id = primary.client().info("master_replid");
    drop(replica);
    await_info(&primary, "repl_backlog_active", "0");
    assert_ne!(primary.client().info("master_replid"), id);
}

#[test]
fn a_link_and_a_failover_work_over_tls() {
    let (certificates, ports) =
        (Certificates::new().unwrap(), [(); 2].map(|()| Port::reserve().unwrap()));
    let [primary, replica] = ports.each_ref().map(|port| {
        let flags = certificates.flags(port);
        start(
            &flags
                .iter()
                .map(String::as_str)
                .chain(["--tls-replication", "yes"])
                .collect::<Vec<_>>(),
        )
    });
    primary.client().ok("DEBUG POPULATE 100 key 30000");
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", ports[0].address().port()));
    assert_equal(&replica, &primary);

    primary.client().ok(&format!("FAILOVER TO 127.0.0.1 {}", ports[1].address().port()));
    await_info(&replica, "role", "master");
    replica.client().ok("SET k v");
    assert_equal(&primary, &replica);
}

#[test]
fn newer_stream_state_goes_only_to_a_replica_that_may_read_it() {
    let primary = start(&[]);
    primary.client().ok("XGROUP CREATE s g 0 MKSTREAM");
    for (request, version, data) in [
        ("XADD s IDMP p m * n 1", 13, "streams with idempotent producers"),
        ("XNACK s g FAIL IDS 1 $id FORCE", 14, "pending entries that XNACK has released"),
    ] {
        let last_id =
            primary.client().run("XINFO STREAM s").field("last-generated-id").unwrap().text();
        primary.client().ok(&request.replace("$id", &last_id));
        let sync = |introduction| {
            let mut wire = Wire::to(&primary);
            wire.send(format!("REPLCONF {introduction}\r\nSYNC\r\n"));
            assert_eq!(wire.line(), "+OK");
            wire
        };
        let redis = ["capa rdb-channel-repl", "capa psync2"];
        for introduction in redis {
            let refusal = sync(introduction).line();
            assert!(refusal.contains(&format!("cannot hold {data}")), "{refusal}");
            assert!(refusal.contains(&format!("set repl-redis-rdb-version {version}")));
        }
        primary.client().ok(&format!("CONFIG SET repl-redis-rdb-version {version}"));
        for introduction in redis {
            let header = format!("REDIS00{version}");
            assert!(sync(introduction).snapshot().starts_with(header.as_bytes()));
        }
        assert!(sync("version 9.1.2").line().contains(&format!("cannot hold {data}")));
    }

    let replica = replica_of(&primary, &[]);
    for request in [
        "XADD s IDMP p m * n 1",
        "XADD s IDMPAUTO p * n 2",
        "XREADGROUP GROUP g c CLAIM 9 STREAMS s >",
    ] {
        primary.client().ok(request);
    }
    assert_equal(&replica, &primary);
    let [ours, theirs] = [&replica, &primary].map(|it| it.client().run("XINFO STREAM s"));
    assert_eq!(ours, theirs);
}
