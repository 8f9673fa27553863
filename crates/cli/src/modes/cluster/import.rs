//! Moving slots with `CLUSTER MIGRATION`. The nodes do the work, and roll it back if it fails, so wherever
//! this stops no slot is left open.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ruddle_resp::Value;

use super::Slot;
use super::nodes::{Cluster, Node};

const POLL_PERIOD: Duration = Duration::from_millis(10);

/// A target would try for ever.
const MOST_RETRIES: i64 = 3;

/// How an import has ended, if not in an error.
pub(super) enum Imported {
    Keys(usize),
    /// The target cannot log in to the source, for this reason. Nothing has moved.
    Refused(String),
}

struct Status {
    state: String,
    last_error: String,
    retries: i64,
}

impl Node {
    pub(super) fn can_migrate_slots(&mut self) -> bool {
        self.connection.query(&["CLUSTER", "MIGRATION", "STATUS", "ID", "none"]).is_ok()
    }

    fn status(&mut self, id: &str) -> Result<Option<Status>> {
        let reply = self.query(&["CLUSTER", "MIGRATION", "STATUS", "ID", id])?;
        let Some(fields) = reply.as_slice().and_then(|tasks| tasks.first()?.as_slice()) else {
            return Ok(None);
        };
        let field = |name| fields.chunks(2).find(|pair| pair[0].as_str() == Some(name))?.get(1);
        let text = |name| field(name).and_then(Value::as_str).unwrap_or_default().to_owned();
        let retries = field("retries").and_then(Value::as_integer).unwrap_or(0);
        Ok(Some(Status { state: text("state"), last_error: text("last_error"), retries }))
    }

    /// Returns whether it was in time.
    fn cancel(&mut self, id: &str) -> Result<bool> {
        Ok(self.query(&["CLUSTER", "MIGRATION", "CANCEL", "ID", id])?.as_integer() == Some(1))
    }
}

impl Cluster<'_> {
    /// Moves `slots`, which are in order, all at once.
    pub(super) fn import(&mut self, slots: &[Slot], from: usize, to: usize) -> Result<Imported> {
        let keys = self.nodes[from].keys_in(slots)?.iter().sum::<i64>() as usize;
        let runs = slots.chunk_by(|slot, next| slot + 1 == *next);
        let bounds: Vec<_> =
            runs.flat_map(|run| [run[0], run[run.len() - 1]]).map(|it| it.to_string()).collect();
        let words = ["CLUSTER", "MIGRATION", "IMPORT"].into_iter();
        let request: Vec<_> = words.chain(bounds.iter().map(String::as_str)).collect();
        let target = &mut self.nodes[to];
        let id = target.query(&request)?.as_str().unwrap_or_default().to_owned();
        loop {
            let status = target.status(&id)?;
            let Status { state, last_error, retries } =
                status.with_context(|| format!("{target} has forgotten the migration {id}"))?;
            let is_refusal = ["-NOAUTH", "-NOPERM", "-WRONGPASS internal"]
                .iter()
                .any(|code| last_error.contains(code));
            match state.as_str() {
                "completed" => break,
                "canceled" => bail!("{target}: {last_error}"),
                "failed" if is_refusal && target.cancel(&id)? => {
                    return Ok(Imported::Refused(last_error));
                }
                "failed" if retries >= MOST_RETRIES && target.cancel(&id)? => {
                    bail!("{target}: {last_error}");
                }
                _ => thread::sleep(POLL_PERIOD),
            }
        }
        // A Redis target is done before its source knows, which until then takes no other task.
        self.await_until("end the migration", |cluster| {
            Ok(cluster.nodes[from].status(&id)?.is_none_or(|it| it.state != "stream-eof"))
        })?;
        for slot in slots {
            self.nodes[from].own.slots.remove(slot);
            self.nodes[to].own.slots.insert(*slot);
        }
        Ok(Imported::Keys(keys))
    }
}
