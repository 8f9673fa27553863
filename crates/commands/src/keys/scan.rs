//! Listing keys, and what SCAN shares with its twins for collections.
//!
//! A dict's cursor is a 32-bit position, of which a table of 2^n buckets uses only the top n bits. Some
//! clients parse cursors as 32-bit signed integers, so clients are shown the position with its bits
//! reversed, which is below the number of buckets. In a cluster the key's slot goes underneath:
//!
//! ```text
//! stored:  | slot | position: 32 |        shown:  | position, reversed | slot: 14 |
//! ```

use ruddle_datatypes::dict::Dict;
use ruddle_datatypes::glob::Pattern;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Entry, Slot, Type};
use ruddle_resp::Writer;

/// Reads a cursor as C's `strtoull` does.
pub(crate) fn cursor(args: &mut Args) -> Result<u64, Error> {
    let text =
        str::from_utf8(args.bytes()?.trim_ascii_start()).map_err(|_| Error::InvalidCursor)?;
    text.parse().map_err(|_| Error::InvalidCursor)
}

/// How cursors are shown to clients; see the [module](self).
#[derive(Clone, Copy)]
struct CursorFormat {
    slot_bits: u32,
}

impl CursorFormat {
    const ONE_DICT: Self = Self { slot_bits: 0 };
    const DICT_PER_SLOT: Self = Self { slot_bits: Slot::COUNT.ilog2() };

    fn shown(self, stored: u64) -> u64 {
        u64::from((stored as u32).reverse_bits()) << self.slot_bits | stored >> u32::BITS
    }

    fn stored(self, shown: u64) -> u64 {
        let (position, slot) = ((shown >> self.slot_bits) as u32, shown % (1 << self.slot_bits));
        slot << u32::BITS | u64::from(position.reverse_bits())
    }
}

const _: () = assert!(Dict::<Entry>::CURSOR_BITS == u32::BITS);

/// `None` for a lone star, which here takes the empty name too.
fn filter(pattern: &[u8]) -> Option<Pattern<'_>> {
    (pattern != b"*").then(|| Pattern::new(pattern))
}

/// `MATCH` and `COUNT`.
pub(crate) struct Scan<'a> {
    pattern: Option<Pattern<'a>>,
    count: usize,
    cursors: CursorFormat,
}

impl<'a> Scan<'a> {
    /// Reads the options. `other` gets each that is neither of the two, in capitals.
    pub(crate) fn parse(
        mut args: Args<'a>,
        mut other: impl FnMut(&[u8], &mut Args<'a>) -> Outcome,
    ) -> Result<Self, Error> {
        let mut scan = Self { pattern: None, count: 10, cursors: CursorFormat::ONE_DICT };
        while let Some(option) = args.option() {
            match &*option {
                b"MATCH" => scan.pattern = filter(args.bytes()?),
                b"COUNT" => {
                    scan.count = usize::try_from(args.integer()?)
                        .ok()
                        .filter(|&it| it > 0)
                        .ok_or(Error::Syntax)?
                }
                _ => other(&option, &mut args)?,
            }
        }
        Ok(scan)
    }

    #[inline]
    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
    }

    /// Takes steps from `cursor` until about `COUNT` items were seen, and replies. A step writes the
    /// items that it wants to the [`Page`], and returns the next cursor.
    pub(crate) fn reply(
        &self,
        reply: &mut Writer,
        cursor: u64,
        mut step: impl FnMut(u64, &mut Page) -> u64,
    ) {
        let mut cursor = self.cursors.stored(cursor);
        let mut page = Page { items: reply.for_part(), seen: 0, written: 0 };
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut page);
            if cursor == 0 || page.seen >= self.count {
                break;
            }
        }
        reply.array(2);
        reply.bulk(itoa::Buffer::new().format(self.cursors.shown(cursor)));
        reply.array(page.written);
        reply.append(&mut page.items);
    }
}

/// Refuses an option for [`Scan::parse`], in a command other than HSCAN.
pub(crate) fn no_other_option(option: &[u8], _: &mut Args) -> Outcome {
    Err(if option == b"NOVALUES" { Error::NoValuesOutsideHscan } else { Error::Syntax })
}

/// The reply for a collection that does not exist.
pub(crate) fn reply_empty(reply: &mut Writer) {
    reply.array(2);
    reply.bulk("0");
    reply.array(0);
}

/// The items of one reply to a scan.
pub(crate) struct Page {
    items: Writer,
    seen: usize,
    written: usize,
}

impl Page {
    /// Counts an item, and if it `is_wanted` gives a place to write its `values` values to.
    pub(crate) fn offer(&mut self, is_wanted: bool, values: usize) -> Option<&mut Writer> {
        self.seen += 1;
        self.written += if is_wanted { values } else { 0 };
        is_wanted.then_some(&mut self.items)
    }
}

command! {
    name: "scan", arity: -2, flags: [READONLY, ANY_KEYS], acl: [KEYSPACE],
    tips: ["nondeterministic_output", "request_policy:special", "response_policy:special"],
    syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type]",
    summary: "Lists the keys of the database a page at a time.",
    run: scan,
}

fn scan(cx: &mut Context, mut args: Args) -> Outcome {
    let (cursor, mut type_name) = (cursor(&mut args)?, None);
    let mut scan = Scan::parse(args, |option, args| match option {
        b"TYPE" => args.bytes().map(|name| type_name = Some(name)),
        _ => no_other_option(option, args),
    })?;
    if cx.config.cluster.cluster_enabled {
        scan.cursors = CursorFormat::DICT_PER_SLOT;
    }
    let (visible, db) = (cx.caller.visible_keys(), cx.db.selected());
    let has_type =
        |held: Type| type_name.is_none_or(|name| name.eq_ignore_ascii_case(held.name().as_bytes()));
    scan.reply(cx.reply, cursor, |cursor, page| {
        cx.db.current().scan(cursor, |entry| {
            let is_wanted =
                visible.as_ref().is_none_or(|visible| visible.contains(db, entry.key()))
                    && scan.matches(entry.key())
                    && cx.db.is_live(entry)
                    && has_type(entry.value_type());
            if let Some(items) = page.offer(is_wanted, 1) {
                items.bulk(entry.key());
            }
        })
    });
    Ok(())
}

command! {
    name: "keys", arity: 2, flags: [READONLY], acl: [KEYSPACE, DANGEROUS],
    tips: ["request_policy:all_shards", "nondeterministic_output_order"],
    syntax: "pattern",
    summary: "Lists all keys that match a pattern, holding the server meanwhile.",
    run: keys,
}

fn keys(cx: &mut Context, mut args: Args) -> Outcome {
    let (pattern, list, mut count) = (filter(args.bytes()?), cx.reply.defer(), 0);
    let (visible, db) = (cx.caller.visible_keys(), cx.db.selected());
    let matches = |key| {
        pattern.as_ref().is_none_or(|pattern| pattern.matches(key))
            && visible.as_ref().is_none_or(|visible| visible.contains(db, key))
    };
    let entries = cx.db.current().visible();
    for entry in entries.filter(|&entry| matches(entry.key()) && !cx.db.is_expired(entry)) {
        cx.reply.bulk(entry.key());
        count += 1;
    }
    cx.reply.finish_array(list, count);
    Ok(())
}

command! {
    name: "randomkey", arity: 1, flags: [READONLY, ANY_KEYS], acl: [KEYSPACE],
    tips: ["request_policy:all_shards", "response_policy:special", "nondeterministic_output"],
    syntax: "",
    summary: "Names a random key.",
    run: randomkey,
}

fn randomkey(cx: &mut Context, _: Args) -> Outcome {
    let db = cx.db.selected();
    let entry = match cx.caller.visible_keys() {
        None => cx.db.random(),
        Some(visible) => cx.db.random_where(|key| visible.contains(db, key)),
    };
    cx.reply.bulk_or_null(entry.map(|entry| entry.key()));
    Ok(())
}
