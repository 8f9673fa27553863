//! Random edits beside a naive model, at sizes that cross every limit of the stored form.

use std::collections::HashSet;
use std::fmt::Write as _;
use std::sync::Arc;

use fastrand::Rng;
use ruddle_datatypes::extension::{ExtensionValue, Output};

use super::Encoder;
use super::names::NameTable;
use super::packed::Name;
use super::piece::Piece;
use super::rope::Rope;
use super::value::{Large, Value};
use crate::text::{self, Precision, escapes_of};
use crate::{Document, ValueRef};

#[derive(Clone)]
enum Model {
    /// Its text, as it is printed.
    Scalar(String),
    String(String),
    Array(Vec<Model>),
    Object(Vec<(String, Model)>),
}

impl Model {
    fn random(rng: &mut Rng, room: usize) -> Self {
        let len = rng.usize(..=room);
        let inner = |rng: &mut Rng| {
            let share = if rng.usize(..=len) == 0 { room / 3 } else { 0 };
            Self::random(rng, share)
        };
        match rng.u8(..if room == 0 { 4 } else { 8 }) {
            0 => Self::Scalar(["null", "true", "false", "[]", "{}"][rng.usize(..5)].into()),
            1 | 2 => Self::number(rng.u8(..8), rng),
            3 => Self::String(string(rng, room)),
            4 => {
                let style = rng.u8(..8);
                Self::Array((0..len).map(|_| Self::number(style, rng)).collect())
            }
            5 => Self::Array((0..len).map(|_| inner(rng)).collect()),
            _ => Self::Object((0..len).map(|at| (name(at), inner(rng))).collect()),
        }
    }

    fn number(style: u8, rng: &mut Rng) -> Self {
        Self::Scalar(match style {
            0 => rng.u8(..).to_string(),
            1 => rng.i16(..).to_string(),
            2 => (rng.i64(..) >> rng.u32(..64)).to_string(),
            3 => rng.u64(..).to_string(),
            4 => format!("{:?}", f64::from(rng.i8(..)) / 4.0),
            5 => format!("{:?}", f64::from(rng.i32(100..)) / 1000.0),
            6 => format!("{:?}", 1.0 + f64::from(rng.u16(..)) / 4096.0),
            _ => format!("{:?}", 1.0 + rng.f64()),
        })
    }

    fn write(&self, out: &mut String) {
        let quote = |text: &str| serde_json::to_string(text).unwrap();
        let comma = |index| if index == 0 { "" } else { "," };
        match self {
            Self::Scalar(text) => *out += text,
            Self::String(text) => *out += &quote(text),
            Self::Array(elements) => {
                *out += "[";
                for (index, element) in elements.iter().enumerate() {
                    *out += comma(index);
                    element.write(out);
                }
                *out += "]";
            }
            Self::Object(members) => {
                *out += "{";
                for (index, (name, value)) in members.iter().enumerate() {
                    write!(out, "{}{}:", comma(index), quote(name)).unwrap();
                    value.write(out);
                }
                *out += "}";
            }
        }
    }

    fn text(&self) -> String {
        let mut text = String::new();
        self.write(&mut text);
        text
    }

    /// Goes some way into it.
    fn descend(&mut self, rng: &mut Rng, location: &mut Vec<usize>) -> &mut Self {
        let len = match self {
            Self::Array(elements) => elements.len(),
            Self::Object(members) => members.len(),
            _ => 0,
        };
        if len == 0 || (!location.is_empty() && rng.bool()) {
            return self;
        }
        let position = rng.usize(..len);
        location.push(position);
        match self {
            Self::Array(elements) => elements[position].descend(rng, location),
            Self::Object(members) => members[position].1.descend(rng, location),
            _ => unreachable!(),
        }
    }
}

fn name(number: usize) -> String {
    match number % 16 {
        7 => format!("\"{number}\n"),
        11 => format!("{number:070}"),
        _ => format!("n{number}"),
    }
}

fn string(rng: &mut Rng, room: usize) -> String {
    let len = if rng.u8(..50) == 0 { 1100 } else { 70 + 20 * room };
    ["a", "é", "\"\u{1}"][rng.usize(..3)].repeat(rng.usize(..len))
}

struct Subject {
    document: Document,
    table: NameTable,
    names_made: usize,
}

impl Subject {
    fn new(model: &Model) -> Self {
        let (mut table, text) = (NameTable::default(), model.text());
        let document = Document::encode(Some(&mut table), &mut Vec::new(), |encoder| {
            text::parse(&text, encoder, Precision::AsWritten).map(|parsed| parsed.0)
        });
        Self { document: document.unwrap(), table, names_made: 1 << 20 }
    }

    fn encoder<'a>(&'a mut self, buffer: &'a mut Vec<u8>) -> Encoder<'a> {
        Encoder::new(buffer, Some(self.table.interner(self.document.dictionary.as_ref())))
    }

    fn value(&mut self, model: &Model) -> Value {
        let (text, buffer) = (model.text(), &mut Vec::new());
        text::parse(&text, self.encoder(buffer), Precision::AsWritten).unwrap().0
    }

    fn edit(&mut self, model: &mut Model, rng: &mut Rng, room: usize) {
        let mut at = Vec::new();
        let (model, repeats) = (model.descend(rng, &mut at), 1 << rng.u32(..7));
        match (model, rng.u8(..8)) {
            (Model::Array(elements), 1..) => {
                let start = rng.usize(..=elements.len());
                let end = start + (rng.usize(..=elements.len() - start) >> rng.u32(..8));
                let style = rng.u8(..16);
                let mut new =
                    |_| if style < 8 { Model::number(style, rng) } else { Model::random(rng, 2) };
                let new: Vec<_> = (1..repeats).map(&mut new).collect();
                let values: Vec<_> = new.iter().map(|model| self.value(model)).collect();
                let items: Vec<_> = values.iter().map(|value| (Name::default(), value)).collect();
                self.document.update(&at, |array, _| array.splice(start..end, &items));
                elements.splice(start..end, new);
            }
            (Model::Object(members), 1..4) => {
                for _ in 0..members.len().min(repeats * 4) {
                    let position = rng.usize(..members.len());
                    self.document
                        .update(&at, |object, names| object.remove_member(position, names));
                    members.swap_remove(position);
                }
            }
            (Model::Object(members), 4..) => {
                for _ in 0..repeats {
                    self.names_made += 1;
                    let (name, new) = (name(self.names_made), Model::random(rng, 2));
                    let (value, mut stored) = (self.value(&new), Vec::new());
                    self.encoder(&mut stored)
                        .push_name(name.as_bytes(), escapes_of(name.as_bytes()));
                    self.document.update(&at, |object, names| {
                        object.add_member(Name(&stored), &value, names)
                    });
                    members.push((name, new));
                }
            }
            (Model::String(text), 1..) => {
                let more = string(rng, room);
                self.document.update(&at, |string, _| string.append(more.as_bytes()));
                *text += &more;
            }
            (model, choice) => {
                *model = Model::random(rng, if choice == 0 { room } else { 0 });
                let value = self.value(model);
                self.document.value.replace(&at, &value);
            }
        }
    }
}

/// Takes a save in the smallest parts.
#[derive(Default)]
struct Saved {
    text: Vec<u8>,
    announced: usize,
}

impl Output for Saved {
    fn unsigned(&mut self, _: u64) {}

    fn float(&mut self, _: f32) {}

    fn double(&mut self, _: f64) {}

    fn string(&mut self, bytes: &[u8]) {
        self.begin_string(bytes.len());
        self.string_part(bytes);
    }

    fn begin_string(&mut self, len: usize) {
        self.announced = len;
    }

    fn string_part(&mut self, bytes: &[u8]) {
        self.text.extend(bytes);
    }

    fn is_full(&self) -> bool {
        true
    }
}

fn saved(document: &Document) -> String {
    let (mut out, mut cursor) = (Saved::default(), Some(0));
    while let Some(at) = cursor {
        cursor = document.save(at, &mut out);
    }
    assert_eq!(out.announced, out.text.len());
    String::from_utf8(out.text).unwrap()
}

/// Each member is found by its name, and each node's count of its bytes is right.
fn check_structure(value: ValueRef<'_>) {
    let Some(container) = value.container() else { return };
    for (position, (name, value)) in container.members().enumerate() {
        if container.kind == super::Kind::Object {
            assert_eq!(container.find(name).unwrap().0, position);
        }
        check_structure(value);
    }
    if let super::view::Stored::Large(large) = value.stored
        && let Large::Container { rope, .. } = &**large
    {
        check_rope(rope);
    }
}

fn check_rope(rope: &Rope) {
    let pieces = rope.slots().iter().map(|slot| &slot.piece);
    let own = ruddle_datatypes::memory::size_class(size_of_val(rope.slots()));
    assert_eq!(rope.heap_bytes(), own + pieces.clone().map(Piece::heap_bytes).sum::<usize>());
    assert_eq!(rope.len(), pieces.clone().map(Piece::len).sum::<usize>());
    pieces.for_each(|piece| {
        if let Piece::Branch(rope) = piece {
            check_rope(rope);
        }
    });
}

#[test]
fn edits_agree_with_a_model_and_leave_copies_alone() {
    for (seed, room) in
        (0..).zip([[3; 6], [12; 6], [80; 6], [400; 6]].concat().into_iter().chain([5000; 2]))
    {
        let rng = &mut Rng::with_seed(seed);
        let mut model = Model::Array((0..4).map(|_| Model::random(rng, room)).collect());
        let mut subject = Subject::new(&model);
        for _ in 0..6 {
            let (copy, text) = (subject.document.clone(), model.text());
            (0..25).for_each(|_| subject.edit(&mut model, rng, room));
            assert!(copy.to_string() == text, "seed {seed}: a copy has changed");
            assert!(saved(&subject.document) == model.text(), "seed {seed}");
            check_structure(subject.document.root());
        }
    }
}

/// The bytes of the leaves that are not among `seen`, which it adds to them.
fn unseen_bytes(rope: &Rope, seen: &mut HashSet<*const u8>) -> usize {
    let pieces = rope.slots().iter().map(|slot| match &slot.piece {
        Piece::Branch(rope) => unseen_bytes(rope, seen),
        Piece::Large { value, .. } => unseen_bytes(rope_of(value), seen),
        Piece::Packed { bytes, .. } => bytes.len() * usize::from(seen.insert(bytes.as_ptr())),
        Piece::Run(run) => run.bytes.len() * usize::from(seen.insert(run.bytes.as_ptr())),
    });
    pieces.sum()
}

fn rope_of(large: &Arc<Large>) -> &Rope {
    let Large::Container { rope, .. } = &**large else { panic!("it is a string") };
    rope
}

#[test]
fn changing_a_number_during_a_save_copies_one_piece() {
    let items = vec![r#"{"id":1,"name":"some item"}"#; 50_000].join(",");
    let mut document = Document::parse(format!(r#"{{"items":[{items}]}}"#).as_bytes()).unwrap();
    let snapshot = document.snapshot();
    let new = Value::number(super::number::Number::Integer(1 << 40));
    document.value.replace(&[0, 25_000, 0], &new);

    let mut seen = HashSet::new();
    let [whole, copied] = [&snapshot, &document].map(|document| match &document.value {
        Value::Large(large) => unseen_bytes(rope_of(large), &mut seen),
        Value::Packed(_) => 0,
    });
    assert!(whole > 1_000_000 && (1..=2048).contains(&copied), "{copied} of {whole}");
}
