//! The encoding that the files and the wire share. Each value travels in an *envelope*:
//!
//! ```text
//! | length of the value: u64 | its CRC-32C: u32 | value |
//! ```
//!
//! | Value | Bytes |
//! |---|---|
//! | Integer | Little-endian, at its own width |
//! | Boolean | 0 or 1 |
//! | Option | A boolean, and the value if that is 1 |
//! | Bytes, text, list | A `u64` count, and the elements |
//! | Struct | Its fields, in the order that [`fields!`] lists them |
//! | Enum | The `u8` that [`variants!`] gives its variant, and that variant's fields |
//!
//! Decoding refuses what would break openraft's assumptions about a single value, such as a term
//! that is about to overflow.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, Bytes};
use crc_fast::{CrcAlgorithm, Digest};
use openraft::EntryPayload;
use ruddle_quorum::{Address, Proposal, Session};

use crate::types::{
    Entry, LeaderId, LogId, MemberId, Membership, SnapshotMeta, StoredMembership, Vote, Writes,
};

/// The bytes of an envelope before its value.
pub(crate) const HEADER_BYTES: usize = 12;

/// Bytes of this size are referred to rather than copied.
pub(crate) const SHARED_BYTES: usize = 64 << 10;

/// No term, index or place in a file reaches this, so that adding two never overflows.
pub(crate) const COUNTER_LIMIT: u64 = 1 << 62;

pub(crate) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

/// Encoded bytes on their way to a file or a socket.
#[derive(Default)]
pub(crate) struct Output {
    flat: Vec<u8>,
    /// Large values, each with the place in `flat` where it belongs.
    shared: Vec<(usize, Bytes)>,
    shared_len: usize,
}

impl Output {
    pub(crate) fn len(&self) -> usize {
        self.flat.len() + self.shared_len
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.flat.extend_from_slice(bytes);
    }

    /// Overwrites the first bytes, which [`extend`](Self::extend) must have added.
    pub(crate) fn set_start(&mut self, bytes: &[u8]) {
        self.flat[..bytes.len()].copy_from_slice(bytes);
    }

    /// Adds a value in its envelope.
    pub(crate) fn seal(&mut self, value: &impl Field) {
        let (header, first_shared) = (self.flat.len(), self.shared.len());
        self.extend(&[0; HEADER_BYTES]);
        let len_before = self.len();
        value.put(self);
        let (mut digest, mut from) = (new_checksum(), header + HEADER_BYTES);
        for (place, shared) in &self.shared[first_shared..] {
            digest.update(&self.flat[from..*place]);
            digest.update(shared);
            from = *place;
        }
        digest.update(&self.flat[from..]);
        let len = (self.len() - len_before) as u64;
        self.flat[header..][..8].copy_from_slice(&len.to_le_bytes());
        self.flat[header + 8..][..4].copy_from_slice(&(digest.finalize() as u32).to_le_bytes());
    }

    /// The bytes in order, in pieces that are not empty.
    pub(crate) fn into_pieces(self) -> impl Iterator<Item = Bytes> {
        let (mut flat, mut taken) = (Bytes::from(self.flat), 0);
        let mut pieces = Vec::with_capacity(self.shared.len() * 2);
        for (place, shared) in self.shared {
            pieces.extend([flat.split_to(place - taken), shared]);
            taken = place;
        }
        pieces.into_iter().chain([flat]).filter(|piece| !piece.is_empty())
    }

    pub(crate) fn into_vec(self) -> Vec<u8> {
        self.into_pieces().collect::<Vec<_>>().concat()
    }
}

/// One value in its envelope.
pub(crate) fn sealed(value: &impl Field) -> Vec<u8> {
    let mut output = Output::default();
    output.seal(value);
    output.into_vec()
}

/// One value without an envelope, whose checksum would keep a fuzzer from the decoders.
pub(crate) fn bare(value: &impl Field) -> Vec<u8> {
    sealed(value).split_off(HEADER_BYTES)
}

/// The size of the envelope with which `input` starts, once its header is there.
pub(crate) fn envelope_len(input: &[u8]) -> Option<u64> {
    let len = input.get(..HEADER_BYTES)?.get_u64_le();
    Some(len.saturating_add(HEADER_BYTES as u64))
}

/// Takes an envelope from the front of `input`. `None` unless it is whole and holds exactly one `T`.
pub(crate) fn unseal<T: Field>(input: &mut Bytes) -> Option<T> {
    let (len, expected) = (u64::take(input)?, u32::take(input)?);
    let mut value = split(input, len).filter(|value| checksum(value) == expected)?;
    T::take(&mut value).filter(|_| value.is_empty())
}

fn split(input: &mut Bytes, len: u64) -> Option<Bytes> {
    (len <= input.len() as u64).then(|| input.split_to(len as usize))
}

/// A value that has an encoding.
pub(crate) trait Field: Sized {
    fn put(&self, output: &mut Output);
    /// `None` if the input does not start with a valid one.
    fn take(input: &mut Bytes) -> Option<Self>;
}

/// Encodes a struct as the listed fields. Decoding also applies the check after `if`.
macro_rules! fields {
    ($type:ty { $($field:ident),* } $(if $is_valid:expr)?) => {
        impl $crate::codec::Field for $type {
            fn put(&self, output: &mut $crate::codec::Output) {
                $($crate::codec::Field::put(&self.$field, output);)*
            }

            fn take(input: &mut bytes::Bytes) -> Option<Self> {
                Some(Self { $($field: $crate::codec::Field::take(input)?),* })$(.filter($is_valid))?
            }
        }
    };
}

/// Encodes an enum as a tag, and the fields of its variant.
macro_rules! variants {
    ($type:ty { $($tag:literal => $variant:ident $(($($field:ident),*))?),* $(,)? }) => {
        impl $crate::codec::Field for $type {
            fn put(&self, output: &mut $crate::codec::Output) {
                match self {
                    $(Self::$variant $(($($field),*))? => {
                        output.extend(&[$tag]);
                        $($($crate::codec::Field::put($field, output);)*)?
                    })*
                }
            }

            fn take(input: &mut bytes::Bytes) -> Option<Self> {
                match <u8 as $crate::codec::Field>::take(input)? {
                    $($tag => {
                        $($(let $field = $crate::codec::Field::take(input)?;)*)?
                        Some(Self::$variant $(($($field),*))?)
                    })*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use {fields, variants};

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn put(&self, output: &mut Output) {
                output.extend(&self.to_le_bytes());
            }

            fn take(input: &mut Bytes) -> Option<Self> {
                let value = Self::from_le_bytes(*input.first_chunk()?);
                input.advance(size_of::<Self>());
                Some(value)
            }
        }
    )*};
}

integers!(u8, u32, u64, i64);

impl Field for bool {
    fn put(&self, output: &mut Output) {
        u8::from(*self).put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        u8::take(input).filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, output: &mut Output) {
        self.is_some().put(output);
        self.iter().for_each(|value| value.put(output));
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, output: &mut Output) {
        self.0.put(output);
        self.1.put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, output: &mut Output) {
        (self.len() as u64).put(output);
        self.iter().for_each(|value| value.put(output));
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        (0..u64::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl Field for Bytes {
    fn put(&self, output: &mut Output) {
        (self.len() as u64).put(output);
        if self.len() < SHARED_BYTES {
            return output.extend(self);
        }
        output.shared.push((output.flat.len(), self.clone()));
        output.shared_len += self.len();
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        let len = u64::take(input)?;
        split(input, len)
    }
}

impl Field for String {
    fn put(&self, output: &mut Output) {
        Bytes::from(self.clone()).put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        Self::from_utf8(<Bytes as Field>::take(input)?.into()).ok()
    }
}

/// As the text `host:port`.
impl Field for Address {
    fn put(&self, output: &mut Output) {
        self.to_string().put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        Self::parse(&String::take(input)?)
    }
}

impl Field for Writes {
    fn put(&self, output: &mut Output) {
        self.0.put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        Proposal::take(input).map(Self)
    }
}

impl Field for Session {
    fn put(&self, output: &mut Output) {
        self.0.put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        u64::take(input).map(Self)
    }
}

/// As one or two lists of voters, and a list of every member with its address.
impl Field for Membership {
    fn put(&self, output: &mut Output) {
        let voters = self.get_joint_config().iter().map(|ids| ids.iter().copied().collect());
        voters.collect::<Vec<Vec<MemberId>>>().put(output);
        self.nodes().map(|(&id, address)| (id, address.clone())).collect::<Vec<_>>().put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        let (voters, members) = <(Vec<Vec<MemberId>>, Vec<(MemberId, Address)>)>::take(input)?;
        if !(1..=2).contains(&voters.len()) || voters.iter().any(Vec::is_empty) {
            return None;
        }
        let voters = voters.into_iter().map(BTreeSet::from_iter).collect();
        Self::new(voters, BTreeMap::from_iter(members)).ok()
    }
}

/// As the last entry, the entry that set the members, and those. A snapshot has all three.
impl Field for SnapshotMeta {
    fn put(&self, output: &mut Output) {
        (self.last_log_id, *self.last_membership.log_id()).put(output);
        self.last_membership.membership().put(output);
    }

    fn take(input: &mut Bytes) -> Option<Self> {
        let (last_log_id, set_at) = <(Option<LogId>, Option<LogId>)>::take(input)?;
        let last_membership = StoredMembership::new(set_at, Membership::take(input)?);
        let is_in_order = set_at <= last_log_id && set_at?.index <= last_log_id?.index;
        is_in_order.then_some(Self { last_log_id, last_membership })
    }
}

fields!(LeaderId { term, node_id } if |it| it.term < COUNTER_LIMIT);
fields!(LogId { leader_id, index } if |it| it.index < COUNTER_LIMIT);
fields!(Vote { leader_id, committed });
fields!(Proposal { session, turn, time_limit_us, is_cut, commands });
fields!(Entry { log_id, payload });
variants!(EntryPayload<Writes, Membership> { 0 => Blank, 1 => Normal(writes), 2 => Membership(members) });
