//! The values that a schema takes from one document. All are read and checked before the index changes.

use std::ops::Range;

use half::{bf16, f16};
use ruddle_datatypes::geohash::Point;
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::parse_double;
use ruddle_json::{ArrayRef, TooCostly, ValueRef, View};
use ruddle_vectors::{Element as Component, Space};

use crate::document::{Document, PATH_TOO_COSTLY, Value};
use crate::schema::{Field, FieldId, FieldKind, Schema};

/// How much of a value an error quotes.
const QUOTED_BYTES: usize = 256;

const LONGEST_PLACE_BYTES: usize = 128;

ruddle_dispatch::errors! {
    pub(crate) enum Misfit;
    NotNumber(text: Vec<u8>) => "SEARCH_NUMERIC_VALUE_INVALID Invalid numeric value: '", text, "'";
    NotPlace => "SEARCH_PARSE_ARGS Invalid geo string";
    PlaceTooLong => "SEARCH_PARSE_ARGS Geo string cannot be longer than 128 bytes";
    PlaceOutOfRange(place: String) => "SEARCH_GEO_COORDINATES_INVALID Invalid geo coordinates: ", place;
    BlobSize(found: usize, expected: usize) => "SEARCH_VECTOR_BLOB_SIZE_MISMATCH ",
        "Could not add vector with blob size ", found, " (expected size ", expected, ")";
    VectorLength(expected: usize, found: usize) =>
        "SEARCH_VECTOR_LEN_BAD Invalid vector length. Expected ", expected, ", got ", found;
    VectorEmpty => "SEARCH_VALUE_BAD Empty array for vector field on JSON document";
    VectorComponent(at: usize) => "SEARCH_GENERIC Invalid vector element at index ", at;
    VectorNotFinite => "SEARCH_VALUE_BAD A vector can only contain finite numbers";
    NotVectors => "SEARCH_VALUE_BAD VECTOR fields can only contain arrays or nulls";
    NotStrings => "SEARCH_VALUE_BAD TEXT/TAG fields can only contain strings or nulls";
    NotNumbers => "SEARCH_VALUE_BAD NUMERIC fields can only contain numeric or nulls";
    JsonType(rule: &'static str) => "SEARCH_JSON_TYPE_INVALID Invalid JSON type: ", rule;
    PathTooCostly => PATH_TOO_COSTLY;
}

impl From<TooCostly> for Misfit {
    fn from(_: TooCostly) -> Self {
        Self::PathTooCostly
    }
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
            let is_present =
                self.add_field(field, document).map_err(|misfit| (field.id, misfit))?;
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

    /// Returns whether the document has the field.
    fn add_field(&mut self, field: &Field, document: Document<'_>) -> Result<bool, Misfit> {
        let (mut first, mut count, mut outcome) = (None, 0usize, Ok(()));
        document.select(&field.identifier, |value| {
            count += 1;
            match value {
                _ if outcome.is_err() => {}
                Value::Field(element) => outcome = self.add_element(field, element),
                Value::Json(value) if count == 1 => first = Some(value),
                Value::Json(value) => {
                    let mut values = first.take().into_iter().chain([value]);
                    outcome = values.try_for_each(|value| self.add_one_of_several(field, value));
                }
            }
        })?;
        first.map_or(outcome, |only| self.add_only_match(field, only)).map(|()| count > 0)
    }

    fn add_element(&mut self, field: &Field, element: Element<'_>) -> Result<(), Misfit> {
        match (&field.kind, element) {
            (FieldKind::Numeric, Element::Integer(number)) => self.numbers.push(number as f64),
            (FieldKind::Numeric, Element::Bytes(text)) => {
                let quoted = || Misfit::NotNumber(text[..text.len().min(QUOTED_BYTES)].to_vec());
                self.numbers.push(parse_double(text).ok_or_else(quoted)?);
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
        if text.len() > LONGEST_PLACE_BYTES {
            return Err(Misfit::PlaceTooLong);
        }
        let comma = text.iter().position(|&byte| byte == b',' || byte == b' ');
        let (longitude, latitude) = text.split_at(comma.ok_or(Misfit::NotPlace)?);
        let degrees = |text: &[u8]| parse_double(text.trim_ascii_start()).ok_or(Misfit::NotPlace);
        let (longitude, latitude) = (degrees(longitude)?, degrees(&latitude[1..])?);
        let out_of_range = || Misfit::PlaceOutOfRange(format!("{longitude:.6}, {latitude:.6}"));
        self.numbers.push(Point::new(longitude, latitude).ok_or_else(out_of_range)?.score());
        self.push_string(text);
        Ok(())
    }

    /// Adds the match of a path that has only one. An array then stands for its elements.
    fn add_only_match(&mut self, field: &Field, value: ValueRef<'_>) -> Result<(), Misfit> {
        let rule = match (&field.kind, value.view()) {
            (FieldKind::Vector(_), View::Array(_))
            | (FieldKind::Text(_) | FieldKind::Tag(_) | FieldKind::Geo, View::String(_))
            | (FieldKind::Numeric, View::Integer(_) | View::Unsigned(_) | View::Float(_))
            | (_, View::Null) => return self.add_one_of_several(field, value),
            (_, View::Array(array)) => {
                return array.iter().try_for_each(|value| self.add_one_of_several(field, value));
            }
            (FieldKind::Tag(_), View::Bool(flag)) => {
                self.push_string(if flag { b"true" } else { b"false" });
                return Ok(());
            }
            (_, View::Bool(_)) => "Boolean type can be represent only TAG field",
            (_, View::String(_)) => {
                "String type can represent only TEXT, TAG, GEO or GEOMETRY field"
            }
            (_, View::Object(_)) => "Object type can represent only GEOMETRY fields",
            _ => "Numeric type can represent only NUMERIC field",
        };
        Err(Misfit::JsonType(rule))
    }

    fn add_one_of_several(&mut self, field: &Field, value: ValueRef<'_>) -> Result<(), Misfit> {
        match (&field.kind, value.view()) {
            (_, View::Null) => {}
            (FieldKind::Vector(options), View::Array(array)) => {
                self.add_vector(options.space, array)?
            }
            (FieldKind::Vector(_), _) => return Err(Misfit::NotVectors),
            (FieldKind::Numeric, _) => {
                self.numbers.push(json_number(value).ok_or(Misfit::NotNumbers)?)
            }
            (FieldKind::Geo, View::String(text)) => self.add_place(text.as_bytes())?,
            (_, View::String(text)) => self.push_string(text.as_bytes()),
            _ => return Err(Misfit::NotStrings),
        }
        Ok(())
    }

    fn add_vector(&mut self, space: Space, array: ArrayRef<'_>) -> Result<(), Misfit> {
        if array.is_empty() {
            return Err(Misfit::VectorEmpty);
        } else if array.len() != space.dimensions {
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

pub(super) fn json_number(value: ValueRef<'_>) -> Option<f64> {
    match value.view() {
        View::Integer(number) => Some(number as f64),
        View::Unsigned(number) => Some(number as f64),
        View::Float(number) => Some(number),
        _ => None,
    }
}
