//! `ruddle-cli` against Ruddle and Redis: beside redis-cli in a pipe, and at its prompt in tmux.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ruddle_harness::{Certificates, Peer, Port, Process, Profile, TIMEOUT, build_program, poll};
use tempfile::TempDir;

use super::Ruddle;
use super::script::{self, Printed};
use crate::tools;

/// Replies of every type, and bytes that need escaping.
const COMMANDS: &str = r#"flushall
set text "a \"b\"\n\xc3\xa9"
get text
get none
rpush list 1 2 3 4 5 6 7 8 9 10 11
lrange list 0 -1
lrange none 0 -1
hset hash field value
hgetall hash
sadd set 1
smembers set
zadd rank 1.5 a
zrange rank 0 -1 withscores
xadd stream 1-1 a 1
xrange stream - +
multi
incr count
exec
select 3
dbsize
"#;

const STYLES: [&str; 7] =
    ["--raw", "--no-raw", "--csv", "-3 --raw", "-3 --no-raw", "--json", "--raw -d , -D ;"];

pub(super) fn program() -> Result<PathBuf> {
    build_program("ruddle-cli", Profile::Debug)
}

fn run(program: &Path, server: &Process, arguments: &str, input: &str) -> Result<Printed> {
    let mut command = Command::new(program);
    command.current_dir(server.folder()).env_remove("REDISCLI_AUTH");
    command.args(["-h", "127.0.0.1", "-p", &server.address().port().to_string()]);
    script::capture(command.args(arguments.split(' ')), input.as_bytes())
}

pub(super) fn in_a_pipe(ruddle: &Ruddle) -> Result<()> {
    let (ours, theirs) = (program()?, tools::debian("redis-cli", "redis-tools")?);
    for binary in [&ruddle.binary, &Peer::REFERENCE.binary()?] {
        let flags = ["--unixsocket", "socket", "--maxmemory-policy", "allkeys-lfu"];
        let server = Process::start(binary, &flags)?;
        server.client().ok("ACL SETUSER me on >secret ~* +@all");
        fs::write(server.folder().join("pair.lua"), "return {KEYS[1], ARGV[1]}")?;
        let uri =
            format!("-u redis://me:secret@{}/2 --no-auth-warning acl whoami", server.address());
        let others = [
            ("-s socket -n 2 -x set page", "two\nlines\n"),
            ("-n 2 -r 2 -i 0.01 get page", ""),
            ("--user me -a secret --no-auth-warning acl whoami", ""),
            (&uri, ""),
            ("--eval pair.lua key , argument", ""),
            ("--scan --pattern l*", ""),
            ("--pipe", "*1\r\n$4\r\nPING\r\nPING\r\n"),
        ];
        for (arguments, input) in STYLES.map(|style| (style, COMMANDS)).into_iter().chain(others) {
            let [ours, theirs] = [&ours, &theirs].map(|it| run(it, &server, arguments, input));
            let (ours, theirs) = (ours?, theirs?);
            ensure!(
                ours.is_success && ours.output == theirs.output,
                "{arguments}\n{ours:?}\n{theirs:?}"
            );
        }

        for (arguments, expected) in [
            ("--bigkeys", "found \"list\" has 11 items"),
            ("--memkeys", "1 lists with"),
            ("--hotkeys", "\"list\""),
            ("--stat -r 2 -i 0.01", "requests"),
            ("--latency -i 0.05", "."),
        ] {
            let printed = run(&ours, &server, arguments, "")?;
            ensure!(printed.is_success && printed.output.contains(expected), "{printed:?}");
        }
        for arguments in ["incr list", "-n 99 ping", "--user me -a wrong ping"] {
            ensure!(!run(&ours, &server, arguments, "")?.is_success, "{arguments} did not fail");
        }
    }
    over_tls(ruddle, &ours, &theirs)
}

fn over_tls(ruddle: &Ruddle, ours: &Path, theirs: &Path) -> Result<()> {
    let (files, stranger, port) = (Certificates::new()?, Certificates::new()?, Port::reserve()?);
    let _server =
        ruddle.start(&files.flags(&port).iter().map(String::as_str).collect::<Vec<_>>())?;
    for program in [ours, theirs] {
        for (trusted, expected) in [(&files, "PONG\n"), (&stranger, "")] {
            let mut command = Command::new(program);
            command.args(["-h", "127.0.0.1", "-p", &port.address().port().to_string(), "--tls"]);
            command.args(["--cert", &files.path("client.pem"), "--key", &files.path("client.key")]);
            command.args(["--cacert", &trusted.path("authority.pem"), "ping"]);
            let printed = script::capture(&mut command, b"")?;
            ensure!(printed.output == expected, "{}: {printed:?}", program.display());
        }
    }
    Ok(())
}

pub(super) fn at_the_prompt(ruddle: &Ruddle) -> Result<()> {
    let program = program()?;
    for binary in [&ruddle.binary, &Peer::REFERENCE.binary()?] {
        let server = Process::start(binary, &[])?;
        let (prompt, terminal) = (server.address(), Terminal::open(&program, &server, &[])?);
        terminal.expect(&[], &format!("{prompt}>"))?;
        terminal.expect(&["hincrbyf", "Tab", " "], "hincrbyfloat key field increment")?;
        terminal.expect(&["h f 1.5", "Enter"], &format!("\"1.5\"\n{prompt}>"))?;
        terminal.expect(&["Up", "Enter"], &format!("\"3\"\n{prompt}>"))?;
        terminal.expect(&["set k v keep", "Tab"], "set k v keepttl")?;
        terminal.expect(&["Enter"], &format!("OK\n{prompt}>"))?;
        terminal.expect(&["help hdel", "Enter"], "HDEL key field [field ...]")?;
        terminal.expect(&["auth me hunter2", "Enter"], "(error) WRONGPASS")?;
        terminal.expect(&["select 2", "Enter"], &format!("{prompt}[2]>"))?;
        terminal.expect(&["multi", "Enter"], &format!("{prompt}[2](TX)>"))?;
        terminal.expect(&["exec", "Enter"], &format!("(empty array)\n{prompt}[2]>"))?;

        terminal.expect(&["subscribe news", "Enter"], "(integer) 1")?;
        server.client().ok("PUBLISH news hello");
        terminal.expect(&[], "3) \"hello\"")?;
        terminal.expect(&["C-c"], "exit 130")?;
        let history = fs::read_to_string(terminal.folder.path().join("history"))?;
        ensure!(history.contains("select 2") && !history.contains("hunter2"), "{history}");

        let terminal = Terminal::open(&program, &server, &[])?;
        terminal.expect(&[], &format!("{prompt}>"))?;
        terminal.expect(&["monitor", "Enter"], "\nOK")?;
        server.client().ok("ECHO watched");
        terminal.expect(&[], "\"ECHO\" \"watched\"")?;
    }

    // redis-cli makes its hints from what the server says of its commands, too.
    let server = ruddle.start(&[])?;
    let terminal = Terminal::open(&tools::debian("redis-cli", "redis-tools")?, &server, &[])?;
    terminal.expect(&[], &format!("{}>", server.address()))?;
    terminal.expect(&["hdel "], "hdel key field [field ...]")
}

pub(super) fn top(ruddle: &Ruddle) -> Result<()> {
    let program = program()?;
    for binary in [&ruddle.binary, &Peer::REFERENCE.binary()?] {
        let server = Process::start(binary, &["--slowlog-log-slower-than", "0"])?;
        let terminal = Terminal::open(&program, &server, &["--top", "-i", "0.5"])?;
        terminal.expect(&[], "╭ Throughput")?;
        let mut client = server.client();
        client.ok("CLIENT SETNAME worker");
        client.ok(r#"SET "\x1b[2Jkey" v"#);
        terminal.expect(&[], r"SET \x1b[2Jkey v")?;
        terminal.expect(&[], "worker")?;
        tools::run(terminal.command().args(["resize-window", "-x", "50", "-y", "15"]))?;
        terminal.expect(&[], "\n Throughput ")?;
        terminal.expect(&["4"], "worker")?;
        drop((client, server));
        terminal.expect(&[], "No answer from 1 of 1")?;
        terminal.expect(&["q"], "exit 0")?;
        // The terminal echoes again.
        terminal.expect(&["typed"], "typed")?;
    }
    Ok(())
}

/// A client in a tmux server of its own.
struct Terminal {
    tmux: PathBuf,
    folder: TempDir,
}

impl Terminal {
    fn open(program: &Path, server: &Process, flags: &[&str]) -> Result<Self> {
        let terminal = Self { tmux: tools::debian("tmux", "tmux")?, folder: tempfile::tempdir()? };
        let line = r#"trap : INT; REDISCLI_HISTFILE=history "$0" -h 127.0.0.1 -p "$@"; echo exit $?; read _"#;
        let mut tmux = terminal.command();
        tmux.args(["new-session", "-d", "-x", "160", "-y", "100", "sh", "-c", line]);
        tools::run(tmux.arg(program).arg(server.address().port().to_string()).args(flags))?;
        Ok(terminal)
    }

    fn command(&self) -> Command {
        let mut tmux = Command::new(&self.tmux);
        tmux.current_dir(&self.folder).args(["-S", "socket", "-f", "/dev/null"]);
        tmux
    }

    /// Presses `keys`, and waits until the screen shows `text`.
    fn expect(&self, keys: &[&str], text: &str) -> Result<()> {
        if !keys.is_empty() {
            tools::run(self.command().arg("send-keys").args(keys))?;
        }
        let mut screen = String::new();
        let shown = poll(TIMEOUT, || {
            let captured = self.command().args(["capture-pane", "-p"]).output().ok()?;
            screen = String::from_utf8_lossy(&captured.stdout).into_owned();
            screen.contains(text).then_some(())
        });
        shown.with_context(|| format!("after {keys:?} there is no {text:?} in\n{}", screen.trim()))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // It fails only if that server has ended already.
        let _ = self.command().arg("kill-server").output();
    }
}
