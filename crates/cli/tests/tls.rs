//! Certificates and keys as `openssl` makes them, at the server, on a replica's link and in the program.
//!
//! The servers are embedded, or processes of the executable that `RUDDLE_SERVER` names.

use std::any::Any;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use ruddle_harness::{Client, Port, Process, wait_until, workspace_root};

/// A certificate, its key and the trusted authorities.
type Files<'a> = [&'a str; 3];

const PLAIN: Files = ["p256.pem", "p256.key", "root.pem"];

fn fixture(name: &str) -> String {
    workspace_root().join("tests/fixtures/tls").join(name).display().to_string()
}

struct Node {
    tls_port: String,
    plain: Client,
    _server: Box<dyn Any>,
}

impl Node {
    fn start(
        [certificate, key, authorities]: Files,
        more: &[(&str, &str)],
    ) -> Result<Self, String> {
        let (port, folder) = (Port::reserve().unwrap(), tempfile::tempdir().unwrap());
        let tls_port = port.address().port().to_string();
        let settings = [
            ("tls-port", &*tls_port),
            ("tls-cert-file", &fixture(certificate)),
            ("tls-key-file", &fixture(key)),
            ("tls-key-file-pass", "secret"),
            ("tls-ca-cert-file", &fixture(authorities)),
            ("tls-replication", "yes"),
            ("repl-diskless-sync-delay", "0"),
            ("dir", folder.path().to_str().unwrap()),
        ];
        let settings = settings.iter().chain(more);
        let (address, server): (_, Box<dyn Any>) = match env::var_os("RUDDLE_SERVER") {
            Some(binary) => {
                let flags: Vec<_> = settings
                    .flat_map(|(name, value)| [format!("--{name}"), (*value).into()])
                    .collect();
                let flags: Vec<_> = flags.iter().map(String::as_str).collect();
                let process =
                    Process::start(Path::new(&binary), &flags).map_err(|it| it.to_string())?;
                (process.address(), Box::new(process))
            }
            None => {
                let builder = ruddle_server::Server::builder();
                let builder = settings.fold(builder, |it, (name, value)| it.set(name, value));
                let server = builder.start().map_err(|it| it.to_string())?;
                (server.address(), Box::new(server))
            }
        };
        let _server = Box::new((server, port, folder));
        Ok(Self { tls_port, plain: Client::connect(address), _server })
    }

    /// What the program prints for `PING`.
    fn ping(&self, [certificate, key, authorities]: Files, flags: &str) -> String {
        let output = Command::new(env!("CARGO_BIN_EXE_ruddle-cli"))
            .args(["--tls", "-p", &self.tls_port, "--cacert", &fixture(authorities)])
            .args(["--cert", &fixture(certificate), "--key", &fixture(key)])
            .args(flags.split_whitespace())
            .arg("ping")
            .env_remove("REDISCLI_AUTH")
            .env("RUDDLE_CLI_KEY_PASS", "secret")
            .stdin(Stdio::null())
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().into()
    }
}

/// Uses `files` at both ends of a client's connection and of a replica's link.
fn assert_works(files: Files, settings: &[(&str, &str)]) {
    let start = || Node::start(files, settings).unwrap_or_else(|it| panic!("{files:?}: {it}"));
    let (mut primary, mut replica) = (start(), start());
    assert_eq!(primary.ping(files, ""), "PONG", "{files:?} {settings:?}");
    primary.plain.ok("SET k v");
    replica.plain.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.tls_port));
    wait_until(&format!("{files:?} replicates"), || replica.plain.run("GET k") == "v");
}

#[test]
fn works_with_every_kind_of_key_and_certificate() {
    for files in [
        ["rsa.pem", "rsa.key", "root.pem"],
        ["p384.pem", "p384.key", "root.pem"],
        ["p521.pem", "p521.key", "root.pem"],
        ["ed25519.pem", "ed25519.key", "root.pem"],
        ["v1.pem", "rsa.key", "root.pem"],
        ["ca-true.pem", "p256.key", "root.pem"],
        ["under-root-v1.pem", "p256.key", "root-v1.pem"],
        ["under-root-usage-only.pem", "p256.key", "root-usage-only.pem"],
        ["p256.pem", "p256.key", "root-trusted.pem"],
        ["self-signed.pem", "p256.key", "self-signed.pem"],
    ] {
        assert_works(files, &[("tls-protocols", "TLSv1.2")]);
        assert_works(files, &[("tls-protocols", "TLSv1.3")]);
    }
    assert_works(["rsa-pss.pem", "rsa-pss.key", "root.pem"], &[]);
}

#[test]
fn works_with_every_form_of_key_file() {
    for form in ["3des", "aes", "pkcs12", "sha512", "scrypt", "legacy-aes", "sec1"] {
        assert_works(["p256.pem", &format!("p256-{form}.key"), "root.pem"], &[]);
    }
    assert_works(["rsa.pem", "rsa-legacy-3des.key", "root.pem"], &[]);

    let read = |name| fs::read_to_string(fixture(name)).unwrap();
    let both = read("p256.pem") + "Bag Attributes\n" + &read("p256-legacy-aes.key");
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("\u{feff}{}", both.replace('\n', "\r\n"))).unwrap();
    let path = file.path().to_str().unwrap();
    assert_works([path, path, "root.pem"], &[]);
}

#[test]
fn works_with_an_intermediate_that_is_only_in_the_authorities_file() {
    let files = ["under-intermediate.pem", "p256.key", "root-and-intermediate.pem"];
    assert_works(files, &[]);
    assert_eq!(Node::start(files, &[]).unwrap().ping(PLAIN, ""), "PONG");
    assert_eq!(Node::start(PLAIN, &[]).unwrap().ping(files, ""), "PONG");
}

#[test]
fn works_with_openssl_s_cipher_lists() {
    for list in ["DEFAULT@SECLEVEL=1", "FIPS:@STRENGTH", "CHACHA20;AES128"] {
        assert_works(PLAIN, &[("tls-ciphers", list), ("tls-protocols", "TLSv1.2")]);
    }
    assert_works(PLAIN, &[("tls-ciphers", "DHE-RSA-AES256-GCM-SHA384:AES128-SHA")]);
}

#[test]
fn an_intermediate_may_be_the_only_authority() {
    assert_works(["under-intermediate.pem", "p256.key", "intermediate.pem"], &[]);
}

#[test]
fn a_certificate_that_proves_nothing_is_refused_at_both_ends() {
    let sound = Node::start(PLAIN, &[]).unwrap();
    for (certificate, cause) in [
        ("sha1.pem", "openssl x509 -sha256"),
        ("under-v1.pem", "invalid CA certificate"),
        ("under-leaf.pem", "invalid CA certificate"),
        ("under-intermediate.pem", "UnknownIssuer"),
        ("under-root-v1.pem", "UnknownIssuer"),
        ("self-signed.pem", "UnknownIssuer"),
    ] {
        let files = [certificate, "p256.key", "root.pem"];
        assert_ne!(sound.ping(files, ""), "PONG", "{certificate}");
        let unsound = Node::start(files, &[]).unwrap();
        let refusal = unsound.ping(PLAIN, "");
        assert!(refusal.contains(cause), "{certificate}: {refusal}");
        assert_eq!(unsound.ping(PLAIN, "--insecure"), "PONG");
    }
    assert_ne!(sound.ping(["server-only.pem", "p256.key", "root.pem"], ""), "PONG");
}

#[test]
fn sni_names_what_the_certificate_must_be_for() {
    let node = Node::start(["named.pem", "p256.key", "root.pem"], &[]).unwrap();
    assert_eq!(node.ping(PLAIN, "--sni db.test"), "PONG");
    for other in ["other.test", "named", "127.0.0.1"] {
        assert!(node.ping(PLAIN, &format!("--sni {other}")).contains("NotValidForName"), "{other}");
    }
}

#[test]
fn a_file_that_is_refused_says_how_to_convert_it() {
    let sound = Node::start(PLAIN, &[]).unwrap();
    for (certificate, key, advice) in [
        ("rsa1024.pem", "rsa1024.key", "openssl genpkey"),
        ("k256.pem", "k256.key", "openssl genpkey"),
        ("ed448.pem", "ed448.key", "openssl genpkey"),
        ("p256.pem", "p256-camellia.key", "openssl pkey -aes256"),
        ("p256.der", "p256.key", "openssl x509 -inform der"),
    ] {
        let files = [certificate, key, "root.pem"];
        for refusal in [Node::start(files, &[]).err().unwrap(), sound.ping(files, "")] {
            assert!(refusal.contains(advice), "{files:?}: {refusal}");
        }
    }
    let files = ["p256.pem", "p256-3des.key", "root.pem"];
    let refusal = Node::start(files, &[("tls-key-file-pass", "guess")]).err().unwrap();
    assert!(refusal.contains("p256-3des.key: the passphrase is wrong"), "{refusal}");
}
