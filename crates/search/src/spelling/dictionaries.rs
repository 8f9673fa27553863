//! Named word lists. They are not keys: a dump has them as auxiliary data, Redis's `scdtype00`.
//!
//! ```text
//! count, then for each list: name + NUL | count, then for each word: text + NUL | 1.0
//! ```

use std::collections::BTreeMap;

use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::Value;

use crate::Search;
use crate::commands::gather;
use crate::error::IndexError;
use crate::suggestions::{Entry, Fields, MAX_CHARACTERS, Suggestions};

/// How many words one command has in an AOF.
const WORDS_PER_COMMAND: usize = 64;

ruddle_dispatch::errors! {
    enum DictionaryError;
    TooLong => "ERR a word may have at most ", MAX_CHARACTERS, " characters";
}

/// None is empty.
#[derive(Clone, Default)]
pub(crate) struct Dictionaries {
    lists: BTreeMap<Vec<u8>, Suggestions>,
    heap_bytes: usize,
}

impl Dictionaries {
    pub(crate) fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<&Suggestions> {
        self.lists.get(name)
    }

    fn edit<R>(&mut self, name: &[u8], change: impl FnOnce(&mut Suggestions) -> R) -> R {
        let bytes = |list: &Suggestions| {
            size_of::<(Vec<u8>, Suggestions)>() + name.len() + list.heap_bytes()
        };
        let mut list = self
            .lists
            .remove(name)
            .inspect(|list| self.heap_bytes -= bytes(list))
            .unwrap_or_default();
        let result = change(&mut list);
        if !list.is_empty() {
            self.heap_bytes += bytes(&list);
            self.lists.insert(name.to_vec(), list);
        }
        result
    }

    /// The commands that make the same.
    pub(crate) fn commands(&self) -> impl Iterator<Item = Vec<Vec<u8>>> {
        self.lists.iter().flat_map(|(name, list)| {
            let mut words = list.entries_from(b"").map(Entry::text);
            std::iter::from_fn(move || {
                let command = [&b"_FT.DICTADD"[..], name]
                    .into_iter()
                    .chain(words.by_ref().take(WORDS_PER_COMMAND));
                Some(Vec::from_iter(command.map(<[u8]>::to_vec)))
                    .filter(|command| command.len() > 2)
            })
        })
    }
}

impl ExtensionValue for Dictionaries {
    const NAME: &'static str = "scdtype00";
    const VERSION: u16 = 1;
    const IS_AUXILIARY: bool = true;
    const IS_MARKED_AFTER_KEYS: bool = true;

    fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
        out.unsigned(self.lists.len() as u64);
        for (name, list) in &self.lists {
            Suggestions::save_string(name, out);
            let mut cursor = Some(0);
            while let Some(leaf) = cursor {
                cursor = list.save_as(Fields::Bare, leaf, out);
            }
        }
        None
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        let mut loaded = Self::default();
        for _ in 0..input.unsigned()? {
            let (name, words) =
                (Suggestions::load_string(input)?, Suggestions::load_as(Fields::Bare, input)?);
            loaded.edit(&name, |list| *list = words);
        }
        Ok(loaded)
    }
}

command! {
    name: "ft.dictadd", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "dictionary word [word ...]",
    summary: "Adds words to a dictionary, and returns how many were new.",
    run_or_block: add,
}

command! {
    name: "_ft.dictadd", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "dictionary word [word ...]",
    summary: "The form in which FT.DICTADD is propagated.",
    run_or_block: add,
}

command! {
    name: "ft.dictdel", arity: -3, flags: [WRITE, MODULE], acl: [],
    syntax: "dictionary word [word ...]",
    summary: "Removes words from a dictionary, and returns how many it had.",
    run_or_block: delete,
}

command! {
    name: "_ft.dictdel", arity: -3, flags: [WRITE, MODULE], acl: [],
    syntax: "dictionary word [word ...]",
    summary: "The form in which FT.DICTDEL is propagated.",
    run_or_block: delete,
}

fn add<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
    // Redis passes over a word that is too long, and propagates it with the others.
    if !cx.is_replaying()
        && args.rest()[1..].iter().any(|word| !word.is_empty() && !Suggestions::admits(word))
    {
        return Err(Error::OfModule(DictionaryError::TooLong.text()));
    }
    change(cx, args, "_FT.DICTADD", |list, word| list.insert(word, 1.0, None))
}

fn delete<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
    change(cx, args, "_FT.DICTDEL", Suggestions::remove)
}

/// Every shard of a cluster has every dictionary.
fn change<'a>(
    cx: &mut Context,
    mut args: Args<'a>,
    propagated_as: &str,
    apply: fn(&mut Suggestions, &[u8]) -> bool,
) -> BlockingOutcome<'a> {
    if args.command().starts_with('_') && !cx.is_replaying() {
        return Err(IndexError::NotReplayed.into());
    }
    if cx.caller.scope() == Scope::Cluster {
        return Ok(gather(args, |cx, counts| {
            cx.reply.integer(counts.iter().filter_map(Value::as_integer).max().unwrap_or(0));
            Ok(())
        }));
    }
    let (name, words) = (args.bytes()?, args.rest());
    let dictionaries = &mut cx.states.get::<Search>().dictionaries;
    let count =
        dictionaries.edit(name, |list| words.iter().filter(|word| apply(list, word)).count());
    if count > 0 {
        cx.db.count_changes(count as u64);
        cx.effects.command(propagated_as).args(&args.request()[1..]);
    }
    cx.reply.count(count);
    Ok(Progress::Done)
}

command! {
    name: "ft.dictdump", arity: 2, flags: [READONLY, MODULE], acl: [],
    syntax: "dictionary",
    summary: "Returns the words of a dictionary.",
    run: |cx, mut args| {
        let list = cx.states.get::<Search>().dictionaries.get(args.bytes()?);
        let mut words = Vec::from_iter(list.into_iter().flat_map(|list| list.entries_from(b"")).map(Entry::text));
        words.sort_unstable();
        cx.reply.set(words.len());
        words.iter().for_each(|word| cx.reply.bulk(word));
        Ok(())
    },
}
