//! `cargo xtask dev`: a deployment on this machine, to try things on.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use ruddle_harness::{Client, Profile, Protocol, TIMEOUT, cargo, poll, request, workspace_root};

use crate::{Subject, tools};

const NODES: u16 = 6;
const MEMBERS: u16 = 3;
/// How far above its port a cluster node's bus is.
const BUS_OFFSET: u16 = 10_000;

#[derive(clap::Args)]
pub(crate) struct Options {
    kind: Kind,
    /// The first of six ports in a row, or of three for a quorum
    #[arg(long, default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..55_000))]
    port: u16,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// A primary, two replicas and three sentinels
    Sentinel,
    /// A cluster of three primaries, each with a replica
    Cluster,
    /// A quorum of three members
    Quorum,
}

/// The processes, which end with this unless they have already.
struct Nodes {
    binary: PathBuf,
    folder: PathBuf,
    children: Vec<Child>,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let first = options.port;
    let count = if matches!(options.kind, Kind::Quorum) { MEMBERS } else { NODES };
    for port in first..first + count {
        TcpListener::bind(address(port)).with_context(|| format!("port {port} (try --port)"))?;
    }
    let folder = workspace_root().join(format!("target/dev/{first}"));
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    let binary = std::path::absolute(subject.binary(Profile::Debug)?)?;
    let mut nodes = Nodes { binary, folder, children: Vec::new() };
    let hint = match options.kind {
        Kind::Sentinel => nodes.start_sentinels(first)?,
        Kind::Cluster => nodes.start_cluster(first)?,
        Kind::Quorum => nodes.start_quorum(first)?,
    };
    println!("\nReady. Settings, data and logs are in {}", nodes.folder.display());
    println!(
        "Try: cargo run -q -p ruddle-cli -- {hint}\nKill a node to see a failover. Ctrl-C stops them all."
    );
    for child in &mut nodes.children {
        child.wait()?;
    }
    Ok(())
}

impl Nodes {
    fn start_sentinels(&mut self, first: u16) -> Result<String> {
        self.start("primary", first, "", &[])?;
        for port in first + 1..first + 3 {
            self.start("replica", port, &format!("replicaof 127.0.0.1 {first}\n"), &[])?;
        }
        await_info(first, "connected_slaves:2")?;
        let config = format!(
            "sentinel monitor mymaster 127.0.0.1 {first} 2\n\
             sentinel down-after-milliseconds mymaster 3000\n\
             sentinel failover-timeout mymaster 10000\n"
        );
        let mut ports = first + 3..first + NODES;
        ports
            .clone()
            .try_for_each(|port| self.start("sentinel", port, &config, &["--sentinel"]))?;
        ports.try_for_each(|port| await_info(port, "slaves=2,sentinels=3"))?;
        Ok(format!("-p {} sentinel get-master-addr-by-name mymaster", first + 3))
    }

    fn start_cluster(&mut self, first: u16) -> Result<String> {
        let ports = first..first + NODES;
        for port in ports.clone() {
            let bus = port + BUS_OFFSET;
            let config =
                format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 3000\n");
            self.start("node", port, &config, &[])?;
        }
        tools::run(
            cargo()
                .args(["run", "--package", "ruddle-cli", "--", "--cluster", "create"])
                .args(ports.map(|port| address(port).to_string()))
                .args(["--cluster-replicas", "1", "--cluster-yes"]),
        )?;
        Ok(format!("-c -p {first}"))
    }

    fn start_quorum(&mut self, first: u16) -> Result<String> {
        let mut ports = first..first + MEMBERS;
        let members: Vec<_> = ports.clone().map(|port| address(port).to_string()).collect();
        let config = format!("quorum-members \"{}\"\n", members.join(" "));
        ports.clone().try_for_each(|port| self.start("member", port, &config, &[]))?;
        ports.try_for_each(|port| await_info(port, "quorum_has_leader:1"))?;
        Ok(format!("-p {first} quorum members"))
    }

    fn start(&mut self, role: &str, port: u16, config: &str, flags: &[&str]) -> Result<()> {
        let folder = self.folder.join(port.to_string());
        fs::create_dir_all(&folder)?;
        let common = "bind 127.0.0.1\nlogfile ruddle.log\nrepl-diskless-sync-delay 0";
        fs::write(folder.join("ruddle.conf"), format!("port {port}\n{common}\n{config}"))?;
        let mut command = Command::new(&self.binary);
        let child = command
            .current_dir(&folder)
            .arg("ruddle.conf")
            .args(flags)
            .stdin(Stdio::null())
            .spawn()?;
        let pid = child.id();
        self.children.push(child);
        await_info(port, &format!("process_id:{pid}\r"))
            .with_context(|| format!("see the log in {}", folder.display()))?;
        println!("{role:9}{}  pid {pid}", address(port));
        Ok(())
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        for child in &mut self.children {
            // Both fail only if it is already gone.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn await_info(port: u16, wanted: &str) -> Result<()> {
    let shows = || {
        let mut client = Client::try_connect(address(port), Protocol::Resp2).ok()?;
        client.try_ok(&request!["INFO"]).ok()?.text().contains(wanted).then_some(())
    };
    poll(TIMEOUT, shows).with_context(|| format!("port {port} never reported {wanted:?}"))
}
