//! The `FILTER` of an index, which chooses the keys that it holds.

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
    /// any other failure keeps it out.
    #[must_use]
    pub fn accepts(&self, key: &[u8], document: Document<'_>) -> bool {
        let find = |identifier| {
            document.first(identifier).map(|found| match found {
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
        evaluator.value(&expression.root).is_ok_and(|value| value.is_true())
    }
}
