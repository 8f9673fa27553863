//! Keeping the place in the stream with the data, so that a server that restarts can continue.
//!
//! A snapshot has it in three `repl-*` fields, as in Redis. An AOF that was closed cleanly ends in
//!
//! ```text
//! #REPL:<id>:<offset>:<database>
//! ```
//!
//! which Redis skips like any annotation. It holds only while no command follows it.

use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::DbIndex;
use ruddle_persistence::rdb::Loaded;
use ruddle_replication::Position;

use crate::Engine;

/// The field of a snapshot whose data lacks some commands of the stream.
const DIVERGED_FIELD: &str = "ruddle-diverged";

/// The field of a snapshot that says where its data left earlier streams: `<id>:<offset>,...`.
const FORMER_ENDS_FIELD: &str = "ruddle-former-ends";

impl Engine {
    /// The position, and the database that the stream has selected there. A replica passes its stream
    /// on as it is, so it cannot start one with a `SELECT`.
    fn place(&mut self) -> Option<(Position, DbIndex)> {
        let db = match self.is_replica() {
            true => self.replication.applier.db,
            false => self.feeds[self.replication.feed].db.unwrap_or_default(),
        };
        self.node().position().map(|position| (position, db))
    }

    /// The fields that place a snapshot whose cut is now.
    pub(crate) fn replication_fields(&mut self) -> Vec<(&'static str, String)> {
        let mut fields = vec![self.last_change_field()];
        if let Some((Position { id, offset }, db)) = self.place() {
            fields.extend([
                ("repl-stream-db", db.to_string()),
                ("repl-id", id.to_string()),
                ("repl-offset", offset.to_string()),
            ]);
        }
        let ends = self.replication.node.former_ends();
        let ends: Vec<_> = ends.map(|Position { id, offset }| format!("{id}:{offset}")).collect();
        fields.extend((!ends.is_empty()).then(|| (FORMER_ENDS_FIELD, ends.join(","))));
        fields.extend(self.replication.has_diverged().then(|| (DIVERGED_FIELD, "1".to_owned())));
        fields
    }

    /// Adds the position to an AOF that holds all the data and is about to be closed.
    pub(crate) fn end_aof_with_position(&mut self) {
        if let Some((Position { id, offset }, db)) = self.place()
            && !self.replication.has_diverged()
        {
            self.annotate_aof(&format!("REPL:{id}:{offset}:{db}"));
        }
    }

    /// Takes up the history that a dump was saved in, at start-up.
    pub(crate) fn resume_from_dump(&mut self, loaded: &Loaded) {
        if let [Some(id), Some(offset), Some(db)] =
            ["repl-id", "repl-offset", "repl-stream-db"].map(|name| loaded.field(name))
        {
            self.resume_at(id, offset, db);
        }
        let ends = loaded.field(FORMER_ENDS_FIELD).unwrap_or_default().split(|&byte| byte == b',');
        self.replication.node.restore_former_ends(ends.filter_map(|end| {
            let mut parts = end.split(|&byte| byte == b':');
            Position::parse(parts.next()?, parts.next()?)
        }));
        self.take_state_of(loaded);
    }

    /// Takes what a snapshot that has become the data says of that data.
    pub(super) fn take_state_of(&mut self, loaded: &Loaded) {
        self.take_last_change(loaded);
        if loaded.field(DIVERGED_FIELD).is_some() {
            self.replication.node.diverged();
        }
    }

    /// Takes up the history in the annotation that an AOF ends with.
    pub(crate) fn resume_from_aof(&mut self, trailer: &[u8]) {
        if let [b"#REPL", id, offset, db] =
            trailer.split(|&byte| byte == b':').collect::<Vec<_>>()[..]
        {
            self.resume_at(id, offset, db);
        }
    }

    fn resume_at(&mut self, id: &[u8], offset: &[u8], db: &[u8]) {
        if let Some((position, db)) = Position::parse(id, offset).zip(self.database_named(db)) {
            self.replication.applier.db = db;
            self.drive(|node, now| node.restore(position, now));
        }
    }

    /// Notes the database that the stream after a primary's snapshot has selected.
    pub(super) fn select_stream_db(&mut self, loaded: &Loaded) {
        let db = loaded.field("repl-stream-db").and_then(|number| self.database_named(number));
        self.replication.applier.db = db.unwrap_or_default();
    }

    fn database_named(&self, number: &[u8]) -> Option<DbIndex> {
        self.db.index(parse_integer(number)?)
    }
}
