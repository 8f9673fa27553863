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
    assert_eq!(sorted.to_listpack().unwrap().as_bytes(), pack("c 3 4 b 2 9 a 1 0").as_bytes());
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

/// A hash as a keyspace keeps it: offered to the table after each write.
fn built(table: &mut NameTable, key: usize, names: &[String]) -> Hash {
    let mut hash = Hash::new();
    for name in names {
        hash.insert(name.as_bytes(), b"1", HashLimits::default());
        hash.share_names(table, &key.to_le_bytes());
    }
    hash
}

#[test]
fn hashes_that_share_names_agree_with_vectors() {
    let (mut rng, mut table) = (fastrand::Rng::with_seed(1), NameTable::default());
    let names = ["identifier", "name", "7", "email", "", "created_at", "plan"].map(str::as_bytes);
    let mut hashes = vec![(Hash::new(), Vec::<(&[u8], Vec<u8>)>::new()); 50];
    for _ in 0..20_000 {
        let key = rng.usize(..hashes.len());
        let (hash, model) = &mut hashes[key];
        let name = names[if rng.u8(..4) == 0 { rng.usize(..) } else { model.len() } % names.len()];
        let (found, value) =
            (model.iter().position(|it| it.0 == name), rng.i64(..) >> rng.u8(..64));
        match rng.u8(..20) {
            0 => (*hash, *model) = Default::default(),
            1 => table.release_unused(),
            2 => _ = MoveAll::pass(hash),
            3 => *hash = Hash::from_listpack(hash.clone().to_listpack().unwrap(), LIMITS).unwrap(),
            4..7 => assert_eq!(hash.remove(name), found.map(|at| model.remove(at)).is_some()),
            _ => {
                let old = found.map(|at| model[at].1.clone());
                let decide = |seen: Option<Element<'_>>| {
                    assert_eq!(seen.map(Element::to_vec), old);
                    Ok::<_, ()>(value)
                };
                assert_eq!(hash.update_integer(name, HashLimits::default(), decide), Ok(value));
                match found {
                    Some(at) => model[at].1 = value.to_string().into(),
                    None => model.push((name, value.to_string().into())),
                }
            }
        }
        hash.share_names(&mut table, &key.to_le_bytes());
        let fields = hash.iter().map(|field| (field.name.to_vec(), field.value.to_vec()));
        assert!(fields.eq(model.iter().map(|(name, value)| (name.to_vec(), value.clone()))));
        for name in names {
            let value = model.iter().find(|it| it.0 == name).map(|it| it.1.clone());
            assert_eq!(hash.get(name).map(Element::to_vec), value);
        }
    }
    assert!(hashes.iter().any(|(hash, _)| matches!(hash.0, Form::Packed(Packed::Shared(_)))));
}

#[test]
fn shared_names_are_counted_once_and_freed_with_their_last_hash() {
    let mut table = NameTable::default();
    let names: Vec<_> = (0..30).map(|number| format!("counter number {number}")).collect();
    let hashes: Vec<_> = (0..500).map(|key| built(&mut table, key, &names)).collect();
    assert_eq!(hashes[499].heap_bytes(), 40);
    table.release_unused();
    let held = table.heap_bytes();
    assert!(held < 8000, "{held}");
    assert_eq!((built(&mut table, 500, &names), table.heap_bytes()), (hashes[0].clone(), held));
    table.clear();
    assert!(table.heap_bytes() > 500);
    std::thread::spawn(move || drop(hashes)).join().unwrap();
    assert_eq!(table.heap_bytes(), 0);
}

#[test]
fn names_that_no_other_key_has_are_never_kept() {
    let mut table = NameTable::default();
    let names = |key: usize| Vec::from_iter((0..5).map(|at| format!("field {at} of {key}")));
    built(&mut table, 0, &names(0));
    let idle = table.heap_bytes();
    for key in 0..300 {
        (0..10).for_each(|_| drop(built(&mut table, key, &names(key))));
    }
    assert_eq!(table.heap_bytes(), idle);
}

#[test]
fn the_table_is_bounded_however_many_lists_there_are() {
    let mut table = NameTable::default();
    for key in 0..40_000 {
        built(&mut table, key, &[format!("the name of group {}", key / 10)]);
    }
    assert!(table.heap_bytes() < 200_000, "{}", table.heap_bytes());
    table.release_unused();
    assert_eq!(table.heap_bytes(), 4096);
}

#[test]
fn sharing_resumes_after_a_run_of_names_that_never_repeat() {
    let mut table = NameTable::default();
    (0..2000).for_each(|key| drop(built(&mut table, key, &[format!("only in hash {key}")])));
    let names = ["x".repeat(60)];
    let sizes: Vec<_> = (0..3000).map(|key| built(&mut table, key, &names).heap_bytes()).collect();
    assert!(sizes[2000..].iter().all(|&bytes| bytes == 16));
}
