//! Scripts that run on, recurse, eat memory or move very large replies.

use std::time::Duration;

use ruddle_harness::{Client, Process, Reply, request, wait_until};

use crate::support::{assert_error, wait_for_field, with_each_io_threads};

const SOON_BUSY: &[&str] = &["--busy-reply-threshold", "1"];
const KILLED: &str = "ERR Script killed by user with SCRIPT KILL...";

const ENDLESS: [&str; 9] = [
    "spin()",
    "while true do pcall(spin) end",
    "while true do xpcall(spin, spin) end",
    "while true do coroutine.resume(coroutine.create(spin)) end",
    "coroutine.wrap(function() while true do pcall(coroutine.wrap(spin)) end end)()",
    "while true do redis.pcall('GET', 'key') end",
    "table.sort({1, 2}, spin)",
    "string.find(string.rep('a', 1000), string.rep('.-', 20) .. 'b')",
    "local s = string.rep('a', 2^22) coroutine.wrap(function() while s:upper() do end end)()",
];

fn with_spin(body: &str) -> String {
    format!("local function spin() while true do end end {body}")
}

fn eval(client: &mut Client, source: &str) -> Reply {
    client.call(&request!["EVAL", source, 0])
}

#[track_caller]
fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || client.run("PING").text().starts_with("BUSY"));
}

/// The client that has sent `source`, and another that has been told BUSY.
fn busy_with(server: &Process, source: &str) -> (Client, Client) {
    let (mut caller, mut other) = (server.client(), server.client());
    caller.try_send(&request!["EVAL", source, 0]).unwrap();
    wait_until_busy(&mut other);
    (caller, other)
}

#[test]
fn script_kill_ends_every_kind_of_loop() {
    with_each_io_threads(SOON_BUSY, |server| {
        for body in ENDLESS {
            println!("{body}");
            let (mut caller, mut other) = busy_with(server, &with_spin(body));
            assert_error(&other.run("FUNCTION KILL"), "BUSY");
            assert_eq!(other.run("SCRIPT KILL"), "OK");
            assert_error(&caller.read(), KILLED);
            assert_eq!(eval(&mut caller, "return redis.call('PING')"), "PONG");
            assert_error(&other.run("SCRIPT KILL"), "NOTBUSY");
        }
    });
}

#[test]
fn function_kill_ends_every_kind_of_loop() {
    with_each_io_threads(SOON_BUSY, |server| {
        let (mut caller, mut other) = (server.client(), server.client());
        for body in ENDLESS.map(with_spin) {
            println!("{body}");
            let code = format!("#!lua name=a\nredis.register_function('f', function() {body} end)");
            assert_eq!(caller.call(&request!["FUNCTION", "LOAD", "REPLACE", code]), "a");
            caller.send("FCALL f 0");
            wait_until_busy(&mut other);
            assert_error(&other.run("SCRIPT KILL"), "BUSY");
            assert_eq!(other.run("FUNCTION KILL"), "OK");
            assert_error(&caller.read(), KILLED);
        }
    });
}

#[test]
fn a_library_that_loops_while_loading_is_refused() {
    let server = crate::start(&[]);
    let code = "#!lua name=a\nwhile true do end";
    let reply = server.client().call(&request!["FUNCTION", "LOAD", code]);
    assert!(reply.is_error() && reply.text().contains("FUNCTION LOAD timeout"), "{reply}");
}

#[test]
fn the_callers_pipeline_waits_for_its_script_and_stays_in_order() {
    with_each_io_threads(SOON_BUSY, |server| {
        let mut caller = server.client();
        caller.send_bytes("INCR n\r\nEVAL 'while true do end' 0\r\nINCR n\r\n");
        let mut others: Vec<_> = (0..8).map(|_| server.client()).collect();
        others.iter_mut().for_each(wait_until_busy);
        caller.send("INCR n");
        for other in &mut others {
            let replies = other.pipeline(&vec![request!["INCR", "n"]; 100]);
            replies.iter().for_each(|reply| assert_error(reply, "BUSY"));
        }
        assert_eq!(server.client().run("SCRIPT KILL"), "OK");
        assert_eq!(caller.read(), 1);
        assert_error(&caller.read(), KILLED);
        assert_eq!([caller.read(), caller.read()], [2, 3]);
    });
}

#[test]
fn clients_may_leave_while_a_script_runs() {
    with_each_io_threads(SOON_BUSY, |server| {
        let (mut blocked, mut subscriber) = (server.client(), server.client());
        blocked.send("BLPOP jobs 0");
        wait_for_field(&mut subscriber, "blocked_clients", 1);
        subscriber.ok("SUBSCRIBE news");
        let (caller, mut other) = busy_with(server, "while true do redis.call('GET', 'k') end");
        drop((caller, blocked, subscriber));
        (0..20).for_each(|_| wait_until_busy(&mut server.client()));
        assert_eq!(other.run("SCRIPT KILL"), "OK");
        wait_until("the script has ended", || other.run("PING") == "PONG");
        wait_for_field(&mut other, "connected_clients", 1);
    });
}

#[test]
fn a_caller_whose_connection_is_reset_still_runs_the_rest_of_its_pipeline() {
    with_each_io_threads(SOON_BUSY, |server| {
        let (mut caller, mut other) = (server.client(), server.client());
        // Having blocked, it is read on. Closing it with a reply unread resets the connection.
        let rest = "INCR n\r\n".repeat(40);
        caller.send_bytes(format!("BLPOP jobs 0.001\r\nEVAL 'while true do end' 0\r\n{rest}"));
        wait_until_busy(&mut other);
        drop(caller);
        (0..20).for_each(|_| wait_until_busy(&mut server.client()));
        assert_eq!(other.run("SCRIPT KILL"), "OK");
        wait_until("the script has ended", || other.run("PING") == "PONG");
        wait_for_field(&mut other, "connected_clients", 1);
        assert_eq!(other.run("GET n"), "40");
    });
}

#[test]
fn clients_that_a_pause_has_held_may_leave_while_their_scripts_run() {
    with_each_io_threads(SOON_BUSY, |server| {
        let mut admin = server.client();
        let spin = "EVAL 'while true do end' 0";
        admin.ok("CLIENT PAUSE 600000 WRITE");
        let mut waiting = 0;
        let [first, writer, second] = [spin, "SET k v", spin].map(|line| {
            let mut client = server.client();
            client.send(line);
            waiting += 1;
            wait_for_field(&mut admin, "blocked_clients", waiting);
            client
        });
        admin.send("CLIENT UNPAUSE");
        assert_eq!(admin.read(), "OK");
        for leavers in [vec![first, writer], vec![second]] {
            wait_until_busy(&mut admin);
            drop(leavers);
            (0..20).for_each(|_| wait_until_busy(&mut server.client()));
            assert_eq!(admin.run("SCRIPT KILL"), "OK");
        }
        wait_until("the scripts have ended", || admin.run("PING") == "PONG");
        wait_for_field(&mut admin, "connected_clients", 1);
        assert_eq!(admin.run("EXISTS k"), 0);
    });
}

#[test]
fn the_command_after_a_killed_script_sees_the_time_that_has_passed() {
    let server = ruddle_server::Server::builder().set("busy-reply-threshold", "1").start().unwrap();
    let [mut caller, mut other] = [(); 2].map(|()| Client::connect(server.address()));
    caller.send_bytes("EVAL 'while true do end' 0\r\nSET lock mine EX 600\r\n");
    wait_until_busy(&mut other);
    server.advance_clock(Duration::from_secs(3600));
    assert_eq!(other.run("SCRIPT KILL"), "OK");
    assert_error(&caller.read(), KILLED);
    assert_eq!(caller.read(), "OK");
    assert_eq!(caller.run("GET lock"), "mine");
}

#[test]
fn only_shutdown_nosave_ends_a_script_that_has_written() {
    with_each_io_threads(SOON_BUSY, |server| {
        let source = with_spin("redis.call('SET', 'k', 1) while true do pcall(spin) end");
        let (_caller, mut other) = busy_with(server, &source);
        assert_error(&other.run("SCRIPT KILL"), "UNKILLABLE");
        assert_error(&other.run("SHUTDOWN"), "BUSY");
        other.send("SHUTDOWN NOSAVE");
        assert!(server.wait().unwrap().success());
    });
}

#[test]
fn sigterm_ends_a_busy_script_that_has_not_written_and_saves() {
    let mut server = crate::start(&[SOON_BUSY, &["--save", "3600 1"]].concat());
    server.client().ok("SET unsaved 1");
    let (mut caller, _other) = busy_with(&server, "while true do end");
    server.signal("TERM").unwrap();
    assert_error(&caller.read(), KILLED);
    assert!(server.wait().unwrap().success());
    assert!(server.folder().join("dump.rdb").exists());
}

#[test]
fn sigterm_waits_for_a_busy_script_that_has_written() {
    with_each_io_threads(SOON_BUSY, |server| {
        let (_caller, mut other) = busy_with(server, "redis.call('SET', 'k', 1) while true do end");
        server.signal("TERM").unwrap();
        wait_until("it is noted", || server.log().contains("once the busy script has ended"));
        assert_error(&other.run("PING"), "BUSY");
        other.send("SHUTDOWN NOSAVE");
        assert!(server.wait().unwrap().success());
        assert_eq!(server.log().matches("once the busy script has ended").count(), 1);
    });
}

#[test]
fn dropping_an_embedded_server_ends_its_busy_script_and_saves_unless_that_has_written() {
    for (write, is_saved) in [("", true), ("redis.call('SET', 'half', 1)", false)] {
        let folder = tempfile::tempdir().unwrap();
        let builder = ruddle_server::Server::builder().set("busy-reply-threshold", "1");
        let builder = builder.set("dir", folder.path().to_str().unwrap()).set("save", "3600 1");
        let server = builder.start().unwrap();
        let [mut caller, mut other] = [(); 2].map(|()| Client::connect(server.address()));
        other.ok("SET unsaved 1");
        caller.try_send(&request!["EVAL", format!("{write} while true do end"), 0]).unwrap();
        wait_until_busy(&mut other);
        drop(server);
        assert!(other.is_closed());
        assert_eq!(folder.path().join("dump.rdb").exists(), is_saved);
    }
}

/// `redis-cli --ldb` sends `SCRIPT DEBUG`, ignores the reply, and sends the script.
#[test]
fn a_script_sent_for_debugging_changes_nothing() {
    const DELETE: &str = "return redis.call('DEL', KEYS[1])";
    const REFUSAL: &str = "ERR the script was not run";
    let server = crate::start(&[]);
    let mut owner = server.client();
    owner.ok("SET k v");
    owner.ok("ACL SETUSER app on nopass ~* +@all -script");
    let digest = owner.call(&request!["SCRIPT", "LOAD", DELETE]).text();
    let library =
        format!("#!lua name=l\nredis.register_function('f', function(KEYS) {DELETE} end)");
    assert_eq!(owner.call(&request!["FUNCTION", "LOAD", library]), "l");

    for (user, mode) in [("default", "yes"), ("default", "sync"), ("app", "yes")] {
        let mut client = server.client();
        client.ok(&format!("AUTH {user} any"));
        assert!(client.run(&format!("SCRIPT DEBUG {mode}")).is_error());
        for (command, script) in [("EVAL", DELETE), ("EVALSHA", &digest), ("FCALL", "f")].repeat(2)
        {
            assert_error(&client.call(&request![command, script, 1, "k"]), REFUSAL);
        }
    }
    for way_out in ["SCRIPT DEBUG NO", "RESET"] {
        owner.ok("MULTI");
        owner.ok("SCRIPT DEBUG YES");
        assert_eq!(owner.call(&request!["EVAL", DELETE, 1, "k"]), "QUEUED");
        owner.run("EXEC");
        assert_eq!(owner.run("GET k"), "v");
        owner.ok(way_out);
        assert_eq!(eval(&mut owner, "return 1"), 1);
    }
}

/// `redis-cli -c --ldb` would follow a redirect, and send the script there without `SCRIPT DEBUG`.
#[test]
fn a_script_sent_for_debugging_is_not_routed() {
    let bus = ruddle_harness::Port::reserve().unwrap();
    let bus_port = bus.address().port().to_string();
    let server = crate::start(&["--cluster-enabled", "yes", "--cluster-port", &bus_port]);
    let mut client = server.client();
    assert_error(&client.run("EVAL return 1 k"), "CLUSTERDOWN");
    client.run("SCRIPT DEBUG YES");
    assert_error(&client.run("EVAL return 1 k"), "ERR the script was not run");
}

#[test]
fn a_script_sees_one_frozen_time() {
    let server = crate::start(SOON_BUSY);
    let source = "
        redis.call('SET', 'k', 'v', 'PX', 1)
        local start = os.clock() while os.clock() - start < 0.02 do end
        return {redis.call('GET', 'k'), redis.call('PTTL', 'k')}";
    assert_eq!(eval(&mut server.client(), source).to_string(), r#"["v", :1]"#);
}

#[test]
fn recursion_and_greed_end_in_a_script_error() {
    let server = crate::start(&["--lua-memory-limit", "16mb"]);
    let mut client = server.client();
    client.ok("SETRANGE big 20000000 x");
    let deep = "local t = {} for i = 1, 2e4 do t = {t} end";
    for (source, expected) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() return ('a'):gsub('a', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("local t = {} t[1] = t return t", "reached lua stack limit"),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        (&format!("{deep} return t"), "reached lua stack limit"),
        ("cjson.decode(string.rep('[', 1e5))", "too many nested"),
        ("cmsgpack.unpack(string.rep('\\145', 1e5))", "stack overflow"),
        (&"(".repeat(100_000), "too many syntax levels"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("local t = {} for i = 1, 1e9 do t[i] = {} end", "not enough memory"),
        ("local s = 'x' while true do s = s .. s end", "not enough memory"),
        ("return #redis.call('GET', 'big')", "not enough memory"),
        ("\x1bLuaQ", "Error compiling script"),
        ("return io", "nonexistent global variable 'io'"),
        ("rawset(_G, 'x', 1)", "readonly table"),
    ] {
        let reply = eval(&mut client, source);
        assert!(reply.is_error() && reply.text().contains(expected), "{expected}: {reply}");
        assert_eq!(eval(&mut client, "return #string.rep('x', 2^20)"), 1 << 20);
    }
}

#[test]
fn a_saved_library_loads_again_under_a_lower_memory_limit() {
    let code = "#!lua name=a\nlocal t = {} for i = 1, 2e5 do t[i] = i end\n\
        local count = #t t = nil redis.register_function('f', function() return count end)";
    for flags in [["--appendonly", "no"], ["--appendonly", "yes"]] {
        let mut server = crate::start(&flags);
        assert_eq!(server.client().call(&request!["FUNCTION", "LOAD", code]), "a");
        server.client().ok("SAVE");
        server.restart(&[flags, ["--lua-memory-limit", "2mb"]].concat()).unwrap();
        assert_eq!(server.client().run("FCALL f 0"), 200_000);
    }
}

#[test]
fn a_pause_that_ends_during_a_busy_script_lets_keys_expire_again() {
    let server = crate::start(&[SOON_BUSY, &["--repl-diskless-sync-delay", "0"]].concat());
    let (mut stopper, mut caller, mut other) = (server.client(), server.client(), server.client());
    // A replica that acknowledges nothing keeps the shutdown, and its pause, waiting.
    let mut replica = server.client();
    replica.send("PSYNC ? -1");
    wait_for_field(&mut other, "connected_slaves", 1);
    wait_until("it is online", || other.info("slave0").contains("state=online"));
    other.ok("CONFIG SET shutdown-timeout 600");
    other.ok("SET k v");
    stopper.send("SHUTDOWN");
    wait_for_field(&mut other, "blocked_clients", 1);
    caller.send("EVAL_RO 'while true do end' 0");
    wait_until_busy(&mut other);
    assert_eq!(other.run("SHUTDOWN ABORT"), "OK");
    assert_eq!(other.run("SCRIPT KILL"), "OK");
    assert_error(&caller.read(), KILLED);
    other.ok("SET k v PX 1");
    wait_for_field(&mut other, "expired_keys", 1);
}

#[test]
fn a_permission_check_survives_any_number_of_arguments() {
    let server = crate::start(&[]);
    let mut client = server.client();
    let names = client.run("COMMAND LIST");
    client.ok("ACL SETUSER default resetkeys resetchannels ~mine &mine");
    let source = "
        for _, name in ipairs(ARGV) do
            local words = {}
            for word in name:gmatch('[^|]+') do words[#words + 1] = word end
            for _ = 0, 4 do
                pcall(redis.acl_check_cmd, unpack(words))
                words[#words + 1] = '3'
            end
        end
        return redis.acl_check_cmd('GET', 'mine') and not redis.acl_check_cmd('GET', 'other')";
    let check = request!["EVAL", source, 0].with(names.items().iter().map(Reply::text));
    assert_eq!(client.call(&check), 1);
}

#[test]
fn a_million_elements_pass_both_ways() {
    let server = crate::start(&["--io-threads", "4"]);
    let mut client = server.client();
    client.set_timeout(ruddle_harness::TIMEOUT * 6).unwrap();
    let source = "
        for first = 1, #ARGV, 5000 do redis.call('RPUSH', 'list', unpack(ARGV, first, first + 4999)) end
        return redis.call('LRANGE', 'list', 0, -1)";
    let reply = client.call(&request!["EVAL", source, 0].with(0..1_000_000));
    assert_eq!(reply.items().len(), 1_000_000);
    assert!(reply.items().iter().zip(0..).all(|(item, number)| *item == &*number.to_string()));
}
