//! The `Iterators profile` of `FT.PROFILE`: a matcher that has run, with what each node has matched.

use ruddle_resp::Value;

use super::format_general;
use super::matcher::{Alternatives, Kind, Matcher, Origin, Range};
use super::plan::bound_value;
use super::syntax::{Affix, Form};

/// How much of a matcher a profile shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Full,
    /// The terms of a pattern and the tags of a list are only counted.
    Limited,
}

pub(crate) fn status(text: impl Into<Vec<u8>>) -> Value {
    Value::Status(text.into())
}

/// A map whose names are simple strings.
pub(crate) fn entries<'n>(entries: impl IntoIterator<Item = (&'n str, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(name, value)| (status(name), value)).collect())
}

pub(super) const READS: &str = "Number of reading operations";

pub(super) fn profile(node: &Matcher<'_>, detail: Detail) -> Value {
    let children = |children: &[Matcher<'_>]| {
        Value::Array(children.iter().map(|it| profile(it, detail)).collect())
    };
    let term = |name: &[u8]| Some(("Term", Value::Bulk(name.to_vec())));
    let estimate = Some(("Estimated number of matches", Value::Integer(node.estimate as i64)));
    let (kind, subject, last) = match &node.kind {
        Kind::Term(it) => ("TEXT", term(it.name), estimate),
        Kind::Set(_, Origin::Tag { name, .. }) => ("TAG", term(name), estimate),
        Kind::Range(_, Range { bounds }, _) | Kind::Set(_, Origin::Range(Range { bounds })) => {
            let [min, max] =
                [bounds.0, bounds.1].map(|bound| format_general(bound_value(bound), 6));
            ("NUMERIC", Some(("Term", status(format!("{min} - {max}")))), estimate)
        }
        Kind::Set(_, Origin::Radius) => ("GEO", None, estimate),
        Kind::Set(_, Origin::Missing(field)) => {
            ("MISSING", Some(("Field", Value::Bulk(field.name.clone()))), estimate)
        }
        Kind::Set(_, Origin::Nothing) => ("EMPTY", None, None),
        Kind::Set(_, Origin::All) => ("WILDCARD", None, None),
        Kind::Set(_, Origin::Keys | Origin::Vectors) => ("ID-LIST-SORTED", None, None),
        Kind::And(it) => ("INTERSECT", None, Some(("Child iterators", children(&it.children)))),
        Kind::Not(child, _) => ("NOT", None, Some(("Child iterator", profile(child, detail)))),
        Kind::Optional(child, _) => {
            ("OPTIONAL", None, Some(("Child iterator", profile(child, detail))))
        }
        Kind::Or(union) => {
            let shown = if detail == Detail::Full
                || matches!(union.alternatives, Alternatives::Clauses)
            {
                children(&union.children)
            } else {
                status(format!("The number of iterators in the union is {}", union.children.len()))
            };
            (
                "UNION",
                Some(("Query type", status(query_type(union.alternatives)))),
                Some(("Child iterators", shown)),
            )
        }
    };
    let reads = Some((READS, Value::Integer(node.matched as i64)));
    entries([Some(("Type", status(kind))), subject, reads, last].into_iter().flatten())
}

fn query_type(alternatives: Alternatives<'_>) -> Vec<u8> {
    match alternatives {
        Alternatives::Clauses => b"UNION".into(),
        Alternatives::Tags => b"TAG".into(),
        Alternatives::Pattern(form, text) => {
            let name = match form {
                Form::Fuzzy(_) => "FUZZY",
                Form::Wildcard => "WILDCARD",
                Form::Affixed(Affix::Suffix) => "SUFFIX",
                Form::Affixed(Affix::Infix) => "INFIX",
                _ => "PREFIX",
            };
            [name.as_bytes(), b" - ", text].concat()
        }
    }
}
