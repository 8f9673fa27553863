//! `call`: running one admitted command, at the top level or inside a transaction or script.

use ruddle_dispatch::effects::Targets;
use ruddle_dispatch::{Error, Flags, Listed};

use crate::Engine;
use crate::clients::ClientFlags;

impl Engine {
    /// [`call`](Self::call) for a command of a transaction, a script or a module.
    pub(crate) fn call_nested(&mut self, command: Listed, argv: &[&[u8]]) {
        self.call_tracked(command, argv);
    }

    /// [`call`](Self::call), and then tells client-side caching what the caller has read.
    #[inline(always)]
    pub(super) fn call_tracked(&mut self, command: Listed, argv: &[&[u8]]) {
        self.call(command, argv);
        if self.client().flags.contains(ClientFlags::TRACKING) {
            self.track_command(command, argv);
            // The next command must not be charged for that.
            self.tick = self.stopwatch.read();
        }
    }

    /// Runs the handler, which writes to `reply`, and then everything that follows from it.
    #[inline(always)]
    pub(super) fn call(&mut self, command: Listed, argv: &[&[u8]]) {
        let (db, changes, start, started) =
            (self.db.selected(), self.db.changes(), self.reply.mark(), self.tick);
        if self.db.current().hashes_with_expiring_fields() > 0 {
            self.expire_fields_for(command, argv);
        }

        if let Err(error) = self.run_handler(command, argv) {
            self.reply.rollback(start);
            self.reply_error(&error);
            self.stats.count_failure(command.id);
        }

        self.publish_changes();
        if self.effects.is_on() {
            let has_changed = self.db.changes() != changes && command.flags.propagates_changes();
            self.effects.end_command(db, Targets::all(), has_changed.then_some(argv));
        }
        self.tick = self.stopwatch.read();
        let nanos = self.stopwatch.nanos(started, self.tick);
        self.record_call(command, nanos);
        let reply_bytes = self.reply.len_since(start);
        if self.hot_keys.is_tracking() {
            self.track_hot_keys(command, argv, nanos, reply_bytes);
        }
        if self.monitoring.wants_command(nanos, reply_bytes) {
            self.after_command(command, argv, nanos, reply_bytes);
        }
    }

    #[inline(always)]
    fn record_call(&mut self, command: Listed, nanos: u64) {
        // A command that blocks is counted once, when it ends.
        if command.flags.contains(Flags::BLOCKING) && self.has_blocked() {
            return;
        }
        self.stats.count_call(command.id, nanos, self.config.monitoring.latency_tracking);
    }

    #[inline(never)]
    fn expire_fields_for(&mut self, command: Listed, argv: &[&[u8]]) {
        command.for_each_key(argv, |position, _| self.db.expire_fields(argv[position]));
    }

    /// Replies with an error, and counts it.
    #[cold]
    pub(crate) fn reply_error(&mut self, error: &Error) {
        let text = error.text();
        self.stats.count_error(&text);
        self.reply.error(text);
    }
}
