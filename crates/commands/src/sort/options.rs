//! The options of SORT.

use std::ops::Range;

use ruddle_dispatch::keys::{ACCESS, KeyFlags, OW, RO, UPDATE};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Slot;

use super::pattern::Pattern;

#[derive(Default)]
pub(super) struct Options<'a> {
    pub(super) by: Option<Pattern<'a>>,
    /// Some BY had no star, which asks for the stored order.
    pub(super) is_unsorted: bool,
    pub(super) is_alpha: bool,
    pub(super) is_descending: bool,
    pub(super) gets: Vec<Pattern<'a>>,
    pub(super) store: Option<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
}

impl<'a> Options<'a> {
    pub(super) fn parse(cx: &mut Context, key: &[u8], mut args: Args<'a>) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(option) = args.option() {
            match &*option {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alpha = true,
                b"LIMIT" if args.len() >= 2 => {
                    options.offset = usize::try_from(args.integer()?).unwrap_or(0);
                    options.count = usize::try_from(args.integer()?).ok();
                }
                b"STORE" if args.command() == "sort" => options.store = Some(args.key()?),
                b"BY" => match Pattern::parse(args.bytes()?) {
                    by @ Pattern::Key { .. } => options.by = Some(admit(cx, key, args, "BY", by)?),
                    _ => options.is_unsorted = true,
                },
                b"GET" => {
                    let get = Pattern::parse(args.bytes()?);
                    options.gets.push(admit(cx, key, args, "GET", get)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Member);
        }
        Ok(options)
    }

    /// The ranks that LIMIT keeps of `len`.
    pub(super) fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..self.count.map_or(len, |count| start.saturating_add(count).min(len))
    }
}

/// The keys that a pattern names are not known until the command runs, so admission has not seen them.
fn admit<'a>(
    cx: &mut Context,
    key: &[u8],
    args: Args,
    option: &'static str,
    pattern: Pattern<'a>,
) -> Result<Pattern<'a>, Error> {
    let may_stray = !pattern.stays_in(Slot::of(key));
    if may_stray {
        cx.caller.note_cluster_incompatibility();
    }
    if cx.config.cluster.cluster_enabled && may_stray {
        return Err(Error::SortAcrossSlots(option));
    }
    if !cx.caller.may_read_any_key(cx.db.selected(), args.request()) {
        return Err(Error::SortDenied(option));
    }
    Ok(pattern)
}

/// Reports the sorted key, and the key after the last STORE.
pub(super) fn find_keys(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, RO | ACCESS);
    let (mut position, mut store) = (2, None);
    while let [option, _, ..] = request.get(position..).unwrap_or_default() {
        let is = |keyword: &str| option.eq_ignore_ascii_case(keyword.as_bytes());
        if is("STORE") {
            store = Some(position + 1);
        }
        position += match () {
            () if is("LIMIT") => 3,
            () if is("STORE") || is("BY") || is("GET") => 2,
            () => 1,
        };
    }
    store.inspect(|&position| visit(position, OW | UPDATE));
}
