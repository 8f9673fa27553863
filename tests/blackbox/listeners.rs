//! IPv6, Unix sockets, and moving to another port.

use std::fs;
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use ruddle_harness::{Client, Port, Process, request};

use crate::support::{Stream, assert_error, with_each_io_threads};

#[test]
fn ipv6_is_served_where_the_machine_has_it() {
    with_each_io_threads(&["--bind", "127.0.0.1", "-::1"], |server| {
        if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
            return assert!(server.log().contains("not listening on [::1]"));
        }
        let port = server.address().port();
        let line = Client::connect((Ipv6Addr::LOCALHOST, port).into()).run("CLIENT INFO").text();
        assert!(line.contains(" addr=[::1]:") && line.contains(&format!(" laddr=[::1]:{port} ")));
    });
}

#[test]
fn a_unix_socket_is_made_served_and_removed() {
    with_each_io_threads(&["--unixsocket", "socket", "--unixsocketperm", "640"], |server| {
        let path = server.folder().join("socket");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
        let mut client = Stream::new(UnixStream::connect(&path).unwrap());
        let line = client.run("CLIENT INFO").text();
        assert!(line.contains("socket:0 ") && line.contains(" flags=U "), "{line}");
        assert_eq!(client.run("SETRANGE k 4999999 x"), 5_000_000);
        assert_eq!(client.run("GET k").as_bytes().unwrap().len(), 5_000_000);

        assert!(client.try_run("SHUTDOWN").is_err());
        assert!(server.wait().unwrap().success());
        assert!(!path.exists());
    });
}

#[test]
fn only_a_dead_servers_unix_socket_is_replaced() {
    let mut server = crate::start(&["--unixsocket", "socket"]);
    server.restart(&["--unixsocket", "socket"]).unwrap();
    let (socket, file) = (server.folder().join("socket"), server.folder().join("file"));
    fs::write(&file, "precious").unwrap();
    for path in [&socket, &file] {
        let rival = Process::start(crate::binary(), &["--unixsocket", path.to_str().unwrap()]);
        assert!(rival.is_err_and(|error| error.to_string().contains("already in use")));
    }
    assert_eq!(fs::read(file).unwrap(), b"precious");
    assert_eq!(Stream::new(UnixStream::connect(socket).unwrap()).run("PING"), "PONG");
}

#[test]
fn the_port_moves_or_stays_as_it_was() {
    let server = crate::start(&[]);
    let mut client = server.client();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let refusal =
        client.call(&request!["CONFIG", "SET", "port", taken.local_addr().unwrap().port()]);
    assert_error(&refusal, "ERR CONFIG SET failed (possibly related to argument 'port')");
    assert_eq!(server.client().run("PING"), "PONG");

    let free = Port::reserve().unwrap();
    assert_eq!(client.call(&request!["CONFIG", "SET", "port", free.address().port()]), "OK");
    assert_eq!(Client::connect(free.address()).run("PING"), "PONG");
    assert!(TcpStream::connect(server.address()).is_err());
    assert_eq!(client.run("PING"), "PONG");
}
