//! How a command is declared. Dispatch, `COMMAND`, ACL, routing, prefetching and the docs all read this.

use bitflags::bitflags;

use super::keys::{KeyFinder, KeySpec};
use crate::Context;
use crate::args::Args;
use crate::error::Outcome;

pub(crate) type Handler = fn(&mut Context, Args<'_>) -> Outcome;

bitflags! {
    /// What admission needs to know of a command. Up to `MAY_REPLICATE` these are Redis's flags, in
    /// the order that `COMMAND` lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// Refused when memory is over the limit.
        const DENYOOM = 1 << 2;
        const MODULE = 1 << 3;
        const ADMIN = 1 << 4;
        const PUBSUB = 1 << 5;
        const NOSCRIPT = 1 << 6;
        const BLOCKING = 1 << 7;
        /// Allowed while data is being loaded.
        const LOADING = 1 << 8;
        /// Allowed on a replica that has lost its primary.
        const STALE = 1 << 9;
        const SKIP_MONITOR = 1 << 10;
        const SKIP_SLOWLOG = 1 << 11;
        const ASKING = 1 << 12;
        const FAST = 1 << 13;
        const NO_AUTH = 1 << 14;
        const NO_MANDATORY_KEYS = 1 << 15;
        const NO_ASYNC_LOADING = 1 << 16;
        const NO_MULTI = 1 << 17;
        /// Derived from the key specs; never declared.
        const MOVABLEKEYS = 1 << 18;
        /// Allowed while a script has the server busy.
        const ALLOW_BUSY = 1 << 19;
        /// Not a write, but it can be propagated.
        const MAY_REPLICATE = 1 << 20;
        /// Runs at once inside MULTI, instead of being queued.
        const UNQUEUED = 1 << 21;
        /// Allowed to a RESP2 client that is subscribed.
        const WHILE_SUBSCRIBED = 1 << 22;
        /// Runs other commands, which propagate themselves.
        const NESTING = 1 << 23;
        /// May find any key expired, so the deletions that it causes are not one transaction.
        const ANY_KEYS = 1 << 24;
    }
}

bitflags! {
    /// ACL categories, in the order that `COMMAND` lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    /// The flags that `COMMAND` shows.
    pub(crate) const LISTED: Self = Self::from_bits_retain(Self::MAY_REPLICATE.bits() - 1);

    /// Whether the command itself is what replicas need. Not so if it runs other commands, or if it
    /// administers this one server, as a reload does.
    #[inline]
    pub(crate) fn propagates_changes(self) -> bool {
        !self.contains(Self::NESTING) && (self.contains(Self::WRITE) || !self.contains(Self::ADMIN))
    }
}

impl Categories {
    /// The category with this name, in any case.
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&String::from_utf8_lossy(name).to_uppercase())
    }
}

/// A command or subcommand. See [`command!`].
pub(crate) struct Command {
    /// In lower case; a subcommand is `container|name`.
    pub(crate) name: &'static str,
    /// The words in a request, name included. A negative number is the least.
    pub(crate) arity: i32,
    pub(crate) flags: Flags,
    pub(crate) categories: Categories,
    pub(crate) keys: &'static [KeySpec],
    /// Finds the keys where the specs cannot tell them exactly.
    pub(crate) find_keys: Option<KeyFinder>,
    /// The position of a member of the first key's collection, to prefetch along with the key.
    pub(crate) member: Option<usize>,
    /// Hints for cluster clients and proxies.
    pub(crate) tips: &'static [&'static str],
    /// The arguments after the name, as a manual shows them.
    pub(crate) syntax: &'static str,
    pub(crate) summary: &'static str,
    /// The module that declares it.
    pub(crate) module_path: &'static str,
    pub(crate) run: Handler,

    // These follow from the rest; see `completed`.
    /// The words of a request that are its name.
    pub(crate) name_words: u8,
    /// Where the key to prefetch is; 0 for none.
    pub(crate) first_key: u8,
    /// Whether that is its only key in every request.
    pub(crate) has_one_key: bool,
    /// It reads or writes its keys, and changes nothing about its client or the server.
    pub(crate) is_plain: bool,
}

inventory::collect!(Command);

impl Command {
    /// Its family, under Redis's name for that group.
    pub(crate) fn group(&self) -> &'static str {
        match self
            .module_path
            .split("::")
            .skip_while(|&part| part != "families")
            .nth(1)
            .unwrap_or("module")
        {
            "strings" => "string",
            "keys" | "sort" => "generic",
            "lists" => "list",
            "hashes" => "hash",
            "sets" => "set",
            "sorted_sets" => "sorted-set",
            "bitmaps" => "bitmap",
            "streams" => "stream",
            "access" | "persistence" | "replication" => "server",
            same => same,
        }
    }

    #[inline]
    pub(crate) fn accepts(&self, words: usize) -> bool {
        if self.arity < 0 {
            words >= self.arity.unsigned_abs() as usize
        } else {
            words == self.arity as usize
        }
    }

    /// Adds the flags, categories and positions that follow from what is declared.
    pub(crate) const fn completed(mut self) -> Self {
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN.union(Categories::DANGEROUS)),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
            (Flags::FAST, Categories::FAST),
        ];
        let mut index = 0;
        while index < implied.len() {
            if self.flags.contains(implied[index].0) {
                self.categories = self.categories.union(implied[index].1);
            }
            index += 1;
        }
        if self.flags.contains(Flags::READONLY) && !self.categories.contains(Categories::SCRIPTING)
        {
            self.categories = self.categories.union(Categories::READ);
        }
        if !self.flags.contains(Flags::FAST) {
            self.categories = self.categories.union(Categories::SLOW);
        }
        index = 0;
        while index < self.keys.len() {
            if !self.keys[index].is_fixed() {
                self.flags = self.flags.union(Flags::MOVABLEKEYS);
            }
            index += 1;
        }
        index = 0;
        while index < self.name.len() && self.name.as_bytes()[index] != b'|' {
            index += 1;
        }
        self.name_words = if index < self.name.len() { 2 } else { 1 };
        (self.first_key, self.has_one_key) = (self.likely_first_key() as u8, self.is_one_key());
        let special = Flags::ADMIN.union(Flags::BLOCKING).union(Flags::NESTING);
        self.is_plain = self.first_key != 0
            && self.flags.intersects(Flags::READONLY.union(Flags::WRITE))
            && !self.flags.intersects(special);
        self
    }
}

/// The handler of a container, which arity keeps from being called without a subcommand.
pub(crate) fn container(_: &mut Context, args: Args<'_>) -> Outcome {
    Err(args.wrong_arity())
}

/// Declares a command and enters it in the table. The fields are those of [`Command`]; `acl` names
/// only the categories that the flags do not imply, and `keys` uses the makers in [`keys`](super::keys).
macro_rules! command {
    (
        name: $name:literal, arity: $arity:literal, flags: [$($flag:ident),*], acl: [$($category:ident),*],
        $(keys: [$($key:expr),+ $(,)?],)?
        $(find_keys: $find_keys:expr,)?
        $(member: $member:literal,)?
        $(tips: [$($tip:literal),+ $(,)?],)?
        syntax: $syntax:expr,
        summary: $summary:literal,
        run: $run:expr $(,)?
    ) => {
        inventory::submit! {
            $crate::table::Command {
                name: $name,
                arity: $arity,
                flags: $crate::table::Flags::empty()$(.union($crate::table::Flags::$flag))*,
                categories: $crate::table::Categories::empty()$(.union($crate::table::Categories::$category))*,
                keys: const { &[$($({ use $crate::table::keys::*; $key }),+)?] },
                find_keys: $crate::table::command!(@optional $($find_keys)?),
                member: $crate::table::command!(@optional $($member)?),
                tips: &[$($($tip),+)?],
                syntax: $syntax,
                summary: $summary,
                module_path: module_path!(),
                run: $run,
                name_words: 0,
                first_key: 0,
                has_one_key: false,
                is_plain: false,
            }
            .completed()
        }
    };
    (@optional) => { None };
    (@optional $value:expr) => { Some($value) };
}
pub(crate) use command;
