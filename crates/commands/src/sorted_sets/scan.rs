//! Listing members a page at a time.

use std::fmt::Write;

use ruddle_datatypes::{Encoding, SortedSet};
use ruddle_dispatch::prelude::*;
use ruddle_resp::format_double;

use crate::keys::scan::{self, Scan};

command! {
    name: "zscan", arity: -3, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
    summary: "Lists the members of a sorted set and their scores a page at a time.",
    run: zscan,
}

fn zscan(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, cursor) = (args.key()?, scan::cursor(&mut args)?);
    let Some(set) = cx.db.read::<SortedSet>(key)? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let mut with_scores = true;
    let scan = Scan::parse(args, |option, args| {
        with_scores = false;
        if option == b"NOSCORES" { Ok(()) } else { scan::no_other_option(option, args) }
    })?;
    let (is_packed, mut digits) = (set.encoding() == Encoding::Listpack, String::new());
    scan.reply(cx.reply, cursor, |cursor, page| {
        set.scan(cursor, |entry| {
            let is_wanted = scan.matches(&entry.member().text());
            let Some(items) = page.offer(is_wanted, 1 + usize::from(with_scores)) else { return };
            items.element(entry.member());
            if !with_scores {
                return;
            }
            let score = entry.score();
            if is_packed
                || score.is_infinite()
                || (score.abs() < 1e15 && score as i64 as f64 == score)
            {
                items.bulk(format_double(score));
            } else {
                items.bulk(seventeen_digits(score, &mut digits));
            }
        })
    });
    Ok(())
}

/// C's `%.17g` of a finite number, which is how Redis prints a skiplist's scores here and nowhere else.
fn seventeen_digits(score: f64, text: &mut String) -> &str {
    text.clear();
    let _ = write!(text, "{score:.16e}");
    let mantissa_len = text.rfind('e').unwrap_or(text.len());
    let exponent: i32 = text[mantissa_len..].trim_start_matches('e').parse().unwrap_or(0);
    let is_plain = (-4..17).contains(&exponent);
    text.truncate(if is_plain { 0 } else { mantissa_len });
    if is_plain {
        let _ = write!(text, "{score:.*}", (16 - exponent) as usize);
    }
    if text.contains('.') {
        text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    }
    if !is_plain {
        let _ = write!(text, "e{exponent:+03}");
    }
    text
}
