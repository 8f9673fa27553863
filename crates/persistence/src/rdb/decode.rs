//! Reading values, in every encoding that Redis and Valkey have written.

use std::borrow::Cow;
use std::sync::Arc;

use ruddle_datatypes::extension::{AnyValue, ExtensionType, ModuleId};
use ruddle_datatypes::hash::{Expiry, MAX_DEADLINE_MS};
use ruddle_datatypes::intset::Intset;
use ruddle_datatypes::list::{End, ListBuilder, NodeKind};
use ruddle_datatypes::listpack::{Element, Listpack};
use ruddle_datatypes::number::parse_double;
use ruddle_datatypes::{
    Encoding, Hash, HashLimits, List, ListLimits, Set, SetLimits, SortedSet, SortedSetLimits,
};
use ruddle_keyspace::{Entry, RawString, Stored, UnixMs};

use super::format::{Version, kind, node};
use super::read::BAD_SCORE;
use super::{array, decode_stream, extension, legacy};
use crate::{AnyInput, Cause};

/// Members are inserted this many at a time, so that their cache misses overlap.
const BATCH: usize = 32;

const REPEATED_MEMBER: Cause = Cause::Malformed("a member is there twice");
const REPEATED_FIELD: Cause = Cause::Malformed("a field is there twice");
const ODD_PAIRS: Cause = Cause::Malformed("the last element has no partner");
const BAD_LISTPACK: Cause = Cause::Malformed("a listpack is damaged, or repeats a member");
const BAD_DEADLINE: Cause = Cause::Malformed("a field's deadline is out of range");

/// The sizes at which loaded values leave their compact forms, and the types beyond Redis's that load.
#[derive(Clone, Default)]
#[allow(missing_docs)]
pub struct Limits {
    pub list: ListLimits,
    pub set: SetLimits,
    pub sorted_set: SortedSetLimits,
    pub hash: HashLimits,
    pub extension_types: Arc<[ExtensionType]>,
}

/// Reads values of one version, reusing its buffers.
pub(crate) struct Decoder {
    version: Version,
    limits: Limits,
    /// Fields that expired before this are left out.
    pub(super) fields_from_ms: UnixMs,
    /// What the extension values of one file share.
    pub(super) shared: Option<Vec<AnyValue>>,
    scratch: Vec<u8>,
    ends: Vec<usize>,
}

/// Whether `kind` is the type of a value at all, be it one that is then refused.
pub(crate) fn is_value(kind: u8, version: Version) -> bool {
    match version {
        Version::Redis(_) => matches!(kind, 0..=7 | 9..=kind::ARRAY),
        Version::Valkey(_) => matches!(kind, 0..=7 | 9..=kind::HASH_EXPIRING_22),
    }
}

impl Decoder {
    pub(crate) fn new(version: Version, limits: Limits, fields_from_ms: UnixMs) -> Self {
        Self {
            version,
            limits,
            fields_from_ms,
            shared: None,
            scratch: Vec::new(),
            ends: Vec::new(),
        }
    }

    /// Reads a value of type `kind`. An empty collection makes no entry.
    #[inline]
    pub(crate) fn entry(
        &mut self,
        input: &mut AnyInput<'_>,
        kind: u8,
        key: &[u8],
        deadline: Option<UnixMs>,
    ) -> Result<Option<Entry>, Cause> {
        fn entry<T: Stored>(key: &[u8], value: T, deadline: Option<UnixMs>) -> Option<Entry> {
            value.keeps_key().then(|| Entry::new(key, value, deadline))
        }
        Ok(match kind {
            kind::STRING => Some(match input.string_value(&mut self.scratch)? {
                Cow::Borrowed(string) => Entry::string(key, string, deadline),
                Cow::Owned(large) => Entry::new(key, RawString::from(large), deadline),
            }),
            _ if !is_value(kind, self.version) => return Err(Cause::UnknownType(kind)),
            kind::LIST | kind::LIST_ZIPLIST | kind::LIST_OF_ZIPLISTS | kind::LIST_OF_LISTPACKS => {
                entry(key, self.list(input, kind)?, deadline)
            }
            kind::SET | kind::SET_INTSET | kind::SET_LISTPACK => {
                entry(key, self.set(input, kind)?, deadline)
            }
            kind::ZSET_TEXT_SCORES | kind::ZSET | kind::ZSET_ZIPLIST | kind::ZSET_LISTPACK => {
                entry(key, self.sorted_set(input, kind)?, deadline)
            }
            kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 | kind::STREAM_4 | kind::STREAM_5 => {
                entry(key, decode_stream::stream(input, kind, &mut self.scratch)?, deadline)
            }
            kind::ARRAY => entry(key, array::read(input, &mut self.scratch)?, deadline),
            kind::MODULE => {
                let types = &self.limits.extension_types;
                entry(key, extension::read(input, types, self.shared.as_mut())?, deadline)
            }
            kind::MODULE_PRERELEASE => {
                return Err(Cause::Module(ModuleId(input.length()?).name()));
            }
            _ => {
                let mut hash = self.hash(input, kind)?;
                hash.remove_expired(self.fields_from_ms, usize::MAX, |_| {});
                entry(key, hash, deadline)
            }
        })
    }

    fn listpack(&mut self, input: &mut AnyInput<'_>) -> Result<Listpack, Cause> {
        Listpack::from_bytes(input.string(&mut self.scratch)?).map_err(|_| BAD_LISTPACK)
    }

    /// Reads `count` items a batch at a time: `read` adds one item's strings to the batch, and
    /// `insert` takes them all.
    fn batches(
        &mut self,
        count: u64,
        mut read: impl FnMut(&mut Batch<'_>) -> Result<(), Cause>,
        mut insert: impl FnMut(&[&[u8]]) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        let mut left = count;
        while left > 0 {
            self.scratch.clear();
            self.ends.clear();
            for _ in 0..left.min(BATCH as u64) {
                read(&mut Batch { bytes: &mut self.scratch, ends: &mut self.ends })?;
                left -= 1;
            }
            let (mut strings, mut start) = ([&[][..]; 3 * BATCH], 0);
            for (string, &end) in strings.iter_mut().zip(&self.ends) {
                (*string, start) = (&self.scratch[start..end], end);
            }
            insert(&strings[..self.ends.len()])?;
        }
        Ok(())
    }

    fn list(&mut self, input: &mut AnyInput<'_>, kind: u8) -> Result<List, Cause> {
        let (limits, mut list) = (self.limits.list, List::new());
        let count = if kind == kind::LIST_ZIPLIST { 1 } else { input.length()? };
        if kind == kind::LIST {
            let push = |elements: &[&[u8]]| {
                list.push(End::Back, elements, limits);
                Ok(())
            };
            self.batches(count, |batch| batch.string(input), push)?;
        } else if kind == kind::LIST_OF_LISTPACKS {
            let mut builder = ListBuilder::new(limits);
            builder.expect_nodes(count as usize);
            for _ in 0..count {
                let kind = match input.length()? {
                    node::PLAIN => NodeKind::Plain,
                    node::PACKED => NodeKind::Packed,
                    _ => return Err(Cause::Malformed("a list node is of an unknown kind")),
                };
                builder
                    .push_node(kind, input.string(&mut self.scratch)?)
                    .map_err(|_| BAD_LISTPACK)?;
            }
            list = builder.finish();
        } else {
            for _ in 0..count {
                for element in legacy::ziplist(input.string(&mut self.scratch)?)? {
                    list.push(End::Back, &[&element.text()], limits);
                }
            }
        }
        Ok(list)
    }

    fn set(&mut self, input: &mut AnyInput<'_>, kind: u8) -> Result<Set, Cause> {
        let limits = self.limits.set;
        if kind == kind::SET_LISTPACK {
            return Set::from_listpack(self.listpack(input)?, limits).map_err(|_| BAD_LISTPACK);
        }
        if kind == kind::SET_INTSET {
            let integers = Intset::from_bytes(input.string(&mut self.scratch)?);
            let integers = integers.map_err(|_| Cause::Malformed("an intset is damaged"))?;
            return Ok(Set::from_intset(integers, limits));
        }
        let count = input.length()?;
        let mut set = Set::with_capacity(input.safe_capacity(count, 2), limits);
        let insert = |members: &[&[u8]]| {
            (set.insert_all(members, limits) == members.len()).then_some(()).ok_or(REPEATED_MEMBER)
        };
        self.batches(count, |batch| batch.string(input), insert)?;
        Ok(set)
    }

    fn sorted_set(&mut self, input: &mut AnyInput<'_>, kind: u8) -> Result<SortedSet, Cause> {
        let limits = self.limits.sorted_set;
        if kind == kind::ZSET_LISTPACK {
            let set = SortedSet::from_listpack(self.listpack(input)?, limits);
            return set.map_err(|_| Cause::Malformed("a sorted set's listpack is damaged"));
        }
        let add = |set: &mut SortedSet, member: &[u8], score: f64| {
            set.insert(member, score, limits).map_or(Ok(()), |_| Err(REPEATED_MEMBER))
        };
        if kind == kind::ZSET_ZIPLIST {
            let elements = legacy::ziplist(input.string(&mut self.scratch)?)?;
            let mut set = SortedSet::with_capacity(elements.len() / 2, limits);
            for [member, score] in pairs(&elements)? {
                add(&mut set, &member.text(), parse_double(&score.text()).ok_or(BAD_SCORE)?)?;
            }
            return Ok(set);
        }
        let count = input.length()?;
        let mut set = SortedSet::with_capacity(input.safe_capacity(count, 4), limits);
        let read = |batch: &mut Batch<'_>| {
            batch.string(input)?;
            let score = if kind == kind::ZSET { input.binary_score() } else { input.text_score() };
            score.map(|score| batch.word(score.to_le_bytes()))
        };
        // A listpack drops the sign of -0, and a long member further on may yet end the listpack.
        let mut negative_zeros = Vec::new();
        self.batches(count, read, |strings| {
            let (pairs, _) = strings.as_chunks();
            pairs.iter().for_each(|[member, _]| _ = set.prefetch_bucket(member));
            pairs.iter().try_for_each(|[member, score]| {
                let score = f64::from_le_bytes(word(score));
                if score.total_cmp(&-0.0).is_eq() && set.encoding() == Encoding::Listpack {
                    negative_zeros.push(member.to_vec());
                }
                add(&mut set, member, score)
            })
        })?;
        for member in negative_zeros {
            set.remove(&member);
            set.insert(&member, -0.0, limits);
        }
        Ok(set)
    }

    fn hash(&mut self, input: &mut AnyInput<'_>, kind: u8) -> Result<Hash, Cause> {
        let limits = self.limits.hash;
        let has_earliest = matches!(kind, kind::HASH_EXPIRING | kind::HASH_EXPIRING_LISTPACK);
        let earliest_ms = if has_earliest { input.time_ms()? } else { 1 };
        match kind {
            kind::HASH_LISTPACK => {
                Hash::from_listpack(self.listpack(input)?, limits).map_err(|_| BAD_LISTPACK)
            }
            kind::HASH_EXPIRING_LISTPACK | kind::HASH_EXPIRING_LISTPACK_PRERELEASE => {
                Hash::from_listpack_ex(self.listpack(input)?, limits).map_err(|_| BAD_LISTPACK)
            }
            kind::HASH_ZIPMAP | kind::HASH_ZIPLIST => {
                let parse =
                    if kind == kind::HASH_ZIPMAP { legacy::zipmap } else { legacy::ziplist };
                let elements = parse(input.string(&mut self.scratch)?)?;
                let mut hash = Hash::with_capacity(elements.len() / 2, limits);
                let is_new = |[name, value]: &[Element<'_>; 2]| {
                    hash.insert(&name.text(), &value.text(), limits)
                };
                if pairs(&elements)?.iter().all(is_new) { Ok(hash) } else { Err(REPEATED_FIELD) }
            }
            kind::HASH => {
                let count = input.length()?;
                let mut hash = Hash::with_capacity(input.safe_capacity(count, 3), limits);
                let read =
                    |batch: &mut Batch<'_>| batch.string(input).and_then(|()| batch.string(input));
                self.batches(count, read, |strings| {
                    let (pairs, _) = strings.as_chunks();
                    let new = hash.insert_all(pairs, Expiry::Never, limits);
                    (new == pairs.len()).then_some(()).ok_or(REPEATED_FIELD)
                })?;
                Ok(hash)
            }
            _ => self.expiring_hash(input, earliest_ms),
        }
    }

    fn expiring_hash(&mut self, input: &mut AnyInput<'_>, earliest_ms: i64) -> Result<Hash, Cause> {
        const NEVER: i64 = -1;
        let (limits, version, count) = (self.limits.hash, self.version, input.length()?);
        let mut hash = Hash::with_capacity(input.safe_capacity(count, 4), limits);
        let read = |batch: &mut Batch<'_>| {
            let distance =
                matches!(version, Version::Redis(_)).then(|| input.length()).transpose()?;
            batch.string(input)?;
            batch.string(input)?;
            let deadline_ms = match distance {
                Some(0) => Some(NEVER),
                Some(distance) => (earliest_ms.checked_add_unsigned(distance - 1))
                    .filter(|deadline| (0..=MAX_DEADLINE_MS).contains(deadline)),
                // Valkey has deadlines later than ours can be. They become the year 10889.
                None => Some(input.time_ms()?).filter(|&deadline| deadline >= NEVER),
            };
            deadline_ms.map(|deadline| batch.word(deadline.to_le_bytes())).ok_or(BAD_DEADLINE)
        };
        self.batches(count, read, |strings| {
            let (fields, _) = strings.as_chunks();
            fields.iter().for_each(|[name, _, _]| _ = hash.prefetch_bucket(name));
            let is_new = |[name, value, deadline]: &[&[u8]; 3]| {
                let expiry = match i64::from_le_bytes(word(deadline)) {
                    NEVER => Expiry::Never,
                    deadline_ms => Expiry::At(deadline_ms),
                };
                hash.insert_with(name, value, expiry, limits)
            };
            fields.iter().all(is_new).then_some(()).ok_or(REPEATED_FIELD)
        })?;
        Ok(hash)
    }
}

/// Strings laid end to end.
struct Batch<'a> {
    bytes: &'a mut Vec<u8>,
    ends: &'a mut Vec<usize>,
}

impl Batch<'_> {
    #[inline]
    fn string(&mut self, input: &mut AnyInput<'_>) -> Result<(), Cause> {
        input.append_string(self.bytes)?;
        self.ends.push(self.bytes.len());
        Ok(())
    }

    /// A number, which [`word`] reads back.
    fn word(&mut self, word: [u8; 8]) {
        self.bytes.extend_from_slice(&word);
        self.ends.push(self.bytes.len());
    }
}

fn word(bytes: &[u8]) -> [u8; 8] {
    bytes.try_into().expect("a word was put here")
}

fn pairs<T>(elements: &[T]) -> Result<&[[T; 2]], Cause> {
    match elements.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(ODD_PAIRS),
    }
}
