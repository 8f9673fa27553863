use std::collections::BTreeMap;

use super::*;
use crate::defrag::tests::MoveAll;

const LIMITS: HashLimits = HashLimits { max_listpack_entries: 16, max_listpack_value: 12 };

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

fn contents<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Model {
    let mut model = Model::new();
    for field in fields {
        let old = model.insert(field.name.to_vec(), (field.value.to_vec(), field.deadline_ms));
        assert_eq!(old, None, "a repeat");
    }
    model
}

fn next_deadline(model: &Model) -> Option<i64> {
    model.values().filter_map(|(_, deadline_ms)| *deadline_ms).min()
}

fn pack(elements: &str) -> Listpack {
    elements.split(' ').map(|text| Element::from(text.as_bytes())).collect()
}

#[test]
fn agrees_with_a_btree_map() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut hash, mut model) = (Hash::new(), Model::new());
        let (names, longest) = [(12, 12), (12, 13), (200, 12), (30, 300)][seed as usize % 4];
        for step in 0..300 {
            let name = format!("{}{}", ["", "f"][seed as usize % 3 / 2], rng.u32(..names));
            let name = name.into_bytes();
            let value = vec![rng.u8(b'0'..=b';'); rng.usize(..=longest)];
            let deadline_ms = (step > 50 && rng.bool()).then(|| rng.i64(1..60));
            match rng.u8(..20) {
                0 => {
                    let (now_ms, limit) = (rng.i64(..40), rng.usize(..5));
                    let due =
                        model.values().filter(|it| it.1.is_some_and(|at| at < now_ms)).count();
                    let count = hash.remove_expired(now_ms, limit, |name| {
                        let earliest = next_deadline(&model);
                        assert_eq!(model.remove(name).unwrap().1, earliest);
                    });
                    assert_eq!(count, due.min(limit));
                }
                1 if rng.bool() => hash = hash.clone(),
                1 => _ = MoveAll::pass(&mut hash),
                2..5 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                5..10 => {
                    let exists = model.get_mut(&name).map(|field| field.1 = deadline_ms).is_some();
                    assert_eq!(hash.set_deadline(&name, deadline_ms), exists);
                }
                10..13 => {
                    let kept = model.get(&name).and_then(|field| field.1);
                    let added = hash.insert_with(&name, &value, Expiry::Keep, LIMITS);
                    assert_eq!(added, model.insert(name.clone(), (value, kept)).is_none());
                }
                _ => {
                    let expiry = deadline_ms.map_or(Expiry::Never, Expiry::At);
                    let added = hash.insert_all(&[[&name[..], &value]; 2], expiry, LIMITS);
                    let old = model.insert(name.clone(), (value, deadline_ms));
                    assert_eq!(added, usize::from(old.is_none()));
                }
            }
            let field = hash.field(&name).map(|field| (field.value.to_vec(), field.deadline_ms));
            assert_eq!(field.as_ref(), model.get(&name), "seed {seed}");
            assert_eq!((hash.len(), hash.next_deadline()), (model.len(), next_deadline(&model)));
        }
        assert_eq!(contents(&hash), model, "seed {seed}");
        assert_eq!(contents(hash.sample(usize::MAX)), model);
        assert_eq!(contents(hash.sample(3)).len(), model.len().min(3));
        assert!(hash.draws().take(20).all(|field| model.contains_key(&*field.name.text())));
        let (mut scanned, mut cursor) = (Vec::new(), 0);
        while {
            cursor = hash.scan(cursor, |field| scanned.push(field));
            cursor != 0
        } {}
        assert_eq!(contents(scanned), model, "seed {seed}");
    }
}

#[test]
fn converts_at_the_limits() {
    assert_eq!(size_of::<Option<Hash>>(), 2 * size_of::<usize>());
    let mut hash = Hash::new();
    (0..16).for_each(|name| _ = hash.insert(&[name], &[0; 12], LIMITS));
    assert_eq!(hash.encoding(), Encoding::Listpack);
    hash.set_deadline(&[0], Some(5));
    assert_eq!(hash.encoding(), Encoding::ListpackEx);
    for (name, value) in [(&[16], &[][..]), (&[1], &[0; 13])] {
        let mut grown = hash.clone();
        grown.insert(name, value, LIMITS);
        assert_eq!((grown.encoding(), grown.next_deadline()), (Encoding::Hashtable, Some(5)));
    }
}

#[test]
fn stored_listpacks_are_checked() {
    for damaged in ["a 1 b", "a 1 a 2"] {
        assert!(Hash::from_listpack(pack(damaged), LIMITS).is_err(), "{damaged}");
    }
    for damaged in ["a 1 0 b", "a 1 0 a 2 0", "a 1 x", "a 1 -1", "a 1 281474976710656"] {
        assert!(Hash::from_listpack_ex(pack(damaged), LIMITS).is_err(), "{damaged}");
    }
    assert_eq!(Hash::from_listpack(pack("a a b a"), LIMITS).unwrap().len(), 2);
    let sorted = Hash::from_listpack_ex(pack("a 1 0 b 2 9 c 3 4"), LIMITS).unwrap();
    assert_eq!(sorted.as_listpack().unwrap().as_bytes(), pack("c 3 4 b 2 9 a 1 0").as_bytes());
}

#[test]
fn a_deadline_costs_memory_only_while_it_is_set() {
    let mut hash = Hash::new();
    let names: Vec<_> = (0..1000).map(|number| format!("{number:016}").into_bytes()).collect();
    names.iter().for_each(|name| _ = hash.insert(name, name, LIMITS));
    let before = hash.heap_bytes();
    assert!(before < 60 * names.len(), "{before}");
    names.iter().for_each(|name| _ = hash.set_deadline(name, Some(7)));
    assert!(hash.heap_bytes() > before);
    names.iter().for_each(|name| _ = hash.set_deadline(name, None));
    assert_eq!(hash.heap_bytes(), before);
}
