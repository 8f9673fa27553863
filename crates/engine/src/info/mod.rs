//! INFO. The metrics port takes the same fields as numbers.
//!
//! Each subsystem declares its lines beside its own state, with [`info_part!`]. A section is the
//! parts that name it: this module's first, then the others by their module's path.

pub(crate) mod command;
mod keyspace;
mod order;
mod process;
mod report;

use self::order::Order;
pub(crate) use self::report::{Decimal, Numbers, Percent, Report, human};
use crate::Engine;

/// Room for the default sections.
const USUAL_BYTES: usize = 8 * 1024;

/// What INFO works out once.
pub(crate) struct Info {
    /// In the order of the reply.
    parts: Vec<&'static Part>,
    clients_order: Order,
    stats_order: Order,
    system_name: String,
    executable: String,
}

impl Info {
    pub(crate) fn new() -> Self {
        let mut parts = Vec::from_iter(inventory::iter::<Part>());
        parts.sort_by_key(|part| {
            (part.section, !part.module_path.starts_with(module_path!()), part.module_path)
        });
        Self {
            parts,
            clients_order: Order::new(order::CLIENTS),
            stats_order: Order::new(order::STATS),
            system_name: crate::machine::system_name(),
            executable: std::env::current_exe().unwrap_or_default().display().to_string(),
        }
    }
}

/// In the order of the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Threads,
    Stats,
    Stages,
    Replication,
    Quorum,
    Cpu,
    Hotkeys,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
    Keysizes,
    Sentinel,
}

impl Section {
    const TITLES: [(Self, &str); 19] = [
        (Self::Server, "Server"),
        (Self::Clients, "Clients"),
        (Self::Memory, "Memory"),
        (Self::Persistence, "Persistence"),
        (Self::Threads, "Threads"),
        (Self::Stats, "Stats"),
        (Self::Stages, "Stages"),
        (Self::Replication, "Replication"),
        (Self::Quorum, "Quorum"),
        (Self::Cpu, "CPU"),
        (Self::Hotkeys, "Hotkeys"),
        (Self::Modules, "Modules"),
        (Self::Commandstats, "Commandstats"),
        (Self::Errorstats, "Errorstats"),
        (Self::Latencystats, "Latencystats"),
        (Self::Cluster, "Cluster"),
        (Self::Keyspace, "Keyspace"),
        (Self::Keysizes, "Keysizes"),
        (Self::Sentinel, "Sentinel"),
    ];

    fn exists(self, cx: &Engine) -> bool {
        match self {
            Self::Server | Self::Clients | Self::Stats | Self::Cpu => true,
            Self::Quorum => cx.quorum.is_some(),
            Self::Sentinel => cx.config.sentinel_mode,
            _ => !cx.config.sentinel_mode,
        }
    }

    fn write(self, cx: &Engine, report: &mut Report) {
        let parts = cx.info.parts.iter().filter(|part| part.section == self);
        let start = report.len();
        parts.for_each(|part| (part.write)(cx, report));
        match (self, report) {
            (Self::Clients, Report::Text(text)) => cx.info.clients_order.apply(text, start),
            (Self::Stats, Report::Text(text)) => cx.info.stats_order.apply(text, start),
            _ => {}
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
    pub(crate) write: fn(&Engine, &mut Report),
}

inventory::collect!(Part);

/// Adds what a `fn(&Engine, &mut Report)` writes to a [`Section`]: `info_part!(Stats, sync_counts);`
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

/// The reply to INFO with these arguments.
pub(crate) fn text(cx: &Engine, asked: &[&[u8]]) -> String {
    let asks = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asks("all") || asks("everything");
    let wants_default = asked.is_empty() || asks("default");
    let mut report = Report::Text(String::with_capacity(USUAL_BYTES));
    for (section, title) in Section::TITLES {
        let is_named =
            asks(title) || section == Section::Modules && cx.modules.built_in_names().any(asks);
        let is_wanted = wants_all || (wants_default && section.is_default()) || is_named;
        if is_wanted && section.exists(cx) {
            report.title(title);
            section.write(cx, &mut report);
        }
    }
    report.into_text()
}

/// The value of each numeric field of the default sections, by its name.
pub(crate) fn numbers(cx: &Engine) -> Numbers {
    let mut report = Report::Numbers(Numbers::default());
    let sections = Section::TITLES.into_iter().map(|(section, _)| section);
    sections.filter(|it| it.is_default() && it.exists(cx)).for_each(|it| it.write(cx, &mut report));
    report.into_numbers()
}
