use std::collections::VecDeque;

use fastrand::Rng;
use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};

use super::*;
use crate::testing::clustered;

const QUANTIZATIONS: [Quantization; 3] =
    [Quantization::None, Quantization::Q8, Quantization::Binary];

#[derive(Clone, Debug, PartialEq)]
enum Field {
    Number(u64),
    Text(Vec<u8>),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Fields(VecDeque<Field>);

impl Output for Fields {
    fn unsigned(&mut self, number: u64) {
        self.0.push_back(Field::Number(number));
    }

    fn float(&mut self, _: f32) {
        unreachable!()
    }

    fn double(&mut self, _: f64) {
        unreachable!()
    }

    fn string(&mut self, bytes: &[u8]) {
        self.0.push_back(Field::Text(bytes.to_vec()));
    }

    fn begin_string(&mut self, _: usize) {
        Output::string(self, b"");
    }

    fn string_part(&mut self, bytes: &[u8]) {
        let Some(Field::Text(text)) = self.0.back_mut() else { unreachable!() };
        text.extend(bytes);
    }

    fn is_full(&self) -> bool {
        true
    }
}

const WRONG_FIELD: LoadError = LoadError::new("another field");

impl Input for Fields {
    fn unsigned(&mut self) -> Result<u64, LoadError> {
        let Some(Field::Number(number)) = self.0.pop_front() else { return Err(WRONG_FIELD) };
        Ok(number)
    }

    fn float(&mut self) -> Result<f32, LoadError> {
        unreachable!()
    }

    fn double(&mut self) -> Result<f64, LoadError> {
        unreachable!()
    }

    fn string(&mut self) -> Result<Vec<u8>, LoadError> {
        let Some(Field::Text(text)) = self.0.pop_front() else { return Err(WRONG_FIELD) };
        Ok(text)
    }

    fn safe_capacity(&self, _: u64) -> usize {
        0
    }
}

fn saved(set: &VectorSet) -> Fields {
    let (mut fields, mut cursor) = (Fields::default(), Some(0));
    while let Some(at) = cursor {
        cursor = set.save(at, &mut fields);
    }
    fields
}

fn change(set: &mut VectorSet, seed: u64, steps: usize) {
    let mut random = Rng::with_seed(seed);
    for _ in 0..steps {
        let name = random.u32(..150).to_string().into_bytes();
        match random.u32(..6) {
            0 => _ = set.remove(&name),
            1 => _ = set.set_attributes(&name, &name),
            _ => {
                _ = set
                    .insert(&name, &clustered(&mut random, set.options().dimensions), 10)
                    .unwrap()
            }
        }
    }
}

fn new_set(quantization: Quantization, dimensions: usize, reduce_to: Option<usize>) -> VectorSet {
    VectorSet::new(SetOptions { dimensions, reduce_to, quantization, m: 4 }).unwrap()
}

#[test]
fn a_loaded_set_goes_on_as_the_saved_one_does_and_a_snapshot_stays() {
    for (quantization, reduce_to) in QUANTIZATIONS.into_iter().zip([Some(33), None, None]) {
        let mut set = new_set(quantization, 40, reduce_to);
        change(&mut set, 1, 250);
        let (snapshot, fields) = (set.snapshot(), saved(&set));
        let mut loaded = VectorSet::load(&mut fields.clone(), 0).unwrap();
        loaded.last_id = set.last_id;
        change(&mut set, 2, 150);
        change(&mut loaded, 2, 150);
        set.graph.check();
        assert!(saved(&set) == saved(&loaded));
        assert!(saved(&snapshot) == fields);
    }
}

#[test]
fn damaged_fields_are_refused_or_make_a_set_that_works() {
    let mut random = Rng::with_seed(3);
    let mut refused = 0;
    for quantization in QUANTIZATIONS {
        let mut set = new_set(quantization, 3, Some(2));
        change(&mut set, 4, 14);
        let fields = saved(&set);
        for at in 0..fields.0.len() {
            let mut damaged = fields.clone();
            match &mut damaged.0[at] {
                Field::Number(number) => {
                    *number ^= 1 << [random.u32(..4), random.u32(..64)][at % 2]
                }
                Field::Text(text) => text.fill([0x80, 0xff][at % 2]),
            }
            let Ok(mut set) = VectorSet::load(&mut damaged, 0) else {
                refused += 1;
                continue;
            };
            while let Some(element) = set.at(0) {
                assert!(element.similar(Search::default()).unwrap().iter().all(|it| it.1 <= 1.0));
                let name = element.name().to_vec();
                assert!(set.remove(&name));
            }
        }
    }
    assert!(refused > 100);
}

#[test]
fn a_walk_finds_what_a_scan_does() {
    let mut random = Rng::with_seed(5);
    let filter = Filter::parse(b".n % 3 == 0").unwrap();
    for quantization in QUANTIZATIONS {
        let mut set =
            VectorSet::new(SetOptions { quantization, m: 6, ..SetOptions::new(40) }).unwrap();
        for n in 0..300 {
            set.insert(&[n as u8, (n >> 8) as u8], &clustered(&mut random, 40), 24).unwrap();
            set.set_attributes(&[n as u8, (n >> 8) as u8], format!(r#"{{"n":{n}}}"#).as_bytes());
        }
        let mut hits = 0;
        for filter in [None, Some(&filter)].repeat(10) {
            let query = clustered(&mut random, 40);
            let find = |ef| {
                set.similar(&query, Search { count: 5, ef, filter, filter_effort: None }).unwrap()
            };
            let least = find(None)[4].1;
            hits += find(Some(20)).iter().filter(|(_, score)| *score >= least).count();
        }
        assert!(hits >= 95, "{quantization:?}: {hits}");
    }
}

#[test]
fn a_vector_that_does_not_suit_changes_nothing() {
    let mut set = new_set(Quantization::Q8, 2, None);
    set.insert(b"a", &[1e30, -1e30], 10).unwrap();
    assert_eq!(set.get(b"a").unwrap().vector(), [1e30, -1e30]);
    let before = saved(&set);
    assert_eq!(set.insert(b"a", &[1.0], 10), Err(SetError::WrongDimensions));
    for vector in [[f32::NAN, 1.0], [f32::INFINITY, 1.0], [f32::MAX, f32::MAX]] {
        assert_eq!(set.insert(b"a", &vector, 10), Err(SetError::NotFinite));
    }
    assert!(saved(&set) == before);
}

#[test]
fn a_set_of_three_is_small() {
    let mut set = VectorSet::new(SetOptions::new(3)).unwrap();
    for name in [b"a", b"b", b"c"] {
        set.insert(name, &[1.0, 2.0, 3.0], 200).unwrap();
    }
    assert!(size_of::<VectorSet>() + set.heap_bytes() < 1700, "{}", set.heap_bytes());
}
