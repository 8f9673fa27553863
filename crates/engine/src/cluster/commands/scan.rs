//! CLUSTERSCAN: one scan over all nodes, slot by slot.
//!
//! ```text
//! <server>-{<tag>}-<position>
//! ```
//!
//! The tag hashes to the slot that is next, so clients route a cursor as they do a key. A position in
//! that slot's dict means something only to the process that gave it. So the cursor names that process,
//! and after a failover or a migration the slot is scanned again from its start.

use std::sync::LazyLock;

use ruddle_cluster::Slot;
use ruddle_datatypes::glob;
use ruddle_dispatch::keys::{KeyFlags, NOT_KEY};

use crate::prelude::*;

/// The cursor that begins a scan, on any node, and that ends it.
const START: &[u8] = b"0";

/// How much of the run id names the process.
const SERVER_DIGITS: usize = 8;

/// For each slot, the least number whose digits hash to it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let (mut tags, mut missing, mut number) = (vec![u32::MAX; Slot::COUNT], Slot::COUNT, 0_u32);
    while missing > 0 {
        let tag = &mut tags[Slot::of(number.to_string().as_bytes()).index()];
        missing -= usize::from(*tag == u32::MAX);
        *tag = number.min(*tag);
        number += 1;
    }
    tags
});

#[derive(Clone, Copy)]
struct Cursor {
    slot: Slot,
    position: u64,
}

impl Cursor {
    fn at_start_of(slot: Slot) -> Self {
        Self { slot, position: 0 }
    }

    fn parse(text: &[u8], server: &str) -> Option<Self> {
        let (giver, rest) = str::from_utf8(text).ok()?.split_once("-{")?;
        let position: u64 = rest.split_once("}-")?.1.parse().ok()?;
        let position = if giver == server { u64::from(u32::try_from(position).ok()?) } else { 0 };
        Some(Self { slot: Slot::of(text), position })
    }

    fn text(self, server: &str) -> String {
        let server = if self.position == 0 { "0" } else { server };
        format!("{server}-{{{}}}-{}", TAGS[self.slot.index()], self.position)
    }
}

struct Options<'a> {
    pattern: Option<&'a [u8]>,
    count: usize,
    type_name: Option<&'a [u8]>,
    slot: Option<Slot>,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let mut options = Self { pattern: None, count: 10, type_name: None, slot: None };
        while let Some(option) = args.option() {
            match &*option {
                b"MATCH" => options.pattern = Some(args.bytes()?),
                b"COUNT" => {
                    let count = usize::try_from(args.integer()?).ok().filter(|&it| it > 0);
                    options.count = count.ok_or(Error::Syntax)?;
                }
                b"TYPE" => options.type_name = Some(args.bytes()?),
                b"SLOT" if options.slot.is_some() => return Err(Error::RepeatedScanSlot),
                b"SLOT" => options.slot = Some(super::slot(args.bytes()?)?),
                b"NOVALUES" => return Err(Error::NoValuesOutsideHscan),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

/// The slot of every key that can match, if the pattern has a hash tag before its first wildcard.
fn slot_of_pattern(pattern: &[u8]) -> Option<Slot> {
    let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
    let mut from_brace = literal.iter().skip_while(|&&byte| byte != b'{').skip(1);
    (from_brace.position(|&byte| byte == b'}')? > 0).then(|| Slot::of(literal))
}

command! {
    name: "clusterscan", arity: -2, flags: [READONLY], acl: [KEYSPACE], keys: [at(1, NOT_KEY)],
    find_keys: find_cursor,
    tips: ["nondeterministic_output", "request_policy:special", "response_policy:special"],
    syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]",
    summary: "Lists the keys of a whole cluster a page at a time. Its cursor is routed like a key.",
    run: clusterscan,
}

fn find_cursor(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    if request.get(1).is_some_and(|&cursor| cursor != START) {
        visit(1, NOT_KEY);
    }
}

fn clusterscan(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let (sent, options) = (args.bytes()?, Options::parse(args)?);
    let server = &cx.run_id[..SERVER_DIGITS];
    let of_pattern = options.pattern.and_then(slot_of_pattern);
    let can_match = |slot| of_pattern.is_none_or(|only| only == slot);
    let mut keys = Vec::new();
    let next = if sent == START {
        let first = options.slot.or(of_pattern).unwrap_or_default();
        can_match(first).then(|| Cursor::at_start_of(first))
    } else {
        let cursor = Cursor::parse(sent, server).ok_or(Error::InvalidClusterCursor)?;
        match options.slot {
            Some(slot) if slot != cursor.slot => return Err(Error::CursorOfOtherSlot),
            _ if !can_match(cursor.slot) => None,
            only => scan(cx, cursor, &options, only.or(of_pattern), &mut keys)?,
        }
    };
    let next = next.map_or(START.to_vec(), |cursor| cursor.text(server).into());
    let mut page = cx.reply.for_part();
    page.array(2);
    page.bulk(next);
    page.bulks(keys);
    cx.reply.append(&mut page);
    Ok(())
}

/// Adds to `keys` from about `COUNT` entries, and returns where to go on. It stops before a slot of
/// another node, and after the `only` slot that is wanted.
fn scan<'a>(
    cx: &'a Engine,
    mut cursor: Cursor,
    options: &Options,
    only: Option<Slot>,
    keys: &mut Vec<&'a [u8]>,
) -> Result<Option<Cursor>, Error> {
    let view = &cx.cluster.as_ref().ok_or(Error::ClusterDisabled)?.view;
    // The keys of an open slot are on two nodes, and a scan of either would miss some.
    if view.transfer(cursor.slot).is_some() {
        return Err(Error::TryAgain);
    }
    let owner_of = |slot| view.owner(slot).map(|node| node.id());
    let (owner, visible, db) =
        (owner_of(cursor.slot), cx.client().visible_keys(), cx.db.selected());
    let (mut seen, mut steps_left) = (0, options.count.saturating_mul(10));
    while seen < options.count && steps_left > 0 {
        let dict = cx.db.current().slot(cursor.slot);
        steps_left -= usize::from(!dict.is_empty());
        cursor.position = dict.scan(cursor.position, |entry| {
            let (key, held) = (entry.key(), entry.value_type().name().as_bytes());
            seen += 1;
            if visible.is_none_or(|visible| visible.contains(db, key))
                && cx.db.is_live(entry)
                && options.pattern.is_none_or(|pattern| glob::matches(pattern, key))
                && options.type_name.is_none_or(|name| name.eq_ignore_ascii_case(held))
            {
                keys.push(key);
            }
        });
        if cursor.position == 0 {
            let Some(slot) = Slot::new(cursor.slot.index() + 1).filter(|_| only.is_none()) else {
                return Ok(None);
            };
            cursor.slot = slot;
            if owner_of(slot) != owner || view.transfer(slot).is_some() {
                break;
            }
        }
    }
    Ok(Some(cursor))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_is_routed_to_its_slot_and_keeps_its_position_on_one_server_only() {
        for slot in (0..Slot::COUNT).filter_map(Slot::new) {
            let text = Cursor { slot, position: 7 }.text("here");
            for (server, position) in [("here", 7), ("there", 0)] {
                let read = Cursor::parse(text.as_bytes(), server).unwrap();
                assert_eq!((read.slot, read.position), (slot, position));
            }
        }
    }
}
