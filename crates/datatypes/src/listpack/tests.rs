use fastrand::Rng;

use super::*;

fn random_text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..20) {
        0..8 => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
        8 => {
            vec![b'x'; rng.choice([63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379]).unwrap()]
        }
        _ => (0..rng.usize(..4)).map(|_| rng.choice(*b"0-1a\xff").unwrap()).collect(),
    }
}

#[test]
fn the_bytes_are_those_of_redis() {
    let pack: Listpack =
        [b"ab".into(), b"7".into(), (-1).into(), 70_000.into()].into_iter().collect();
    assert_eq!(
        pack.as_bytes(),
        b"\x15\0\0\0\x04\0\x82ab\x03\x07\x01\xdf\xff\x02\xf2\x70\x11\x01\x04\xff"
    );
    assert_eq!(size_of::<Option<Listpack>>(), size_of::<usize>());
    assert_eq!(Listpack::new().heap_bytes(), 0);
}

#[test]
fn behaves_like_a_vector() {
    let mut rng = Rng::with_seed(1);
    let (mut pack, mut model) = (Listpack::new(), Vec::<Vec<u8>>::new());
    for _ in 0..3000 {
        let index = rng.usize(..=model.len());
        let texts: Vec<_> = (0..rng.usize(..4)).map(|_| random_text(&mut rng)).collect();
        let elements: Vec<_> = texts.iter().map(|text| Element::Bytes(text)).collect();
        let count = rng.usize(..3);
        let end = model.len().min(index + count);
        match rng.u8(..40) {
            0 => {
                let removed =
                    pack.retain(2, |mut group| group.next().unwrap().text().len() % 2 == 0);
                assert_eq!(
                    removed,
                    model.chunks(2).filter(|group| group[0].len() % 2 == 1).count()
                );
                model = model
                    .chunks(2)
                    .filter(|group| group[0].len() % 2 == 0)
                    .flatten()
                    .cloned()
                    .collect();
            }
            1..8 => {
                assert_eq!(
                    pack.remove_range(pack.position_of(index)..pack.position_of(end)),
                    end - index
                );
                model.drain(index..end);
            }
            _ => {
                pack.splice(pack.position_of(index), count, &elements);
                model.splice(index..end, texts);
            }
        }
        assert_eq!(pack.len(), model.len());
        assert!(pack.iter().eq(model.iter().map(|text| Element::parse(text))));
        assert!(pack.iter().rev().map(Element::to_vec).eq(model.iter().rev().cloned()));
        assert_eq!(
            Listpack::from_bytes(pack.as_bytes()).unwrap().as_bytes(),
            pack.clone().as_bytes()
        );
        let needle = random_text(&mut rng);
        let expected = model.iter().step_by(2).position(|text| *text == needle);
        assert_eq!(pack.find(&*needle, 2), expected.map(|pair| pack.position_of(pair * 2)));
    }
}

#[test]
fn counts_past_the_header_field() {
    let mut pack = Listpack::new();
    pack.append(&vec![Element::Integer(1); 70_000]);
    assert_eq!(Listpack::from_bytes(pack.as_bytes()).unwrap().len(), 70_000);
    pack.remove(Position::START, 69_999);
    assert_eq!(pack.len(), 1);
}

#[test]
fn damaged_bytes_are_refused_or_read_the_same_both_ways() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let texts: Vec<_> = (0..4).map(|_| random_text(&mut rng)).collect();
        let pack: Listpack = texts.iter().map(|text| Element::Bytes(text)).collect();
        let mut bytes = pack.as_bytes().to_vec();
        let at = rng.usize(..bytes.len());
        assert!(Listpack::from_bytes(&bytes[..at]).is_err());
        bytes[at] = rng.u8(..);
        if let Ok(pack) = Listpack::from_bytes(&bytes) {
            let mut backwards: Vec<_> = pack.iter().positioned().rev().collect();
            backwards.reverse();
            assert!(pack.iter().positioned().eq(backwards));
            assert_eq!(pack.iter().count(), pack.len());
        }
    }
}
