//! Sentinel mode.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use ruddle_harness::{
    CONFIG_FILE, Certificates, Client, Deployment, GROUP, Port, Process, Reply, wait_until,
};

use crate::{binary, start};

const FLAGS: [&str; 2] = [CONFIG_FILE, "--sentinel"];

#[track_caller]
fn sentinel(config: &str) -> Process {
    Process::start_from(binary(), config, &["--sentinel"]).expect("the sentinel starts")
}

fn watching(port: u16, more: &str) -> Process {
    sentinel(&format!("sentinel monitor shop 127.0.0.1 {port} 2\n{more}"))
}

fn field(client: &mut Client, name: &str) -> String {
    client.ok("SENTINEL MASTER shop").field(name).unwrap().text()
}

fn file(sentinel: &Process) -> String {
    fs::read_to_string(sentinel.folder().join(CONFIG_FILE)).unwrap()
}

#[test]
fn a_killed_primary_is_replaced_and_comes_back_as_a_replica() {
    let mut deployment = Deployment::start(&[binary(); 3], &[binary(); 3]).unwrap();
    let mut client = deployment.servers[0].client();
    client.ok("SET stock 7");
    assert_eq!(client.run("WAIT 2 0"), 2);
    let mut events = deployment.sentinels[0].client();
    events.ok("SUBSCRIBE +switch-master");

    deployment.servers[0].kill();
    deployment.set_down_after(1000).unwrap();
    let new = deployment.await_failover(0).unwrap();
    deployment.set_down_after(30_000).unwrap();
    let old_port = deployment.servers[0].address().port();
    let event = events.read().items()[2].text();
    assert!(event.starts_with(&format!("{GROUP} 127.0.0.1 {old_port} 127.0.0.1 ")), "{event}");

    for sentinel in &deployment.sentinels {
        sentinel.client().ok("SENTINEL DEBUG publish-period 200");
    }
    deployment.servers[0].restart(&[CONFIG_FILE]).unwrap();
    for replica in [0, 3 - new] {
        deployment.await_following(replica, new).unwrap();
        assert_eq!(deployment.servers[replica].client().run("GET stock"), "7");
    }
    deployment.sentinels[0].restart(&FLAGS).unwrap();
    assert_eq!(deployment.primary(), Some(new));
    assert_eq!(field(&mut deployment.sentinels[0].client(), "num-other-sentinels"), "2");
}

#[test]
fn a_forced_failover_of_a_live_primary_loses_no_write() {
    let deployment = Deployment::start(&[binary(); 2], &[binary()]).unwrap();
    for new in [1, 0] {
        assert_eq!(deployment.fail_over_under_writes().unwrap(), new);
        deployment.await_discovery().unwrap();
    }

    deployment.servers[0].client().ok("ACL SETUSER default -failover");
    deployment.sentinels[0].client().ok("SENTINEL FAILOVER shop");
    wait_until("it gives up", || deployment.logs().contains("-failover-abort-handover"));
    assert!(deployment.logs().contains("has refused FAILOVER: NOPERM"));
    assert_eq!(deployment.servers[1].client().info("role"), "slave");
}

#[test]
fn a_primary_that_restarts_empty_is_replaced() {
    let mut deployment = Deployment::start(&[binary(); 3], &[binary()]).unwrap();
    deployment.survive_an_empty_restart().unwrap();
}

#[test]
fn a_primary_whose_name_does_not_resolve_is_failed_over() {
    let nobody = Port::reserve().unwrap();
    let replica = start(&["--replicaof", "127.0.0.1", &nobody.address().port().to_string()]);
    let port = replica.address().port().to_string();
    let process = sentinel(&format!(
        "sentinel resolve-hostnames yes
         sentinel monitor shop primary.invalid 6379 1
         sentinel known-replica shop 127.0.0.1 {port}
         sentinel known-replica shop replica.invalid 6379
         sentinel down-after-milliseconds shop 1000
         sentinel failover-timeout shop 1000"
    ));
    let mut client = process.client();
    client.ok("SENTINEL DEBUG tilt-trigger 600000 tilt-period 1");
    wait_until("the replica is the primary", || {
        client.ok("SENTINEL GET-MASTER-ADDR-BY-NAME shop").items()[1].text() == port
    });
}

#[test]
fn votes_reach_a_file_that_can_be_written_but_not_replaced() {
    let (nobody, folder) = (Port::reserve().unwrap(), tempfile::tempdir().unwrap());
    let (port, path) = (nobody.address().port(), folder.path().join("sentinel.conf"));
    fs::write(&path, format!("sentinel monitor shop 127.0.0.1 {port} 2\n")).unwrap();
    // Root may write to any folder, unless it gives that right up.
    let launcher = folder.path().join("launcher");
    let is_root = fs::metadata(&path).unwrap().uid() == 0;
    let prefix = if is_root { "setpriv --bounding-set -dac_override" } else { "" };
    let script = format!("#!/bin/sh\nexec {prefix} '{}' \"$@\"\n", binary().display());
    fs::write(&launcher, script).unwrap();
    let set_mode =
        |path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    set_mode(&*launcher, 0o755);
    set_mode(folder.path(), 0o555);

    let (flags, inode) =
        ([path.to_str().unwrap(), "--sentinel"], fs::metadata(&path).unwrap().ino());
    let mut process = Process::start(&launcher, &flags).unwrap();
    let ask = |process: &Process, candidate: &str| {
        let line = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 5 \"{candidate}\"*40");
        process.client().ok(&line).items()[1].text()
    };
    assert_eq!(ask(&process, "a"), "a".repeat(40));
    assert_eq!(fs::metadata(&path).unwrap().ino(), inode);
    process.restart(&flags).unwrap();
    assert_eq!(ask(&process, "b"), "*");
    set_mode(folder.path(), 0o755);
}

#[test]
fn a_link_named_sentinel_starts_one_that_has_no_data_commands() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("ruddle-sentinel");
    symlink(binary(), &link).unwrap();
    let process = Process::start_from(&link, "", &[]).unwrap();
    let mut client = process.client();
    assert_eq!(client.run("ROLE").to_string(), r#"["sentinel", []]"#);
    assert_eq!(client.info("redis_mode"), "sentinel");
    for line in ["SET k v", "CONFIG GET port", "EVAL '' 0"] {
        assert!(client.run(line).text().starts_with("ERR unknown command"), "{line}");
    }
    assert!(start(&[]).client().run("SENTINEL MASTERS").text().starts_with("ERR unknown command"));
}

#[test]
fn a_faulty_file_stops_the_start_with_its_line() {
    let monitor = "sentinel monitor m 127.0.0.1 1 1";
    for (config, message) in [
        ("\nsentinel monitor m localhost 1 1", ":2: sentinel monitor: \"localhost\" is not an IP"),
        ("sentinel monitor m 127.0.0.1 1 0", ":1: sentinel monitor: Quorum must be 1"),
        ("sentinel parallel-syncs m 1", "no `sentinel monitor` line names \"m\""),
        (&format!("{monitor}\nsentinel failover-timeout m soon"), "\"soon\" is not a valid value"),
        (&format!("{monitor}\nsentinel notification-script m /none"), "non existing"),
        ("replicaof 127.0.0.1 1", "a sentinel holds no data"),
        ("sentinel myid short", ":1: sentinel myid:"),
    ] {
        let error = Process::start_from(binary(), config, &["--sentinel"]).err().unwrap();
        assert!(error.to_string().contains(message), "{error}");
    }
    let error = Process::start(binary(), &["--sentinel"]).err().unwrap();
    assert!(error.to_string().contains("a sentinel needs a file"), "{error}");
}

#[test]
fn what_a_sentinel_is_told_survives_a_kill() {
    let nobody = Port::reserve().unwrap();
    let mut process = sentinel("# Ours.\n");
    let mut client = process.client();
    client.ok(&format!("SENTINEL MONITOR shop 127.0.0.1 {} 2", nobody.address().port()));
    client.ok(r#"SENTINEL SET shop quorum 3 auth-pass "a\nport 1" rename-command config other"#);
    client.ok("SENTINEL CONFIG SET announce-port 7 loglevel warning");
    assert!(client.run("SENTINEL MONITOR a,b 127.0.0.1 1 1").is_error());
    let (id, before) = (client.run("SENTINEL MYID"), file(&process));
    assert!(before.starts_with("# Ours.\n") && !process.log().contains("port 1"), "{before}");

    process.restart(&FLAGS).unwrap();
    let mut client = process.client();
    assert_eq!((client.run("SENTINEL MYID"), field(&mut client, "quorum")), (id, "3".into()));
    assert_eq!(client.run("SENTINEL CONFIG GET *-port").items()[1], "7");
    client.ok("SENTINEL FLUSHCONFIG");
    assert_eq!(file(&process), before);
}

#[test]
fn a_monitor_line_in_an_included_file_gives_way_to_what_the_sentinel_has_stored() {
    let (folder, ports) =
        (tempfile::tempdir().unwrap(), [(); 2].map(|()| Port::reserve().unwrap()));
    let [old, new] = ports.each_ref().map(|port| port.address().port());
    let included = folder.path().join("shop.conf");
    fs::write(&included, format!("sentinel monitor shop 127.0.0.1 {old} 2\n")).unwrap();
    let mut process = sentinel(&format!("include {}\n", included.display()));
    let (mut client, id) = (process.client(), "a".repeat(40));
    client.ok(&format!("PUBLISH __sentinel__:hello 127.0.0.1,{old},{id},1,shop,127.0.0.1,{new},1"));
    client.ok("SENTINEL FLUSHCONFIG");
    for _ in 0..2 {
        process.restart(&FLAGS).unwrap();
        assert_eq!(field(&mut process.client(), "port"), new.to_string());
    }
}

#[test]
fn an_epoch_gets_one_vote_even_over_a_kill_and_none_that_is_not_on_disk() {
    let nobody = Port::reserve().unwrap();
    let port = nobody.address().port();
    let mut process = watching(port, "");
    let ask = |process: &Process, epoch: u64, candidate: &str| {
        let line =
            format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} {epoch} \"{candidate}\"*40");
        process.client().ok(&line).items()[1].text()
    };
    assert_eq!(ask(&process, 5, "a"), "a".repeat(40));
    assert_eq!(ask(&process, 5, "b"), "a".repeat(40));
    process.restart(&FLAGS).unwrap();
    assert_eq!(ask(&process, 5, "b"), "*");

    let path = process.folder().join(CONFIG_FILE);
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert_eq!(ask(&process, 6, "b"), "*");
    assert!(process.client().run("SENTINEL FLUSHCONFIG").is_error());
    fs::remove_dir(&path).unwrap();
    wait_until("the vote is saved", || ask(&process, 6, "c") == "b".repeat(40));
    assert!(file(&process).contains("sentinel leader-epoch shop 6\n"));
}

#[test]
fn sentinels_log_in_to_servers_and_to_each_other_and_may_go_by_name() {
    let server = start(&["--user", "watch", "on", ">pw", "+@all", "&*", "--requirepass", "other"]);
    let config = format!(
        "requirepass ours
         sentinel monitor shop localhost {} 2
         sentinel auth-user shop watch
         sentinel auth-pass shop wrong
         sentinel resolve-hostnames yes
         sentinel announce-hostnames yes
         sentinel announce-ip localhost",
        server.address().port()
    );
    let pair = [sentinel(&config), sentinel(&config)];
    let mut clients = pair.each_ref().map(Process::client);
    for (process, client) in pair.iter().zip(&mut clients) {
        wait_until("the log says why", || process.log().contains("has refused AUTH: WRONGPASS"));
        client.ok("AUTH ours");
        wait_until("the flags say so", || field(client, "flags").contains("disconnected"));
        client.ok("SENTINEL SET shop auth-pass pw");
    }
    let [client, _] = &mut clients;
    assert_eq!(client.run("SENTINEL GET-MASTER-ADDR-BY-NAME shop").items()[0], "localhost");
    wait_until("the other has answered a ping", || {
        client.run("SENTINEL SENTINELS shop").items().first().is_some_and(|peer| {
            let text = |name| peer.field(name).unwrap().text();
            (text("ip"), text("flags"), text("last-ping-sent"))
                == ("localhost".into(), "sentinel".into(), "0".into())
        })
    });
}

#[test]
fn under_tls_replication_sentinels_reach_servers_and_each_other_by_tls() {
    let certificates = Certificates::new().unwrap();
    let ports = [(); 3].map(|()| Port::reserve().unwrap());
    let start = |config: &str, port: &Port, mode: &[&str]| {
        let tls = certificates.flags(port);
        let flags: Vec<_> = tls.iter().map(String::as_str).chain(mode.iter().copied()).collect();
        Process::start_from(binary(), &format!("tls-replication yes\n{config}"), &flags).unwrap()
    };
    let _server = start("", &ports[0], &[]);
    let config = format!("sentinel monitor shop 127.0.0.1 {} 2", ports[0].address().port());
    let pair = [1, 2].map(|index| start(&config, &ports[index], &["--sentinel"]));
    let (mut client, tls_port) = (pair[0].client(), ports[2].address().port().to_string());
    wait_until("the other has answered a ping", || {
        client.run("SENTINEL SENTINELS shop").items().first().is_some_and(|peer| {
            let text = |name| peer.field(name).unwrap().text();
            text("port") == tls_port && text("flags") == "sentinel" && text("last-ping-sent") == "0"
        })
    });
}

#[test]
fn scripts_hear_of_events_and_one_that_fails_is_run_again() {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("notify");
    // The first run fails.
    fs::write(
        &script,
        "#!/bin/sh\n[ -d tried ] || { mkdir tried; exit 1; }\necho \"$@\" >> heard\n",
    )
    .unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let (old, new) = (Port::reserve().unwrap(), Port::reserve().unwrap());
    let (old, new) = (old.address().port(), new.address().port());
    let process =
        watching(old, &format!("sentinel client-reconfig-script shop {}", script.display()));
    let mut client = process.client();
    assert!(client.run("SENTINEL SET shop notification-script /bin/sh").text().contains("denied"));

    client.ok("SENTINEL DEBUG script-retry-delay 1");
    let id = "a".repeat(40);
    client.ok(&format!("PUBLISH __sentinel__:hello 127.0.0.1,{old},{id},1,shop,127.0.0.1,{new},1"));
    let expected = format!("shop observer start 127.0.0.1 {old} 127.0.0.1 {new}\n");
    wait_until("the script has run", || {
        fs::read_to_string(process.folder().join("heard")).is_ok_and(|heard| heard == expected)
    });
    wait_until("the queue is empty", || client.run("SENTINEL PENDING-SCRIPTS").items().is_empty());
}

#[test]
fn a_stalled_sentinel_tilts() {
    let process = sentinel("");
    let mut client = process.client();
    client.ok("SENTINEL DEBUG tilt-trigger 1");
    wait_until("it tilts", || client.info("sentinel_tilt") == "1");
    client.ok("SENTINEL DEBUG tilt-trigger 600000 tilt-period 1");
    wait_until("it recovers", || client.info("sentinel_tilt") == "0");
}

#[test]
fn nonsense_from_a_server_costs_only_its_link() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let process = watching(port, "sentinel down-after-milliseconds shop 50");
    let endless = [&b"$999999999\r\n"[..], &vec![b'x'; 5 << 20]].concat();
    for nonsense in [&b"HTTP/1.1 400\r\n"[..], &b"*1\r\n".repeat(2000), &endless] {
        let mut links = [(); 2].map(|()| listener.accept().unwrap().0);
        // The sentinel hangs up in the middle.
        links.iter_mut().for_each(|link| _ = link.write_all(nonsense));
        links.iter_mut().for_each(|link| _ = std::io::copy(link, &mut std::io::sink()));
    }
    assert_eq!(process.client().run("PING"), Reply::Status("PONG".into()));
}
