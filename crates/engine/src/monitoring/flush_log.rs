//! A line in the log for every `FLUSHALL` and `FLUSHDB`, which says who asked for it.
//!
//! A client that flushes again within the same second, as a test suite does, is only counted, and the
//! count is logged when that ends. So flushing in a loop does not fill the disk.

use ruddle_keyspace::DbIndex;
use ruddle_persistence::Quoted;

use crate::{ClientId, Engine};

/// What a flush empties.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flushed {
    Everything,
    Database(DbIndex),
}

#[derive(Default)]
pub(super) struct FlushLog {
    last: Option<Logged>,
}

struct Logged {
    what: Flushed,
    client: ClientId,
    user: Vec<u8>,
    second: i64,
    repeats: u64,
}

impl FlushLog {
    fn end_repeats(&mut self) {
        if let Some(Logged { client, second, repeats: repeats @ 1.., .. }) = self.last.take() {
            let id = client.number();
            tracing::warn!("Client id={id} repeated its flush at {second}; more times: {repeats}");
        }
    }

    pub(super) fn cron(&mut self, second: i64) {
        if self.last.as_ref().is_some_and(|last| last.second != second) {
            self.end_repeats();
        }
    }
}

impl Drop for FlushLog {
    fn drop(&mut self) {
        self.end_repeats();
    }
}

impl Engine {
    /// Call it before the keys go.
    pub(crate) fn log_flush(&mut self, what: Flushed) {
        if self.is_loading_aof() {
            return;
        }
        let (second, client) = (self.now() / 1000, &self.clients[self.caller]);
        let log = &mut self.monitoring.flushes;
        if let Some(last) = &mut log.last
            && (last.what, last.client, last.second) == (what, client.id, second)
            && last.user == client.username()
        {
            last.repeats += 1;
            return;
        }
        log.end_repeats();
        let (command, keys) = match what {
            Flushed::Everything => {
                ("FLUSHALL".into(), self.db.databases().map(|(_, database)| database.len()).sum())
            }
            Flushed::Database(db) => (format!("FLUSHDB {db}"), self.db.database(db).len()),
        };
        tracing::warn!(
            "{command} at {second} removes {keys} keys: client id={} addr={} name={} user={}",
            client.id.number(),
            client.peer.address.escape_debug(),
            Quoted(&client.name),
            Quoted(client.username()),
        );
        let user = client.username().to_vec();
        log.last = Some(Logged { what, client: client.id, user, second, repeats: 0 });
    }
}
