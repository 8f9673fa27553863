//! Listing keys, and what SCAN shares with its twins for collections.

use ruddle_datatypes::glob;
use ruddle_keyspace::Type;
use ruddle_resp::Writer;

use crate::prelude::*;

/// Reads a cursor as C's `strtoull` does.
pub(crate) fn cursor(args: &mut Args) -> Result<u64, Error> {
    let text =
        str::from_utf8(args.bytes()?.trim_ascii_start()).map_err(|_| Error::InvalidCursor)?;
    text.parse().map_err(|_| Error::InvalidCursor)
}

/// `MATCH` and `COUNT`.
pub(crate) struct Scan<'a> {
    pattern: Option<&'a [u8]>,
    count: usize,
}

impl<'a> Scan<'a> {
    /// Reads the options. `other` gets each that is neither of the two, in capitals.
    pub(crate) fn parse(
        mut args: Args<'a>,
        mut other: impl FnMut(&[u8], &mut Args<'a>) -> Outcome,
    ) -> Result<Self, Error> {
        let mut scan = Self { pattern: None, count: 10 };
        while let Some(option) = args.option() {
            match &*option {
                b"MATCH" => scan.pattern = Some(args.bytes()?).filter(|pattern| pattern != b"*"),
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

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Takes steps from `cursor` until about `COUNT` items were seen, and replies. A step writes the
    /// items that it wants to the [`Page`], and returns the next cursor.
    pub(crate) fn reply(
        &self,
        reply: &mut Writer,
        mut cursor: u64,
        mut step: impl FnMut(u64, &mut Page) -> u64,
    ) {
        let mut page = Page { items: Writer::new(reply.protocol()), seen: 0, written: 0 };
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut page);
            if cursor == 0 || page.seen >= self.count {
                break;
            }
        }
        reply.array(2);
        reply.bulk(itoa::Buffer::new().format(cursor));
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
    let scan = Scan::parse(args, |option, args| match option {
        b"TYPE" => args.bytes().map(|name| type_name = Some(name)),
        _ => no_other_option(option, args),
    })?;
    let has_type =
        |held: Type| type_name.is_none_or(|name| name.eq_ignore_ascii_case(held.name().as_bytes()));
    scan.reply(&mut cx.reply, cursor, |cursor, page| {
        cx.db.current().scan(cursor, |entry| {
            let is_wanted =
                cx.db.is_live(entry) && scan.matches(entry.key()) && has_type(entry.value_type());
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
    let (pattern, list, mut count) = (args.bytes()?, cx.reply.defer(), 0);
    let matches = |key| pattern == b"*" || glob::matches(pattern, key);
    let entries = cx.db.current().iter();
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
    cx.reply.bulk_or_null(cx.db.random().map(|entry| entry.key()));
    Ok(())
}
