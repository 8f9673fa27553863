//! A server inside the test's own process.

use std::net::TcpStream;
use std::time::Duration;

use ruddle_harness::Client;
use ruddle_server::{Error, Server};

#[test]
fn servers_in_one_process_share_nothing() {
    let servers: Vec<_> = (0..4).map(|_| Server::start().unwrap()).collect();
    let mut clients: Vec<_> = servers.iter().map(|it| Client::connect(it.address())).collect();
    for (number, client) in clients.iter_mut().enumerate() {
        client.ok(&format!("INCRBY shared {number}"));
    }
    for (number, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.run("GET shared").text(), number.to_string());
    }
}

#[test]
fn moving_the_clock_expires_keys_and_times_out_blocked_clients() {
    let server = Server::builder().stopped_clock().start().unwrap();
    let (mut client, mut worker) =
        (Client::connect(server.address()), Client::connect(server.address()));
    client.ok("SET lock id PX 1000");
    worker.send("BLPOP jobs 3600");
    ruddle_harness::wait_until("the worker blocks", || client.info("blocked_clients") == "1");

    server.advance_clock(Duration::from_millis(999));
    assert_eq!(client.run("PTTL lock"), 1);
    server.advance_clock(Duration::from_secs(3600));
    assert_eq!(client.run("EXISTS lock"), 0);
    assert!(worker.read().is_null());
}

#[test]
fn dropping_closes_the_port_and_the_connections() {
    let server = Server::builder().set("io-threads", "3").start().unwrap();
    let port = ruddle_harness::Port::reserve().unwrap();
    let fixed = Server::builder().set("port", port.address().port().to_string()).start().unwrap();
    let mut client = Client::connect(server.address());
    client.ok("PING");
    drop((server, fixed));
    assert!(client.is_closed());
    assert!(TcpStream::connect(port.address()).is_err());
}

#[test]
fn dropping_ends_a_script_that_never_would() {
    let server = Server::builder().set("busy-reply-threshold", "1").start().unwrap();
    let (mut looping, mut other) =
        (Client::connect(server.address()), Client::connect(server.address()));
    looping.send("EVAL 'redis.call(\"SET\", \"k\", 1) while true do end' 0");
    ruddle_harness::wait_until("the script is busy", || other.run("GET k").is_error());
    server.stop().unwrap();
}

#[test]
fn shutdown_ends_the_wait() {
    let server = Server::start().unwrap();
    let mut client = Client::connect(server.address());
    client.send("SHUTDOWN NOSAVE");
    server.wait().unwrap();
    assert!(client.is_closed());
}

#[test]
fn a_mistake_is_an_error_that_names_the_setting() {
    for (name, value) in [("maxmemroy", "1mb"), ("maxmemory", "lots"), ("daemonize", "yes")] {
        let error = Server::builder().set(name, value).start().unwrap_err();
        assert!(matches!(&error, Error::Settings(text) if text.contains(name)), "{error}");
    }
    let first = Server::start().unwrap();
    let second = Server::builder().set("port", first.address().port().to_string()).start();
    assert!(matches!(second, Err(Error::Listen { .. })));
}

#[test]
fn the_url_of_a_tls_port_says_so() {
    let files = ruddle_harness::Certificates::new().unwrap();
    let port = ruddle_harness::Port::reserve().unwrap();
    let flags = files.flags(&port);
    let builder = Server::builder().set("port", "0");
    let builder = flags.chunks(2).fold(builder, |it, flag| it.set(&flag[0][2..], &flag[1]));
    assert_eq!(builder.start().unwrap().url(), format!("rediss://{}", port.address()));
}
