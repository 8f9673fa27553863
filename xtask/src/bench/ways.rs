//! The ways in which people call a server, by its CPU time for a request.
//!
//! What our own generator does not speak, TLS and Unix sockets, is sent by redis-benchmark.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use ruddle_bench::{Load, Until, encode_commands};
use ruddle_harness::{Certificates, Peer, Port, Profile, build_program};

use super::cost::{self, Player};
use super::program::build_bench;
use super::report::significant;
use super::{Bench, Contender, Report, Server, Target, median};
use crate::tools;

const KEYS: u64 = 300_000;
const SUBSCRIBERS: usize = 50;
const GET: &str = "GET key:{rand}";
const UNLOCK: &str = r#"if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("del", KEYS[1]) else return 0 end"#;

#[derive(Clone, Copy)]
enum Way {
    /// Each connection sends `greeting`, and then `request` at pipeline 16.
    Pipelined {
        greeting: &'static str,
        request: &'static str,
    },
    /// The same under `allkeys-lru`, with room for about half the keys.
    FullCache,
    /// `GET` and `SET` on the library in a host program.
    Embedded,
    /// redis-benchmark with these arguments.
    Tool(Transport, &'static str),
    FanOut,
    BlockingQueue,
}

#[derive(Clone, Copy)]
enum Transport {
    Tcp,
    Unix,
    Tls,
}

const fn pipelined(greeting: &'static str, request: &'static str) -> Way {
    Way::Pipelined { greeting, request }
}

#[rustfmt::skip]
const WAYS: &[(&str, Way)] = &[
    ("GET in RESP3", pipelined("HELLO 3", GET)),
    ("GET as an ACL user", pipelined("AUTH reader secret", GET)),
    ("GET with client-side caching", pipelined("HELLO 3 ; CLIENT TRACKING ON", GET)),
    ("A transaction of two", pipelined("PING", "MULTI ; INCR n:{rand%1000} ; EXPIRE n:{same} 60 ; EXEC")),
    ("A transaction with WATCH", pipelined("PING", "WATCH key:{rand} ; MULTI ; SET key:{same} val:{same} ; EXEC")),
    ("A script that unlocks", pipelined("PING", "EVALSHA {sha} 1 key:{rand} other")),
    ("GET and SET in a full cache", Way::FullCache),
    ("GET and SET on an embedded server", Way::Embedded),
    ("PUBLISH to 50 subscribers", Way::FanOut),
    ("RPUSH to 25 blocked workers", Way::BlockingQueue),
    ("GET over a Unix socket", Way::Tool(Transport::Unix, "-P 16 GET key:__rand_int__")),
    ("GET over TLS", Way::Tool(Transport::Tls, "-c 10 -P 16 GET key:__rand_int__")),
    ("GET of 10 KB over TLS", Way::Tool(Transport::Tls, "-c 10 -P 16 GET large")),
    ("A new connection", Way::Tool(Transport::Tcp, "-c 10 -k 0 PING")),
    ("A new TLS connection", Way::Tool(Transport::Tls, "-c 10 -k 0 PING")),
];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let certificates = Certificates::new()?;
    report.table(bench.columns("CPU ns a request", &["Ratio", "Target"]));
    for &(name, way) in WAYS.iter().filter(|(name, _)| bench.wants(name)) {
        let host = matches!(way, Way::Embedded).then(|| build_bench(bench, "embedded_host"));
        let host = host.transpose()?.map(Contender::ruddle);
        let contenders = [host.as_ref().unwrap_or(bench.ruddle())].into_iter();
        let targets = (contenders.chain(&bench.contenders[1..]))
            .map(|contender| Subject::start(bench, contender, way, &certificates))
            .collect::<Result<Vec<_>>>()?;
        let players = targets.iter().map(|target| target.player(way).map(Some));
        let mut players = players.collect::<Result<Vec<_>>>().context(name)?;
        let rounds = bench.options.rounds.div_ceil(2);
        let costs = cost::compare(&mut players, bench.turn_length(), rounds).context(name)?;
        let cells = [name.to_owned()].into_iter().chain(costs.cells()).collect();
        report.judged_row(cells, costs.ratio().context("no peer")?, "x", Target::AtLeast(1.0));
    }
    bulk_modes(bench, report)
}

/// A server that is ready for one way to call it.
struct Subject<'a> {
    server: Server,
    tls_port: Port,
    certificates: &'a Certificates,
}

impl<'a> Subject<'a> {
    fn start(
        bench: &Bench,
        contender: &Contender,
        way: Way,
        certificates: &'a Certificates,
    ) -> Result<Self> {
        let tls_port = Port::reserve()?;
        let tls = certificates.flags(&tls_port);
        let flags = match way {
            Way::Tool(Transport::Tls, _) => {
                tls.iter().map(String::as_str).chain(["--tls-auth-clients", "no"]).collect()
            }
            Way::Tool(Transport::Unix, _) => vec!["--unixsocket", "socket"],
            Way::FullCache => vec!["--maxmemory-policy", "allkeys-lru"],
            _ => Vec::new(),
        };
        let server = bench.start(contender, &flags)?;
        server.fill("SET key:{seq} val:{seq}", KEYS)?;
        server.fill("SET large {x*10240}", 1)?;
        server.run("ACL SETUSER reader on >secret ~key:* +@read")?;
        if let Way::FullCache = way {
            // Only now, since Redis can refuse a write at its limit while its table grows.
            server.fill("SET key:{seq} {x*100}", KEYS)?;
            server.run("CONFIG SET maxmemory 24mb")?;
        }
        Ok(Self { server, tls_port, certificates })
    }

    fn player(&self, way: Way) -> Result<Player<'_>> {
        let work = match way {
            Way::Pipelined { greeting, request } => self.pipelined(greeting, request)?,
            Way::FullCache => self.pipelined("PING", "GET key:{rand} ; SET key:{rand} {x*100}")?,
            Way::Embedded => {
                self.pipelined("PING", "GET key:{rand} ; SET key:{rand} val:{rand}")?
            }
            Way::Tool(transport, arguments) => {
                Box::new(move |units| self.run_tool(transport, arguments, units))
            }
            Way::FanOut => self.fan_out()?,
            Way::BlockingQueue => self.blocking_queue()?,
        };
        Ok(Player { server: &self.server, work })
    }

    fn pipelined(&self, greeting: &str, request: &str) -> Result<cost::Work<'_>> {
        let sha = self.server.run(&format!("SCRIPT LOAD '{UNLOCK}'"))?.text();
        let load = Load::new(&request.replace("{sha}", &sha))?.greeting(greeting)?;
        let mut load = load.pipeline(16).keys(KEYS).connect(self.server.address())?;
        Ok(Box::new(move |units| Ok(load.run(Until::Sent(units))?.requests)))
    }

    /// Each message is read by every subscriber before the turn ends.
    fn fan_out(&self) -> Result<cost::Work<'_>> {
        const MESSAGE_BYTES: usize = "*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$64\r\n\r\n".len() + 64;
        const MOST_UNREAD: u64 = 256;
        let mut subscribers: Vec<_> = (0..SUBSCRIBERS).map(|_| self.server.client()).collect();
        subscribers.iter_mut().for_each(|client| drop(client.ok("SUBSCRIBE news")));
        let load = Load::new("PUBLISH news {x*64}")?.connections(4).pipeline(16);
        let mut load = load.connect(self.server.address())?;
        Ok(Box::new(move |units| {
            let bursts = units.div_ceil(MOST_UNREAD);
            let mut messages = vec![0; MOST_UNREAD as usize * MESSAGE_BYTES];
            for _ in 0..bursts {
                load.run(Until::Sent(MOST_UNREAD))?;
                subscribers.iter().try_for_each(|it| it.socket().read_exact(&mut messages))?;
            }
            Ok(bursts * MOST_UNREAD)
        }))
    }

    /// The workers outnumber the producers, so that most jobs find one blocked.
    fn blocking_queue(&self) -> Result<cost::Work<'_>> {
        let address = self.server.address();
        let mut workers = Load::new("BLPOP jobs 0")?.connections(25).connect(address)?;
        let producers = Load::new("RPUSH jobs {x*100}")?.connections(1).pipeline(16);
        let mut producers = producers.connect(address)?;
        Ok(Box::new(move |units| {
            thread::scope(|scope| {
                let popped = scope.spawn(|| workers.run(Until::Sent(units)));
                let pushed = producers.run(Until::Sent(units))?.requests;
                Ok(pushed + popped.join().map_err(|_| anyhow!("a worker panicked"))??.requests)
            })
        }))
    }

    fn run_tool(&self, transport: Transport, arguments: &str, units: u64) -> Result<u64> {
        // Enough that its first connections do not count for much.
        let requests = if arguments.contains("-P") { (units + 100) * 160 } else { units + 50 };
        let mut tool = Command::new(reference_tool("redis-benchmark")?);
        match transport {
            Transport::Tcp => tool.args(["-p", &self.server.address().port().to_string()]),
            Transport::Unix => tool.arg("-s").arg(self.server.folder().join("socket")),
            Transport::Tls => tool
                .args(["-p", &self.tls_port.address().port().to_string(), "--tls"])
                .args(["--cacert", &self.certificates.path("authority.pem")]),
        };
        tool.args(["-q", "-r", &KEYS.to_string(), "-n", &requests.to_string()]);
        tools::run(tool.args(arguments.split(' ')).stdout(Stdio::null()).stderr(Stdio::null()))?;
        Ok(requests)
    }
}

/// A program that comes with the reference server.
fn reference_tool(name: &str) -> Result<PathBuf> {
    let path = fs::canonicalize(Peer::Redis88.binary()?)?.with_file_name(name);
    ensure!(path.is_file(), "{} is missing", path.display());
    Ok(path)
}

/// ruddle-cli beside redis-cli, both on one Ruddle, by the time that they take.
fn bulk_modes(bench: &Bench, report: &mut Report) -> Result<()> {
    let modes = ["--pipe", "--scan", "--bigkeys", "--memkeys"];
    let modes: Vec<_> = modes.iter().filter(|mode| bench.wants(&format!("cli {mode}"))).collect();
    if modes.is_empty() {
        return Ok(());
    }
    let ours = bench.on(&bench.all_cpus, || build_program("ruddle-cli", Profile::Release))?;
    let programs = [ours, reference_tool("redis-cli")?];
    let server = bench.start(bench.ruddle(), &[])?;
    let (input, mut requests) = (server.folder().join("requests"), Vec::new());
    (0..KEYS)
        .try_for_each(|n| encode_commands(&format!("SET key:{n} {n}"), None, &mut requests))?;
    fs::write(&input, requests)?;
    time_cli(&programs[0], "--pipe", &server, &input)?;

    report.table(["Milliseconds for 300,000 keys", "ruddle-cli", "redis-cli", "Ratio", "Target"]);
    for mode in modes {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..bench.options.rounds.div_ceil(5) {
            for (program, times) in programs.iter().zip(&mut times) {
                times.push(time_cli(program, mode, &server, &input)?);
            }
        }
        let [ours, theirs] = times.map(median);
        let cells = vec![format!("`{mode}`"), significant(ours), significant(theirs)];
        report.judged_row(cells, theirs / ours, "x", Target::AtLeast(1.0));
    }
    Ok(())
}

/// In milliseconds.
fn time_cli(program: &Path, mode: &str, server: &Server, input: &Path) -> Result<f64> {
    let (mut cli, start) = (Command::new(program), Instant::now());
    cli.args(["-p", &server.address().port().to_string(), mode]);
    let output = cli.stdin(File::open(input)?).output()?;
    ensure!(output.status.success(), "{} {mode} failed", program.display());
    Ok(start.elapsed().as_secs_f64() * 1e3)
}
