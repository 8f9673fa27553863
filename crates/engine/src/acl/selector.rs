//! One set of permissions: commands, keys, channels and databases. A request must fit a single selector whole.

use ruddle_config::ChannelDefault;
use ruddle_datatypes::glob;
use ruddle_dispatch::keys::{ACCESS, DELETE, INSERT, KeyFlags, NOT_KEY, UPDATE};
use ruddle_dispatch::{Access, CommandId, Flags, Listed, Table};
use ruddle_keyspace::DbIndex;

use super::databases::Databases;
use super::{RuleError, is_word, unimplemented};

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct KeyAccess: u8 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
    }
}

impl KeyAccess {
    /// A command that shows only a key's size or existence needs neither, but still a matching pattern.
    fn needed_for(flags: KeyFlags) -> Self {
        let mut needed = Self::empty();
        needed.set(Self::READ, flags & ACCESS != 0);
        needed.set(Self::WRITE, flags & (INSERT | UPDATE | DELETE) != 0);
        needed
    }
}

/// Why a request is refused, with the position of the word at fault. Of several selectors' reasons
/// the greatest is reported, being the one that got furthest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denial {
    /// The command's own name stands for the selected database, and for all of them.
    Database(usize),
    Command,
    Key(usize),
    Channel(usize),
}

#[derive(Clone, PartialEq, Eq)]
enum Scope<T> {
    All,
    Only(Vec<T>),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Selector {
    /// By [`CommandId`].
    allowed: Box<[bool]>,
    /// Commands that are allowed only with one of these first arguments.
    first_arguments: Vec<(CommandId, Box<[u8]>)>,
    /// The rules that led to the two above, starting with `+@all` or `-@all`.
    command_rules: Vec<Vec<u8>>,
    keys: Scope<(Box<[u8]>, KeyAccess)>,
    channels: Scope<Box<[u8]>>,
    pub(super) databases: Databases,
}

impl Selector {
    /// Allows no command and no key.
    pub(super) fn new(table: &Table, channels: ChannelDefault) -> Self {
        Self {
            allowed: vec![false; table.all().len()].into(),
            first_arguments: Vec::new(),
            command_rules: vec![b"-@all".into()],
            keys: Scope::Only(Vec::new()),
            channels: if channels == ChannelDefault::All {
                Scope::All
            } else {
                Scope::Only(Vec::new())
            },
            databases: Databases::All,
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], table: &Table) -> Result<(), RuleError> {
        let lower = rule.to_ascii_lowercase();
        match lower.as_slice() {
            b"allkeys" | b"~*" => self.keys = Scope::All,
            b"resetkeys" => self.keys = Scope::Only(Vec::new()),
            b"allchannels" | b"&*" => self.channels = Scope::All,
            b"resetchannels" => self.channels = Scope::Only(Vec::new()),
            b"allcommands" | b"+@all" => self.restart_commands(true),
            b"nocommands" | b"-@all" => self.restart_commands(false),
            b"alldbs" => self.databases = Databases::All,
            b"resetdbs" => self.databases = Databases::Only(Vec::new()),
            [b'd', b'b', b'=', list @ ..] => self.databases = Databases::parse(list)?,
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            [sign @ (b'+' | b'-'), subject @ ..] => {
                self.change_commands(subject, *sign == b'+', table)?;
                // A rule replaces earlier ones for the same subject or its subcommands.
                let is_replaced =
                    |old: &[u8]| matches!(old[1..].strip_prefix(subject), Some([] | [b'|', ..]));
                self.command_rules.retain(|old| !is_replaced(old));
                self.command_rules.push(lower);
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn restart_commands(&mut self, allow: bool) {
        self.allowed.fill(allow);
        self.first_arguments.clear();
        self.command_rules = vec![if allow { b"+@all" } else { b"-@all" }.into()];
    }

    fn change_commands(
        &mut self,
        subject: &[u8],
        allow: bool,
        table: &Table,
    ) -> Result<(), RuleError> {
        if let Some(name) = subject.strip_prefix(b"@") {
            let Some(members) = table.category(name) else {
                return unimplemented::is_category(name)
                    .then_some(())
                    .ok_or(RuleError::UnknownName);
            };
            members.iter().for_each(|&command| self.change_command(command, allow, table));
            return Ok(());
        }
        if let Some(command) = table.declared(subject) {
            self.change_command(command, allow, table);
            return Ok(());
        }
        if unimplemented::is_command(subject) {
            return Ok(());
        }

        let bar = subject
            .iter()
            .rposition(|&byte| byte == b'|')
            .filter(|_| allow)
            .ok_or(RuleError::UnknownName)?;
        let (command, argument) =
            (table.declared(&subject[..bar]).ok_or(RuleError::UnknownName)?, &subject[bar + 1..]);
        if command.name_words > 1 {
            return Err(RuleError::FirstArgumentOfSubcommand);
        } else if argument.is_empty() || !is_word(argument) {
            return Err(RuleError::Syntax);
        } else if !table.subcommands(command).is_empty() {
            return Err(RuleError::UnknownName);
        }
        let entry = (command.id, argument.into());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    fn change_command(&mut self, command: Listed, allow: bool, table: &Table) {
        self.first_arguments.retain(|(id, _)| *id != command.id);
        for command in table.subcommands(command).iter().chain([&command]) {
            self.allowed[command.id.index()] = allow;
        }
    }

    /// Takes `~pattern`, or `%R~pattern` with either or both of `R` and `W`.
    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let Scope::Only(patterns) = &mut self.keys else { return Err(RuleError::KeyAfterAll) };
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let (prefix, pattern) =
            (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let access = match prefix.to_ascii_uppercase().as_slice() {
            _ if !is_word(pattern) => return Err(RuleError::Syntax),
            b"" | b"%RW" | b"%WR" => KeyAccess::all(),
            b"%R" => KeyAccess::READ,
            b"%W" => KeyAccess::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        match patterns.iter_mut().find(|(known, _)| **known == *pattern) {
            Some((_, known)) => *known |= access,
            None => patterns.push((pattern.into(), access)),
        }
        // It would be listed as `~*`, and a pattern listed after that could not be loaded again.
        if patterns.iter().any(|(pattern, access)| **pattern == *b"*" && access.is_all()) {
            self.keys = Scope::All;
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let Scope::Only(patterns) = &mut self.channels else {
            return Err(RuleError::ChannelAfterAll);
        };
        if !is_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !patterns.iter().any(|known| **known == *pattern) {
            patterns.push(pattern.into());
        }
        Ok(())
    }

    /// `argv` must fit the command's arity.
    pub(super) fn check(&self, command: Listed, argv: &[&[u8]], db: DbIndex) -> Result<(), Denial> {
        self.databases.check(command, argv, db)?;
        let has_first_argument = || {
            let is_sent = |argument: &[u8]| {
                argv.get(1).is_some_and(|sent| sent.eq_ignore_ascii_case(argument))
            };
            self.first_arguments.iter().any(|(id, argument)| *id == command.id && is_sent(argument))
        };
        if !self.allowed[command.id.index()]
            && !command.flags.contains(Flags::NO_AUTH)
            && !has_first_argument()
        {
            return Err(Denial::Command);
        }

        if let Scope::Only(patterns) = &self.keys {
            // These name no key and can change any, so a category such as `+@write` is not enough.
            let lacks_keys = match command.name {
                "flushall" | "flushdb" | "swapdb" | "trimslots" | "cluster|flushslot" => {
                    !self.covers_every_key(KeyAccess::WRITE)
                }
                // These also send the keys' values.
                "cluster|syncslots" | "shardcall" => {
                    !self.covers_every_key(KeyAccess::READ | KeyAccess::WRITE)
                }
                _ => false,
            };
            if lacks_keys && !self.allows_by_name(command) {
                return Err(Denial::Command);
            }
            let mut denied = None;
            command.for_each_key(argv, |position, flags| {
                let needed = KeyAccess::needed_for(flags);
                let covers = |(pattern, access): &(Box<[u8]>, KeyAccess)| {
                    access.contains(needed) && glob::matches(pattern, argv[position])
                };
                if denied.is_none() && flags & NOT_KEY == 0 && !patterns.iter().any(covers) {
                    denied = Some(position);
                }
            });
            denied.map_or(Ok(()), |position| Err(Denial::Key(position)))?;
        }

        // Leaving a channel is always allowed.
        let (mut positions, kind) = match command.name {
            "publish" | "spublish" => (1..2, Named::Channel),
            "subscribe" | "ssubscribe" => (1..argv.len(), Named::Channel),
            "psubscribe" => (1..argv.len(), Named::Pattern),
            _ => return Ok(()),
        };
        let denied = positions.find(|&position| !self.allows_channel(argv[position], kind));
        denied.map_or(Ok(()), |position| Err(Denial::Channel(position)))
    }

    pub(super) fn allows_channel(&self, name: &[u8], kind: Named) -> bool {
        match (&self.channels, kind) {
            (Scope::All, _) => true,
            (Scope::Only(patterns), Named::Channel) => {
                patterns.iter().any(|pattern| glob::matches(pattern, name))
            }
            (Scope::Only(patterns), Named::Pattern) => {
                patterns.iter().any(|pattern| **pattern == *name)
            }
        }
    }

    /// Whether any of its patterns covers the key, for any kind of access.
    pub(super) fn knows_key(&self, key: &[u8]) -> bool {
        self.covers_key(key, KeyAccess::empty())
    }

    pub(super) fn reads_key(&self, key: &[u8]) -> bool {
        self.covers_key(key, KeyAccess::READ)
    }

    /// A pattern that matches the prefix and ends in a wildcard matches all that starts with it.
    pub(super) fn covers_prefix(&self, prefix: &[u8], access: Access) -> bool {
        let Scope::Only(patterns) = &self.keys else { return true };
        let access = if access == Access::Read { KeyAccess::READ } else { KeyAccess::WRITE };
        // The second match rules out a star that is escaped, or is in a class.
        let longer = [prefix, b"\0"].concat();
        patterns.iter().filter(|it| it.1.contains(access) && it.0.ends_with(b"*")).any(|it| {
            let is_open = glob::matches(&it.0, prefix) || *it.0 == *b"*";
            is_open && glob::matches(&it.0, &longer)
        })
    }

    fn covers_key(&self, key: &[u8], access: KeyAccess) -> bool {
        match &self.keys {
            Scope::All => true,
            Scope::Only(patterns) => {
                patterns.iter().any(|it| it.1.contains(access) && glob::matches(&it.0, key))
            }
        }
    }

    fn allows_by_name(&self, command: Listed) -> bool {
        let mut allowed = self.command_rules.iter().filter_map(|rule| rule.strip_prefix(b"+"));
        allowed
            .any(|rule| matches!(rule.strip_prefix(command.name.as_bytes()), Some([] | [b'|', ..])))
    }

    pub(super) fn reads_every_key(&self) -> bool {
        self.covers_every_key(KeyAccess::READ)
    }

    fn covers_every_key(&self, access: KeyAccess) -> bool {
        match &self.keys {
            Scope::All => true,
            Scope::Only(patterns) => {
                patterns.iter().any(|it| *it.0 == *b"*" && it.1.contains(access))
            }
        }
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.keys == Scope::All
            && self.channels == Scope::All
            && self.databases == Databases::All
            && self.allowed.iter().fold(true, |all, allowed| all & allowed)
    }

    pub(crate) fn command_rules(&self) -> &[Vec<u8>] {
        &self.command_rules
    }

    pub(crate) fn key_rules(&self) -> Vec<Vec<u8>> {
        let Scope::Only(patterns) = &self.keys else { return vec![b"~*".into()] };
        let prefix = |access| match access {
            KeyAccess::READ => &b"%R~"[..],
            KeyAccess::WRITE => b"%W~",
            _ => b"~",
        };
        patterns.iter().map(|(pattern, access)| [prefix(*access), pattern].concat()).collect()
    }

    pub(crate) fn channel_rules(&self) -> Vec<Vec<u8>> {
        let Scope::Only(patterns) = &self.channels else { return vec![b"&*".into()] };
        patterns.iter().map(|pattern| [b"&", &**pattern].concat()).collect()
    }

    /// The rules that make this selector from a new one, whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.key_rules();
        rules.extend((self.channels != Scope::All).then(|| b"resetchannels".into()));
        rules.extend(self.channel_rules());
        rules.extend(self.databases.rule().map(String::into_bytes));
        rules.extend_from_slice(&self.command_rules);
        rules
    }
}

/// What a name in a subscription is. A pattern must be one of the user's own, letter for letter, since
/// one glob cannot be checked against another.
#[derive(Clone, Copy)]
pub(super) enum Named {
    Channel,
    Pattern,
}
