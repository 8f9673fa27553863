//! TLS: client certificates, renewal, and streams that misbehave.

mod login;
mod reload;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::sync::Arc;
use std::{fs, thread};

use ruddle_harness::{Certificates, Client, Port, Process, Reply, TIMEOUT, request, wait_until};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, RootCertStore, SignatureAlgorithm, StreamOwned,
    SupportedProtocolVersion,
};

use crate::support::{MB, Stream, assert_error, encoded, wait_for_field, with_each_io_threads};

type Secure = Stream<StreamOwned<ClientConnection, TcpStream>>;

struct Site {
    certificates: Certificates,
    port: Port,
}

impl Site {
    fn new() -> Self {
        Self { certificates: Certificates::new().unwrap(), port: Port::reserve().unwrap() }
    }

    /// Runs `test` with and without I/O threads.
    fn each(test: impl Fn(&Self, &mut Process)) {
        let site = Self::new();
        let flags = site.certificates.flags(&site.port);
        let flags: Vec<_> = flags.iter().map(String::as_str).collect();
        with_each_io_threads(&flags, |server| {
            test(&site, server);
            server.kill();
        });
    }

    /// A client that trusts this site, and shows the client certificate of `identity`.
    fn settings(
        &self,
        identity: Option<&Certificates>,
        version: &'static SupportedProtocolVersion,
    ) -> Arc<ClientConfig> {
        self.settings_with(provider(), identity, version)
    }

    fn settings_with(
        &self,
        provider: CryptoProvider,
        identity: Option<&Certificates>,
        version: &'static SupportedProtocolVersion,
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(certificate(&self.certificates, "authority.pem")).unwrap();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider));
        let builder =
            builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
        Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some(files) => {
                let key = PrivateKeyDer::from_pem_file(files.path("client.key")).unwrap();
                builder.with_client_auth_cert(vec![certificate(files, "client.pem")], key).unwrap()
            }
        })
    }

    fn connect(&self, settings: Arc<ClientConfig>) -> Secure {
        let socket = TcpStream::connect(self.port.address()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let session = ClientConnection::new(settings, Ipv4Addr::LOCALHOST.into()).unwrap();
        Stream::new(StreamOwned::new(session, socket))
    }

    fn client(&self) -> Secure {
        self.connect(self.settings(Some(&self.certificates), &TLS13))
    }

    fn admits(
        &self,
        identity: Option<&Certificates>,
        version: &'static SupportedProtocolVersion,
    ) -> bool {
        match self.connect(self.settings(identity, version)).try_run("PING") {
            Ok(reply) => reply == "PONG",
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("no answer"),
            Err(_) => false,
        }
    }
}

#[expect(deprecated, reason = "ring shares no code with the server's provider")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn certificate(files: &Certificates, name: &str) -> CertificateDer<'static> {
    CertificateDer::from_pem_file(files.path(name)).unwrap()
}

fn shown_certificate(mut client: Secure) -> CertificateDer<'static> {
    assert_eq!(client.run("PING"), "PONG");
    client.inner().conn.peer_certificates().unwrap()[0].clone()
}

#[test]
fn client_certificates_are_required_checked_or_ignored() {
    let stranger = Certificates::new().unwrap();
    Site::each(|site, server| {
        for (setting, expected) in
            [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
        {
            server.client().ok(&format!("CONFIG SET tls-auth-clients {setting}"));
            for version in [&TLS12, &TLS13] {
                let identities = [Some(&site.certificates), None, Some(&stranger)];
                assert_eq!(identities.map(|it| site.admits(it, version)), expected, "{setting}");
            }
        }
        wait_for_field(&mut server.client(), "connected_clients", 1);
    });
}

#[test]
fn one_self_signed_certificate_may_serve_both_ends_until_it_expires() {
    let site = Site::new();
    let start = |certificates: &Certificates, port: &Port| {
        let flags = certificates.flags(port);
        let flags = flags.iter().map(String::as_str).chain(["--tls-replication", "yes"]);
        crate::start(&flags.collect::<Vec<_>>())
    };
    let follow = format!("REPLICAOF 127.0.0.1 {}", site.port.address().port());
    for (last_year, is_shared, refusal) in
        [(3000, true, None), (2000, true, Some("expired")), (3000, false, Some("certificate"))]
    {
        site.certificates.share_one(last_year).unwrap();
        let mut primary = start(&site.certificates, &site.port);
        if !is_shared {
            site.certificates.share_one(last_year).unwrap();
        }
        let replica = start(&site.certificates, &Port::reserve().unwrap());
        replica.client().ok(&follow);
        match refusal {
            None => wait_for_field(&mut primary.client(), "connected_slaves", 1),
            Some(cause) => wait_until("the replica refuses", || replica.log().contains(cause)),
        }
        primary.kill();
    }
}

#[test]
fn a_refused_client_is_logged_once() {
    let stranger = Certificates::new().unwrap();
    Site::each(|site, server| {
        (0..3).for_each(|_| assert!(!site.admits(Some(&stranger), &TLS13)));
        wait_for_field(&mut server.client(), "connected_clients", 1);
        assert_eq!(server.log().matches("has failed: invalid peer certificate").count(), 1);
    });
}

#[test]
fn versions_and_ciphers_are_those_allowed() {
    Site::each(|site, server| {
        let mut owner = server.client();
        for (setting, expected) in [("TLSv1.2", [true, false]), ("TLSv1.3", [false, true])] {
            owner.ok(&format!("CONFIG SET tls-protocols {setting}"));
            assert_eq!(
                [&TLS12, &TLS13].map(|it| site.admits(Some(&site.certificates), it)),
                expected
            );
        }
        owner.ok("CONFIG SET tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256");
        let mut client = site.client();
        assert_eq!(client.run("PING"), "PONG");
        let suite = client.inner().conn.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(suite, rustls::CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
        assert_error(&owner.run("CONFIG SET tls-protocols SSLv3"), "ERR CONFIG SET failed");
    });
}

#[test]
fn every_cipher_and_group_agrees_with_another_implementation() {
    let site = Site::new();
    let flags = site.certificates.flags(&site.port);
    let _server = crate::start(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    let value = vec![7; 40_000];
    let suites = ring::ALL_CIPHER_SUITES.iter();
    let suites = suites.filter(|it| it.usable_for_signature_algorithm(SignatureAlgorithm::ECDSA));
    for (&suite, &group) in suites.zip(ring::ALL_KX_GROUPS.iter().cycle()) {
        let (cipher_suites, kx_groups) = (vec![suite], vec![group]);
        let provider = CryptoProvider { cipher_suites, kx_groups, ..provider() };
        let settings = site.settings_with(provider, Some(&site.certificates), suite.version());
        let mut client = site.connect(settings);
        client.inner().write_all(&encoded(&request!["ECHO", value])).unwrap();
        assert!(client.try_read().unwrap() == Reply::Bulk(value.clone()), "{suite:?} {group:?}");
    }
}

#[test]
fn a_certificate_is_of_no_use_without_its_key() {
    Site::each(|site, _| {
        let files = &site.certificates;
        let other = PrivateKeyDer::from_pem_file(files.path("server.key")).unwrap();
        let other = provider().key_provider.load_private_key(other).unwrap();
        let borrowed = CertifiedKey::new(vec![certificate(files, "client.pem")], other);
        let borrowed = Arc::new(SingleCertAndKey::from(borrowed));
        for version in [&TLS12, &TLS13] {
            let mut settings = Arc::unwrap_or_clone(site.settings(None, version));
            settings.client_auth_cert_resolver = borrowed.clone();
            assert!(site.connect(Arc::new(settings)).try_run("PING").is_err());
        }
    });
}

#[test]
fn sessions_resume_while_caching_is_on() {
    Site::each(|site, server| {
        for (setting, expected) in [("yes", HandshakeKind::Resumed), ("no", HandshakeKind::Full)] {
            server.client().ok(&format!("CONFIG SET tls-session-caching {setting}"));
            let settings = site.settings(Some(&site.certificates), &TLS13);
            let kinds = [(); 2].map(|()| {
                let mut client = site.connect(Arc::clone(&settings));
                assert_eq!(client.run("PING"), "PONG");
                client.inner().conn.handshake_kind().unwrap()
            });
            assert_eq!(kinds, [HandshakeKind::Full, expected]);
        }
    });
}

#[test]
fn a_renewed_certificate_is_loaded_without_disturbing_anyone() {
    Site::each(|site, server| {
        let (files, mut owner, mut resident) = (&site.certificates, server.client(), site.client());
        let reload = request!["CONFIG", "SET", "tls-cert-file", files.path("server.pem")];
        let old = certificate(files, "server.pem");
        assert_eq!(resident.run("PING"), "PONG");

        fs::copy(files.path("client.key"), files.path("server.key")).unwrap();
        assert_error(&owner.call(&reload), "ERR CONFIG SET failed");
        assert!(server.log().contains("server.key: this is not the key of"));
        assert_eq!(shown_certificate(site.client()), old);

        files.issue("server").unwrap();
        assert_eq!(owner.call(&reload), "OK");
        assert_eq!(shown_certificate(site.client()), certificate(files, "server.pem"));
        assert_eq!(shown_certificate(resident), old);
    });
}

#[test]
fn an_authority_that_is_withdrawn_resumes_no_session() {
    let other = Certificates::new().unwrap();
    Site::each(|site, server| {
        let settings = site.settings(Some(&site.certificates), &TLS13);
        assert_eq!(site.connect(Arc::clone(&settings)).run("PING"), "PONG");
        let change = request!["CONFIG", "SET", "tls-ca-cert-file", other.path("authority.pem")];
        assert_eq!(server.client().call(&change), "OK");
        assert!(site.connect(settings).try_run("PING").is_err());
        assert!(site.admits(Some(&other), &TLS13));
    });
}

#[test]
fn large_values_and_long_pipelines_pass() {
    Site::each(|site, _| {
        thread::scope(|scope| {
            for number in 0..3 {
                scope.spawn(move || {
                    let (mut client, mut value) = (site.client(), vec![0; 6 * MB]);
                    fastrand::Rng::with_seed(number).fill(&mut value);
                    let mut stream = encoded(&request!["ECHO", value]);
                    stream.extend(format!("INCR {number}\r\n").repeat(5000).bytes());
                    stream.extend(b"QUIT\r\n");
                    client.inner().write_all(&stream).unwrap();
                    client.inner().flush().unwrap();

                    assert!(client.try_read().unwrap() == Reply::Bulk(value));
                    (1..=5000).for_each(|count| assert_eq!(client.try_read().unwrap(), count));
                    assert_eq!(client.try_read().unwrap(), "OK");
                    assert_eq!(client.inner().read(&mut [0]).unwrap(), 0, "no closing alert");
                });
            }
        });
    });
}

#[test]
fn migrate_uses_tls_if_the_cluster_does() {
    Site::each(|site, target| {
        let (own_port, port) = (Port::reserve().unwrap(), site.port.address().port());
        let flags = site.certificates.flags(&own_port);
        let source = crate::start(&flags.iter().map(String::as_str).collect::<Vec<_>>());
        let (mut client, migrate) =
            (source.client(), format!("MIGRATE 127.0.0.1 {port} k 0 30000"));
        client.ok("SETRANGE k 3000000 end");
        assert!(client.run(&migrate).is_error());
        client.ok("CONFIG SET tls-cluster yes");
        assert_eq!(client.run(&migrate), "OK");
        assert_eq!(client.run("EXISTS k"), 0);
        assert_eq!(target.client().run("GETRANGE k 3000000 -1"), "end");
    });
}

#[test]
fn broken_streams_close_only_their_own_connections() {
    Site::each(|site, server| {
        let (mut watcher, mut resident) = (server.client(), site.client());
        let mut stalled = Client::connect(site.port.address());
        stalled.send_bytes([22, 3, 1, 2]);

        let mut plain = Client::connect(site.port.address());
        plain.send("SET plain 1");
        assert!(plain.try_read().is_err());

        let mut forger = site.client();
        assert_eq!(forger.run("PING"), "PONG");
        forger.inner().sock.write_all(&[&[23, 3, 3, 0, 32][..], &[7; 32]].concat()).unwrap();
        assert!(forger.try_read().is_err());

        let mut leaver = site.client();
        leaver.inner().write_all(b"BLPOP jobs 0\r\n").unwrap();
        wait_for_field(&mut watcher, "blocked_clients", 1);
        leaver.inner().sock.shutdown(Shutdown::Both).unwrap();

        assert_eq!(resident.run("DBSIZE"), 0);
        wait_for_field(&mut watcher, "connected_clients", 3);
        watcher.send("CONFIG SET timeout 1");
        assert!(stalled.is_closed());
    });
}

#[test]
fn an_end_that_arrives_with_the_last_bytes_is_noticed() {
    Site::each(|site, server| {
        let (mut watcher, mut whole, mut cut) = (server.client(), site.client(), site.client());
        assert_eq!(
            (whole.run("PING"), cut.run("PING")),
            (watcher.run("PING"), watcher.run("PING"))
        );
        server.signal("STOP").unwrap();
        whole.inner().write_all(b"SET last word\r\n").unwrap();
        cut.inner().sock.write_all(&[23, 3, 3, 0, 32, 7]).unwrap();
        for client in [&mut whole, &mut cut] {
            client.inner().sock.shutdown(Shutdown::Write).unwrap();
        }
        server.signal("CONT").unwrap();
        wait_for_field(&mut watcher, "connected_clients", 1);
        assert_eq!(watcher.run("GET last"), "word");
    });
}

#[test]
fn a_file_that_cannot_be_used_stops_start_up() {
    let site = Site::new();
    let flags = site.certificates.flags(&site.port);
    for (setting, file, expected) in [
        ("--tls-cert-file", "missing.pem", "missing.pem: No such file"),
        ("--tls-cert-file", "server.key", "server.key: holds no PEM certificate"),
        ("--tls-key-file", "server.pem", "server.pem: holds no PEM private key"),
        ("--tls-key-file", "client.key", "client.key: this is not the key of"),
        ("--tls-ca-cert-file", "client.key", "client.key: holds no PEM certificate"),
    ] {
        let path = site.certificates.path(file);
        let flags: Vec<_> = flags.iter().map(String::as_str).chain([setting, &path]).collect();
        let refusal = Process::start(crate::binary(), &flags).err().unwrap().to_string();
        assert!(refusal.contains(expected), "{refusal}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_large_value_is_held_once() {
    let set = encoded(&request!["SET", "k", vec![7; 64 * MB]]);
    Site::each(|site, server| {
        let mut client = site.client();
        assert_eq!(client.run("PING"), "PONG");
        let before = crate::support::memory(server, "VmRSS");
        client.inner().write_all(&set).unwrap();
        assert_eq!(client.try_read().unwrap(), "OK");
        assert!(crate::support::memory(server, "VmHWM") - before < 64 * MB * 12 / 10);
    });
}
