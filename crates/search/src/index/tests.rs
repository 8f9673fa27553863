//! Each structure, and a whole index, against a naive model under seeded random changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use fastrand::Rng;
use ruddle_config::Config;
use ruddle_datatypes::{Hash, HashLimits};
use ruddle_dispatch::Args;
use ruddle_keyspace::Entry;

use super::dictionary::Dictionary;
use super::*;
use crate::schema::FieldMask;

type Posting = (u32, FieldMask, Vec<u32>);

/// Fills up, churns, and then drains, so that pieces split and join.
fn removes(rng: &mut Rng, step: usize, steps: usize) -> bool {
    rng.usize(..10) < [1, 5, 10][step * 3 / steps]
}

fn random_posting(rng: &mut Rng) -> Posting {
    if rng.u8(..4) > 0 {
        return (1, 1 << rng.u8(..4), vec![rng.u32(1..300)]);
    }
    let count = if rng.u8(..30) == 0 { 400 } else { rng.usize(..5) };
    let positions = BTreeSet::from_iter((0..count).map(|_| rng.u32(1..100_000)));
    (rng.u32(1..50), rng.u128(1..) >> rng.u8(..128) | 1, Vec::from_iter(positions))
}

fn read(cursor: &Cursor<'_>) -> Posting {
    (cursor.frequency(), cursor.fields(), cursor.positions().collect())
}

#[test]
fn postings_agree_with_a_map() {
    for seed in 0..6 {
        let (rng, steps, ids) =
            (&mut Rng::with_seed(seed), 6000, [40, 600, 1500][seed as usize % 3]);
        let (mut postings, mut model) = (Postings::default(), BTreeMap::new());
        for step in 0..steps {
            let doc = if seed % 2 == 0 { step as u32 % ids } else { rng.u32(..ids) } * 100;
            let posting = (!removes(rng, step, steps)).then(|| random_posting(rng));
            let entry = posting.as_ref().map(|(frequency, fields, positions)| {
                let mut entry = Vec::new();
                postings::encode(&mut entry, *frequency, *fields, positions.iter().copied());
                entry
            });
            postings.set(doc, entry.as_deref(), &mut Vec::new());
            match posting {
                Some(posting) => model.insert(doc, posting),
                None => model.remove(&doc),
            };
            assert_eq!(postings.len(), model.len());
            if step % 50 == 0 {
                assert!(postings.cursor().eq(model.keys().copied()), "seed {seed}, step {step}");
                let (mut cursor, mut target) = (postings.cursor(), 0);
                while target < ids * 110 {
                    let found = cursor.seek(target).map(|doc| (doc, read(&cursor)));
                    assert_eq!(
                        found,
                        model.range(target..).next().map(|(&doc, it)| (doc, it.clone()))
                    );
                    target += rng.u32(..30_000) >> rng.u8(..10);
                }
            }
        }
        model.into_keys().for_each(|doc| postings.set(doc, None, &mut Vec::new()));
        assert_eq!((postings.cursor().next(), postings.heap_bytes()), (None, 0));
    }
}

#[test]
fn numbers_agree_with_a_scan() {
    for (seed, spread) in [(1, 3), (2, 100), (3, 1_000_000)] {
        let (rng, steps) = (&mut Rng::with_seed(seed), 9000);
        let number = |rng: &mut Rng| match rng.u8(..40) {
            0 => [f64::INFINITY, f64::NEG_INFINITY, -0.0][rng.usize(..3)],
            _ => f64::from(rng.i32(-spread..spread)) / 4.0,
        };
        let (mut index, mut model) = (NumericIndex::default(), BTreeMap::new());
        for step in 0..steps {
            let count = if removes(rng, step, steps) { 0 } else { 1 + rng.usize(..8) / 6 * 2 };
            let (doc, numbers) = (rng.u32(..1000), Vec::from_iter((0..count).map(|_| number(rng))));
            index.set(doc, &numbers);
            assert_eq!(Vec::from_iter(index.values(doc)), numbers);
            model.insert(doc, numbers);
            if step % 60 == 0 {
                let range: (_, _) = [(); 2]
                    .map(|()| {
                        [
                            Bound::Included(number(rng)),
                            Bound::Excluded(number(rng)),
                            Bound::Unbounded,
                        ][rng.usize(..3)]
                    })
                    .into();
                let pairs = model
                    .iter()
                    .flat_map(|(&doc, numbers)| numbers.iter().map(move |&it| (it, doc)));
                let mut expected = Vec::from_iter(
                    pairs.filter(|(it, _)| std::ops::RangeBounds::contains(&range, it)),
                );
                expected.sort_by(|a, b| a.partial_cmp(b).unwrap());
                expected.dedup();
                assert_eq!(Vec::from_iter(index.entries(range)), expected, "{range:?}");
                assert!(index.entries(range).rev().eq(expected.into_iter().rev()));
                assert_eq!(index.is_multi_valued(), model.values().any(|it| it.len() > 1));
            }
        }
    }
}

#[test]
fn a_dictionary_agrees_with_a_map_and_uses_its_ids_again() {
    let (rng, steps) = (&mut Rng::with_seed(1), 30_000);
    let (mut dictionary, mut model) =
        (Dictionary::<usize>::default(), BTreeMap::<Vec<u8>, _>::new());
    for step in 0..steps {
        // Some names differ only in zeros at their ends, or only after a long prefix.
        let prefix = ["", "seven..", "a long shared prefix"][rng.usize(..3)];
        let digits = rng.u32(..250).to_string();
        let name = [prefix, digits.trim_start_matches('0'), &"\0".repeat(rng.usize(..4))];
        let name = name.concat().into_bytes();
        assert_eq!(dictionary.find(&name).map(|id| &dictionary.values[id]), model.get(&name));
        if step % 200 == 0 {
            let expected =
                model.range(name.clone()..).map(|(name, value)| (name.as_slice(), value));
            assert!(dictionary.from(&name).eq(expected));
        }
        if removes(rng, step, steps) {
            assert_eq!(dictionary.find(&name).map(|id| dictionary.remove(id)), model.remove(&name));
        } else {
            let id = dictionary.find_or_add(&name);
            assert!(id < 3000);
            dictionary.values[id] = step;
            model.insert(name, step);
        }
    }
}

const SCHEMA: &str = "LANGUAGE_FIELD language SCORE_FIELD score SCHEMA title TEXT WEIGHT 5 SORTABLE \
    body TEXT INDEXEMPTY code TEXT NOSTEM tags TAG INDEXMISSING price NUMERIC place GEO";

struct Rig {
    index: Index,
    indexer: Indexer,
}

impl Rig {
    fn new() -> Self {
        let arguments = Vec::from_iter(SCHEMA.split_whitespace().map(str::as_bytes));
        let mut index = Index::new(Schema::parse(b"i", Args::new("", &arguments, 0)).unwrap());
        index.add_synonyms(b"pets", &[b"dogs", b"cat"]);
        let mut indexer = Indexer::default();
        indexer.configure(&Config::default());
        Self { index, indexer }
    }

    fn set(&mut self, key: &str, fields: &[(&str, String)]) {
        let mut hash = Hash::new();
        for (name, value) in fields {
            hash.insert(name.as_bytes(), value.as_bytes(), HashLimits::default());
        }
        let entry = (!fields.is_empty()).then(|| Entry::new(key.as_bytes(), hash, None));
        self.index.update(key.as_bytes(), entry.as_ref().map(Entry::view), 0, &mut self.indexer);
    }

    /// All that can be read from the index, with keys in place of ids.
    fn contents(&self) -> BTreeSet<String> {
        let (index, mut facts) = (&self.index, BTreeSet::new());
        let key = |doc| index.key(doc).escape_ascii().to_string();
        for (term, postings) in index.terms().terms_from(b"") {
            let mut cursor = postings.cursor();
            while let Some(doc) = cursor.next() {
                facts.insert(format!(
                    "{} has {} {:?}",
                    key(doc),
                    term.escape_ascii(),
                    read(&cursor)
                ));
            }
        }
        for (tag, docs) in index.tags(3).unwrap().tags_from(b"") {
            facts.extend(docs.iter().map(|doc| format!("{} is {}", key(doc), tag.escape_ascii())));
        }
        for field in [4, 5] {
            let entries = index.numbers(field).unwrap().entries(..);
            facts.extend(entries.map(|(number, doc)| format!("{} {field} {number}", key(doc))));
        }
        facts.extend(index.missing(3).iter().map(|doc| format!("{} lacks tags", key(doc))));
        facts.extend(index.documents().iter().map(|doc| {
            let figures = (index.length(doc), index.max_frequency(doc), index.score(doc));
            format!("{} {figures:?} {:?}", key(doc), index.sort_value(doc, 0))
        }));
        facts.insert(format!("{:?}", (index.len(), index.total_length(), index.record_count())));
        facts
    }
}

fn random_field(rng: &mut Rng) -> (&'static str, String) {
    let words = "run running Runs the dogs dog cat chats \\+run walked";
    let word = |rng: &mut Rng| match rng.u8(..4) {
        0 => format!("w{}ing", rng.u16(..300)),
        _ => rng.choice(Vec::from_iter(words.split(' '))).unwrap().to_owned(),
    };
    let list = |rng: &mut Rng| Vec::from_iter((0..rng.u8(..6)).map(|_| word(rng))).join(", ");
    match rng.usize(..8) {
        field @ ..4 => (["title", "body", "code", "tags"][field], list(rng)),
        4 if rng.u8(..10) == 0 => ("price", "free".into()),
        4 => ("price", rng.i8(..).to_string()),
        5 => ("place", format!("{},{}", rng.i8(..), rng.i8(-80..80))),
        6 => ("score", rng.f32().to_string()),
        _ => ("language", if rng.bool() { "french" } else { "english" }.into()),
    }
}

#[test]
fn an_index_that_was_updated_equals_one_that_was_built_and_leaves_nothing_behind() {
    let (rng, mut rig, mut hashes) = (&mut Rng::with_seed(1), Rig::new(), BTreeMap::new());
    for step in 1..=12_000 {
        let key = format!("k{}", rng.u16(..900));
        let fields: &mut Vec<_> = hashes.entry(key.clone()).or_default();
        match rng.u8(..10) {
            0 => fields.clear(),
            1 => drop(fields.pop()),
            _ => fields.extend([random_field(rng), random_field(rng)]),
        }
        rig.set(&key, fields);
        if step % 3000 == 0 {
            let mut built = Rig::new();
            hashes.iter().for_each(|(key, fields)| built.set(key, fields));
            assert!(rig.contents() == built.contents(), "step {step}");
        }
    }
    assert!(rig.index.id_limit() <= 900 && rig.index.failures(Some(4)).count > 0);
    hashes.keys().for_each(|key| rig.set(key, &[]));
    assert_eq!((rig.contents(), rig.index.term_count()), (Rig::new().contents(), 0));
}

#[test]
fn memory_does_not_grow_while_documents_come_and_go() {
    let mut rig = Rig::new();
    let sizes = [0, 1, 2, 3].map(|round| {
        for id in 10_000 + round * 2000..10_000 + (round + 1) * 2000 {
            let fields = [
                ("body", format!("common only{id}s")),
                ("tags", format!("all,t{id}")),
                ("price", id.to_string()),
            ];
            rig.set(&format!("k{id}"), &fields);
            rig.set(&format!("k{}", id - 500), &[]);
        }
        rig.index.memory().total()
    });
    assert!(sizes[3] < sizes[0] + sizes[0] / 20, "{sizes:?}");
}

#[test]
fn words_count_by_their_fields_weights_and_stop_words_take_no_position() {
    let mut rig = Rig::new();
    rig.set(
        "k",
        &[
            ("title", "The Dogs".into()),
            ("body", "running to dogs".into()),
            ("code", "runs".into()),
        ],
    );
    let expected = [
        "k has +dog (2, 3, [1, 3])",
        "k has +run (1, 2, [2])",
        "k has dogs (6, 3, [1, 3])",
        "k has running (1, 2, [2])",
        "k has runs (1, 4, [4])",
        "k has ~pets (6, 3, [1, 3])",
    ];
    assert_eq!(
        Vec::from_iter(rig.contents().iter().filter(|fact| fact.contains(" has "))),
        expected
    );
    assert_eq!((rig.index.length(0), rig.index.max_frequency(0)), (8, 6));
}
