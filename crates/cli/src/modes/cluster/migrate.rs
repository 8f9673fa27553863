//! Moving one slot key by key while clients use it.
//!
//! 1. The receiver is marked as importing, then the owner as migrating. From then on the owner sends
//!    clients to the receiver for any key that it lacks.
//! 2. `MIGRATE` moves the keys. It deletes a key only once the receiver has it.
//! 3. The receiver is made the owner, and only then is the former owner told.
//!
//! So wherever this stops, each key is on one of the two and clients can reach it.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use ruddle_resp::Value;

use super::Slot;
use super::nodes::Cluster;
use crate::format::quote;

impl Cluster<'_> {
    /// Returns the number of keys that moved.
    pub(super) fn move_slot(&mut self, slot: Slot, from: usize, to: usize) -> Result<usize> {
        self.mark_importing(slot, from, to)?;
        self.mark_migrating(slot, from, to)?;
        let keys = self.move_keys(slot, from, to)?;
        self.assign(slot, to)?;
        Ok(keys)
    }

    pub(super) fn mark_importing(&mut self, slot: Slot, from: usize, to: usize) -> Result<()> {
        let owner = self.nodes[from].own.id.clone();
        self.nodes[to].set_slot(slot, &["IMPORTING", &owner])
    }

    pub(super) fn mark_migrating(&mut self, slot: Slot, from: usize, to: usize) -> Result<()> {
        let receiver = self.nodes[to].own.id.clone();
        self.nodes[from].set_slot(slot, &["MIGRATING", &receiver])
    }

    /// Makes a node the owner of a slot, and tells the other primaries.
    pub(super) fn assign(&mut self, slot: Slot, owner: usize) -> Result<()> {
        let id = self.nodes[owner].own.id.clone();
        self.nodes[owner].set_slot(slot, &["NODE", &id])?;
        self.nodes[owner].own.slots.insert(slot);
        for index in self.primaries().into_iter().filter(|&index| index != owner) {
            let node = &mut self.nodes[index];
            let outcome = node.set_slot(slot, &["NODE", &id]);
            // Gossip tells the others anyway, and a primary that loses its last slot may become a replica.
            if node.own.slots.remove(&slot) && outcome.is_err() {
                node.refresh()?;
                if node.is_primary() {
                    return outcome;
                }
            }
        }
        Ok(())
    }

    /// Moves all that one node has of a slot to another, and returns the number of keys.
    pub(super) fn move_keys(&mut self, slot: Slot, from: usize, to: usize) -> Result<usize> {
        let (slot, batch_keys) = (slot.to_string(), self.flags.batch_keys.to_string());
        let mut moved = 0;
        loop {
            let keys = self.nodes[from].query(&["CLUSTER", "GETKEYSINSLOT", &slot, &batch_keys])?;
            let keys: Vec<_> =
                keys.as_slice().into_iter().flatten().flat_map(Value::as_bytes).collect();
            if keys.is_empty() {
                return Ok(moved);
            }
            match self.migrate(&keys, from, to, self.flags.replace) {
                Err(error) if error.root_cause().to_string().contains("BUSYKEY") => {
                    keys.iter().try_for_each(|key| self.move_duplicate(key, from, to))?;
                }
                outcome => outcome?,
            }
            moved += keys.len();
        }
    }

    /// Moves a key that the receiver may have too, as it does after a `MIGRATE` that timed out.
    fn move_duplicate(&mut self, key: &[u8], from: usize, to: usize) -> Result<()> {
        match (self.contents(key, from)?, self.contents(key, to)?) {
            (Some(ours), Some(theirs)) if ours != theirs => bail!(
                "{} and {} have different values for {}. --cluster-replace keeps the former's",
                self.nodes[from],
                self.nodes[to],
                quote(key)
            ),
            (Some(_), Some(_)) => self.migrate(&[key], from, to, true),
            _ => self.migrate(&[key], from, to, false),
        }
    }

    /// A key's value in a form to compare. Dumps of a set or a hash differ in order from node to node.
    fn contents(&mut self, key: &[u8], node: usize) -> Result<Option<BTreeSet<Vec<Vec<u8>>>>> {
        let mut ask = |command: &[u8]| {
            let requests = [vec![&b"ASKING"[..]], vec![command, key]];
            self.nodes[node].connection.pipeline(&requests)?.pop().context("No reply came")
        };
        let (command, width) = match ask(b"TYPE")?.as_str() {
            Some("set") => (&b"SMEMBERS"[..], 1),
            Some("hash") => (&b"HGETALL"[..], 2),
            _ => (&b"DUMP"[..], 1),
        };
        let strings: Vec<_> = match ask(command)? {
            Value::Bulk(dump) => vec![dump],
            reply => reply
                .as_slice()
                .into_iter()
                .flatten()
                .flat_map(Value::as_bytes)
                .map(Vec::from)
                .collect(),
        };
        Ok((!strings.is_empty()).then(|| strings.chunks(width).map(Vec::from).collect()))
    }

    fn migrate(&mut self, keys: &[&[u8]], from: usize, to: usize, replace: bool) -> Result<()> {
        let receiver = &self.nodes[to];
        let (ip, port) = (receiver.ip()?, receiver.own.port.to_string());
        let (timeout, login) =
            (self.flags.timeout_ms.to_string(), receiver.target.credentials.clone());
        let mut argv = ["MIGRATE", &ip, &port, "", "0", &timeout].map(str::as_bytes).to_vec();
        argv.extend(replace.then_some(&b"REPLACE"[..]));
        if !login.is_empty() {
            argv.push(if login.len() == 1 { b"AUTH" } else { b"AUTH2" });
            argv.extend(login.iter().map(Vec::as_slice));
        }
        argv.push(b"KEYS");
        argv.extend(keys);
        let outcome = self.nodes[from].connection.query(&argv).map(drop);
        let outcome = outcome.map_err(|error| match self.find_oversized(&error, keys, from, to) {
            Some(cause) => error.context(cause),
            None => error,
        });
        outcome.with_context(|| format!("{}: MIGRATE to {}", self.nodes[from], self.nodes[to]))
    }

    /// Names the largest of `keys`, if `error` may come from the receiver's limit on one request.
    fn find_oversized(
        &mut self,
        error: &anyhow::Error,
        keys: &[&[u8]],
        from: usize,
        to: usize,
    ) -> Option<String> {
        let limit = |setting| {
            let reply = self.nodes[to].query(&["CONFIG", "GET", setting]).ok()?;
            Some((reply.as_slice()?.get(1)?.as_str()?.parse::<i64>().ok()?, setting))
        };
        let limits = ["proto-max-bulk-len", "client-query-buffer-limit"].into_iter();
        let (limit, setting) = limits.filter_map(limit).min()?;
        let (size, key) = keys
            .iter()
            .filter_map(|&key| {
                let requests =
                    [vec![&b"ASKING"[..]], vec![b"MEMORY", b"USAGE", key, b"SAMPLES", b"0"]];
                Some((
                    self.nodes[from].connection.pipeline(&requests).ok()?.pop()?.as_integer()?,
                    key,
                ))
            })
            .max()?;
        // A payload can be larger than the key is in memory.
        (size > limit || error.to_string().contains("invalid bulk length")).then(|| format!(
            "The key {} is too large to move: {setting} is {limit} on {}. Raise that, and run `--cluster fix`",
            quote(key), self.nodes[to]
        ))
    }
}
