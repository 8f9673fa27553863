//! Running under an init system: the configuration file, the pidfile, the log and readiness.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use ruddle_harness::{Client, Port, Process, Protocol, Request, TIMEOUT, poll, wait_until};
use tempfile::TempDir;

/// A folder with a `redis.conf`. Dropping it kills the process that its pidfile names.
struct Installation {
    folder: TempDir,
    port: Port,
}

impl Installation {
    fn new(lines: &str) -> Self {
        let it = Self { folder: tempfile::tempdir().unwrap(), port: Port::reserve().unwrap() };
        let (port, folder) = (it.port.address().port(), it.folder.path().display());
        let common = "pidfile server.pid\nlogfile server.log\nsave ''\nbind 127.0.0.1";
        let text = format!("# Ours.\nport {port}\ndir \"{folder}\"\n{common}\n{lines}\n");
        fs::write(it.path("redis.conf"), text).unwrap();
        it
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    fn command(&self) -> Command {
        let mut command = Command::new(crate::binary());
        command.arg(self.path("redis.conf")).stdin(Stdio::null());
        command.env_remove("NOTIFY_SOCKET").env_remove("UPSTART_JOB");
        command
    }

    fn run_as_daemon(&self) -> Output {
        self.command().args(["--daemonize", "yes"]).output().unwrap()
    }

    /// Connects once the server listens, and waits until it serves.
    fn client(&self) -> Client {
        let connect = || Client::try_connect(self.port.address(), Protocol::Resp2).ok();
        let mut client = poll(TIMEOUT, connect).expect("the server listens");
        wait_until("the server serves", || !client.run("PING").is_error());
        client
    }

    fn signal(&self, name: &str) {
        let script = format!("kill -s {name} {}", self.read("server.pid").trim());
        Command::new("sh").args(["-c", &script]).status().unwrap();
    }

    fn stop(&self) {
        self.signal("TERM");
        wait_until("the pidfile is removed", || !self.path("server.pid").exists());
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        if self.path("server.pid").exists() {
            self.signal("KILL");
        }
    }
}

#[test]
fn a_daemon_keeps_its_pidfile_and_its_log_until_it_is_stopped() {
    let installation = Installation::new("");
    let output = installation.run_as_daemon();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
    let mut client = installation.client();
    assert_eq!(installation.read("server.pid").trim(), client.info("process_id"));
    assert_eq!(client.info("config_file"), installation.path("redis.conf").display().to_string());
    assert!(installation.read("server.log").contains(" * Ready to accept connections tcp"));

    fs::rename(installation.path("server.log"), installation.path("rotated.log")).unwrap();
    installation.signal("HUP");
    client.ok("PING");
    installation.stop();
    wait_until("the new log ends", || installation.read("server.log").contains("bye bye"));
}

#[test]
fn a_second_daemon_on_the_same_port_fails_and_leaves_the_pidfile_alone() {
    let installation = Installation::new("");
    installation.run_as_daemon();
    let pid = installation.client().info("process_id");
    let second = installation.run_as_daemon();
    assert!(!second.status.success());
    assert!(String::from_utf8_lossy(&second.stderr).contains("in use"), "{second:?}");
    assert_eq!(installation.read("server.pid").trim(), pid);
}

#[test]
fn systemd_is_told_of_readiness_and_of_the_end() {
    let installation = Installation::new("supervised auto\ndaemonize yes");
    let systemd = UnixDatagram::bind(installation.path("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = || {
        let mut message = [0; 256];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let mut command = installation.command();
    let mut child = command.env("NOTIFY_SOCKET", installation.path("notify")).spawn().unwrap();
    assert!(hear().ends_with("READY=1\n"));
    let mut client = installation.client();
    assert_eq!(client.info("process_supervised"), "systemd");
    assert_eq!(client.info_number("process_id"), u64::from(child.id()), "it must not detach");
    installation.stop();
    assert_eq!(hear(), "STOPPING=1\n");
    assert!(child.wait().unwrap().success());
}

#[test]
fn rewritten_settings_and_users_survive_a_restart() {
    let installation = Installation::new("# Small.\nmaxmemory 10mb\nslave-read-only yes");
    installation.run_as_daemon();
    let mut client = installation.client();
    client.ok("CONFIG SET maxmemory 1gb notify-keyspace-events Ex");
    client.ok("ACL SETUSER ann on >secret ~a:* +get");
    client.ok("CONFIG REWRITE");
    installation.stop();
    let text = installation.read("redis.conf");
    assert!(text.contains("# Small.\nmaxmemory 1gb\nslave-read-only yes\n"), "{text}");

    installation.run_as_daemon();
    let mut client = installation.client();
    assert_eq!(client.ok("CONFIG GET notify-keyspace-events").items()[1], "xE");
    client.ok("AUTH ann secret");
    assert!(client.run("GET a:1").is_null() && client.run("GET b:1").is_error());
}

#[test]
fn a_faulty_file_stops_start_up_with_its_line_and_a_way_out() {
    for (line, message) in [
        ("maxmemroy 1gb", "maxmemory"),
        ("maxmemory 3gigs", "is not a size"),
        ("loadmodule /lib/search.so", "not supported"),
    ] {
        let output = Installation::new(line).run_as_daemon();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success());
        assert!(said.contains("redis.conf:8: ") && said.contains(message), "{said}");
    }
}

#[test]
fn a_setting_without_effect_is_logged_once() {
    let server = crate::start(&["--disable-thp", "no"]);
    let mut client = server.client();
    client.ok("CONFIG SET dynamic-hz no");
    client.ok("CONFIG SET hz 20");
    for name in ["disable-thp", "dynamic-hz"] {
        assert_eq!(server.log().matches(&format!("{name} has no effect here")).count(), 1);
    }
}

#[test]
fn the_log_can_be_json_and_follows_its_settings() {
    let server = crate::start(&["--log-format", "json"]);
    let mut client = server.client();
    let mut log = |level: &str, text: &str| {
        client.ok(&format!("CONFIG SET loglevel {level}"));
        client.ok(&format!(r#"EVAL "redis.log(redis.LOG_VERBOSE, ARGV[1])" 0 '{text}'"#));
    };
    log("notice", "hidden");
    log("verbose", r#"a "quoted" word"#);
    let text = server.log();
    let start = format!(r#"{{"pid":{},"role":"primary","timestamp":""#, server.id());
    assert!(text.lines().all(|line| line.starts_with(&start) && line.ends_with("\"}")), "{text}");
    assert!(text.contains(r#""level":"verbose","message":"a \"quoted\" word"}"#), "{text}");
    assert!(!text.contains("hidden"));
}

#[test]
#[cfg(target_os = "linux")]
fn threads_keep_to_their_cpu_lists() {
    let status = |task: &std::path::Path, field: &str| {
        let text = fs::read_to_string(task.join("status")).unwrap_or_default();
        text.lines().find_map(|line| Some(line.strip_prefix(field)?.trim().to_owned()))
    };
    let allowed = status("/proc/self".as_ref(), "Cpus_allowed_list:").unwrap();
    let mut cpus = allowed.split([',', '-']);
    let first = cpus.next().unwrap();
    let last = cpus.next_back().unwrap_or(first);
    let server =
        crate::start(&["--server-cpulist", first, "--bio-cpulist", last, "--io-threads", "2"]);
    let mut client = server.client();
    client.ok("SET a 1");
    client.ok("FLUSHALL ASYNC");
    let cpus_of = |name: &str| {
        let mut tasks = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap().flatten();
        let task = tasks.find(|task| status(&task.path(), "Name:").is_some_and(|it| it == name))?;
        status(&task.path(), "Cpus_allowed_list:")
    };
    // A background thread is in its place before it does any work.
    wait_until("the flush", || client.info_number("lazyfreed_objects") > 0);
    assert_eq!(cpus_of("ruddle-free").as_deref(), Some(last));
    for (name, cpu) in [("jemalloc_bg_thd", last), ("ruddle-server", first), ("io_thd_1", first)] {
        wait_until(name, || cpus_of(name).as_deref() == Some(cpu));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_kernel_makes_no_huge_pages_unasked() {
    let server = crate::start(&[]);
    let status = || fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    wait_until("the flag", || status().contains("THP_enabled:\t0"));
}

#[test]
fn a_cpu_list_that_cannot_be_followed_is_logged_and_ignored() {
    let server = crate::start(&["--server-cpulist", "60000-60003", "--bio-cpulist", "all"]);
    let log = server.log();
    assert!(log.contains("server-cpulist is ignored: \"60000-60003\" names no CPU"), "{log}");
    assert!(log.contains("bio-cpulist is ignored: \"all\" is not a list"), "{log}");
}

#[test]
#[cfg(target_os = "linux")]
fn passwords_on_the_command_line_are_not_shown_to_other_users() {
    let flags = "--requirepass hunter1 --masterauth=hunter2 --user ann on >hunter3 --hz 11";
    let server = crate::start(&flags.split(' ').collect::<Vec<_>>());
    let shown = fs::read_to_string(format!("/proc/{}/cmdline", server.id())).unwrap();
    let shown = shown.trim_end_matches('\0').replace('\0', " ");
    assert!(shown.ends_with(" --requirepass * --masterauth * --user * --hz 11"), "{shown}");
    server.client().ok("AUTH hunter1");
    server.client().ok("AUTH ann hunter3");
}

#[test]
fn keys_and_arguments_can_be_kept_out_of_the_log() {
    for (hides, is_shown) in [("no", true), ("yes", false)] {
        let folder = tempfile::tempdir().unwrap();
        let mut aof = Vec::new();
        for line in ["XGROUP CREATE patient group $ MKSTREAM", "XGROUP SETID patient diagnosis $"] {
            line.parse::<Request>().unwrap().encode(&mut aof);
        }
        fs::write(folder.path().join("appendonly.aof"), aof).unwrap();
        let flags = ["--appendonly", "yes", "--hide-user-data-from-log", hides];
        let log = Process::start_in(folder, crate::binary(), &flags).unwrap().log();
        assert!(log.contains("xgroup|setid failed: NOGROUP"), "{log}");
        assert_eq!([log.contains("patient"), log.contains("diagnosis")], [is_shown; 2], "{log}");
    }
}

/// Scores only rise here, since lowering one can take a privilege.
#[test]
#[cfg(target_os = "linux")]
fn the_oom_score_follows_the_settings_and_the_role() {
    let score_of = |process: &str| -> i64 {
        fs::read_to_string(format!("/proc/{process}/oom_score_adj"))
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    let server = crate::start(&["--oom-score-adj", "yes", "--oom-score-adj-values", "1 2 3"]);
    let (base, mut client) = (score_of("self"), server.client());
    let wait_for = |score: i64| {
        wait_until("the score is set", || score_of(&server.id().to_string()) == score.min(1000));
    };
    wait_for(base + 1);
    let primary = Port::reserve().unwrap();
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_for(base + 2);
    client.ok("CONFIG SET oom-score-adj absolute oom-score-adj-values '0 2000 0'");
    wait_for(1000);
}
