//! `metrics-port`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use ruddle_harness::{Port, Process, TIMEOUT, wait_until};

struct Watched {
    server: Process,
    port: Port,
}

impl Watched {
    fn start(flags: &[&str]) -> Self {
        let port = Port::reserve().unwrap();
        let number = port.address().port().to_string();
        Self { server: crate::start(&[flags, &["--metrics-port", &number]].concat()), port }
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.port.address()).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    /// The status and the body of the response to a request sent in these pieces.
    fn exchange<'a>(&self, pieces: impl IntoIterator<Item = &'a [u8]>) -> (u16, String) {
        let (mut stream, mut response) = (self.connect(), String::new());
        pieces.into_iter().for_each(|piece| stream.write_all(piece).unwrap());
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect(&response);
        assert!(body.is_empty() || head.contains(&format!("Content-Length: {}\r\n", body.len())));
        (head["HTTP/1.1 ".len()..][..3].parse().unwrap(), body.to_owned())
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.exchange([format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()])
    }
}

#[test]
fn metrics_follow_the_work_done() {
    let watched = Watched::start(&["--maxmemory", "64mb"]);
    let mut client = watched.server.client();
    for line in ["SET a 1 EX 1000", "SET b 1", "GET c", "LPUSH a x", "SELECT 4", "SET a 1"] {
        client.run(line);
    }
    client.run(r#"EVAL 'return redis.error_reply([[A"}\ text]])' 0"#);
    let (status, page) = watched.get("/metrics");
    assert_eq!(status, 200);
    for line in [
        "redis_up 1",
        "redis_memory_max_bytes 67108864",
        "redis_keyspace_misses_total 1",
        r#"redis_db_keys{db="db0"} 2"#,
        r#"redis_db_keys{db="db4"} 1"#,
        r#"redis_db_keys_expiring{db="db0"} 1"#,
        r#"redis_commands_total{cmd="set"} 3"#,
        r#"redis_commands_failed_calls_total{cmd="lpush"} 1"#,
        r#"redis_commands_latencies_usec_bucket{cmd="set",le="+Inf"} 3"#,
        r#"redis_errors_total{err="WRONGTYPE"} 1"#,
        r#"redis_errors_total{err="A\"}\\"} 1"#,
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in\n{page}");
    }

    let (mut family, mut series) = ("", BTreeSet::new());
    for line in page.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (name, value) = line.rsplit_once(' ').unwrap();
        assert!(series.insert(name), "{name} is there twice");
        match name.strip_prefix("# TYPE ") {
            Some(name) => family = name,
            None => assert!(name.starts_with(family) && value.parse::<f64>().is_ok(), "{line}"),
        }
    }
}

#[test]
fn a_busy_server_is_healthy_but_not_ready() {
    let watched = Watched::start(&["--busy-reply-threshold", "1"]);
    assert_eq!(watched.get("/ready"), (200, "ok\n".into()));
    let mut client = watched.server.client();
    client.send("EVAL 'while true do end' 0");
    wait_until("it is not ready", || watched.get("/ready").0 == 503);
    assert_eq!(watched.get("/health?verbose").0, 200);
    assert_eq!(watched.get("/metrics").0, 200);
    watched.server.client().ok("SCRIPT KILL");
    assert!(client.read().is_error());
    assert_eq!(watched.get("/ready").0, 200);
}

#[test]
fn any_other_request_gets_its_own_status() {
    let watched = Watched::start(&[]);
    let ask = |request: &str| watched.exchange([request.as_bytes()]);
    assert_eq!(ask("HEAD /metrics HTTP/1.0\n\n"), (200, String::new()));
    assert_eq!(watched.get("/").0, 404);
    assert_eq!(ask("POST /metrics HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(ask("FLUSHALL\r\n\r\n").0, 400);
    assert_eq!(ask(&"x".repeat(8192)).0, 431);
    assert_eq!(watched.exchange(b"GET /health HTTP/1.1\r\n\r\n".chunks(1)).0, 200);
}

#[test]
fn idle_connections_are_dropped_and_lock_nobody_out() {
    let watched = Watched::start(&[]);
    let idlers: Vec<_> = (0..40).map(|_| watched.connect()).collect();
    assert_eq!(watched.get("/health").0, 200);
    for mut idler in idlers {
        let end = idler.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
    }
}

#[test]
fn a_replica_is_ready_while_it_has_its_primary() {
    let mut primary = crate::start(&["--repl-diskless-sync-delay", "0"]);
    let port = primary.address().port().to_string();
    let watched = Watched::start(&["--replicaof", "127.0.0.1", &port]);
    wait_until("it is ready", || watched.get("/ready").0 == 200);
    assert!(watched.get("/metrics").1.contains("\nredis_master_link_up 1\n"));
    primary.kill();
    wait_until("it is not ready", || watched.get("/ready").0 == 503);
    assert!(watched.get("/metrics").1.contains("\nredis_master_link_up 0\n"));
}

#[test]
fn a_replica_that_dropped_a_command_is_not_ready() {
    let primary = crate::start(&["--repl-diskless-sync-delay", "0"]);
    let port = primary.address().port().to_string();
    let watched = Watched::start(&["--replicaof", "127.0.0.1", &port, "--replica-read-only", "no"]);
    wait_until("it is ready", || watched.get("/ready").0 == 200);
    assert!(watched.get("/metrics").1.contains("\nredis_replica_diverged 0\n"));
    watched.server.client().ok("SET list text");
    primary.client().ok("RPUSH list a");
    wait_until("it is not ready", || watched.get("/ready").0 == 503);
    assert!(watched.get("/metrics").1.contains("\nredis_replica_diverged 1\n"));
}
