//! How a command is declared. Dispatch, `COMMAND`, ACL, routing, prefetching and the docs all read this.
#![allow(missing_docs, reason = "most flags and categories are Redis's, under its names")]

use bitflags::bitflags;

use crate::keys::{KeyFinder, KeySpec};

bitflags! {
    /// What admission needs to know of a command. Up to `MAY_REPLICATE` these are Redis's flags, in
    /// the order that `COMMAND` lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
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
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
    }
}

impl Flags {
    /// The flags that `COMMAND` shows.
    pub const LISTED: Self = Self::from_bits_retain(Self::MAY_REPLICATE.bits() - 1);

    /// Whether the command itself is what replicas need. Not so if it runs other commands, or if it
    /// administers this one server, as a reload does.
    #[inline]
    pub fn propagates_changes(self) -> bool {
        !self.contains(Self::NESTING) && (self.contains(Self::WRITE) || !self.contains(Self::ADMIN))
    }
}

/// A command or subcommand. See [`command!`](crate::command!).
pub struct Command {
    /// In lower case; a subcommand is `container|name`.
    pub name: &'static str,
    /// The words in a request, name included. A negative number is the least.
    pub arity: i32,
    /// What admission needs to know of it.
    pub flags: Flags,
    /// Its ACL categories.
    pub categories: Categories,
    /// The ACL category that its family adds, in lower case.
    pub family_category: Option<&'static str>,
    /// Where its keys are.
    pub keys: &'static [KeySpec],
    /// Finds the keys where the specs cannot tell them exactly.
    pub find_keys: Option<KeyFinder>,
    /// The position of a member of the first key's collection, to prefetch along with the key.
    pub member: Option<usize>,
    /// Hints for cluster clients and proxies.
    pub tips: &'static [&'static str],
    /// The arguments after the name, as a manual shows them.
    pub syntax: &'static str,
    /// What it does, in a sentence.
    pub summary: &'static str,
    /// Its group in `COMMAND DOCS`.
    pub group: &'static str,

    // These follow from the rest; see `completed`.
    /// The words of a request that are its name.
    pub name_words: u8,
    /// Where the key to prefetch is; 0 for none.
    pub first_key: u8,
    /// Whether that is its only key in every request.
    pub has_one_key: bool,
    /// It reads or writes its keys, and changes nothing about its client or the server.
    pub is_plain: bool,
    /// Its key's value usually lies outside the key's entry, and is worth a second lookup to prefetch.
    pub prefetches_value: bool,
}

impl Command {
    /// Whether a request of this many words has the right arity.
    #[inline]
    pub fn accepts(&self, argc: usize) -> bool {
        if self.arity < 0 {
            argc >= self.arity.unsigned_abs() as usize
        } else {
            argc == self.arity as usize
        }
    }

    /// Whether it is in the ACL category with this name, in any case.
    pub fn is_in_category(&self, name: &[u8]) -> bool {
        let core = self.categories.iter_names().map(|(name, _)| name);
        core.chain(self.family_category).any(|own| own.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The names of its ACL categories, in the order that `COMMAND` lists them.
    pub fn category_names(&self) -> impl Iterator<Item = String> + use<> {
        let core = self.categories.iter_names().map(|(name, _)| name);
        core.chain(self.family_category).map(str::to_lowercase)
    }

    /// Adds the flags, categories and positions that follow from what is declared.
    pub const fn completed(mut self) -> Self {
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
        let of_any_key =
            Categories::STRING.union(Categories::KEYSPACE).union(Categories::SCRIPTING);
        self.prefetches_value = self.first_key != 0
            && (self.member.is_some() || !self.categories.intersects(of_any_key));
        self
    }
}

/// The group of the first of `groups` whose path of modules starts `module_path`, crate aside.
///
/// # Panics
/// If there is none, which for a declaration is a compile error.
#[doc(hidden)]
#[must_use]
pub const fn group_of(module_path: &str, groups: &[(&[&str], &'static str)]) -> &'static str {
    name_for_module(module_path, groups).expect("this module has no group in the crate's root")
}

/// The first of `names` whose path of modules starts `module_path`, crate aside.
#[doc(hidden)]
#[must_use]
pub const fn name_for_module(
    module_path: &str,
    mut names: &[(&[&str], &'static str)],
) -> Option<&'static str> {
    while let [(modules, name), others @ ..] = names {
        if is_within(module_path.as_bytes(), modules) {
            return Some(name);
        }
        names = others;
    }
    None
}

const fn is_within(mut path: &[u8], mut modules: &[&str]) -> bool {
    while let [first, rest @ ..] = path
        && *first != b':'
    {
        path = rest;
    }
    while let [module, inner @ ..] = modules {
        let [b':', b':', rest @ ..] = path else { return false };
        match rest.split_at_checked(module.len()) {
            Some((name, rest)) if name.eq_ignore_ascii_case(module.as_bytes()) => path = rest,
            _ => return false,
        }
        modules = inner;
    }
    matches!(path, [] | [b':', ..])
}

/// Declares a command of this crate's [`family!`](crate::family!).
///
/// The fields are those of [`Command`]. `acl` names only the categories that the flags do not imply,
/// and `keys` uses the makers in [`keys`](crate::keys). The last is the handler: `run`, or
/// `run_or_block` for one that may wait.
#[macro_export]
#[allow(clippy::crate_in_macro_def, reason = "each crate collects its own commands")]
macro_rules! command {
    (
        name: $name:literal, arity: $arity:literal, flags: [$($flag:ident),*], acl: [$($category:ident),*],
        $(keys: [$($key:expr),+ $(,)?],)?
        $(find_keys: $find_keys:expr,)?
        $(member: $member:literal,)?
        $(tips: [$($tip:literal),+ $(,)?],)?
        syntax: $syntax:expr,
        summary: $summary:literal,
        $kind:ident: $handler:expr $(,)?
    ) => {
        $crate::inventory::submit! {
            crate::Declared($crate::Declaration {
                command: $crate::Command {
                    name: $name,
                    arity: $arity,
                    flags: $crate::Flags::empty()$(.union($crate::Flags::$flag))*,
                    categories: $crate::Categories::empty()$(.union($crate::Categories::$category))*,
                    family_category: $crate::name_for_module(module_path!(), crate::CATEGORIES),
                    keys: const { &[$($({ use $crate::keys::*; $key }),+)?] },
                    find_keys: $crate::command!(@optional $($find_keys)?),
                    member: $crate::command!(@optional $($member)?),
                    tips: &[$($($tip),+)?],
                    syntax: $syntax,
                    summary: $summary,
                    group: $crate::group_of(module_path!(), crate::GROUPS),
                    name_words: 0,
                    first_key: 0,
                    has_one_key: false,
                    is_plain: false,
                    prefetches_value: false,
                }
                .completed(),
                handler: crate::DeclaredHandler::$kind($handler),
            })
        }
    };
    (@optional) => { None };
    (@optional $value:expr) => { Some($value) };
}
