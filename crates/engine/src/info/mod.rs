//! The text of INFO, which the metrics port also draws on.
//!
//! Each subsystem declares its lines beside its own state, with [`info_part!`]. A section is the
//! parts that name it: this module's first, then the others by their module's path.

mod commands;
mod general;
mod process;

use std::fmt::{Display, Write};

use crate::Context;

/// In the order of the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Threads,
    Stats,
    Stages,
    Replication,
    Cpu,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
    Sentinel,
}

impl Section {
    const TITLES: [(Self, &str); 16] = [
        (Self::Server, "Server"),
        (Self::Clients, "Clients"),
        (Self::Memory, "Memory"),
        (Self::Persistence, "Persistence"),
        (Self::Threads, "Threads"),
        (Self::Stats, "Stats"),
        (Self::Stages, "Stages"),
        (Self::Replication, "Replication"),
        (Self::Cpu, "CPU"),
        (Self::Modules, "Modules"),
        (Self::Commandstats, "Commandstats"),
        (Self::Errorstats, "Errorstats"),
        (Self::Latencystats, "Latencystats"),
        (Self::Cluster, "Cluster"),
        (Self::Keyspace, "Keyspace"),
        (Self::Sentinel, "Sentinel"),
    ];

    fn exists(self, cx: &Context) -> bool {
        match self {
            Self::Server | Self::Clients | Self::Stats | Self::Cpu => true,
            Self::Sentinel => cx.config.sentinel_mode,
            _ => !cx.config.sentinel_mode,
        }
    }

    fn is_default(self) -> bool {
        !matches!(self, Self::Stages | Self::Commandstats | Self::Latencystats)
    }
}

/// Some lines of one section. See [`info_part!`].
pub(crate) struct Part {
    pub(crate) section: Section,
    pub(crate) module_path: &'static str,
    pub(crate) write: fn(&Context, &mut Report),
}

inventory::collect!(Part);

/// Adds what a `fn(&Context, &mut Report)` writes to a [`Section`]: `info_part!(Stats, sync_counts);`
macro_rules! info_part {
    ($section:ident, $write:expr) => {
        inventory::submit! {
            $crate::info::Part {
                section: $crate::info::Section::$section,
                module_path: module_path!(),
                write: $write,
            }
        }
    };
}
pub(crate) use info_part;

/// Lines of `name:value`.
#[derive(Default)]
pub(crate) struct Report(String);

impl Report {
    /// Adds a line. A line break inside it, as in a path that a user chose, becomes a space.
    pub(crate) fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0.push_str(&line);
        }
        self.0.push_str("\r\n");
    }

    /// Adds a line whose value is 1 or 0.
    pub(crate) fn flag(&mut self, name: impl Display, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    pub(crate) fn into_text(self) -> String {
        self.0
    }

    fn add_section(&mut self, cx: &Context, section: Section) {
        let mut parts: Vec<_> =
            inventory::iter::<Part>().filter(|part| part.section == section).collect();
        parts.sort_by_key(|part| (!part.module_path.starts_with(module_path!()), part.module_path));
        parts.into_iter().for_each(|part| (part.write)(cx, self));
    }
}

/// The reply to INFO with these arguments.
pub(crate) fn text(cx: &Context, asked: &[&[u8]]) -> String {
    let asks = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asks("all") || asks("everything");
    let wants_default = asked.is_empty() || asks("default");
    let mut report = Report::default();
    for (section, title) in Section::TITLES {
        let is_wanted = wants_all || (wants_default && section.is_default()) || asks(title);
        if is_wanted && section.exists(cx) {
            let gap = if report.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(report.0, "{gap}# {title}\r\n");
            report.add_section(cx, section);
        }
    }
    report.0
}
