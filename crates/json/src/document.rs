//! A document, and references to its values.

use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};
use serde_json::Value;

/// A JSON document.
#[derive(Clone)]
pub struct Document(Value, usize);

/// Why a text is not JSON.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

impl Document {
    /// Reads JSON text.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let value = serde_json::from_slice(text).map_err(|error| ParseError(error.to_string()))?;
        Ok(Self(value, text.len()))
    }

    /// The outermost value.
    #[must_use]
    pub fn root(&self) -> ValueRef<'_> {
        ValueRef(&self.0)
    }
}

impl ExtensionValue for Document {
    const NAME: &'static str = "ReJSON-RL";
    const VERSION: u16 = 3;

    fn heap_bytes(&self) -> usize {
        self.1
    }

    fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
        out.string(self.0.to_string().as_bytes());
        None
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        Self::parse(&input.string()?).map_err(|_| LoadError::new("a document is not JSON"))
    }
}

/// A value within a document.
#[derive(Clone, Copy)]
pub struct ValueRef<'a>(&'a Value);

/// What a value is.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum View<'a> {
    Null,
    Bool(bool),
    Integer(i64),
    /// An integer above `i64::MAX`.
    Unsigned(u64),
    Float(f64),
    String(&'a str),
    Array(ArrayRef<'a>),
    Object(ObjectRef<'a>),
}

impl<'a> ValueRef<'a> {
    /// Its type and contents.
    #[must_use]
    pub fn view(self) -> View<'a> {
        match self.0 {
            Value::Null => View::Null,
            Value::Bool(value) => View::Bool(*value),
            Value::Number(number) => (number.as_i64().map(View::Integer))
                .or(number.as_u64().map(View::Unsigned))
                .unwrap_or(View::Float(number.as_f64().unwrap_or_default())),
            Value::String(text) => View::String(text),
            Value::Array(items) => View::Array(ArrayRef(items)),
            Value::Object(members) => View::Object(ObjectRef(members)),
        }
    }

    /// Appends its compact text.
    pub fn write_json(self, out: &mut Vec<u8>) {
        out.extend(self.0.to_string().bytes());
    }
}

/// An array within a document.
#[derive(Clone, Copy)]
pub struct ArrayRef<'a>(&'a [Value]);

impl<'a> ArrayRef<'a> {
    /// How many elements it has.
    #[must_use]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// Its elements.
    pub fn iter(self) -> impl Iterator<Item = ValueRef<'a>> {
        self.0.iter().map(ValueRef)
    }
}

/// An object within a document.
#[derive(Clone, Copy)]
pub struct ObjectRef<'a>(&'a serde_json::Map<String, Value>);

impl<'a> ObjectRef<'a> {
    /// How many members it has.
    #[must_use]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// The member of that name.
    #[must_use]
    pub fn get(self, name: &str) -> Option<ValueRef<'a>> {
        self.0.get(name).map(ValueRef)
    }

    /// Its names and values.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, ValueRef<'a>)> {
        self.0.iter().map(|(name, value)| (name.as_str(), ValueRef(value)))
    }
}
