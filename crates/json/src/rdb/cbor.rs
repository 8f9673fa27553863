//! Reads the CBOR (RFC 8949) that Redis 8.8 saves, with arrays of numbers as in RFC 8746.

use ciborium_ll::{Decoder, Header, simple};
use half::{bf16, f16};
use ruddle_datatypes::extension::LoadError;

use crate::store::number::{Narrow, Number};
use crate::store::value::Value;
use crate::store::{Encoded, Encoder, Kind, MAX_DEPTH};
use crate::text::escapes_of;

const MALFORMED: LoadError = LoadError::new("its CBOR is malformed");
const NOT_JSON: LoadError = LoadError::new("its CBOR holds something that JSON cannot");
const TOO_DEEP: LoadError = LoadError::new("it is nested too deeply");

/// RFC 8746 has no tag for these, so Redis has one of its own.
const BRAIN_FLOAT_ARRAY: u64 = 0x10000;

pub(super) fn decode(bytes: &[u8], encoder: Encoder<'_>) -> Result<Value, LoadError> {
    let mut reader = Reader { rest: bytes, encoder };
    let root = reader.value(0)?;
    if reader.rest.is_empty() { Ok(reader.encoder.finish(root)) } else { Err(MALFORMED) }
}

struct Reader<'a, 'e> {
    rest: &'a [u8],
    encoder: Encoder<'e>,
}

impl<'a> Reader<'a, '_> {
    fn header(&mut self) -> Result<Header, LoadError> {
        Decoder::from(&mut self.rest).pull().map_err(|_| MALFORMED)
    }

    fn bytes(&mut self, len: usize) -> Result<&'a [u8], LoadError> {
        self.rest.split_off(..len).ok_or(MALFORMED)
    }

    fn text(&mut self, len: usize) -> Result<&'a [u8], LoadError> {
        str::from_utf8(self.bytes(len)?).map(str::as_bytes).map_err(|_| MALFORMED)
    }

    fn value(&mut self, depth: usize) -> Result<Encoded, LoadError> {
        Ok(match self.header()? {
            Header::Simple(simple::NULL) => self.encoder.null(),
            Header::Simple(simple::FALSE) => self.encoder.boolean(false),
            Header::Simple(simple::TRUE) => self.encoder.boolean(true),
            Header::Positive(number) => self.encoder.number(Number::unsigned(number)),
            Header::Negative(inverted) => {
                let inverted = i64::try_from(inverted).map_err(|_| NOT_JSON)?;
                self.encoder.number(Number::Integer(!inverted))
            }
            Header::Float(float) => self.encoder.number(double(float).ok_or(NOT_JSON)?),
            Header::Text(Some(len)) => {
                let text = self.text(len)?;
                self.encoder.string(text, escapes_of(text))
            }
            Header::Array(_) | Header::Map(_) | Header::Tag(_) if depth == MAX_DEPTH => {
                return Err(TOO_DEEP);
            }
            Header::Array(Some(len)) => self.container(Kind::Array, len, depth + 1)?,
            Header::Map(Some(len)) => self.container(Kind::Object, len, depth + 1)?,
            Header::Tag(tag) => self.typed_array(tag)?,
            _ => return Err(NOT_JSON),
        })
    }

    fn container(&mut self, kind: Kind, len: usize, depth: usize) -> Result<Encoded, LoadError> {
        let mut container = self.encoder.open(kind);
        for _ in 0..len {
            if kind == Kind::Object {
                let Header::Text(Some(len)) = self.header()? else { return Err(NOT_JSON) };
                let name = self.text(len)?;
                self.encoder.name(&mut container, name, escapes_of(name));
            }
            let value = self.value(depth)?;
            self.encoder.end_entry(&mut container, value);
        }
        Ok(self.encoder.close(container))
    }

    /// Redis writes only the little-endian ones.
    fn typed_array(&mut self, tag: u64) -> Result<Encoded, LoadError> {
        let integer = |number| Some(Number::Integer(number));
        let rounded =
            |narrow, value: f32| value.is_finite().then_some(Number::Rounded(narrow, value));
        match tag {
            64 => self.numbers(|bytes| integer(u8::from_le_bytes(bytes).into())),
            69 => self.numbers(|bytes| integer(u16::from_le_bytes(bytes).into())),
            70 => self.numbers(|bytes| integer(u32::from_le_bytes(bytes).into())),
            71 => self.numbers(|bytes| Some(Number::unsigned(u64::from_le_bytes(bytes)))),
            72 => self.numbers(|bytes| integer(i8::from_le_bytes(bytes).into())),
            77 => self.numbers(|bytes| integer(i16::from_le_bytes(bytes).into())),
            78 => self.numbers(|bytes| integer(i32::from_le_bytes(bytes).into())),
            79 => self.numbers(|bytes| integer(i64::from_le_bytes(bytes))),
            84 => self.numbers(|bytes| rounded(Narrow::Half, f16::from_le_bytes(bytes).into())),
            85 => self.numbers(|bytes| rounded(Narrow::Single, f32::from_le_bytes(bytes))),
            86 => self.numbers(|bytes| double(f64::from_le_bytes(bytes))),
            BRAIN_FLOAT_ARRAY => {
                self.numbers(|bytes| rounded(Narrow::BrainFloat, bf16::from_le_bytes(bytes).into()))
            }
            _ => Err(NOT_JSON),
        }
    }

    fn numbers<const WIDTH: usize>(
        &mut self,
        number: impl Fn([u8; WIDTH]) -> Option<Number>,
    ) -> Result<Encoded, LoadError> {
        let Header::Bytes(Some(len)) = self.header()? else { return Err(MALFORMED) };
        let (cells, []) = self.bytes(len)?.as_chunks() else { return Err(MALFORMED) };
        let mut array = self.encoder.open_numbers(cells.len());
        for &cell in cells {
            self.encoder.number_entry(&mut array, number(cell).ok_or(NOT_JSON)?);
        }
        Ok(self.encoder.close(array))
    }
}

/// A float in the form that its text would have been given, which is often smaller.
fn double(float: f64) -> Option<Number> {
    float.is_finite().then(|| crate::text::float_of(zmij::Buffer::new().format_finite(float)))
}
