//! `tls-auto-reload-interval`.

use std::fs;

use ruddle_harness::wait_until;

use super::{Site, certificate, shown_certificate};

#[test]
fn changed_files_are_loaded_once_they_can_be_used() {
    let site = Site::new();
    let flags = site.certificates.flags(&site.port);
    let flags = flags.iter().map(String::as_str).chain(["--tls-auto-reload-interval", "1"]);
    let server = crate::start(&flags.collect::<Vec<_>>());
    let (old, mut connected) = (shown_certificate(site.client()), site.client());
    assert_eq!(connected.run("PING"), "PONG");

    fs::write(site.certificates.path("server.key"), "half written").unwrap();
    wait_until("the log says why", || server.log().contains("keeping the old TLS certificates"));
    assert_eq!(shown_certificate(site.client()), old);

    site.certificates.issue("server").unwrap();
    let new = certificate(&site.certificates, "server.pem");
    wait_until("the new certificate is shown", || shown_certificate(site.client()) == new);
    assert_eq!(connected.run("PING"), "PONG");
}
