//! Running the commands of an AOF, or of a quorum's log.

use std::time::Instant;
use std::{io, mem};

use ruddle_config::PropagationErrorBehavior;
use ruddle_datatypes::dict::Lookahead;
use ruddle_dispatch::{Error, Listed, Table};
use ruddle_keyspace::{DbIndex, Flush};
use ruddle_persistence::aof::{Batch, CommandReader, Part, Step, TornTail};
use ruddle_persistence::{AnyInput, Cause, Input, LoadError, Quoted, rdb};

use super::load::{Attended, Shared, read_rdb, refusal};
use crate::Engine;
use crate::engine::Nesting;
use crate::pipeline::may_be_replayed;

/// The failed commands that are logged one by one.
const REPORTED_FAILURES: u64 = 10;

/// What lasts from one batch of a file to the next.
#[derive(Default)]
struct Replay {
    db: DbIndex,
    commands: u64,
    failures: u64,
    /// The commands are those of a quorum's log, and not of an AOF.
    is_of_quorum: bool,
}

/// The command that a record of an AOF stands for.
pub(super) fn resolve(table: &Table, argv: &[&[u8]]) -> Result<Listed, Cause> {
    // Commands that the server makes itself have their declared names, whatever `rename-command` says.
    let declared = |count| table.declared(&argv.get(..count)?.join(&b'|').to_ascii_lowercase());
    let refuse = |why| Err(Cause::Refused(format!("{why} {}", Quoted(argv[0]))));
    let Some(command) = table.lookup(argv).or_else(|| declared(2)).or_else(|| declared(1)) else {
        return refuse("Unknown command");
    };
    if !may_be_replayed(command) {
        return refuse("an AOF cannot hold the command");
    }
    if command.accepts(argv.len()) { Ok(command) } else { refuse("wrong number of arguments for") }
}

/// Makes sure that each record stands for a command, and returns how many there are.
fn count_commands(table: &Table, batch: &Batch<'_>) -> Result<u64, LoadError> {
    batch.iter().try_fold(0, |count, (offset, argv)| {
        resolve(table, argv).map(|_| count + 1).map_err(|cause| LoadError::at(offset, cause))
    })
}

/// Whether an interrupted write can have torn the file with this index. It is the last one, or
/// files were made to follow it and never used. A base is never written in place.
pub(super) fn may_be_torn(parts: &[Part], index: usize) -> bool {
    index + 1 == parts.len() || index > 0 && parts[index + 1..].iter().all(|part| part.size == 0)
}

pub(super) fn torn_too_early(tail: TornTail) -> LoadError {
    let why = "Fatal error: the truncated file is not the last file";
    LoadError::at(tail.offset, Cause::Malformed(why))
}

impl Engine {
    /// `DEBUG LOADAOF`.
    pub(crate) fn reload_aof(&mut self) -> Result<(), LoadError> {
        if self.persistence.loading.is_some() {
            return Err(io::Error::other("another load is running").into());
        }
        self.cancel_snapshot();
        self.sync_aof();
        if self.aof_lacks_data() {
            self.rewrite_now()?;
        }
        let parts = self.aof_folder(&self.config).parts()?;
        if parts.is_empty() {
            return Err(io::Error::other("there is no append only file").into());
        }
        self.flush_libraries(Flush::Later);
        self.replace_keys(self.db.empty_like(), &[]);
        self.replay(&parts)?;
        self.persistence.saves.saved_changes = self.db.changes();
        Ok(())
    }

    /// Loads the files of an AOF into an empty server. Returns the annotation that they end with, if any.
    pub(super) fn replay(&mut self, parts: &[Part]) -> Result<Vec<u8>, LoadError> {
        let (started, mut trailer) = (Instant::now(), Vec::new());
        let torn = self.while_loading(parts.iter().map(|part| part.size).sum(), |cx| {
            let mut torn = None;
            for (index, part) in parts.iter().enumerate() {
                let checked = |tail: Option<TornTail>| match tail {
                    Some(tail) if !may_be_torn(parts, index) => Err(torn_too_early(tail)),
                    tail => Ok(tail),
                };
                let replayed = replay_file(cx, part, index == 0, &mut trailer);
                let tail = replayed.and_then(checked).map_err(|error| error.in_file(&part.path))?;
                torn = torn.or(tail.map(|tail| (part, tail)));
            }
            Ok(torn)
        })?;
        if let Some((part, tail)) = torn {
            self.set_aside(part, tail)?;
        }
        let seconds = started.elapsed().as_secs_f64();
        tracing::info!("DB loaded from append only file: {seconds:.3} seconds");
        Ok(trailer)
    }

    /// Runs the commands of one entry of a quorum's log.
    pub(crate) fn apply_log_entry(&mut self, commands: &[u8]) -> Result<(), LoadError> {
        let input: &mut AnyInput<'_> = &mut Input::new(commands, Some(commands.len() as u64));
        let mut reader = CommandReader::default();
        let mut replay = Replay { is_of_quorum: true, ..Replay::default() };
        loop {
            match reader.next(input)? {
                Step::Commands(batch) => self
                    .with_large_arguments(batch.large_arguments(), |cx| {
                        cx.replay_batch(&batch, &mut replay)
                    })?,
                Step::Torn(tail, _) => return Err(LoadError::at(tail.offset, Cause::Truncated)),
                Step::End => return Ok(()),
            }
        }
    }

    /// Whether `aof-load-corrupt-tail-max-size` allows starting without it, whatever it holds.
    fn may_lose_tail(&self, tail: TornTail) -> bool {
        tail.bytes < self.config.aof.aof_load_corrupt_tail_max_size
    }

    fn set_aside(&self, part: &Part, tail: TornTail) -> Result<(), LoadError> {
        if !self.config.aof.aof_load_truncated && !self.may_lose_tail(tail) {
            let why = "Unexpected end of file reading the append only file; \
                with aof-load-truncated yes, the rest is set aside";
            return Err(LoadError::at(tail.offset, Cause::Malformed(why)).in_file(&part.path));
        }
        let side = tail.set_aside(&self.persistence.disk, &part.path)?;
        tracing::warn!(
            "{} ends in an interrupted write: its {} bytes from offset {} on are moved to {}",
            part.path.display(),
            tail.bytes,
            tail.offset,
            side.display()
        );
        Ok(())
    }

    /// Runs a batch as the caller, whose own reply and database are left as they were.
    fn replay_batch(&mut self, batch: &Batch<'_>, replay: &mut Replay) -> Result<(), LoadError> {
        let mut commands = Vec::new();
        let mut transaction_start = 0;
        for (offset, argv) in batch.iter() {
            let command = resolve(&self.table, argv).map_err(|it| LoadError::at(offset, it))?;
            // A batch holds whole transactions, and nobody is served in the middle of one.
            match command.name {
                "multi" => transaction_start = commands.len(),
                "discard" => commands.truncate(transaction_start),
                "exec" => {}
                _ => commands.push((offset, command, argv)),
            }
        }
        let keys = commands.iter().filter(|(_, command, _)| command.first_key > 0);
        let mut lookaheads: Vec<_> = keys
            .filter_map(|(_, command, argv)| argv.get(usize::from(command.first_key)))
            .map(|key| self.db.lookahead(replay.db, key))
            .collect();
        Lookahead::load(&mut lookaheads);

        let (db, reply) = (self.db.selected(), mem::take(&mut self.reply));
        let nesting = mem::replace(&mut self.nesting, Nesting::Transaction);
        self.select(replay.db);
        let outcome = self.as_replay(|cx| {
            commands.into_iter().try_for_each(|(offset, command, argv)| {
                cx.replay_command(offset, command, argv, replay)
            })
        });
        replay.db = self.db.selected();
        self.select(db);
        (self.reply, self.nesting) = (reply, nesting);
        outcome
    }

    fn replay_command(
        &mut self,
        offset: u64,
        command: Listed,
        argv: &[&[u8]],
        replay: &mut Replay,
    ) -> Result<(), LoadError> {
        let outcome = self.run_handler(command, argv);
        self.reply.clear();
        self.publish_changes();
        replay.commands += 1;
        self.delay_load(replay.commands);
        let Err(error) = outcome else { return Ok(()) };

        let key = argv.get(usize::from(command.first_key)).filter(|_| command.first_key > 0);
        let key = key.filter(|_| !self.config.general.hide_user_data_from_log);
        let said = self.loggable_error(&error.text());
        let cause = Cause::Refused(format!("{} failed: {said}", command.name));
        let failure =
            LoadError { key: key.map(|key| key.to_vec()), ..LoadError::at(offset, cause) };
        // After a failed SELECT or SWAPDB, every write would go to the wrong database.
        let misleads = command.name == "select" || matches!(error, Error::NoSuchDatabase);
        let behavior = self.config.replication.propagation_error_behavior;
        let stops = match replay.is_of_quorum {
            true => self.config.quorum.stops_on_failed_command,
            false => behavior == PropagationErrorBehavior::Panic,
        };
        if misleads || stops {
            return Err(failure);
        }
        replay.failures += 1;
        if replay.failures <= REPORTED_FAILURES {
            let source = if replay.is_of_quorum { "quorum's log" } else { "append only file" };
            tracing::warn!("Reading the {source}: {failure}");
        }
        Ok(())
    }
}

/// Runs one file to the end of its last whole command.
fn replay_file(
    cx: &Shared<'_>,
    part: &Part,
    is_first: bool,
    trailer: &mut Vec<u8>,
) -> Result<Option<TornTail>, LoadError> {
    let input: &mut AnyInput<'_> = &mut Attended::input(part, cx);
    if is_first && rdb::is_next(input)? {
        let (keyspace, loaded) = read_rdb(cx, input, false)?;
        let swapped = cx.borrow_mut().swap_in(keyspace, &loaded);
        swapped.map_err(|error| LoadError::at(0, refusal(&error)))?;
    }
    let (mut reader, mut replay) = (CommandReader::default(), Replay::default());
    let tail = loop {
        let rest =
            TornTail { offset: input.offset(), bytes: part.size.saturating_sub(input.offset()) };
        let step = match reader.next(input) {
            Err(damage @ LoadError { cause: Cause::Malformed(_), .. })
                if cx.borrow().may_lose_tail(rest) =>
            {
                tracing::warn!("{damage}; going on, as aof-load-corrupt-tail-max-size allows");
                break Some(rest);
            }
            step => step?,
        };
        match step {
            Step::Commands(batch) => {
                cx.borrow_mut().with_large_arguments(batch.large_arguments(), |cx| {
                    cx.replay_batch(&batch, &mut replay)
                })?
            }
            Step::Torn(tail, unfinished) => {
                count_commands(&cx.borrow().table, &unfinished)?;
                break Some(tail);
            }
            Step::End => break None,
        }
    };
    if replay.failures > REPORTED_FAILURES {
        tracing::warn!("{} commands of the append only file failed in all", replay.failures);
    }
    cx.borrow_mut().persistence.aof.stamp = reader.last_stamp();
    *trailer = if tail.is_none() { reader.trailer().to_vec() } else { Vec::new() };
    Ok(tail)
}
