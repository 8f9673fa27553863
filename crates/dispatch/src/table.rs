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

/// An ACL category.
struct Category {
    /// In lower case.
    name: String,
    members: Vec<Listed>,
}

impl Category {
    /// Redis's categories, and then those that families add.
    fn all_of(commands: &[Listed]) -> Vec<Self> {
        let core = Categories::all().iter_names().map(|(name, flag)| Self {
            name: name.to_lowercase(),
            members: commands.iter().copied().filter(|it| it.categories.contains(flag)).collect(),
        });
        let mut all: Vec<_> = core.collect();
        for &command in commands {
            let Some(name) = command.family_category.map(str::to_lowercase) else { continue };
            match all.iter_mut().find(|category| category.name == name) {
                Some(category) => category.members.push(command),
                None => all.push(Self { name, members: vec![command] }),
            }
        }
        all
    }
}

/// The commands of one server, under the names that its clients use.
pub struct Table {
    /// Sorted by name, so that a container's subcommands are side by side.
    commands: Vec<Listed>,
    names: Vec<Name>,
    /// How many of the commands that follow each are its subcommands.
    subcommand_counts: Vec<u8>,
    categories: Vec<Category>,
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
        let count = |(index, command): (usize, &&Command)| {
            let is_own = |next: &&&Command| command.name_words == 1 && next.name_words == 2;
            declared[index + 1..].iter().take_while(is_own).count() as u8
        };
        let mut table = Self {
            subcommand_counts: declared.iter().enumerate().map(count).collect(),
            commands: commands.collect(),
            names: Vec::new(),
            categories: Vec::new(),
            slots: Box::new([None; SLOTS]),
        };
        let top_level = table.commands.iter().filter(|command| command.name_words == 1);
        table.names =
            top_level.map(|&command| Name::new(command.name.as_bytes(), command, &table)).collect();
        table.index_names();
        table.categories = Category::all_of(&table.commands);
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
    pub fn category_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.categories.iter().map(|category| category.name.as_str())
    }

    /// The commands in the ACL category with this name, in any case, if there is such a category.
    pub fn category(&self, name: &[u8]) -> Option<&[Listed]> {
        let is_named = |it: &&Category| it.name.as_bytes().eq_ignore_ascii_case(name);
        Some(&self.categories.iter().find(is_named)?.members)
    }

    /// The commands that clients can name.
    pub fn top_level(&self) -> impl ExactSizeIterator<Item = Listed> {
        self.names.iter().map(|name| name.command)
    }

    /// The subcommands of a command, if it has any.
    pub fn subcommands(&self, container: Listed) -> &[Listed] {
        let first = container.id.index() + 1;
        &self.commands[first..first + usize::from(self.subcommand_counts[first - 1])]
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
        #[inline(always)]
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
        let mut words = name.splitn(2, |&byte| byte == b'|');
        let command = self.named(words.next()?)?.command;
        words.next().map_or(Some(command), |name| self.subcommand(command, name))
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
