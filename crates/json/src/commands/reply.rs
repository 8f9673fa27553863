//! A JSON value as a reply.

use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use crate::FamilyError::*;
use crate::ValueRef;
use crate::store::Kind;
use crate::store::number::Number;
use crate::store::view::Shape;
use crate::text::Printer;

/// What a RESP3 client may ask for with `FORMAT`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Format {
    /// JSON text.
    #[default]
    Text,
    /// RESP3's types, but text for a string, an array or an object.
    Scalars,
    /// RESP3's types throughout.
    Expanded,
}

impl Format {
    /// Commands differ in their word for text.
    pub(super) fn named(name: &[u8], text: &[u8]) -> Result<Self, Error> {
        match name {
            b"EXPAND1" => Ok(Self::Scalars),
            b"EXPAND" => Ok(Self::Expanded),
            _ if name == text => Ok(Self::Text),
            _ => Err(UnknownReplyFormat.into()),
        }
    }
}

pub(super) fn value(
    reply: &mut Writer,
    value: ValueRef<'_>,
    format: Format,
    printer: &mut Printer<'_>,
) -> Outcome {
    let is_scalar = matches!(value.shape(), Shape::Null | Shape::Bool(_) | Shape::Number(_));
    if format == Format::Text || (format == Format::Scalars && !is_scalar) {
        printer.clear();
        printer.value(value)?;
        reply.bulk(printer.text());
    } else {
        expanded(reply, value);
    }
    Ok(())
}

fn expanded(reply: &mut Writer, value: ValueRef<'_>) {
    match value.shape() {
        Shape::Null => reply.null(),
        Shape::Bool(value) => reply.boolean(value),
        Shape::Number(value) => number(reply, value),
        Shape::String(text) => reply.bulk(text),
        Shape::Array(array) => {
            reply.array(array.len());
            array.values().for_each(|element| expanded(reply, element));
        }
        Shape::Object(object) => {
            reply.map(object.len());
            for (name, value) in object.members() {
                reply.bulk(name);
                expanded(reply, value);
            }
        }
    }
}

/// The form of `JSON.RESP`, which RESP2 can carry: a container is an array that starts with its bracket.
pub(super) fn tagged(reply: &mut Writer, value: ValueRef<'_>) {
    match value.shape() {
        Shape::Bool(value) => reply.status(if value { "true" } else { "false" }),
        Shape::Array(container) | Shape::Object(container) => {
            let is_object = container.kind == Kind::Object;
            reply.array(1 + container.len() * if is_object { 2 } else { 1 });
            reply.status(&container.kind.brackets()[..1]);
            for (name, value) in container.members() {
                if is_object {
                    reply.bulk(name);
                }
                tagged(reply, value);
            }
        }
        _ => expanded(reply, value),
    }
}

#[inline]
pub(super) fn number(reply: &mut Writer, number: Number) {
    match number {
        Number::Integer(integer) => reply.integer(integer),
        _ => reply.double(number.to_f64()),
    }
}
