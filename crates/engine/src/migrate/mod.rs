//! The connections that `MIGRATE` keeps, since moving a slot takes many calls.

pub(crate) mod command;

use std::io::{self, BufReader, Read, Write};
use std::time::Duration;

use ruddle_keyspace::UnixMs;

use crate::Engine;
use crate::info::info_part;

const MAX_LINKS: usize = 64;
const IDLE_MS: i64 = 10_000;

/// A connection whose reads and writes wait.
pub trait Wire: Read + Write {}

impl<T: Read + Write> Wire for T {}

/// Connects to a target.
pub type Dialer = Box<dyn FnMut(&MigrationTarget) -> io::Result<Box<dyn Wire>>>;

/// A server that keys are moved to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MigrationTarget {
    /// Its name or address.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// The longest that one step on the connection may wait.
    pub timeout: Duration,
    /// Whether it speaks TLS.
    pub uses_tls: bool,
}

pub(crate) struct TargetLink {
    wire: BufReader<Box<dyn Wire>>,
    /// The database that is selected there.
    db: Option<i64>,
    target: MigrationTarget,
}

#[derive(Default)]
pub(crate) struct Migrations {
    dialer: Option<Dialer>,
    /// With the time of its last use, oldest first.
    links: Vec<(TargetLink, UnixMs)>,
}

impl Migrations {
    pub(crate) fn is_connected(&self, target: &MigrationTarget) -> bool {
        self.links.iter().any(|(link, _)| link.target == *target)
    }

    /// The kept connection to `target`, or a new one.
    pub(crate) fn take(&mut self, target: &MigrationTarget) -> io::Result<TargetLink> {
        let is_there = |(link, _): &mut (TargetLink, _)| {
            link.target.host == target.host && link.target.port == target.port
        };
        let kept = self.links.extract_if(.., is_there).next();
        if let Some((link, _)) = kept.filter(|(link, _)| link.target == *target) {
            return Ok(link);
        }
        let dial = self.dialer.as_mut().ok_or(io::ErrorKind::Unsupported)?;
        let wire = BufReader::new(dial(target)?);
        Ok(TargetLink { wire, db: None, target: target.clone() })
    }

    pub(crate) fn keep(&mut self, link: TargetLink, now: UnixMs) {
        if self.links.len() == MAX_LINKS {
            self.links.remove(0);
        }
        self.links.push((link, now));
    }

    pub(crate) fn close_idle(&mut self, now: UnixMs) {
        self.links.retain(|(_, used)| now - used <= IDLE_MS);
    }
}

impl Engine {
    /// Gives `MIGRATE` its way to other servers.
    pub fn set_dialer(&mut self, dialer: Dialer) {
        self.migrations.dialer = Some(dialer);
    }
}

info_part!(Stats, |cx, report| report.field("migrate_cached_sockets", cx.migrations.links.len()));
