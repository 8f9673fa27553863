//! The executor's half of a snapshot: entries in, parcels of bytes out.

use std::sync::Arc;
use std::task::Poll;

use ruddle_keyspace::{DbIndex, FrozenValue, Keyspace, Recorder, Unsaved, Usage, ValueRef};

use super::queue::{Lane, PARCEL_BYTES, Queue, Stage};
use super::{Format, Preamble};
use crate::aof::rebuild;
use crate::rdb::encode::Cursor;
use crate::rdb::encode_frozen as frozen;
use crate::rdb::extension::write_auxiliary;
use crate::rdb::format::{kind, opcode};
use crate::rdb::write::Output;

/// About a tenth of a millisecond's worth of a large collection.
const PIECE_BYTES: usize = 32 << 10;

pub(super) struct Encoder {
    queue: Arc<Queue>,
    format: Format,
    /// What is saved of how keys are used, if anything.
    usage: Option<Usage>,
    main: Stretch,
    aside: Stretch,
    /// How far the large value in the main lane has got.
    open: Option<Cursor>,
    is_finished: bool,
}

/// The unsent end of a lane.
#[derive(Default)]
struct Stretch {
    out: Output,
    db: Option<DbIndex>,
}

impl Encoder {
    pub(super) fn new(
        queue: Arc<Queue>,
        format: Format,
        usage: Option<Usage>,
        keyspace: &Keyspace,
        preamble: &Preamble,
    ) -> Self {
        let mut main = Stretch::default();
        let out = &mut main.out;
        if let Format::Rdb(version) = format {
            out.raw(version.header().as_bytes());
            for (name, value) in &preamble.fields {
                out.byte(opcode::AUX);
                out.string(name.as_bytes());
                out.string(value.as_bytes());
            }
            preamble.auxiliary.iter().for_each(|value| write_auxiliary(value, out));
            for source in &preamble.libraries {
                out.byte(opcode::FUNCTION);
                out.string(source);
            }
            // Keys come in no order of database, so all sizes are told first.
            for (index, database) in keyspace.databases().filter(|(_, db)| !db.is_empty()) {
                out.byte(opcode::SELECT_DB);
                out.count(index.get());
                out.byte(opcode::RESIZE_DB);
                out.count(database.len());
                out.count(database.expiring_keys());
                main.db = Some(index);
            }
        } else {
            for source in &preamble.libraries {
                rebuild::command(out, &[b"FUNCTION", b"LOAD", source]);
            }
            for command in &preamble.auxiliary_commands {
                rebuild::command(out, &Vec::from_iter(command.iter().map(Vec::as_slice)));
            }
        }
        Self {
            queue,
            format,
            usage,
            main,
            aside: Stretch::default(),
            open: None,
            is_finished: false,
        }
    }

    /// As [`Recorder::record`], but waits for the thread to keep up.
    pub(super) fn record_at_pace(&mut self, unsaved: Unsaved<'_>) {
        while !self.record_piece(unsaved, FrozenValue::Whole(unsaved.entry.value())) {
            self.queue.wait_for_room();
        }
        self.queue.wait_for_room();
    }

    /// Writes a piece of `value` in `lane`, after what `unsaved` says of its key if it is the first.
    #[inline]
    fn piece(
        &mut self,
        lane: Lane,
        unsaved: Unsaved<'_>,
        value: FrozenValue<'_>,
        at: Option<Cursor>,
    ) -> Option<Cursor> {
        let Stretch { out, db } = if lane == Lane::Main { &mut self.main } else { &mut self.aside };
        let is_other_db = db.replace(unsaved.db) != Some(unsaved.db);
        let (is_first, full) = (at.is_none(), out.len() + PIECE_BYTES);
        let mut at = at.unwrap_or_default();
        let written = if let Format::Rdb(version) = self.format {
            let kind = frozen::kind_of(&value, version);
            if is_other_db {
                out.byte(opcode::SELECT_DB);
                out.count(unsaved.db.get());
            }
            if is_first {
                head(unsaved, kind, self.usage, out);
            }
            match value {
                // Strings come in fragments only when they are much longer than a parcel.
                FrozenValue::Whole(ValueRef::String(string)) if string.len() <= PARCEL_BYTES => {
                    out.element(string.element());
                    Poll::Ready(())
                }
                _ if kind == kind::STRING => {
                    frozen::piece(value, kind, &mut at, out, out.len() + PARCEL_BYTES)
                }
                _ => frozen::piece(value, kind, &mut at, out, full),
            }
        } else {
            if is_other_db {
                rebuild::command(out, &[b"SELECT", unsaved.db.to_string().as_bytes()]);
            }
            if is_first && self.format == Format::SmallCommands {
                rebuild::keep_commands_small(&value, &mut at);
            }
            rebuild::piece(unsaved.entry, value, &mut at, out, full)
        };
        if out.len() >= PARCEL_BYTES || out.has_fragment() {
            self.queue.send(lane, out);
        }
        written.is_pending().then_some(at)
    }
}

#[inline]
fn head(Unsaved { entry, now, .. }: Unsaved<'_>, kind: u8, usage: Option<Usage>, out: &mut Output) {
    if let Some(deadline) = entry.deadline() {
        out.byte(opcode::EXPIRE_MS);
        out.time_ms(deadline);
    }
    if let Some(seconds) = usage.and_then(|usage| usage.idle_seconds(entry, now)) {
        out.byte(opcode::IDLE);
        out.length(seconds.into());
    }
    if let Some(count) = usage.and_then(|usage| usage.frequency(entry, now)) {
        out.raw(&[opcode::FREQUENCY, count]);
    }
    out.byte(kind);
    out.string(entry.key());
}

impl Recorder for Encoder {
    fn record(&mut self, unsaved: Unsaved<'_>) {
        let lane = if self.open.is_some() { Lane::Aside } else { Lane::Main };
        let value = unsaved.entry.value();
        let mut at = self.piece(lane, unsaved, FrozenValue::Whole(value), None);
        while at.is_some() {
            at = self.piece(lane, unsaved, FrozenValue::Whole(value), at);
        }
    }

    fn record_piece(&mut self, head: Unsaved<'_>, value: FrozenValue<'_>) -> bool {
        let at = self.open.take();
        self.open = self.piece(Lane::Main, head, value, at);
        self.open.is_none()
    }

    fn has_room(&self) -> bool {
        self.queue.has_room()
    }

    fn finish(mut self: Box<Self>) {
        self.queue.send(Lane::Main, &mut self.main.out);
        if !self.aside.out.is_empty() {
            self.queue.send(Lane::Aside, &mut self.aside.out);
        }
        self.queue.advance(Stage::Sent);
        self.is_finished = true;
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        if !self.is_finished {
            self.queue.abandon();
        }
    }
}
