//! Declaring a module's commands.

use std::fmt;

use ruddle_dispatch::keys::{ACCESS, KeyFlags, KeySpec, RO, RW, UPDATE, at, counted, range};
use ruddle_dispatch::{self as dispatch, Categories, Flags};
use ruddle_engine::modules::{CommandKind, ModuleCommand};

/// Which arguments of a command are keys. ACL patterns and cluster routing go by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keys {
    /// None of them.
    None,
    /// The first.
    First,
    /// The first two.
    FirstTwo,
    /// All of them.
    All,
    /// The first is a count, and that many keys follow it.
    Counted,
}

impl Keys {
    const fn specs<const FLAGS: KeyFlags>(self) -> &'static [KeySpec] {
        match self {
            Self::None => &[],
            Self::First => const { &[at(1, FLAGS)] },
            Self::FirstTwo => const { &[range(1, 1, 1, FLAGS)] },
            Self::All => const { &[range(1, -1, 1, FLAGS)] },
            Self::Counted => const { &[counted(1, FLAGS)] },
        }
    }
}

/// The declaration of a module's command.
///
/// A `name` is in lower case. An `arity` counts the name too; a negative one is the least.
pub struct Command(pub(super) ModuleCommand);

impl Command {
    /// A command that changes nothing, and so also runs on a replica.
    #[must_use]
    pub const fn reading(name: &'static str, arity: i32, keys: Keys) -> Self {
        Self::new(name, arity, CommandKind::Reading, keys)
    }

    /// A command that writes through [`Host::call`](super::Host::call). The AOF and the replicas get
    /// those calls. It is refused where `SET` is.
    #[must_use]
    pub const fn writing(name: &'static str, arity: i32, keys: Keys) -> Self {
        Self::new(name, arity, CommandKind::Writing, keys)
    }

    /// A command that changes values of its module's types, through
    /// [`Host::update`](super::Host::update) and the like. Its calls may only read. The AOF and the
    /// replicas get the command itself, and run it again. It is refused where `SET` is.
    #[must_use]
    pub const fn updating(name: &'static str, arity: i32, keys: Keys) -> Self {
        Self::new(name, arity, CommandKind::Updating, keys)
    }

    /// Adds what `COMMAND DOCS` says of it: its arguments as a manual shows them, and one sentence.
    #[must_use]
    pub const fn described(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.0.command.syntax, self.0.command.summary) = (syntax, summary);
        self
    }

    const fn new(name: &'static str, arity: i32, kind: CommandKind, keys: Keys) -> Self {
        let (flags, keys) = match kind {
            CommandKind::Reading => (Flags::READONLY, keys.specs::<{ RO | ACCESS }>()),
            CommandKind::Writing | CommandKind::Updating => {
                (Flags::WRITE.union(Flags::DENYOOM), keys.specs::<{ RW | ACCESS | UPDATE }>())
            }
        };
        let command = dispatch::Command {
            name,
            arity,
            flags: flags.union(Flags::MODULE).union(Flags::NESTING),
            categories: Categories::empty(),
            family_category: None,
            keys,
            find_keys: None,
            member: None,
            tips: &[],
            syntax: "",
            summary: "",
            group: "module",
            name_words: 0,
            first_key: 0,
            has_one_key: false,
            is_plain: false,
            prefetches_value: false,
        };
        Self(ModuleCommand { command: command.completed(), kind })
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Command").field(&self.0.command.name).finish()
    }
}
