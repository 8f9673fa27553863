//! The text of `CLUSTER NODES`: one node's view of all.
//!
//! ```text
//! id ip:port@bus[,name] flags primary ping pong epoch link slot... first-last... [slot->-id] [slot-<-id]
//! ```

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

pub(crate) type Slot = u16;

pub(crate) const SLOTS: Slot = 16384;

/// One line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) id: String,
    /// Empty until a node has met another.
    pub(crate) ip: String,
    pub(crate) port: u16,
    pub(crate) bus_port: u16,
    pub(crate) is_myself: bool,
    /// It has been met but has yet to answer, so `id` is made up.
    pub(crate) is_in_handshake: bool,
    /// Whom a replica follows.
    pub(crate) primary: Option<String>,
    pub(crate) epoch: u64,
    pub(crate) slots: BTreeSet<Slot>,
    /// The marks, each with the id of the other node. Only a node's own line has them.
    pub(crate) migrating: BTreeMap<Slot, String>,
    pub(crate) importing: BTreeMap<Slot, String>,
}

pub(crate) fn parse(text: &str) -> Result<Vec<Entry>> {
    let lines = text.lines().filter(|line| !line.is_empty());
    lines.map(|line| entry(line).with_context(|| format!("Cannot read {line:?}"))).collect()
}

fn entry(line: &str) -> Option<Entry> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [id, address, flags, primary, _, _, epoch, _, ref slots @ ..] = fields[..] else {
        return None;
    };
    let (address, bus_port) = address.split(',').next()?.split_once('@')?;
    let (ip, port) = address.rsplit_once(':')?;
    let has_flag = |name| flags.split(',').any(|flag| flag == name);
    let mut entry = Entry {
        id: id.into(),
        ip: ip.into(),
        port: port.parse().ok()?,
        bus_port: bus_port.parse().ok()?,
        is_myself: has_flag("myself"),
        is_in_handshake: has_flag("handshake"),
        primary: has_flag("slave").then(|| primary.into()),
        epoch: epoch.parse().ok()?,
        ..Entry::default()
    };
    let slot = |text: &str| text.parse().ok().filter(|slot| *slot < SLOTS);
    for field in slots.iter().map(|field| field.trim_matches(['[', ']'])) {
        if let Some((number, to)) = field.split_once("->-") {
            entry.migrating.insert(slot(number)?, to.into());
        } else if let Some((number, from)) = field.split_once("-<-") {
            entry.importing.insert(slot(number)?, from.into());
        } else {
            let (first, last) = field.split_once('-').unwrap_or((field, field));
            entry.slots.extend(slot(first)?..=slot(last)?);
        }
    }
    Some(entry)
}

/// The first and last of each run of ascending slots.
pub(crate) fn runs(slots: impl IntoIterator<Item = Slot>) -> Vec<[Slot; 2]> {
    let slots: Vec<_> = slots.into_iter().collect();
    slots.chunk_by(|slot, next| slot + 1 == *next).map(|run| [run[0], run[run.len() - 1]]).collect()
}

/// Ascending slots as `0-99,200`.
pub(crate) fn ranges(slots: impl IntoIterator<Item = Slot>) -> String {
    let runs = runs(slots).into_iter().map(|[first, last]| match first == last {
        true => first.to_string(),
        false => format!("{first}-{last}"),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_taken_apart() {
        let line = "a ::1:7000@17000,db myself,master - 0 0 3 connected 0-2 9 [9->-b] [5-<-c]";
        let entry = &parse(line).unwrap()[0];
        assert_eq!((&*entry.ip, entry.port, entry.bus_port, entry.epoch), ("::1", 7000, 17000, 3));
        assert_eq!(ranges(entry.slots.iter().copied()), "0-2,9");
        assert_eq!((&*entry.migrating[&9], &*entry.importing[&5]), ("b", "c"));
        assert!(parse(&line.replace("0-2", "0-16384")).is_err());
    }
}
