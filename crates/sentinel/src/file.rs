//! The `sentinel` lines of the configuration file, which are also all that a sentinel remembers over
//! a restart. They are Redis's, so either program can start from the other's file.

use std::collections::BTreeMap;

use crate::address::Address;
use crate::group::Group;
use crate::local::{Local, is_id};
use crate::peer::{Contacts, Peer};
use crate::settings::{GroupOptions, at_least, parse, switch, text};
use crate::{Environment, Error, Identity, LineError, Options, Sentinel, Timings};

/// The words after `sentinel`.
pub type Line = Vec<Vec<u8>>;

/// Lines may come in any order, and are applied in this one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Own,
    Monitor,
    Group,
}

impl Stage {
    fn of(line: &Line) -> Self {
        match line.first() {
            Some(keyword) if keyword.eq_ignore_ascii_case(b"monitor") => Self::Monitor,
            _ if line.len() <= 2 => Self::Own,
            _ => Self::Group,
        }
    }
}

const UNKNOWN: &str = "unknown option, or the wrong number of arguments";

impl Sentinel {
    /// A sentinel as its file describes it. `seed` decides its id, if it has none yet, and its jitter.
    pub fn new(
        lines: &[Line],
        identity: Identity,
        environment: Box<dyn Environment>,
        seed: u64,
        now_ms: i64,
    ) -> Result<Self, LineError> {
        let mut sentinel = Self {
            local: Local::new(identity, environment, seed, now_ms),
            groups: BTreeMap::new(),
            contacts: Contacts::default(),
            next_tick_at: 0,
        };
        let mut ordered: Vec<_> = lines.iter().enumerate().collect();
        ordered.sort_by_key(|(_, line)| Stage::of(line));
        for (index, line) in ordered {
            let words: Vec<_> = line.iter().map(Vec::as_slice).collect();
            let Some((keyword, arguments)) = words.split_first() else { continue };
            let keyword = text(keyword).to_ascii_lowercase();
            let outcome = match Stage::of(line) {
                Stage::Own => sentinel.load_own(&keyword, arguments),
                Stage::Monitor => sentinel.load_monitor(arguments),
                Stage::Group => sentinel.load_group(&keyword, arguments),
            };
            outcome.map_err(|cause| LineError { index, cause: format!("{keyword}: {cause}") })?;
        }
        for group in sentinel.groups.values() {
            group.announce(&mut sentinel.local);
        }
        Ok(sentinel)
    }

    fn load_own(&mut self, keyword: &str, arguments: &[&[u8]]) -> Result<(), String> {
        let local = &mut self.local;
        let &[value] = arguments else { return Err(UNKNOWN.into()) };
        let applied = match keyword {
            "myid" => parse(value).filter(|id: &String| is_id(id)).map(|id| local.id = id),
            "current-epoch" => at_least(0, value).map(|it| local.epoch = local.epoch.max(it)),
            "deny-scripts-reconfig" => switch(value).map(|it| local.options.may_set_scripts = !it),
            _ if local.options.list().iter().any(|(name, _)| *name == keyword) => {
                local.options.set(keyword, value)
            }
            _ => return Err(UNKNOWN.into()),
        };
        applied.ok_or_else(|| invalid(value))
    }

    fn load_monitor(&mut self, arguments: &[&[u8]]) -> Result<(), String> {
        let &[name, host, port, quorum] = arguments else {
            return Err("takes a name, a host, a port and a quorum".into());
        };
        let number = |word| parse(word).ok_or_else(|| invalid(word));
        match self.add_group(name, host, number(port)?, number(quorum)?, Local::resolve_later) {
            Ok(_) => Ok(()),
            Err(Error::BadHost) => Err(bad_host(&self.local, host)),
            Err(error) => Err(error.to_string()),
        }
    }

    fn load_group(&mut self, keyword: &str, arguments: &[&[u8]]) -> Result<(), String> {
        let Self { local, groups, contacts, .. } = self;
        let (name, values) = (text(arguments[0]), &arguments[1..]);
        let group = groups.get_mut(&name);
        let group = group.ok_or_else(|| format!("no `sentinel monitor` line names \"{name}\""))?;
        let epoch = |word| at_least(0, word).ok_or_else(|| invalid(word));
        match (keyword, values) {
            ("config-epoch", &[value]) => group.config_epoch = epoch(value)?,
            ("leader-epoch", &[value]) => group.vote.epoch = epoch(value)?,
            ("known-replica" | "known-slave", &[host, port]) => {
                group.add_replica(remembered(local, host, port)?, local.now);
            }
            // Without an id it is found again by its hello.
            ("known-sentinel", [_, _]) => {}
            ("known-sentinel", &[host, port, id]) => {
                let id = parse(id).filter(|id: &String| is_id(id)).ok_or_else(|| invalid(id))?;
                let peer = Peer::new(&id, remembered(local, host, port)?, local.now);
                group.add_peer(local, contacts, peer);
            }
            _ => {
                let words = [&[keyword.as_bytes()], values].concat();
                match group.options.set(&words, &*local.environment) {
                    Ok(taken) if taken == words.len() => {}
                    Ok(_) | Err(Error::UnknownOption { .. }) => return Err(UNKNOWN.into()),
                    Err(Error::BadValue { value, .. }) => return Err(invalid(value.as_bytes())),
                    Err(error) => return Err(error.to_string()),
                }
            }
        }
        local.epoch = local.epoch.max(group.config_epoch).max(group.vote.epoch);
        Ok(())
    }

    /// What the file is to hold. Options that have their default are left out.
    pub fn lines(&self) -> Vec<Line> {
        let local = &self.local;
        let mut lines = vec![vec!["myid".into(), local.id.clone().into()]];
        if local.options.may_set_scripts {
            lines.push(vec!["deny-scripts-reconfig".into(), "no".into()]);
        }
        let options = local.options.list().into_iter().zip(Options::default().list());
        let changed = options.filter(|(option, default)| option != default);
        lines.extend(changed.map(|((name, value), _)| vec![name.into(), value]));
        self.groups.values().for_each(|group| group.write(local, &mut lines));
        lines.push(vec!["current-epoch".into(), digits(local.epoch)]);
        lines
    }
}

impl Group {
    fn write(&self, local: &Local, lines: &mut Vec<Line>) {
        let mut line = |keyword: &str, values: &[Vec<u8>]| {
            lines.push([&[keyword.into(), self.name.clone().into()], values].concat());
        };
        let words = |address: &Address| (local.announced(address).into(), digits(address.port));
        let (options, defaults) = (&self.options, GroupOptions::new(1, &Timings::default()));

        let primary = self.current_address();
        let (host, port) = words(primary);
        line("monitor", &[host, port, digits(options.quorum)]);
        for (keyword, value, default) in [
            ("down-after-milliseconds", options.down_after, defaults.down_after),
            ("failover-timeout", options.failover_timeout, defaults.failover_timeout),
            ("parallel-syncs", options.parallel_syncs as u64, defaults.parallel_syncs as u64),
            ("master-reboot-down-after-period", options.reboot_down_after, 0),
        ] {
            if value != default {
                line(keyword, &[digits(value)]);
            }
        }
        for (keyword, value) in [
            ("notification-script", options.notification_script.clone().map(Vec::from)),
            ("client-reconfig-script", options.reconfig_script.clone().map(Vec::from)),
            ("auth-user", options.user.clone()),
            ("auth-pass", options.password.clone()),
        ] {
            value.into_iter().for_each(|value| line(keyword, &[value]));
        }
        for (usual, renamed) in &options.renamed {
            line("rename-command", &[usual.clone(), renamed.clone()]);
        }

        line("config-epoch", &[digits(self.config_epoch)]);
        line("leader-epoch", &[digits(self.vote.epoch)]);
        let addresses = self.places().map(|place| &self.server(place).address);
        for (host, port) in addresses.filter(|address| *address != primary).map(words) {
            line("known-replica", &[host, port]);
        }
        for peer in &self.peers {
            let (host, port) = words(&peer.address);
            line("known-sentinel", &[host, port, peer.id.clone().into()]);
        }
    }
}

/// An instance that was discovered earlier.
fn remembered(local: &mut Local, host: &[u8], port: &[u8]) -> Result<Address, String> {
    let port = parse(port).filter(|port| *port != 0).ok_or_else(|| invalid(port))?;
    local.resolve_later(&text(host), port).map_err(|_| bad_host(local, host))
}

fn bad_host(local: &Local, host: &[u8]) -> String {
    let host = text(host);
    if local.options.resolve_hostnames {
        format!("\"{host}\" is not a host name")
    } else {
        format!("\"{host}\" is not an IP address (a name needs `sentinel resolve-hostnames yes`)")
    }
}

fn invalid(value: &[u8]) -> String {
    format!("\"{}\" is not a valid value", text(value))
}

fn digits(number: impl ToString) -> Vec<u8> {
    number.to_string().into()
}
