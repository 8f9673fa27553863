//! The clients that are sent a line for every command.

use std::fmt::Write;

use crate::acl::secrets::redact;
use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::{ClientId, Engine};

/// A line is up to four times as long as its request, so it is handed over in parts of about this size.
const PART_BYTES: usize = 16 * 1024;

impl Engine {
    pub(crate) fn start_monitor(&mut self, id: ClientId) {
        self.clients[id].flags.insert(ClientFlags::MONITOR);
        self.monitoring.monitors.insert(id);
        self.update_slow_threshold();
    }

    pub(crate) fn stop_monitor(&mut self, id: ClientId) {
        if self.monitoring.monitors.remove(&id) {
            self.clients[id].flags.remove(ClientFlags::MONITOR);
            self.update_slow_threshold();
        }
    }

    /// Shows a request of the caller's. A script is shown before it runs, so that its commands follow it.
    #[inline]
    pub(crate) fn feed_monitors(&mut self, command: &str, argv: &[&[u8]]) {
        if !self.monitoring.monitors.is_empty() && !self.is_loading_aof() {
            self.send_to_monitors(command, argv);
        }
    }

    #[inline(never)]
    fn send_to_monitors(&mut self, command: &str, argv: &[&[u8]]) {
        let (now_us, peer) = (self.clock.now_us(), &self.client().peer);
        let (kind, source) = match self.nesting {
            Nesting::Script => ("", "lua"),
            _ if peer.is_unix => ("unix:", peer.address.strip_suffix(":0").unwrap_or_default()),
            _ => ("", &*peer.address),
        };
        let (secs, micros, db) = (now_us / 1_000_000, now_us % 1_000_000, self.db.selected());
        let mut line =
            format!("+{secs}.{micros:06} [{db} {kind}{source}]").replace(['\r', '\n'], " ");
        for word in redact(command, argv).iter() {
            line.push_str(" \"");
            for part in word.chunks(PART_BYTES) {
                escape(&mut line, part);
                if line.len() >= PART_BYTES && !self.write_to_monitors(&mut line) {
                    return;
                }
            }
            line.push('"');
        }
        line.push_str("\r\n");
        self.write_to_monitors(&mut line);
    }

    /// Empties `text` into the monitors' output. Returns whether any of them takes more.
    fn write_to_monitors(&mut self, text: &mut String) -> bool {
        let mut is_wanted = false;
        for &id in &self.monitoring.monitors {
            let is_silent = ClientFlags::REPLY_OFF | ClientFlags::CLOSING | ClientFlags::KILLED;
            if !self.clients[id].flags.intersects(is_silent) {
                let output = self.clients.output(id);
                output.raw(text.as_bytes());
                is_wanted |= output.overflow().is_none();
            }
        }
        text.clear();
        is_wanted
    }
}

/// Writes a word as `redis-cli` would read it back between double quotes.
fn escape(line: &mut String, word: &[u8]) {
    for &byte in word {
        match byte {
            b'"' | b'\\' => line.extend(['\\', char::from(byte)]),
            b'\n' => line.push_str("\\n"),
            b'\r' => line.push_str("\\r"),
            b'\t' => line.push_str("\\t"),
            0x07 => line.push_str("\\a"),
            0x08 => line.push_str("\\b"),
            b' '..=b'~' => line.push(char::from(byte)),
            _ => _ = write!(line, "\\x{byte:02x}"),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_quoted_word_reads_back_as_it_was() {
        let (word, mut line) = (Vec::from_iter(0..=u8::MAX), String::new());
        super::escape(&mut line, &word);
        assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        assert_eq!(ruddle_resp::split_args(format!("\"{line}\"").as_bytes()).unwrap(), [word]);
    }
}
