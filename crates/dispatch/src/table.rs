//! The command table.

use std::ops::Deref;

use ruddle_config::{Directive, LoadError};

use crate::error::{Error, until_nul};
use crate::{Categories, Command};

/// Sparse enough that a name rarely takes a second probe.
const SLOTS: usize = 2048;

/// The commands that modules may add, which keeps the index sparse.
pub const MODULE_COMMANDS: usize = 512;

/// The bytes of a request that an "unknown command" error quotes.
const QUOTED_BYTES: usize = 128;

/// A command's place in the table, and so in the statistics and in a user's permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandId(u16);

impl CommandId {
    /// A number below the length of [`Table::all`].
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A command as one table has it. With two fields it travels in registers.
#[derive(Clone, Copy)]
pub struct Listed {
    command: &'static Command,
    /// Its place in that table.
    pub id: CommandId,
}

impl Listed {
    /// The command, for longer than this value is borrowed.
    #[inline]
    pub fn declaration(self) -> &'static Command {
        self.command
    }
}

impl Deref for Listed {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        self.command
    }
}

/// A name that clients may use.
struct Name {
    lower_case: Box<[u8]>,
    /// The [`ends`] of `lower_case`.
    ends: u64,
    /// The bits in which those of the name in capitals differ.
    case_bits: u64,
    command: Listed,
    has_subcommands: bool,
}

impl Name {
    fn new(name: &[u8], command: Listed, table: &Table) -> Self {
        let lower_case: Box<[u8]> = name.to_ascii_lowercase().into();
        let case_bits = ends(&lower_case) ^ ends(&name.to_ascii_uppercase());
        let has_subcommands = !table.subcommands(command).is_empty();
        Self { ends: ends(&lower_case), lower_case, case_bits, command, has_subcommands }
    }

    #[inline]
    fn is(&self, name: &[u8]) -> bool {
        self.lower_case.len() == name.len()
            && ends(name) | self.case_bits == self.ends
            && (name.len() <= size_of::<u64>() || self.lower_case.eq_ignore_ascii_case(name))
    }
}

/// The commands of one server, under the names that its clients use.
pub struct Table {
    /// Sorted by name, so that a container's subcommands are side by side.
    commands: Vec<Listed>,
    names: Vec<Name>,
    /// An open-addressed index of `names`.
    slots: Box<[Option<u16>; SLOTS]>,
}

impl Table {
    /// A table of these commands, whose names must differ.
    pub fn new(commands: impl IntoIterator<Item = &'static Command>) -> Self {
        let mut declared: Vec<_> = commands.into_iter().collect();
        declared.sort_by_key(|command| (command.name.split('|').next(), command.name));
        let commands = declared
            .iter()
            .enumerate()
            .map(|(index, &command)| Listed { command, id: CommandId(index as u16) });
        let mut table = Self {
            commands: commands.collect(),
            names: Vec::new(),
            slots: Box::new([None; SLOTS]),
        };
        let top_level = table.commands.iter().filter(|command| command.name_words == 1);
        table.names =
            top_level.map(|&command| Name::new(command.name.as_bytes(), command, &table)).collect();
        table.index_names();
        table
    }

    fn index_names(&mut self) {
        self.slots.fill(None);
        for (index, name) in self.names.iter().enumerate() {
            let home = home_slot(&name.lower_case);
            let free = (home..).map(|slot| slot % SLOTS).find(|&slot| self.slots[slot].is_none());
            self.slots[free.expect("the index is sparse")] = Some(index as u16);
        }
    }

    /// Applies a `rename-command` line. An empty new name leaves the command without one.
    pub fn rename(&mut self, line: &Directive) -> Result<(), LoadError> {
        let fault = |cause: &str| line.origin.error(format!("rename-command: {cause}"));
        let [old, new] = &line.words[..] else {
            return Err(fault("takes a command and its new name"));
        };
        let position = self.names.iter().position(|name| name.lower_case.eq_ignore_ascii_case(old));
        let position = position
            .ok_or_else(|| fault(&format!("there is no command \"{}\"", old.escape_ascii())))?;
        let Name { command, .. } = self.names.remove(position);
        if self.names.iter().any(|name| name.lower_case.eq_ignore_ascii_case(new)) {
            return Err(fault("another command already has the new name"));
        }
        if !new.is_empty() {
            self.names.insert(position, Name::new(new, command, self));
        }
        self.index_names();
        Ok(())
    }

    /// The command declared with a name such as `get` or `client|id`, however it has been renamed.
    pub fn declared(&self, name: &[u8]) -> Option<Listed> {
        self.commands
            .iter()
            .copied()
            .find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The heap memory that the table holds.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.commands) + size_of_val(&*self.names) + size_of_val(&*self.slots)
    }

    /// Every command and subcommand, in the order of their ids.
    pub fn all(&self) -> &[Listed] {
        &self.commands
    }

    /// The names of the ACL categories: Redis's, then those that families add.
    pub fn category_names(&self) -> Vec<String> {
        let added = self.commands.iter().filter_map(|command| command.family_category);
        let mut names = Vec::new();
        for name in Categories::all().iter_names().map(|(name, _)| name).chain(added) {
            let name = name.to_lowercase();
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    /// The commands in the ACL category with this name, in any case, if there is such a category.
    pub fn category(&self, name: &[u8]) -> Option<Vec<Listed>> {
        let is_named = |known: &String| known.as_bytes().eq_ignore_ascii_case(name);
        let members = self.commands.iter().copied().filter(|it| it.is_in_category(name));
        self.category_names().iter().any(is_named).then(|| members.collect())
    }

    /// The commands that clients can name.
    pub fn top_level(&self) -> impl ExactSizeIterator<Item = Listed> {
        self.names.iter().map(|name| name.command)
    }

    /// The subcommands of a command, if it has any.
    pub fn subcommands(&self, container: Listed) -> &[Listed] {
        let following = &self.commands[container.id.index() + 1..];
        let is_own = |command: &&Listed| container.name_words == 1 && command.name_words == 2;
        &following[..following.iter().take_while(is_own).count()]
    }

    /// The command that a request names: a subcommand, where it has one.
    #[inline(always)]
    pub fn lookup(&self, request: &[&[u8]]) -> Option<Listed> {
        self.meant_by(self.named(request.first()?)?, request)
    }

    /// [`lookup`](Self::lookup) for one request after another, which is quicker where names repeat.
    #[inline(always)]
    pub fn lookups(&self) -> impl FnMut(&[&[u8]]) -> Option<Listed> {
        let mut last: Option<&Name> = None;
        move |request| {
            let name = request.first()?;
            last = last.filter(|known| known.is(name)).or_else(|| self.named(name));
            self.meant_by(last?, request)
        }
    }

    #[inline(always)]
    fn meant_by(&self, name: &Name, request: &[&[u8]]) -> Option<Listed> {
        let Name { command, has_subcommands, .. } = *name;
        if has_subcommands && request.len() > 1 {
            self.subcommand(command, request[1])
        } else {
            Some(command)
        }
    }

    /// The command with a name such as `get` or `client|id`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<Listed> {
        match *name.split(|&byte| byte == b'|').collect::<Vec<_>>() {
            [name] => Some(self.named(name)?.command),
            [container, name] => self.subcommand(self.named(container)?.command, name),
            _ => None,
        }
    }

    #[inline(always)]
    fn named(&self, name: &[u8]) -> Option<&Name> {
        let mut slot = home_slot(name);
        loop {
            let known = &self.names[usize::from(self.slots[slot % SLOTS]?)];
            if known.is(name) {
                return Some(known);
            }
            slot += 1;
        }
    }

    #[inline(never)]
    fn subcommand(&self, container: Listed, name: &[u8]) -> Option<Listed> {
        let is_named = |command: &Listed| {
            command.name.as_bytes()[container.name.len() + 1..].eq_ignore_ascii_case(name)
        };
        self.subcommands(container).iter().copied().find(is_named)
    }

    /// The error for a request that [`lookup`](Self::lookup) does not know.
    #[cold]
    pub fn unknown(&self, request: &[&[u8]]) -> Error {
        let quote = |word: &[u8], room: usize| until_nul(&word[..word.len().min(room)]).to_vec();
        let (name, arguments) =
            request.split_first().map_or((&b""[..], request), |(name, rest)| (name, rest));
        if let (Some(_), [subcommand, ..]) = (self.named(name), arguments) {
            let container = String::from_utf8_lossy(name).to_uppercase();
            return Error::UnknownSubcommand(quote(subcommand, QUOTED_BYTES), container);
        }
        if arguments.is_empty() {
            return Error::UnknownBareCommand(quote(name, QUOTED_BYTES));
        }
        let mut quoted = Vec::new();
        for argument in arguments {
            let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
            quoted.extend([b"'", &*quote(argument, room), b"' "].concat());
        }
        Error::UnknownCommand(quote(name, QUOTED_BYTES), quoted)
    }
}

/// The first and last bytes of a name, which are all of it if it has eight at most.
#[inline]
fn ends(name: &[u8]) -> u64 {
    match (name.first_chunk(), name.last_chunk(), name) {
        (Some(&first), Some(&last), _) => {
            u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last))
        }
        (_, _, &[first, middle, last]) => u32::from_le_bytes([first, middle, last, 0]).into(),
        (_, _, &[first, last]) => u16::from_le_bytes([first, last]).into(),
        _ => name.first().copied().unwrap_or_default().into(),
    }
}

/// Hashes the length and both ends of a name, the same in either case.
#[inline]
fn home_slot(name: &[u8]) -> usize {
    let folded = (ends(name) | 0x2020_2020_2020_2020).wrapping_add(name.len() as u64);
    (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOTS.ilog2())) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    crate::command! {
        name: "any", arity: 1, flags: [], acl: [], syntax: "", summary: "Stands for any command.",
        run: crate::container,
    }

    #[test]
    fn a_name_differs_from_another_by_any_byte_but_the_case_of_a_letter() {
        let table = Table::new(crate::declarations().map(|declared| &declared.command));
        for len in 1..=12 {
            let known = Name::new(&b"a_Z.9-long@s"[..len], table.all()[0], &table);
            for (at, byte) in (0..len).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                let mut sent = known.lower_case.clone();
                sent[at] = byte;
                assert_eq!(known.is(&sent), known.lower_case.eq_ignore_ascii_case(&sent));
            }
        }
    }
}
