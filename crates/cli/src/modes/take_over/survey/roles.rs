//! Whether the two servers can follow each other and change places.

use std::net::IpAddr;

use anyhow::Result;

use super::Severity::{Blocker, Note};
use super::Survey;
use super::access::{User, users};
use crate::format::report::{counted, printable};
use crate::info::Reply;
use crate::modes::take_over::pair::Pair;
use crate::target::Address;

impl Survey {
    /// With any of these, the other questions make no sense.
    pub(super) fn check_kinds(&mut self, Pair { source, target, .. }: &Pair) {
        if source.first.text("run_id") == target.first.text("run_id") {
            return self.add(
                Blocker,
                "target",
                "It is the source itself. Name the empty Ruddle with -h and -p",
            );
        }
        if target.first.text("ruddle_version").is_empty() {
            self.add(
                Blocker,
                "target",
                "It is not Ruddle. -h and -p name the Ruddle, and --take-over the old server",
            );
        }
        if source.level() < (7, 0) {
            self.add(Blocker, "source", "It is older than Redis 7.0");
        }
        for (subject, side) in [("source", source), ("target", target)] {
            match [side.first.text("redis_mode"), side.first.text("server_mode")].concat().as_str()
            {
                "cluster" => self.add(
                    Blocker,
                    subject,
                    "It is a node of a cluster; see \"Replacing Redis nodes\" in docs/cluster.md",
                ),
                "sentinel" => self.add(Blocker, subject, "It is a sentinel"),
                _ => {}
            }
        }
    }

    pub(super) fn check_roles(&mut self, Pair { source, target, .. }: &mut Pair) -> Result<()> {
        if let Some(contents) = target.contents()? {
            self.add(Blocker, "target", format!("It has {contents}, which a sync would destroy"));
        }
        if target.first.number("connected_slaves") > 0 {
            self.add(Blocker, "target", "It has replicas. Attach them afterwards");
        }
        for (subject, side) in [("source", &mut *source), ("target", target)] {
            if side.first.text("role") != "master" {
                let primary =
                    ["master_host", "master_port"].map(|it| side.first.text(it)).join(":");
                self.add(Blocker, subject, format!("It is a replica of {primary}"));
            }
            let hellos =
                side.server.connection.call(&["PUBSUB", "NUMSUB", "__sentinel__:hello"])?;
            if hellos.pairs().any(|(_, subscribers)| subscribers.count() > 0) {
                self.add(Blocker, subject, "Sentinels watch it; see \"Moving from Redis or Valkey\" in docs/replication.md");
            }
            if side.setting("replica-read-only")? != b"yes" {
                self.add(
                    Blocker,
                    subject,
                    "As a replica it would take writes and lose them. Set replica-read-only yes",
                );
            }
        }
        if !source.has_command("FAILOVER")? {
            self.add(
                Blocker,
                "source",
                "It has no FAILOVER command, with which the servers change places",
            );
        }
        for (field, noun, effect) in [
            (
                "connected_slaves",
                "replica",
                "will go on following the source, and through it the target",
            ),
            (
                "blocked_clients",
                "blocked client",
                "will get an error when the servers change places",
            ),
            (
                "pubsub_clients",
                "subscriber",
                "should be moved before the publishers, as messages pass only from primary to replica",
            ),
        ] {
            if let count @ 1.. = source.first.number(field) {
                self.add(Note, "clients", format!("{} {effect}", counted(count, noun)));
            }
        }
        Ok(())
    }

    /// Each server must be able to connect to the other.
    pub(super) fn check_link(&mut self, Pair { source, target, .. }: &mut Pair) -> Result<()> {
        if is_local(&source.server.target.address) && !is_local(&target.server.target.address) {
            self.add(
                Blocker,
                "source",
                "Its address is a loopback one. Give the one at which the target reaches it",
            );
        }
        if !is_local(&source.server.target.address) {
            // Otherwise this would show only once the source holds its writers.
            let bind = printable(&target.setting("bind")?);
            if bind.split(' ').all(|it| is_loopback(it.trim_start_matches('-'))) {
                self.add(
                    Blocker,
                    "target",
                    format!("The source cannot connect to it, as it binds only {bind}"),
                );
            }
            let is_open = users(target)?.get("default").is_some_and(User::is_open);
            if is_open && target.setting("protected-mode")? == b"yes" {
                self.add(
                    Blocker,
                    "target",
                    "It has no password, so its protected mode would turn the source away",
                );
            }
        }
        let (wanted, port) = match source.server.target.tls {
            Some(_) => ("yes", "tls-port"),
            None => ("no", "port"),
        };
        for (subject, side) in [("source", source), ("target", &mut *target)] {
            if (side.setting("tls-replication")? == b"yes") != (wanted == "yes") {
                let way = if wanted == "yes" { "with" } else { "without" };
                self.add(
                    Blocker,
                    subject,
                    format!("A take-over {way} --tls needs tls-replication {wanted}"),
                );
            }
        }
        if target.setting(port)? == b"0" && target.first.number("tcp_port") == 0 {
            self.add(Blocker, "target", format!("It has no {port} for the source to connect to"));
        }
        Ok(())
    }
}

fn is_local(address: &Address) -> bool {
    match address {
        Address::Tcp { host, .. } => is_loopback(host),
        Address::Unix(_) => true,
    }
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}
