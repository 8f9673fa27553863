//! The commands between MULTI and EXEC.
//!
//! They lie in three flat vectors, so a command costs about what it did on the wire and the count of
//! their memory is exact. A large argument stays in the allocation that it was read into.

use std::collections::TryReserveError;
use std::sync::Arc;

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::{Flags, Listed};
use ruddle_keyspace::{DbIndex, SharedArguments};
use ruddle_resp::LARGE_ARGUMENT_BYTES;

use crate::clients::ClientFlags;
use crate::scripting::commands::declared_flags;
use crate::{ClientId, Engine};

/// Stands in `lengths` for the next of the large arguments.
const LARGE: u32 = u32::MAX;

const FIRST_LENGTHS: usize = 16;
const FIRST_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Transaction {
    commands: Vec<Listed>,
    /// For each command, the number of its arguments and then the length of each.
    lengths: Vec<u32>,
    bytes: Vec<u8>,
    large: Vec<Arc<Vec<u8>>>,
    large_bytes: usize,
    /// The flags that any command has, and those that any lacks.
    any_flags: Flags,
    lacking_flags: Flags,
    last_selected: Option<DbIndex>,
    /// A command was refused, so EXEC will be.
    pub(super) is_aborted: bool,
}

impl Transaction {
    /// Notes the flags of a command that is being queued.
    fn add_flags(&mut self, flags: Flags) {
        self.any_flags |= flags;
        self.lacking_flags |= !flags;
    }

    /// The flags of `EXEC`, with the needs that any command has and without the permits that any lacks.
    pub(crate) fn flags(&self, of_exec: Flags) -> Flags {
        let permits = Flags::STALE | Flags::LOADING;
        (of_exec | (self.any_flags - permits)) - (self.lacking_flags & permits)
    }

    /// Queues a command. After an error the transaction is aborted and empty.
    pub(crate) fn push(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        shared: &SharedArguments,
    ) -> Result<(), TryReserveError> {
        let pushed = self.try_push(command, argv, shared);
        pushed.inspect_err(|_| *self = Self { is_aborted: true, ..Self::default() })
    }

    fn try_push(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        shared: &SharedArguments,
    ) -> Result<(), TryReserveError> {
        if self.commands.is_empty() {
            // Room for a typical transaction, so that it is not moved several times as it grows.
            self.lengths.try_reserve(FIRST_LENGTHS)?;
            self.bytes.try_reserve(FIRST_BYTES)?;
        }
        self.commands.try_reserve(1)?;
        self.lengths.try_reserve(1 + argv.len())?;
        self.commands.push(command);
        self.lengths.push(argv.len() as u32);
        for &argument in argv {
            if argument.len() < LARGE_ARGUMENT_BYTES {
                self.bytes.try_reserve(argument.len())?;
                self.bytes.extend_from_slice(argument);
                self.lengths.push(argument.len() as u32);
                continue;
            }
            self.large.push(shared.keep(argument)?);
            self.large_bytes += argument.len();
            self.lengths.push(LARGE);
        }
        Ok(())
    }

    /// The database of its last `SELECT`.
    pub(crate) fn last_selected(&self) -> Option<DbIndex> {
        self.last_selected
    }

    /// The number of commands.
    pub(crate) fn len(&self) -> usize {
        self.commands.len()
    }

    /// Each command with its arguments.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Listed, Vec<&[u8]>)> {
        let (mut lengths, mut bytes, mut large) =
            (self.lengths.iter(), &self.bytes[..], self.large.iter());
        self.commands.iter().map(move |&command| {
            let count = lengths.next().map_or(0, |&count| count as usize);
            let argv = lengths.by_ref().take(count).map(|&length| match length {
                LARGE => large.next().map(|argument| argument.as_slice()),
                length => bytes.split_off(..length as usize),
            });
            (command, argv.map(Option::unwrap_or_default).collect())
        })
    }

    pub(crate) fn large_arguments(&self) -> impl Iterator<Item = &Arc<Vec<u8>>> {
        self.large.iter()
    }

    /// The memory in use. The vectors' spare room is only address space.
    pub(crate) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.commands)
            + size_of_val(&*self.lengths)
            + self.bytes.len()
            + self.large_bytes
    }
}

impl Engine {
    /// Adds an admitted command to the caller's transaction.
    #[inline(never)]
    pub(crate) fn queue(&mut self, command: Listed, argv: &[&[u8]]) {
        let flags = declared_flags(self, command, argv).unwrap_or(command.flags);
        let client = &mut self.clients[self.caller];
        let Some(transaction) = &mut client.transaction else { return };
        if command.name == "select" {
            let selected = parse_integer(argv[1]).and_then(|number| self.db.index(number));
            transaction.last_selected = selected.or(transaction.last_selected);
        }
        // A transaction that can only fail need not be kept.
        if !transaction.is_aborted && !client.flags.contains(ClientFlags::WATCH_BROKEN) {
            transaction.add_flags(flags);
            if transaction.push(command, argv, &self.effects.shared_arguments).is_err() {
                self.input_out_of_memory(self.caller);
            }
        }
        self.reply.status("QUEUED");
        self.enforce_held_limits(0);
    }

    /// Makes the caller's transaction, if it has one, fail at `EXEC`.
    pub(crate) fn abort_transaction(&mut self) {
        if let Some(transaction) = &mut self.client_mut().transaction {
            transaction.is_aborted = true;
        }
    }

    /// Drops a client's transaction and its watches.
    pub(crate) fn discard_transaction(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.transaction = None;
        self.watches.unwatch_all(client);
    }
}
