//! The `FILTER` of an index, which chooses the keys that it holds.

use std::cell::Cell;

use ruddle_json::TooCostly;

use super::{Evaluator, Expression, ExpressionError, OnMissing, Value};
use crate::document::{self, Document, Identifier};
use crate::schema::{FieldKind, Schema};

/// An expression whose properties are parts of a document.
#[derive(Clone)]
pub struct Filter {
    expression: Expression,
    origins: Vec<Origin>,
}

#[derive(Clone)]
enum Origin {
    Key,
    Number(Identifier),
    Any(Identifier),
}

impl Filter {
    /// A property is `__key`, the name of one of the schema's fields, or else a field of the hash.
    pub fn new(text: &[u8], schema: &Schema) -> Result<Self, ExpressionError> {
        let expression = Expression::parse(text)?;
        let origins = expression.properties.iter().map(|name| match schema.field(name) {
            _ if name == b"__key" => Origin::Key,
            Some(field) if field.kind == FieldKind::Numeric => {
                Origin::Number(field.identifier.clone())
            }
            Some(field) => Origin::Any(field.identifier.clone()),
            None => Origin::Any(Identifier::new(name, schema.source)),
        });
        Ok(Self { origins: origins.collect(), expression })
    }

    /// Whether the document belongs in the index. A comparison with a part that it lacks is false, and
    /// any other failure of the expression keeps it out.
    pub fn accepts(&self, key: &[u8], document: Document<'_>) -> Result<bool, TooCostly> {
        let outcome = Cell::new(Ok(()));
        let find = |identifier| {
            let found = document.first(identifier).map_err(|error| outcome.set(Err(error))).ok()?;
            found.map(|found| match found {
                document::Value::Field(element) => Value::of_element(element),
                document::Value::Json(json) => Value::of_json(json),
            })
        };
        let row = |property: usize| match &self.origins[property] {
            Origin::Key => Some(Value::Borrowed(key)),
            Origin::Number(identifier) => {
                find(identifier).map(|value| value.to_number().map_or(value, Value::Number))
            }
            Origin::Any(identifier) => find(identifier),
        };
        let Self { expression, .. } = self;
        let evaluator = Evaluator { expression, row: &row, on_missing: OnMissing::False };
        let accepts = evaluator.value(&expression.root).is_ok_and(|value| value.is_true());
        outcome.get().map(|()| accepts)
    }
}
