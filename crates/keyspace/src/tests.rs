use std::collections::HashMap;

use ruddle_datatypes::hash::{Hash, HashLimits};

use super::*;

fn events(keyspace: &mut Keyspace) -> Vec<&'static str> {
    let mut journal = Journal::default();
    keyspace.drain_journal(&mut journal);
    journal.key_changes().map(|change| change.event.name()).collect()
}

fn set(keyspace: &mut Keyspace, key: &[u8], deadline: Option<UnixMs>) {
    keyspace.open(key).set_string(b"value", deadline, Event::Set);
}

#[test]
fn strings_follow_a_map_in_every_form_and_layout() {
    for layout in [Layout::Plain, Layout::BySlot] {
        let mut random = fastrand::Rng::with_seed(3);
        let mut keyspace = Keyspace::new(2, layout);
        let mut model = HashMap::<(DbIndex, Vec<u8>), (Vec<u8>, Option<UnixMs>)>::new();
        for now in 0..20_000 {
            let db = keyspace.index(random.u32(..2)).unwrap();
            keyspace.select(db);
            keyspace.set_now(now);
            let key = match random.usize(..200) {
                0 => vec![b'k'; 70_000],
                number => number.to_string().into_bytes(),
            };
            let name = (db, key.clone());
            model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
            let deadline = random.bool().then(|| now + random.i64(0..2_000));
            match random.u8(..6) {
                0 | 1 => {
                    let value =
                        vec![random.u8(b'0'..=b'A'); [0, 3, 3, 50, 20_000][random.usize(..5)]];
                    keyspace.open(&key).set_string(&value, deadline, Event::Set);
                    model.insert(name.clone(), (value, deadline));
                }
                2 => {
                    let mut raw = keyspace.write_or_create::<RawString>(&key).unwrap();
                    raw.append(b"+");
                    raw.commit(Event::Append);
                    model.entry(name.clone()).or_default().0.push(b'+');
                }
                3 => {
                    keyspace.open(&key).set_deadline(deadline);
                    model.entry(name.clone()).and_modify(|(_, current)| *current = deadline);
                }
                4 => assert_eq!(keyspace.remove(&key), model.remove(&name).is_some()),
                _ => _ = keyspace.sweep(UnixMs::MAX),
            }
            let found = keyspace
                .find(&key)
                .map(|entry| (entry.string().unwrap().text().to_vec(), entry.deadline()));
            assert_eq!(found.as_ref(), model.get(&name));
            events(&mut keyspace);
        }
        while keyspace.sweep(UnixMs::MAX).is_some() {}
        let databases = || keyspace.databases().map(|(_, database)| database);
        assert_eq!(databases().map(Database::len).sum::<usize>(), model.len());
        let expiring = model.values().filter(|(_, deadline)| deadline.is_some()).count();
        assert_eq!(databases().map(Database::expiring_keys).sum::<usize>(), expiring);
        let tables: usize =
            databases().flat_map(Database::shards).map(|shard| shard.table_bytes()).sum();
        let entries: usize = databases().flat_map(Database::iter).map(EntryRef::heap_bytes).sum();
        assert_eq!(keyspace.heap_bytes(), tables + entries);
    }
}

#[test]
fn a_read_hides_an_expired_key_and_only_a_primary_removes_it() {
    let mut keyspace = Keyspace::new(1, Layout::Plain);
    set(&mut keyspace, b"lock", Some(10));
    keyspace.set_now(10);
    assert!(keyspace.find(b"lock").is_some());
    keyspace.set_now(11);
    for (expired, seen, stored) in
        [(Expired::Kept, true, 1), (Expired::Hidden, false, 1), (Expired::Removed, false, 0)]
    {
        keyspace.set_expired(expired);
        assert_eq!(keyspace.find(b"lock").is_some(), seen);
        assert_eq!(events(&mut keyspace).len(), 1 - stored);
        assert_eq!(keyspace.current().len(), stored);
    }
}

#[test]
fn a_sweep_finds_one_expired_key_among_many_and_then_rests() {
    let mut keyspace = Keyspace::new(1, Layout::Plain);
    for number in 0..50_000 {
        set(
            &mut keyspace,
            number.to_string().as_bytes(),
            (number % 100 == 0).then_some(5 + number),
        );
    }
    keyspace.set_now(5);
    assert_eq!(keyspace.sweep(UnixMs::MAX), None);
    keyspace.set_now(6);
    while keyspace.sweep(UnixMs::MAX).is_some() {}
    assert_eq!(events(&mut keyspace), ["expired"]);
}

#[test]
fn a_new_value_is_stored_only_when_committed() {
    let mut keyspace = Keyspace::new(1, Layout::Plain);
    keyspace.interest().add_everything();
    keyspace.write_or_create::<RawString>(b"log").unwrap().append(b"lost");
    assert!(keyspace.current().is_empty());
    keyspace.write_or_create::<RawString>(b"log").unwrap().commit(Event::Append);
    assert_eq!(events(&mut keyspace), ["new", "append"]);
    assert!(keyspace.write::<ruddle_datatypes::List>(b"log").is_err());
}

#[test]
fn the_search_for_a_rare_key_that_may_be_evicted_goes_in_steps() {
    let mut keyspace = Keyspace::new(1, Layout::Plain);
    for number in 0..20_000 {
        let key = number.to_string();
        let mut hash = keyspace.write_or_create::<Hash>(key.as_bytes()).unwrap();
        hash.insert(b"field", b"value", HashLimits::default());
        hash.set_deadline(b"field", Some(1000));
        hash.commit(Event::HSet);
    }
    let mut evictor = Evictor::new(Among::ExpiringKeys, Order::SoonestToExpire, 5);
    let mut steps = 0;
    for _ in 0..2 {
        set(&mut keyspace, b"rare", Some(1000));
        steps += std::iter::from_fn(|| evictor.step(&mut keyspace).then_some(())).count();
        assert_eq!(keyspace.current().len(), 20_000);
    }
    assert!(steps > 100, "{steps} steps passed all the hashes");
}

#[test]
fn a_table_that_was_prepared_for_keys_that_never_came_shrinks_when_idle() {
    let mut keyspace = Keyspace::new(1, Layout::Plain);
    keyspace.reserve(1_000_000);
    (0..100).for_each(|number| set(&mut keyspace, number.to_string().as_bytes(), None));
    while keyspace.rehash() {}
    assert_eq!(keyspace.current().len(), 100);
    assert!(keyspace.current().table_bytes() < 10_000);
}

#[test]
fn hashes_share_their_names_however_they_arrive_and_the_names_are_counted() {
    let fields: [[&[u8]; 2]; 2] = [[&[b'a'; 60], b"1"], [&[b'b'; 60], b"2"]];
    let whole = |key: &[u8]| Entry::new(key, Hash::from_iter(fields.map(|[a, b]| (a, b))), None);
    for way in 0..3 {
        let mut keyspace = Keyspace::new(2, Layout::Plain);
        for key in (0..100).map(|number| [number]) {
            match way {
                0 => assert!(keyspace.load(whole(&key)).is_ok()),
                1 => keyspace.open(&key).set_with_usage(whole(&key), Event::Restore),
                _ => fields.iter().for_each(|[name, value]| {
                    let mut hash = keyspace.write_or_create::<Hash>(&key).unwrap();
                    hash.insert(name, value, HashLimits::default());
                    hash.commit(Event::HSet);
                }),
            }
        }
        let (first, other) = (keyspace.selected(), keyspace.index(1).unwrap());
        keyspace.move_to(&[99], other);
        keyspace.swap(first, other);
        keyspace.flush(other, Flush::Now);
        let last = keyspace.find(&[99]).unwrap();
        assert_eq!(last.stored::<Hash>(), whole(&[99]).view().stored());
        assert_eq!(last.heap_bytes(), 32 + 16);
        assert!(keyspace.heap_bytes() > keyspace.current().heap_bytes() + 120);
        keyspace.remove(&[99]);
        assert_eq!(keyspace.heap_bytes(), keyspace.current().heap_bytes());
    }
}
