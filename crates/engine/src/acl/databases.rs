//! The databases that a selector allows, and the ones that a request reaches.

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::keys::NOT_KEY;
use ruddle_dispatch::{Categories, Listed};
use ruddle_keyspace::DbIndex;

use super::{Denial, RuleError};

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Databases {
    All,
    /// In order, and each once. A number may be past the server's last database.
    Only(Vec<usize>),
}

impl Databases {
    /// Reads what follows `db=`.
    pub(super) fn parse(list: &[u8]) -> Result<Self, RuleError> {
        let number = |text: &[u8]| {
            let digits = text.strip_prefix(b"-").unwrap_or(text);
            if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
                return Err(RuleError::Syntax);
            }
            let number = String::from_utf8_lossy(text).parse::<i32>().ok();
            number.and_then(|it| usize::try_from(it).ok()).ok_or(RuleError::DatabaseOutOfRange)
        };
        let mut numbers =
            list.split(|&byte| byte == b',').map(number).collect::<Result<Vec<_>, _>>()?;
        numbers.sort_unstable();
        numbers.dedup();
        Ok(Self::Only(numbers))
    }

    #[inline]
    pub(super) fn contains(&self, number: usize) -> bool {
        match self {
            Self::All => true,
            Self::Only(numbers) => numbers.binary_search(&number).is_ok(),
        }
    }

    /// The rule that limits a new selector to these. There is none for all, since Redis knows none.
    pub(crate) fn rule(&self) -> Option<String> {
        let Self::Only(numbers) = self else { return None };
        let numbers: Vec<_> = numbers.iter().map(usize::to_string).collect();
        Some(if numbers.is_empty() {
            "resetdbs".into()
        } else {
            format!("db={}", numbers.join(","))
        })
    }

    /// Checks a request that would run in `selected`. `argv` must fit the command's arity.
    #[inline]
    pub(super) fn check(
        &self,
        command: Listed,
        argv: &[&[u8]],
        selected: DbIndex,
    ) -> Result<(), Denial> {
        if matches!(self, Self::All) {
            return Ok(());
        }
        let (mut named, uses_selected) = match command.name {
            "flushall" => return Err(Denial::Database(0)),
            "select" => (1..2, false),
            "swapdb" => (1..3, false),
            "move" => (2..3, true),
            // Its only option with a value is `DB`, so any number there is a database.
            "copy" => (3..argv.len(), true),
            _ => (0..0, uses_data(command)),
        };
        // What is no number at all is left for the command to refuse.
        let is_denied = |&position: &usize| {
            let number = parse_integer(argv[position]).and_then(|it| usize::try_from(it).ok());
            number.is_some_and(|number| !self.contains(number))
        };
        match named.find(is_denied) {
            Some(position) => Err(Denial::Database(position)),
            None if uses_selected && !self.contains(selected.get()) => Err(Denial::Database(0)),
            None => Ok(()),
        }
    }
}

/// Whether a command can read or change the selected database.
fn uses_data(command: Listed) -> bool {
    command.categories.intersects(Categories::KEYSPACE | Categories::READ | Categories::WRITE)
        || command.keys.iter().any(|spec| spec.flags & NOT_KEY == 0)
        || matches!(command.name, "cluster|getkeysinslot" | "cluster|countkeysinslot")
}
