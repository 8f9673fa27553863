//! `tls-auth-clients-user`.

use std::io::Write;
use std::net::Shutdown;

use ruddle_harness::{Client, Process, request, wait_until};
use rustls::HandshakeKind;
use rustls::version::{TLS12, TLS13};

use super::Site;
use crate::support::{assert_error, encoded};

/// Closes the default user, and makes `alice` and the disabled `bob`.
fn admin(server: &Process, field: &str) -> Client {
    let mut admin = server.client();
    admin.ok("ACL SETUSER alice on ~* +@all");
    admin.ok("ACL SETUSER bob off nopass ~* +@all");
    admin.ok(&format!("CONFIG SET requirepass secret tls-auth-clients-user {field}"));
    admin
}

#[test]
fn the_common_name_logs_a_client_in_also_when_it_resumes() {
    Site::each(|site, server| {
        let mut admin = admin(server, "CN");
        site.certificates.name_client("alice", &[]).unwrap();
        for version in [&TLS12, &TLS13] {
            let settings = site.settings(Some(&site.certificates), version);
            for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
                let mut client = site.connect(settings.clone());
                assert_eq!(client.run("ACL WHOAMI"), "alice");
                assert_eq!(client.inner().conn.handshake_kind(), Some(kind));
                client.run("RESET");
                assert_error(&client.run("PING"), "NOAUTH");
            }
        }
        for setting in ["tls-auth-clients-user off", "tls-auth-clients-user CN tls-auth-clients no"]
        {
            admin.ok(&format!("CONFIG SET {setting}"));
            assert_error(&site.client().run("PING"), "NOAUTH");
        }
        assert_eq!(admin.info_number("acl_access_denied_tls_cert"), 0);
    });
}

#[test]
fn the_first_request_has_the_limits_of_a_client_that_is_logged_in() {
    Site::each(|site, server| {
        let mut admin = admin(server, "CN");
        site.certificates.name_client("alice", &[]).unwrap();
        // It leaves with the end of the handshake, and its sender waits for nothing.
        let mut client = site.client();
        let stream = client.inner();
        let bytes = encoded(&request!["SET", "k", "x".repeat(20_000)]);
        stream.conn.writer().write_all(&bytes).unwrap();
        while stream.conn.is_handshaking() || stream.conn.wants_write() {
            stream.conn.complete_io(&mut stream.sock).unwrap();
        }
        stream.sock.shutdown(Shutdown::Write).unwrap();
        wait_until("the request has run", || admin.run("STRLEN k") == 20_000);
    });
}

#[test]
fn a_name_of_no_enabled_user_is_logged_and_gains_nothing() {
    Site::each(|site, server| {
        let mut admin = admin(server, "CN");
        let names = ["bob", "nobody", "Alice", "alice ", "alice\0.example", "a\r\nb:1", "älice"];
        for name in names {
            site.certificates.name_client(name, &["alice"]).unwrap();
            let mut client = site.client();
            assert_error(&client.run("PING"), "NOAUTH");
            assert_eq!(client.run("AUTH secret"), "OK");
            let log = admin.ok("ACL LOG 1");
            let fields = ["reason", "username"].map(|it| log.items()[0].field(it).unwrap().text());
            assert_eq!(fields, ["tls-cert", name]);
        }
        assert_eq!(admin.info_number("acl_access_denied_tls_cert"), names.len() as u64);
    });
}

#[test]
fn the_first_uri_of_an_enabled_user_logs_a_client_in() {
    Site::each(|site, server| {
        admin(server, "URI").ok("ACL SETUSER spiffe://test/web on +@all");
        site.certificates
            .name_client("alice", &["spiffe://test/x", "bob", "spiffe://test/web"])
            .unwrap();
        assert_eq!(site.client().run("ACL WHOAMI"), "spiffe://test/web");
        site.certificates.name_client("alice", &[]).unwrap();
        assert_error(&site.client().run("PING"), "NOAUTH");
    });
}
