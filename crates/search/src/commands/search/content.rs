//! The fields of a document in a reply: the distances, then the sort field, then the others.

use std::borrow::Cow;
use std::collections::BTreeSet;

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::parse_double;
use ruddle_dispatch::WriterExt;
use ruddle_json::{TooCostly, ValueRef, View};
use ruddle_resp::Writer;

use super::highlight::{Marker, Terms};
use super::rank::Order;
use super::request::{Request, Returned};
use crate::document::{Document, Identifier, Value};
use crate::expression::NumberText;
use crate::query::{Dialect, Query, QueryError, write_stored};
use crate::schema::{Field, FieldKind, Schema, Source};

enum Origin<'a> {
    /// That of a vector clause.
    Distance(usize),
    Key,
    Field(&'a Field),
    /// Something that the schema does not name.
    Other(Identifier),
}

struct Column<'a> {
    name: &'a [u8],
    origin: Origin<'a>,
}

/// How a value of JSON is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum JsonForm {
    /// The first match, with a string unquoted.
    First,
    /// The text of an array of all matches.
    All,
    /// That array as RESP3 values.
    Expanded,
}

pub(super) struct Content<'a> {
    schema: &'a Schema,
    columns: Vec<Column<'a>>,
    /// Whether the whole document follows them.
    has_rest: bool,
    json_form: JsonForm,
    marker: Option<Marker<'a>>,
}

impl<'a> Content<'a> {
    pub(super) fn new(
        request: &'a Request<'a>,
        query: &'a Query<'a>,
        order: Order<'a>,
        schema: &'a Schema,
    ) -> Result<Self, QueryError> {
        let json_form = match (request.layout.is_expanded, request.options.dialect) {
            (true, _) if schema.source == Source::Hash => {
                return Err(QueryError::CannotExpand("JSON"));
            }
            (true, _) => JsonForm::Expanded,
            (false, Dialect::One | Dialect::Two) => JsonForm::First,
            (false, _) => JsonForm::All,
        };
        let language = request.options.language.unwrap_or(schema.language);
        let marker = request
            .markup
            .as_ref()
            .map(|markup| Marker::new(markup, schema, language))
            .transpose()?;
        let mut columns = Vec::new();
        if request.layout.has_content {
            let distances = query
                .distance_names()
                .map(|(name, clause)| Column { name, origin: Origin::Distance(clause) });
            columns.extend(distances);
            if let Order::Field(field, _) = order {
                columns.push(Column { name: &field.name, origin: Origin::Field(field) });
            }
            if let Some(returned) = &request.returned {
                choose(&mut columns, returned, schema);
            }
        }
        Ok(Self { schema, columns, has_rest: request.returned.is_none(), json_form, marker })
    }

    pub(super) fn write(
        &self,
        reply: &mut Writer,
        key: &[u8],
        document: Option<Document<'_>>,
        distance: &dyn Fn(usize) -> Option<f64>,
        terms: Terms<'_>,
    ) -> Result<(), TooCostly> {
        let (map, mut pairs, mut outcome) = (reply.defer(), 0, Ok(()));
        for Column { name, origin } in &self.columns {
            let before = reply.mark();
            reply.bulk(name);
            let is_written = match (origin, document) {
                (&Origin::Distance(clause), _) => {
                    Ok(distance(clause).map(|it| self.write_distance(reply, it)))
                }
                (Origin::Key, _) => Ok(Some(key).map(|key| reply.bulk(key))),
                (Origin::Field(field), Some(it)) => {
                    self.write_value(reply, it, &field.identifier, Some(field), terms)
                }
                (Origin::Other(identifier), Some(it)) => {
                    self.write_value(reply, it, identifier, None, terms)
                }
                (_, None) => Ok(None),
            };
            match is_written {
                Ok(Some(())) => pairs += 1,
                Ok(None) => reply.rollback(before),
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
        }
        match document.filter(|_| self.has_rest) {
            Some(Document::Json(root)) => {
                reply.bulk("$");
                self.write_json(reply, &[root]);
                pairs += 1;
            }
            Some(hash) => pairs += self.write_hash(reply, hash, terms),
            None => {}
        }
        reply.finish_map(map, pairs);
        outcome
    }

    fn write_distance(&self, reply: &mut Writer, distance: f64) {
        match self.json_form {
            JsonForm::Expanded => write_expanded_number(reply, distance),
            _ => reply.bulk(&*NumberText::new(distance)),
        }
    }

    /// Whether a field of a hash holds the document's score, language or payload, which are not content.
    fn is_special(&self, name: &[u8]) -> bool {
        let Schema { score_field, language_field, payload_field, .. } = self.schema;
        [score_field, language_field, payload_field]
            .into_iter()
            .flatten()
            .any(|special| special.text() == name)
    }

    /// Writes the fields that no column has written, and returns how many.
    fn write_hash(&self, reply: &mut Writer, hash: Document<'_>, terms: Terms<'_>) -> usize {
        let mut pairs = 0;
        hash.fields().for_each(|(name, value)| {
            let name = &*name.text();
            if !self.is_special(name) && self.columns.iter().all(|column| column.name != name) {
                reply.bulk(name);
                let mut fields = self.schema.fields.iter();
                let field = self
                    .marker
                    .as_ref()
                    .and_then(|_| fields.find(|field| field.identifier.text() == name));
                self.write_text(reply, value, field, terms);
                pairs += 1;
            }
        });
        pairs
    }

    #[inline]
    fn write_text(
        &self,
        reply: &mut Writer,
        value: Element<'_>,
        field: Option<&Field>,
        terms: Terms<'_>,
    ) {
        match self
            .marker
            .as_ref()
            .zip(field)
            .and_then(|(marker, field)| marker.apply(field, &value.text(), terms))
        {
            Some(marked) => reply.bulk(marked),
            None => reply.element(value),
        }
    }

    /// Writes nothing if the document has nothing there.
    fn write_value(
        &self,
        reply: &mut Writer,
        document: Document<'_>,
        identifier: &Identifier,
        field: Option<&Field>,
        terms: Terms<'_>,
    ) -> Result<Option<()>, TooCostly> {
        // As a part of the whole hash, a number is sent as it is stored.
        let is_number = field.is_some_and(|field| {
            field.kind == FieldKind::Numeric && !(self.has_rest && field.name == identifier.text())
        });
        let is_sortable = field.is_some_and(|field| field.is_sortable);
        let Some(first) = document.first(identifier)? else { return Ok(None) };
        let first = match first {
            Value::Json(first) => first,
            Value::Field(_) if field.is_none() && self.is_special(identifier.text()) => {
                return Ok(None);
            }
            Value::Field(Element::Bytes(text))
                if is_number && let Some(number) = parse_double(text) =>
            {
                write_stored(reply, number);
                return Ok(Some(()));
            }
            Value::Field(value) => {
                self.write_text(reply, value, field, terms);
                return Ok(Some(()));
            }
        };
        let mut matches = Cow::Borrowed(std::slice::from_ref(&first));
        if self.json_form != JsonForm::First {
            let all = matches.to_mut();
            all.clear();
            document.select(identifier, |value| {
                all.extend(if let Value::Json(json) = value { Some(json) } else { None })
            })?;
        }
        // The one value of a sortable field is sent as it is sorted, in every dialect.
        match (first.view(), self.json_form) {
            (View::Array(_) | View::Object(_) | View::Null, _) => self.write_json(reply, &matches),
            _ if !is_sortable || matches.len() > 1 => self.write_json(reply, &matches),
            (View::Bool(flag), _) => reply.bulk(if flag { "true" } else { "false" }),
            (_, JsonForm::Expanded) => write_expanded(reply, first),
            _ => write_plain(reply, first),
        }
        Ok(Some(()))
    }

    /// There is at least one match.
    fn write_json(&self, reply: &mut Writer, matches: &[ValueRef<'_>]) {
        match self.json_form {
            JsonForm::First => write_plain(reply, matches[0]),
            JsonForm::All => {
                let mut text = Vec::with_capacity(256);
                for json in matches {
                    text.push(if text.is_empty() { b'[' } else { b',' });
                    json.write_json(&mut text);
                }
                text.push(b']');
                reply.bulk(text);
            }
            JsonForm::Expanded => {
                reply.array(matches.len());
                matches.iter().for_each(|&json| write_expanded(reply, json));
            }
        }
    }
}

/// Keeps the columns that `RETURN` names, and adds its others. The first of each name counts.
fn choose<'a>(columns: &mut Vec<Column<'a>>, returned: &[Returned<'a>], schema: &'a Schema) {
    let known = std::mem::take(columns);
    let mut names = BTreeSet::new();
    let mut chosen = Vec::from_iter(returned.iter().filter(|it| names.insert(it.name)).map(
        |&Returned { identifier, name }| {
            let place = known.iter().position(|column| column.name == identifier);
            let origin = match (place.map(|place| &known[place].origin), schema.field(identifier)) {
                (Some(&Origin::Distance(clause)), _) => Origin::Distance(clause),
                (_, Some(field)) => Origin::Field(field),
                _ if identifier == b"__key" => Origin::Key,
                _ if schema.source == Source::Json && !identifier.starts_with(b"$") => {
                    Origin::Other(Identifier::new(identifier, Source::Hash))
                }
                _ => Origin::Other(Identifier::new(identifier, schema.source)),
            };
            (place.filter(|_| name == identifier).unwrap_or(known.len()), Column { name, origin })
        },
    ));
    chosen.sort_by_key(|&(place, _)| place);
    columns.extend(chosen.into_iter().map(|(_, column)| column));
}

fn write_plain(reply: &mut Writer, json: ValueRef<'_>) {
    match json.view() {
        View::Null => reply.null(),
        View::Bool(flag) => reply.bulk_integer(flag.into()),
        View::Integer(number) => reply.bulk_integer(number),
        View::Unsigned(number) => reply.bulk(itoa::Buffer::new().format(number)),
        View::Float(number) => write_stored(reply, number),
        View::String(text) => reply.bulk(text),
        View::Array(_) | View::Object(_) => {
            let mut text = Vec::with_capacity(512);
            json.write_json(&mut text);
            reply.bulk(text);
        }
    }
}

fn write_expanded_number(reply: &mut Writer, number: f64) {
    match NumberText::as_integer(number) {
        Some(whole) => reply.integer(whole),
        None => reply.double(number),
    }
}

pub(crate) fn write_expanded(reply: &mut Writer, json: ValueRef<'_>) {
    match json.view() {
        View::Null => reply.null(),
        View::Bool(flag) => reply.flag(flag),
        View::Integer(number) => reply.integer(number),
        View::Unsigned(number) => reply.double(number as f64),
        View::Float(number) => write_expanded_number(reply, number),
        View::String(text) => reply.bulk(text),
        View::Array(items) => {
            reply.array(items.len());
            items.iter().for_each(|item| write_expanded(reply, item));
        }
        View::Object(members) => {
            reply.map(members.len());
            for (name, value) in members.iter() {
                reply.bulk(name);
                write_expanded(reply, value);
            }
        }
    }
}
