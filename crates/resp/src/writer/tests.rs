use std::io::IoSlice;

use bytes::Buf;

use super::*;

fn encoded(protocol: Protocol, write: fn(&mut Writer)) -> String {
    let mut writer = Writer::new(protocol);
    write(&mut writer);
    String::from_utf8_lossy(writer.contiguous()).replace("\r\n", ";")
}

#[test]
fn meanings_take_the_form_of_the_protocol() {
    type Case = (fn(&mut Writer), &'static str, &'static str);
    let cases: [Case; 14] = [
        (|w| w.error("ERR a\r\nb"), "-ERR a  b;", "-ERR a  b;"),
        (|w| w.integer(i64::MIN), ":-9223372036854775808;", ":-9223372036854775808;"),
        (
            |w| [9, 10, 99, 100].into_iter().for_each(|n| w.integer(n)),
            ":9;:10;:99;:100;",
            ":9;:10;:99;:100;",
        ),
        (|w| w.bulk_integer(-12), "$3;-12;", "$3;-12;"),
        (|w| w.null(), "$-1;", "_;"),
        (|w| w.null_array(), "*-1;", "_;"),
        (|w| w.double(1.5), "$3;1.5;", ",1.5;"),
        (|w| w.boolean(true), ":1;", "#t;"),
        (|w| w.big_number("12"), "$2;12;", "(12;"),
        (|w| w.verbatim("hi"), "$2;hi;", "=6;txt:hi;"),
        (|w| w.map(6), "*12;", "%6;"),
        (|w| w.set(1), "*1;", "~1;"),
        (|w| w.push(3), "*3;", ">3;"),
        (|w| w.command(&["GET", ""]), "*2;$3;GET;$0;;", "*2;$3;GET;$0;;"),
    ];
    for (write, resp2, resp3) in cases {
        assert_eq!(encoded(Protocol::Resp2, write), resp2);
        assert_eq!(encoded(Protocol::Resp3, write), resp3);
    }
}

#[test]
fn a_large_shared_value_is_not_copied() {
    let value = Bytes::from(vec![7; 100_000]);
    let mut writer = Writer::default();
    writer.bulk_shared(value.clone());
    let mut slices = [IoSlice::new(&[]); 4];
    assert_eq!(writer.chunks_vectored(&mut slices), 3);
    assert_eq!(slices[1].as_ptr(), value.as_ptr());
}

fn write_randomly(rng: &mut fastrand::Rng, writer: &mut Writer, model: &mut Vec<u8>, depth: u32) {
    for _ in 0..rng.usize(..4) {
        let bytes =
            vec![
                rng.u8(..);
                if rng.usize(..100) == 0 { 1 << 20 } else { [0, 3, 5000, 70_000][rng.usize(..4)] }
            ];
        let start = model.len();
        match rng.usize(..if depth < 3 { 5 } else { 2 }) {
            0 => {
                writer.raw(&bytes);
                model.extend(bytes);
            }
            1 => {
                model.extend(&bytes);
                writer.raw_shared(bytes.into());
            }
            2 => {
                let deferred = writer.defer();
                write_randomly(rng, writer, model, depth + 1);
                writer.finish_array(deferred, 123);
                model.splice(start..start, *b"*123\r\n");
            }
            3 => {
                let mark = writer.mark();
                write_randomly(rng, writer, model, depth + 1);
                writer.rollback(mark);
                model.truncate(start);
            }
            _ => {
                let (mut other, mut content) = (Writer::default(), Vec::new());
                write_randomly(rng, &mut other, &mut content, depth + 1);
                writer.append(&mut other);
                assert!(other.is_empty());
                model.extend(content);
            }
        }
        assert_eq!((writer.len(), writer.is_empty()), (model.len(), model.is_empty()));
    }
}

#[test]
fn behaves_like_a_vector_of_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut writer, mut model) = (Writer::default(), Vec::new());
    for _ in 0..500 {
        write_randomly(&mut rng, &mut writer, &mut model, 0);
        assert!(writer.clone().contiguous() == model);
        let count = if rng.bool() { model.len() } else { rng.usize(..=model.len()) };
        assert!(writer.copy_to_bytes(count) == model[..count]);
        model.drain(..count);
    }
}
