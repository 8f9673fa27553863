//! The values that a schema takes from one document. All are read and checked before the index changes.

use std::ops::Range;

use half::{bf16, f16};
use ruddle_datatypes::geohash::Point;
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::parse_double_lax;
use ruddle_json::{ArrayRef, ValueRef, View};
use ruddle_vectors::{Element as Component, Space};

use crate::document::{Document, Value};
use crate::schema::{Field, FieldId, FieldKind, Schema};

/// How much of a value an error quotes.
const QUOTED_BYTES: usize = 256;

ruddle_dispatch::errors! {
    pub(crate) enum Misfit;
    NotNumber(text: Vec<u8>) => "Invalid numeric value: '", text, "'";
    NotPlace => "Invalid geo string";
    PlaceOutOfRange => "Invalid geo coordinates";
    BlobSize(found: usize, expected: usize) =>
        "Could not add vector with blob size ", found, " (expected size ", expected, ")";
    VectorLength(expected: usize, found: usize) => "Invalid vector length. Expected ", expected, ", got ", found;
    VectorComponent(at: usize) => "Invalid vector element at index ", at;
    VectorNotFinite => "Could not add vector with a component that is not a finite number";
    JsonType(found: &'static str, field: &'static str) =>
        "Invalid JSON type: ", found, " type can not represent ", field, " field";
}

/// Where a field's values are in a [`Record`].
#[derive(Clone)]
struct Span {
    strings: Range<usize>,
    numbers: Range<usize>,
    is_present: bool,
}

/// Strings, blobs and numbers, field after field. Its buffers serve one document after another.
#[derive(Default)]
pub(super) struct Record {
    fields: Vec<Span>,
    bytes: Vec<u8>,
    strings: Vec<Range<usize>>,
    numbers: Vec<f64>,
}

impl Record {
    pub(super) fn clear(&mut self) {
        self.fields.clear();
        self.bytes.clear();
        self.strings.clear();
        self.numbers.clear();
    }

    pub(super) fn read(
        &mut self,
        schema: &Schema,
        document: Document<'_>,
    ) -> Result<(), (FieldId, Misfit)> {
        self.clear();
        for field in &schema.fields {
            let (strings, numbers) = (self.strings.len(), self.numbers.len());
            let (mut outcome, mut is_present) = (Ok(()), false);
            document.select(&field.identifier, |value| {
                is_present = true;
                if outcome.is_ok() {
                    outcome = match value {
                        Value::Field(element) => self.add_element(field, element),
                        Value::Json(value) => self.add_json(field, value),
                    };
                }
            });
            outcome.map_err(|misfit| (field.id, misfit))?;
            let (strings, numbers) = (strings..self.strings.len(), numbers..self.numbers.len());
            self.fields.push(Span { strings, numbers, is_present });
        }
        Ok(())
    }

    /// Whether the document has the field at all.
    pub(super) fn has(&self, field: FieldId) -> bool {
        self.fields.get(field).is_some_and(|span| span.is_present)
    }

    /// The strings of a text, tag or geo field, or the blobs of a vector field.
    pub(super) fn strings(&self, field: FieldId) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let strings = self.fields.get(field).map_or(0..0, |span| span.strings.clone());
        self.strings[strings].iter().map(|range| &self.bytes[range.clone()])
    }

    /// The values of a numeric field, or the geohashes of a geo field.
    pub(super) fn numbers(&self, field: FieldId) -> &[f64] {
        &self.numbers[self.fields.get(field).map_or(0..0, |span| span.numbers.clone())]
    }

    /// The bytes of the last document's strings.
    pub(super) fn size(&self) -> usize {
        self.bytes.len() + self.strings.len() + self.numbers.len()
    }

    fn push_string(&mut self, string: &[u8]) {
        self.strings.push(self.bytes.len()..self.bytes.len() + string.len());
        self.bytes.extend_from_slice(string);
    }

    fn add_element(&mut self, field: &Field, element: Element<'_>) -> Result<(), Misfit> {
        match (&field.kind, element) {
            (FieldKind::Numeric, Element::Integer(number)) => self.numbers.push(number as f64),
            (FieldKind::Numeric, Element::Bytes(text)) => {
                let quoted = || Misfit::NotNumber(text[..text.len().min(QUOTED_BYTES)].to_vec());
                self.numbers.push(parse_number(text).ok_or_else(quoted)?);
            }
            (FieldKind::Geo, _) => self.add_place(&element.text())?,
            (FieldKind::Vector(options), _) => {
                check_blob(&element.text(), options.space)?;
                self.push_string(&element.text());
            }
            (FieldKind::Text(_) | FieldKind::Tag(_), _) => self.push_string(&element.text()),
        }
        Ok(())
    }

    fn add_place(&mut self, text: &[u8]) -> Result<(), Misfit> {
        let comma = text.iter().position(|&byte| byte == b',' || byte == b' ');
        let (longitude, latitude) = text.split_at(comma.ok_or(Misfit::NotPlace)?);
        let degrees = |text: &[u8]| parse_number(text.trim_ascii()).ok_or(Misfit::NotPlace);
        let point = Point::new(degrees(longitude)?, degrees(&latitude[1..])?);
        self.numbers.push(point.ok_or(Misfit::PlaceOutOfRange)?.score());
        self.push_string(text);
        Ok(())
    }

    fn add_json(&mut self, field: &Field, value: ValueRef<'_>) -> Result<(), Misfit> {
        match (&field.kind, value.view()) {
            (FieldKind::Vector(options), View::Array(array)) => {
                self.add_vector(options.space, array)
            }
            (_, View::Array(array)) => array.iter().try_for_each(|it| self.add_scalar(field, it)),
            _ => self.add_scalar(field, value),
        }
    }

    fn add_scalar(&mut self, field: &Field, value: ValueRef<'_>) -> Result<(), Misfit> {
        match (&field.kind, value.view()) {
            (_, View::Null) => {}
            (FieldKind::Text(_) | FieldKind::Tag(_), View::String(text)) => {
                self.push_string(text.as_bytes());
            }
            (FieldKind::Tag(_), View::Bool(flag)) => {
                self.push_string(if flag { b"true" } else { b"false" });
            }
            (FieldKind::Geo, View::String(text)) => self.add_place(text.as_bytes())?,
            (FieldKind::Numeric, _) if let Some(number) = json_number(value) => {
                self.numbers.push(number);
            }
            (kind, view) => return Err(Misfit::JsonType(type_name(&view), kind.name())),
        }
        Ok(())
    }

    fn add_vector(&mut self, space: Space, array: ArrayRef<'_>) -> Result<(), Misfit> {
        if array.len() != space.dimensions {
            return Err(Misfit::VectorLength(space.dimensions, array.len()));
        }
        let (start, out) = (self.bytes.len(), &mut self.bytes);
        for (at, value) in array.iter().enumerate() {
            let number = json_number(value).ok_or(Misfit::VectorComponent(at))?;
            match space.element {
                Component::F32 => out.extend((number as f32).to_le_bytes()),
                Component::F64 => out.extend(number.to_le_bytes()),
                Component::F16 => out.extend(f16::from_f64(number).to_le_bytes()),
                Component::BF16 => out.extend(bf16::from_f64(number).to_le_bytes()),
                Component::I8 if f64::from(number as i8) == number => out.push(number as i8 as u8),
                Component::U8 if f64::from(number as u8) == number => out.push(number as u8),
                Component::I8 | Component::U8 => return Err(Misfit::VectorComponent(at)),
            }
        }
        self.strings.push(start..self.bytes.len());
        check_blob(&self.bytes[start..], space)
    }
}

fn check_blob(blob: &[u8], space: Space) -> Result<(), Misfit> {
    fn all<const N: usize>(blob: &[u8], is_finite: impl Fn([u8; N]) -> bool) -> bool {
        // With no early exit, the loop is vectorized.
        blob.as_chunks().0.iter().fold(true, |all, &component| all & is_finite(component))
    }
    if blob.len() != space.blob_size() {
        return Err(Misfit::BlobSize(blob.len(), space.blob_size()));
    }
    let is_finite = match space.element {
        Component::F32 => all(blob, |bytes| f32::from_le_bytes(bytes).is_finite()),
        Component::F64 => all(blob, |bytes| f64::from_le_bytes(bytes).is_finite()),
        Component::F16 => all(blob, |bytes| f16::from_le_bytes(bytes).is_finite()),
        Component::BF16 => all(blob, |bytes| bf16::from_le_bytes(bytes).is_finite()),
        Component::I8 | Component::U8 => true,
    };
    if is_finite { Ok(()) } else { Err(Misfit::VectorNotFinite) }
}

pub(super) fn parse_number(text: &[u8]) -> Option<f64> {
    parse_double_lax(text).filter(|number| !number.is_nan() && !text.is_empty())
}

pub(super) fn json_number(value: ValueRef<'_>) -> Option<f64> {
    match value.view() {
        View::Integer(number) => Some(number as f64),
        View::Unsigned(number) => Some(number as f64),
        View::Float(number) => Some(number),
        _ => None,
    }
}

fn type_name(view: &View<'_>) -> &'static str {
    match view {
        View::Null => "Null",
        View::Bool(_) => "Boolean",
        View::Integer(_) | View::Unsigned(_) | View::Float(_) => "Numeric",
        View::String(_) => "String",
        View::Array(_) => "Array",
        View::Object(_) => "Object",
    }
}
