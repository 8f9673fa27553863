use ruddle_datatypes::hash::Expiry;
use ruddle_datatypes::list::End;
use ruddle_datatypes::stream::{
    Activity, Group, IdempotencyLimits, NewId, Pending, Progress, StreamId,
};
use ruddle_datatypes::{Hash, List, Set, SortedSet, Stream};
use ruddle_keyspace::{Entry, EntryRef, Feature, Keyspace, Layout, ValueRef};

use super::encode::{self, Cursor};
use super::payload::{self, Payload};
use super::write::{Output, Packer};
use super::*;
use crate::{Input, LoadError};

/// A value of each type and encoding with `len` members.
pub(crate) fn samples(len: usize) -> Vec<Entry> {
    let limits = Limits::default();
    let (mut list, mut words, mut numbers) = (List::new(), Set::new(), Set::new());
    let (mut ranked, mut stream) = (SortedSet::new(), Stream::new());
    let (mut plain, mut expiring) = (Hash::new(), Hash::new());
    let mut group = Group::new(Progress::new(StreamId::new(2, 0), None));
    let consumers = ["ann", "bob"]
        .map(|name| group.add_consumer(name.as_bytes(), Activity::new(7, Some(7))).unwrap());
    for index in 0..len {
        let (word, number) = (format!("member {index}"), (index * 1000).to_string());
        let (word, number, time_ms) = (word.as_bytes(), number.as_bytes(), 5000 + index as i64);
        list.push(End::Back, &[word, number], limits.list);
        words.insert(word, limits.set);
        numbers.insert(number, limits.set);
        ranked.insert(word, index as f64 / 3.0, limits.sorted_set);
        plain.insert(word, number, limits.hash);
        let expiry = if index % 2 == 0 { Expiry::At(time_ms) } else { Expiry::Never };
        expiring.insert_with(word, number, expiry, limits.hash);
        let id = StreamId::new(index as u64 + 1, 0);
        stream.append(NewId::Exact(id), &[b"field", word], Default::default()).unwrap();
        group.assign(id, Pending::new(consumers[index % 2], time_ms, 2));
    }
    stream.add_group(b"first", group.clone());
    stream.add_group(b"second", group);
    let mut noise = vec![0; len * 100];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    vec![
        Entry::string(b"text", &[&b"abc".repeat(len * 100), &noise[..]].concat(), Some(9000)),
        Entry::string(b"noise", &noise, None),
        Entry::integer(b"integer", -(len as i64) << 30, None),
        Entry::new(b"list", list, None),
        Entry::new(b"words", words, None),
        Entry::new(b"numbers", numbers, None),
        Entry::new(b"ranked", ranked, Some(9001)),
        Entry::new(b"plain", plain, None),
        Entry::new(b"stream", stream, None),
        Entry::new(b"expiring", expiring, None),
    ]
}

/// Streams with `len` entries that need version 13, 14 and 14.
fn newer_streams(len: usize) -> [Entry; 3] {
    let plain = samples(len).into_iter().find(|it| it.view().key() == b"stream").unwrap();
    let plain: &Stream = plain.view().stored().unwrap();
    let ids = || (1..=len as u64).rev().map(|ms| StreamId::new(ms, 0));
    let with_records = |mut stream: Stream| {
        let idempotency =
            stream.idempotency_or(IdempotencyLimits { duration_secs: 9, max_records: 500 });
        for id in ids() {
            idempotency.record(&[id.ms as u8 % 3], &id.text(), StreamId::new(id.ms / 9, 0));
        }
        idempotency.counts_mut().duplicates = 5;
        stream
    };
    let mut released = plain.clone();
    for id in ids().step_by(2) {
        released.group_mut(b"first").unwrap().assign(id, Pending::released(id.ms));
    }
    [with_records(plain.clone()), released.clone(), with_records(released)]
        .map(|stream| Entry::new(b"stream", stream, None))
}

/// All that an entry holds, free of its encoding.
pub(crate) fn describe(entry: EntryRef<'_>) -> Vec<Vec<u8>> {
    let mut parts = Vec::new();
    let mut add = |part: &dyn std::fmt::Debug| parts.push(format!("{part:?}").into_bytes());
    add(&(entry.key(), entry.deadline(), entry.value_type()));
    match entry.value() {
        ValueRef::String(string) => parts.push(string.text().to_vec()),
        ValueRef::List(list) => list.for_each(|element| parts.push(element.to_vec())),
        ValueRef::SortedSet(set) => {
            set.iter().for_each(|it| add(&(it.member().text(), it.score())))
        }
        ValueRef::Set(set) => {
            parts.extend(set.iter().map(|member| member.to_vec()));
            parts.sort();
        }
        ValueRef::Hash(hash) => {
            hash.iter().for_each(|it| add(&(it.name.text(), it.value.text(), it.deadline_ms)));
            parts.sort();
        }
        ValueRef::Array(array) => add(&(array.next_index(), Vec::from_iter(array.iter()))),
        ValueRef::Extension(_) => unreachable!("the samples are of core types"),
        ValueRef::Stream(stream) => {
            add(&stream.history());
            for entry in stream.range(StreamId::MIN..=StreamId::MAX) {
                entry
                    .fields()
                    .for_each(|(name, value)| add(&(entry.id(), name.text(), value.text())));
            }
            for (name, group) in stream.groups() {
                add(&(name, group.progress()));
                group.consumers().for_each(|it| add(&(it.name(), it.activity(), it.pending_len())));
                for (id, it) in group.pending_from(StreamId::MIN) {
                    add(&(id, group.holder(it), it.delivered_ms, it.deliveries));
                }
                group.released_from(0).for_each(|(_, id)| add(&id));
            }
            if let Some(idempotency) = stream.idempotency() {
                add(&(idempotency.limits(), idempotency.counts()));
                for (name, producer) in idempotency.producers_from(b"") {
                    producer.records_from(0).for_each(|it| add(&(name, it.1, it.2)));
                }
            }
        }
    }
    parts
}

pub(crate) fn load_bytes(bytes: &[u8]) -> Result<Keyspace, LoadError> {
    let mut keyspace = Keyspace::new(4, Layout::Plain);
    let options = LoadOptions {
        limits: Limits::default(),
        drop_expired: false,
        verify_checksum: true,
        each_entry: &mut |entry| entry,
    };
    load(&mut Input::new(bytes, Some(bytes.len() as u64)), &mut keyspace, options).map(|_| keyspace)
}

fn restore(payload: Payload<'_>, like: EntryRef<'_>) -> Result<Entry, crate::Cause> {
    payload.entry(like.key(), like.deadline(), Limits::default())
}

#[test]
fn every_value_comes_back_in_every_dialect() {
    for entry in [1, 3, 700].into_iter().flat_map(samples) {
        let entry = entry.view();
        for (dialect, versions) in
            [(Dialect::Redis, [11, 12]), (Dialect::Valkey, [11, 80]), (Dialect::Redis70, [10, 0])]
        {
            let version = versions[usize::from(entry.field_deadline().is_some())];
            let Ok(bytes) = payload::of_value(entry, dialect, Compression::Lzf) else {
                assert_eq!(version, 0);
                continue;
            };
            assert_eq!(bytes[bytes.len() - 10], version);
            let restored = restore(Payload::open(&bytes).unwrap(), entry).unwrap();
            assert_eq!(describe(restored.view()), describe(entry));
        }
    }
}

#[test]
fn a_stream_is_written_in_the_first_version_that_holds_it() {
    for (entry, expected) in newer_streams(700).iter().zip([[26, 13], [27, 14], [27, 14]]) {
        let bytes = payload::of_value(entry.view(), Dialect::Redis, Compression::Lzf).unwrap();
        assert_eq!([bytes[0], bytes[bytes.len() - 10]], expected);
        let restored = restore(Payload::open(&bytes).unwrap(), entry.view()).unwrap();
        assert_eq!(describe(restored.view()), describe(entry.view()));
        for dialect in [Dialect::Valkey, Dialect::Redis70] {
            assert!(payload::of_value(entry.view(), dialect, Compression::Lzf).is_err());
        }
    }
}

#[test]
fn damage_in_the_newer_parts_of_a_stream_is_named() {
    const HUGE: &[u8] = b"\x81\xff\xff\xff\xff\xff\xff\xff\xff";
    const NO_PRODUCERS: &[u8] = b"\x40\x64\x40\x64\0\0\0";
    let load = |parts: &[&[u8]]| {
        let records = [b"\x1b\x01k\0\0\0\0\0\0\0\0\0", &parts.concat()[..]].concat();
        load_bytes(&file("REDIS0014", &records)).map(|keyspace| keyspace.newest_feature())
    };
    let (id, other) = (&[1; 16][..], &[2; 16][..]);
    // One group with one pending entry and no consumer.
    let group = &[b"\x01\x01g\0\0\0\x01", id, &[0; 10]].concat()[..];
    assert_eq!(load(&[b"\0", NO_PRODUCERS]).unwrap(), None);
    assert_eq!(load(&[group, b"\x01", id, NO_PRODUCERS]).unwrap(), Some(Feature::ReleasedEntries));
    let cases: [(&[&[u8]], &str); 10] = [
        (&[group, b"\0", NO_PRODUCERS], "has no consumer"),
        (&[group, b"\x01", other, NO_PRODUCERS], "is not pending"),
        (&[group, b"\x02", id, id, NO_PRODUCERS], "is there twice"),
        (&[group, HUGE, id], "ends too early"),
        (&[b"\0\0\x01\0\0\0"], "out of range"),
        (&[b"\0\x01", HUGE, b"\0\0\0"], "out of range"),
        (&[b"\0\x01\x01", HUGE, b"\x01p\0"], "unknown encoding"),
        (&[b"\0\x01\x09\x01\x01p", HUGE, b"\x01i\x01\0"], "unknown encoding"),
        (&[b"\0\x01\x09\x01\x01p\x02\x01i\x01\0\x01i\x02\0\0\0"], "a message twice"),
        (&[b"\0\x01\x01\x01\x01p\x02\x01i\x01\0\x01j\x02\0\0\0"], "than its limit"),
    ];
    for (parts, expected) in cases {
        let error = load(parts).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn pieces_of_any_size_make_the_same_value() {
    let entries: Vec<_> = samples(700).into_iter().chain(newer_streams(700)).collect();
    for (entry, piece_bytes) in entries.iter().flat_map(|entry| [(entry, 1), (entry, 999)]) {
        let (entry, mut packer) = (entry.view(), Packer::new(Compression::Lzf));
        let kind = encode::kind_of(entry.value(), Version::REDIS_7_4);
        let (mut bytes, mut at, mut is_done) = (vec![kind], Cursor::default(), false);
        while !is_done {
            let mut out = Output::default();
            is_done = encode::piece(entry.value(), kind, &mut at, &mut out, piece_bytes).is_ready();
            assert!(out.len() < 10_000);
            bytes.extend_from_slice(packer.pack(&out));
        }
        bytes.extend_from_slice(&[12, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        let restored = restore(Payload::open_unverified(&bytes).unwrap(), entry).unwrap();
        assert_eq!(describe(restored.view()), describe(entry));
    }
}

#[test]
fn a_damaged_payload_is_refused_or_makes_a_sound_value() {
    let mut random = fastrand::Rng::with_seed(5);
    for entry in samples(4).into_iter().chain(newer_streams(4)) {
        let is_redis_only = entry.view().feature() > Some(Feature::FieldExpiry);
        for dialect in
            [Dialect::Redis, Dialect::Valkey].into_iter().take(2 - usize::from(is_redis_only))
        {
            let sound = payload::of_value(entry.view(), dialect, Compression::Lzf).unwrap();
            for _ in 0..1500 {
                let mut bytes = sound.clone();
                let at = random.usize(..bytes.len() - 10);
                match random.u8(..4) {
                    0 => _ = bytes.remove(at.max(1)),
                    1 => bytes[0] = (bytes[0] + random.u8(1..28)) % 28,
                    2 => {
                        _ = bytes.splice(
                            at..=at,
                            [0x81, random.u8(..), 255, 255, 255, 255, 255, 255, 255],
                        )
                    }
                    _ => bytes[at] ^= random.u8(1..),
                }
                assert!(Payload::open(&bytes).is_none());
                let Ok(made) = restore(Payload::open_unverified(&bytes).unwrap(), entry.view())
                else {
                    continue;
                };
                let again = payload::of_value(made.view(), dialect, Compression::Off).unwrap();
                let again = restore(Payload::open(&again).unwrap(), entry.view()).unwrap();
                assert_eq!(describe(again.view()), describe(made.view()));
            }
        }
    }
}

fn file(header: &str, records: &[u8]) -> Vec<u8> {
    [header.as_bytes(), records, b"\xff\0\0\0\0\0\0\0\0"].concat()
}

#[test]
fn the_header_decides_what_type_22_and_opcode_243_mean() {
    let deadline = |header, records| {
        let keyspace = load_bytes(&file(header, records)).unwrap();
        keyspace.databases().next().unwrap().1.get(b"k").unwrap().field_deadline()
    };
    assert_eq!(deadline("REDIS0012", b"\x16\x01k\x01\x07\x01f\x01v"), Some(7));
    let with_import = b"\xf3\x01j\x01\x02\x03\x16\x01k\x01\x01f\x01v\x07\0\0\0\0\0\0\0";
    assert_eq!(deadline("VALKEY080", with_import), Some(7));
    assert_eq!(deadline("REDIS0014", b"\x00\x01k\x01v"), None);
}

#[test]
fn a_refusal_names_the_offset_the_key_and_the_cause() {
    let cases: [(&str, &[u8], &str); 8] = [
        (
            "REDIS0013",
            b"\x00\x01a\x01v\x3c\x01k",
            "offset 14: key \"k\": unknown type or opcode 60",
        ),
        ("VALKEY080", b"\x18\x01k", "offset 9: key \"k\": unknown type or opcode 24"),
        ("REDIS0013", b"\xf3\x01", "offset 9: a key has a module's metadata"),
        (
            "REDIS0009",
            b"\x07\x01\n\x81\0\x10\x83\x10\x51\x87\x20\0",
            "key \"\\n\": data of the module type ABCDEFGHI",
        ),
        (
            "REDIS0011",
            b"\x00\x01k\x01v\x00\x01k\x01w",
            "offset 14: key \"k\": the key is there twice",
        ),
        ("REDIS0011", b"\xfe\x04", "database 4, but this server has 4"),
        ("REDIS0011", b"\xff12345678", "wrong checksum"),
        ("REDIS00x1", b"", "not an RDB file"),
    ];
    for (header, records, expected) in cases {
        let error = load_bytes(&file(header, records)).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

/// Each piece has to find its place by name: counting up to it would take 5 billion steps.
#[test]
fn a_stream_resumes_among_many_groups_and_consumers() {
    let (mut stream, mut crowded) = (Stream::new(), Group::default());
    for number in 0..70_000_u32 {
        let name = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        stream.add_group(name, Group::default());
        crowded.add_consumer(name, Activity::new(7, None));
    }
    stream.add_group(b"crowded", crowded.clone());
    stream.add_group(b"crowded too", crowded);
    let (value, kind) = (ValueRef::Stream(&stream), super::format::kind::STREAM_3);
    let (mut whole, mut pieces, mut at) = (Output::default(), Output::default(), Cursor::default());
    encode::whole(value, kind, &mut whole);
    let mut full = 1;
    while encode::piece(value, kind, &mut at, &mut pieces, full).is_pending() {
        full = pieces.len() + 1;
    }
    assert!(pieces.uncompressed() == whole.uncompressed());
}

#[test]
fn a_snapshot_of_a_string_is_written_as_it_was() {
    let mut live = ruddle_keyspace::RawString::from(vec![b'a'; 100_000]);
    let frozen = Entry::new(b"bits", live.snapshot(), None);
    let (mut bytes, mut at, mut is_done) = (Vec::new(), Cursor::default(), false);
    let (mut packer, kind) = (Packer::new(Compression::Lzf), super::format::kind::STRING);
    while !is_done {
        live.range_mut(bytes.len() + 90_000..bytes.len() + 90_003).fill(b'b');
        live.append(b"more");
        let mut out = Output::default();
        is_done = encode::piece(frozen.view().value(), kind, &mut at, &mut out, 5000).is_ready();
        bytes.extend_from_slice(packer.pack(&out));
    }
    let input: &mut crate::AnyInput = &mut Input::new(&bytes[..], None);
    assert!(input.owned_string().unwrap() == [b'a'; 100_000]);
}
