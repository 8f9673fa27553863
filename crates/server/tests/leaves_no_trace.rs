//! Looks at the whole process, so it is a test program of its own.
#![cfg(target_os = "linux")]

use std::fs;

use ruddle_harness::{Client, wait_until};
use ruddle_server::Server;

fn count(folder: &str) -> usize {
    fs::read_dir(folder).unwrap().count()
}

fn caught_signals() -> String {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find(|line| line.starts_with("SigCgt")).unwrap().to_owned()
}

#[test]
fn a_dropped_server_leaves_no_thread_descriptor_handler_or_file() {
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    // The C library takes a signal for itself when the first thread starts.
    std::thread::spawn(|| ()).join().unwrap();
    let census = || (count("/proc/self/task"), count("/proc/self/fd"), caught_signals());
    let before = census();

    let server = Server::builder().set("io-threads", "4").start().unwrap();
    let mut client = Client::connect(server.address());
    client.ok("EVAL 'for i = 1, 10000 do redis.call(\"SADD\", \"big\", \"m\" .. i) end' 0");
    client.ok("UNLINK big");
    client.ok("SET kept value");
    assert!(count("/proc/self/task") > before.0 + 2);
    drop((server, client));

    // A thread that has been joined can stay listed for a moment.
    wait_until("all is as before", || {
        let now = census();
        now.0 <= before.0 && (now.1, &now.2) == (before.1, &before.2)
    });
    assert_eq!(count("."), 0);
}
