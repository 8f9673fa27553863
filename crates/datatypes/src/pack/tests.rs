use std::sync::Arc;

use fastrand::Rng;

use super::*;

fn random_text(rng: &mut Rng, has_long_ones: bool) -> Vec<u8> {
    match rng.u8(..20) {
        0..6 => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
        6 => rng.choice([-129, -128, -1, 0, 119, 120, 127, 128]).unwrap().to_string().into_bytes(),
        7 if has_long_ones => vec![b'x'; rng.choice([110, 111, 127, 4095, 4096, 70_000]).unwrap()],
        8..12 => format!("{}@example.com", rng.u8(..12)).into_bytes(),
        _ => (0..rng.usize(..4)).map(|_| rng.choice(*b"0-1a\0").unwrap()).collect(),
    }
}

#[test]
fn behaves_like_a_vector() {
    let mut rng = Rng::with_seed(1);
    for has_long_ones in [false, true] {
        let (mut pack, mut model) = (Pack::<u32>::new(), Vec::<Vec<u8>>::new());
        for _ in 0..2000 {
            let (index, text) = (rng.usize(..=model.len()), random_text(&mut rng, has_long_ones));
            let range = index..model.len().min(index + rng.usize(..5));
            match rng.u8(..40) {
                0 => {
                    let gone: Vec<_> = (0..model.len()).filter(|_| rng.u8(..4) == 0).collect();
                    pack = pack.without(&gone).clone();
                    gone.iter().rev().for_each(|&index| drop(model.remove(index)));
                }
                1..9 => {
                    pack.remove(range.clone());
                    model.drain(range);
                }
                9..20 if index < model.len() => {
                    pack.replace(index, &*text);
                    model[index] = text;
                }
                _ => {
                    let texts = [text, random_text(&mut rng, has_long_ones)];
                    pack.insert(index, texts.iter().map(|text| Encoded::new(&**text)));
                    model.splice(index..index, texts);
                }
            }
            let expected = || model.iter().map(|text| Element::Bytes(text));
            assert!(pack.iter().eq(expected()) && pack.iter().rev().eq(expected().rev()));
            let start = rng.usize(..=model.len());
            let part = start..rng.usize(start..=model.len().min(start + 40));
            let (run, wanted) = (pack.iter().slice(part.clone()), &model[part]);
            assert!(run.clone().map(Element::to_vec).eq(wanted.iter().cloned()));
            let repeats = (0..wanted.len()).any(|at| wanted[..at].contains(&wanted[at]));
            assert_eq!(run.has_duplicates(), repeats);
            let needle = random_text(&mut rng, has_long_ones);
            for needle in model.get(start).into_iter().chain([&needle]) {
                let found = pack.iter().index_of(&**needle);
                assert_eq!(found, model.iter().position(|text| text == needle));
                assert!(found.is_none_or(|at| *pack.iter().get(at).text() == **needle));
            }
        }
    }
}

#[test]
fn duplicates_are_found_among_many() {
    let mut pack: Pack = (0..1000).map(Element::Integer).collect();
    assert!(!pack.iter().has_duplicates());
    pack.insert_one(1000, b"7");
    assert!(pack.iter().has_duplicates());
}

#[test]
fn the_header_lives_as_long_as_the_elements() {
    let owner = Arc::new(());
    let mut pack: Pack<Option<Arc<()>>> = [Element::from(b"a")].into_iter().collect();
    *pack.0.header_mut().unwrap() = Some(Arc::clone(&owner));
    let copy = pack.clone();
    pack.insert_one(0, &[b'x'; 500]);
    assert_eq!(Arc::strong_count(&owner), 3);
    pack.remove(0..2);
    drop(copy);
    assert_eq!((Arc::strong_count(&owner), pack.heap_bytes()), (1, 0));
}

#[test]
fn a_column_gives_back_what_it_was_given() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..2000 {
        let (around, bits) = (rng.choice([0, i64::MIN, i64::MAX, 1 << 40]).unwrap(), rng.u8(..64));
        let mut draw = || around.saturating_add(rng.i64(..) >> bits);
        let (mut integers, expected) = ([(); 9].map(|()| draw()), draw());
        integers.sort_unstable();
        let mut buffer = Buffer::new();
        Column::write(&mut buffer, 3, &integers, Some(expected), 15);
        let column = Column::of(&buffer);
        assert!(column.iter().eq(integers) && column.note() == 15);
        assert!(column.cell(expected).unwrap().width <= usize::from(64 - bits).div_ceil(8));
        assert_eq!(
            column.partition_point(|it| it < expected),
            integers.partition_point(|&it| it < expected)
        );
    }
}
