//! `cargo xtask interop`: scenarios in which Ruddle meets unmodified clients, tools and servers.
//!
//! A scenario is a function in a module here and a line in [`SCENARIOS`]. It fails by returning an
//! error or by panicking, so assertions serve. Its Python and Node scripts live in `xtask/interop`.

mod cli;
mod cluster;
mod cluster_manager;
mod every_type;
mod exporter;
mod files;
mod hardened;
mod indexes;
mod json;
mod libraries;
mod lock;
mod lua;
mod packages;
mod queues;
mod quorum;
mod redis_tools;
mod replication;
mod script;
mod sentinel;
mod sketches;
mod startup;
mod suggestions;
mod take_over;
mod timeseries;
mod tours;
mod trade;
mod vectors;
mod writes;

use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use ruddle_harness::{Peer, Process, Profile};

use crate::Subject;

#[rustfmt::skip]
const SCENARIOS: &[Scenario] = &[
    Scenario("lock", "16 clients count under redis-py's Lock", lock::run),
    Scenario("tools", "redis-cli, redis-benchmark and a telnet line", redis_tools::run),
    Scenario("tour-redis-py", "redis-py with TLS, an ACL user and its cache", tours::redis_py),
    Scenario("tour-ioredis", "ioredis with TLS and an ACL user", tours::ioredis),
    Scenario("tour-node-redis", "node-redis with TLS, an ACL user and its cache", tours::node_redis),
    Scenario("tour-rust", "the redis crate with TLS, an ACL user and its cache", tours::redis_crate),
    Scenario("queue-bullmq", "BullMQ runs 10,000 jobs and a flow", queues::bullmq),
    Scenario("queue-celery", "Celery runs 1,000 tasks and a chord", queues::celery),
    Scenario("queue-rq", "RQ runs 1,000 jobs", queues::rq),
    Scenario("library-langgraph", "LangGraph's savers and store", |it| libraries::run(it, "use_langgraph.py")),
    Scenario("library-langchain", "LangChain's vector store, caches and chat history", |it| libraries::run(it, "use_langchain.py")),
    Scenario("library-redisvl", "RedisVL's index, semantic cache, history and router", |it| libraries::run(it, "use_redisvl.py")),
    Scenario("library-om-python", "redis-om for Python, on hashes and JSON", |it| libraries::run(it, "use_redis_om.py")),
    Scenario("library-om-node", "redis-om for Node, on hashes and JSON", |it| libraries::run(it, "use_redis_om.cjs")),
    Scenario("lua", "random scripts give the replies of Redis 8.8", lua::run),
    Scenario("exporter", "prometheus-redis-exporter scrapes without errors", exporter::run),
    Scenario("cli-pipe", "ruddle-cli prints what redis-cli does, on Ruddle and Redis", cli::in_a_pipe),
    Scenario("cli-prompt", "ruddle-cli's prompt in a terminal, on Ruddle and Redis", cli::at_the_prompt),
    Scenario("cli-top", "ruddle-cli --top in a terminal, wide and narrow, on Ruddle and Redis", cli::top),
    Scenario("files-from-peers", "Ruddle loads the dumps and AOFs of each peer", files::from_peers),
    Scenario("files-to-peers", "Each peer loads Ruddle's dumps and AOFs", files::to_peers),
    Scenario("files-random", "The files of random writes pass from Redis 8.6, 8.8 and Valkey to Ruddle, and on to 8.8", files::of_random_writes),
    Scenario("indexes", "Search indexes pass to and from Redis 8.8 in files, replication and slot migration", indexes::run),
    Scenario("queries", "Random documents and queries give the results of Redis 8.8", indexes::queries),
    Scenario("aggregations", "Random aggregations and hybrid searches give the rows of Redis 8.8", indexes::aggregations),
    Scenario("files-migrate", "MIGRATE moves every type to each peer and back", files::migrate),
    Scenario("sketches", "Sketches pass to Redis and back by dump, AOF, replication and chunks", sketches::run),
    Scenario("timeseries", "Time series pass to Redis and back by dump, AOF and replication", timeseries::run),
    Scenario("vector-sets", "Vector sets pass to Redis and back by dump, AOF and replication", vectors::run),
    Scenario("every-type", "Data of every type passes from Redis to Ruddle and back, by dump and by replication", every_type::run),
    Scenario("json", "JSON documents pass to Redis and back by dump, AOF, replication and payload", json::run),
    Scenario("suggestions", "Suggestions and dictionaries pass to Redis and back", suggestions::run),
    Scenario("cluster-ruddle", "redis-cli manages six nodes, and one is killed", cluster::of_ruddle),
    Scenario("cluster-mixed", "The same with three Redis nodes among them", cluster::of_both),
    Scenario("cluster-clients", "Clients write through reshardings and failovers", cluster::reshard_under_load),
    Scenario("cluster-swap", "A Redis cluster becomes Ruddle under load", cluster::replace_under_load),
    Scenario("cluster-password", "Redis nodes enter and leave a cluster that has masterauth", cluster::with_password),
    Scenario("cluster-open-slots", "Failovers in the middle of a move, with Valkey and Redis", cluster::open_slots),
    Scenario("cluster-restart", "A primary restarts empty, beside Redis", cluster::empty_restart),
    Scenario("cluster-tls", "A cluster with TLS on its bus", cluster::over_tls),
    Scenario("migration-ruddle", "Slots move atomically between Ruddle nodes, under writes", cluster::migration::between_ruddles),
    Scenario("migration-redis", "The same from Redis 8.8 to Ruddle and back", cluster::migration::with_redis),
    Scenario("migration-kills", "The same with either end killed midway", cluster::migration::with_kills),
    Scenario("crashes", "kill -9 during writes, saves and rewrites loses nothing", files::crashes),
    Scenario("sentinel-replies", "A Ruddle sentinel answers as a Redis one does", sentinel::replies),
    Scenario("sentinel-over-ruddle", "Redis's sentinels fail Ruddle servers over", sentinel::over_ruddle),
    Scenario("sentinel-over-redis", "Ruddle's sentinels fail Redis servers over", sentinel::over_redis),
    Scenario("sentinel-mixed", "Ruddle, Redis and Valkey sentinels elect one leader", sentinel::mixed),
    Scenario("sentinel-handover", "SENTINEL FAILOVER of Redis and Valkey loses no write", sentinel::hand_over),
    Scenario("sentinel-data", "Redis's sentinels pass over Ruddle servers that lack data", sentinel::guard_data),
    Scenario("sentinel-clients", "redis-py and ioredis follow a failover", sentinel::clients),
    Scenario("sentinel-swap", "Sentinels go from Redis to Ruddle and back, on their files", sentinel::swap),
    Scenario("quorum-clients", "redis-py's Lock and BullMQ lose nothing while a quorum's leaders are killed", quorum::clients),
    Scenario("cli-cluster", "ruddle-cli --cluster manages Redis's nodes", cluster_manager::run),

    Scenario("startup-generated", "Generated files and flags start Ruddle as they start Redis 8.8", startup::generated),
    Scenario("startup-stock", "Ruddle starts on the redis.conf that comes with Redis 8.8", startup::stock),
    Scenario("startup-rewritten", "Ruddle starts on the files that each peer has rewritten", startup::rewritten),
    Scenario("hardened-server", "A primary and a replica under the seccomp filter of Debian's unit", hardened::server),
    Scenario("hardened-sentinel", "A failover by sentinels under that filter", hardened::sentinel),
    Scenario("hardened-cluster", "A cluster under that filter", hardened::cluster),
    Scenario("hardened-mounts", "Files that cannot be replaced, and no /proc", hardened::mounts),

    Scenario("replica-commands", "Ruddle has every write command of each peer", writes::are_all_known),
    Scenario("replica-of-redis7", "Ruddle follows Redis 7.0 through random writes and a cut link", |it| replication::from(it, Peer::Redis7)),
    Scenario("replica-of-redis8.2", "The same with Redis 8.2", |it| replication::from(it, Peer::Redis82)),
    Scenario("replica-of-redis8.6", "The same with Redis 8.6", |it| replication::from(it, Peer::Redis86)),
    Scenario("replica-of-redis8.8", "The same with Redis 8.8", |it| replication::from(it, Peer::Redis88)),
    Scenario("replica-of-valkey9", "The same with Valkey 9.1", |it| replication::from(it, Peer::Valkey9)),
    Scenario("replica-redis8.2", "Redis 8.2 follows Ruddle likewise", |it| replication::to(it, Peer::Redis82)),
    Scenario("replica-redis8.8", "Redis 8.8 follows Ruddle likewise", |it| replication::to(it, Peer::Redis88)),
    Scenario("replica-valkey9", "Valkey 9.1 follows Ruddle likewise", |it| replication::to(it, Peer::Valkey9)),
    Scenario("replica-too-old", "Redis 8.2 keeps its data when ours needs a later format", replication::spare_older_redis),
    Scenario("replica-ruddle", "Ruddle follows Ruddle likewise", replication::to_ruddle),
    Scenario("replica-handover", "FAILOVER from each peer to Ruddle and back, under writes", replication::move_in_and_back),
    Scenario("take-over-redis", "ruddle-cli moves Redis 8.8 to Ruddle and back, under writes to every type", take_over::redis),
    Scenario("take-over-valkey", "The same with Valkey 9.1", take_over::valkey),
    Scenario("take-over-report", "Its dry run finds what only Valkey has, and --rdb saves Valkey", take_over::report),
    Scenario("replica-backup", "redis-cli --rdb and --functions-rdb", replication::back_up),

    Scenario("upgrade", "With --earlier: a replicated pair and a cluster of that release become this one", upgrade),
];

/// A name, a summary and what to run.
struct Scenario(&'static str, &'static str, fn(&Ruddle) -> Result<()>);

/// The server under test.
struct Ruddle {
    binary: PathBuf,
    dumps: Option<PathBuf>,
    earlier: Option<PathBuf>,
    kills: usize,
    large_key_mb: usize,
}

impl Ruddle {
    fn start(&self, flags: &[&str]) -> Result<Process> {
        Process::start(&self.binary, flags)
    }
}

fn upgrade(ruddle: &Ruddle) -> Result<()> {
    let Some(earlier) = &ruddle.earlier else {
        println!("skipped, since no --earlier server is named");
        return Ok(());
    };
    replication::upgrade(ruddle, earlier)?;
    cluster::replace(ruddle, earlier)
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only scenarios whose name starts with one of these
    names: Vec<String>,
    /// List the scenarios and run none
    #[arg(long)]
    list: bool,
    /// For files-from-peers: also load every .rdb file in this folder
    #[arg(long, value_name = "FOLDER")]
    dumps: Option<PathBuf>,
    /// For upgrade: the ruddle-server of an earlier release
    #[arg(long, value_name = "PATH")]
    earlier: Option<PathBuf>,
    /// For crashes and quorum-clients: how often the server is killed
    #[arg(long, default_value_t = 30)]
    kills: usize,
    /// For migration: the size of the large key
    #[arg(long, value_name = "MEGABYTES", default_value_t = 8)]
    large_key_mb: usize,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    for wanted in &options.names {
        let known = SCENARIOS.iter().any(|Scenario(name, ..)| name.starts_with(wanted));
        ensure!(known, "no scenario is named {wanted} (try --list)");
    }
    let chosen = SCENARIOS.iter().filter(|Scenario(name, ..)| {
        options.names.is_empty() || options.names.iter().any(|wanted| name.starts_with(wanted))
    });
    if options.list {
        chosen.for_each(|Scenario(name, summary, _)| println!("{name:24}{summary}"));
        return Ok(());
    }

    let ruddle = Ruddle {
        binary: subject.binary(Profile::Debug)?,
        dumps: options.dumps.clone(),
        earlier: options.earlier.clone(),
        kills: options.kills,
        large_key_mb: options.large_key_mb,
    };
    let (mut passed, mut failed) = (0, Vec::new());
    for Scenario(name, summary, scenario) in chosen {
        println!("--- {name}: {summary}");
        let started = Instant::now();
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| scenario(&ruddle)));
        match outcome.unwrap_or_else(|_| Err(anyhow!("an assertion failed"))) {
            Ok(()) => {
                println!("{name} passed in {:.1?}", started.elapsed());
                passed += 1;
            }
            Err(error) => {
                println!("{name} FAILED: {error:#}");
                failed.push(*name);
            }
        }
    }
    println!("interop: {passed} passed, {} failed", failed.len());
    ensure!(failed.is_empty(), "these scenarios failed: {}", failed.join(", "));
    Ok(())
}

/// Redis with its modules, or `None` after saying that the scenario is skipped for lack of it.
fn redis_with_modules() -> Result<Option<PathBuf>> {
    if !Peer::Modules.is_installed() {
        println!("skipped: the peer {} is not installed", Peer::Modules.name());
        return Ok(None);
    }
    Peer::Modules.binary().map(Some)
}
