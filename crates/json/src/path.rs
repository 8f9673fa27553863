//! Paths of names, indexes and wildcards.

use crate::{ValueRef, View};

/// A path in either dialect.
#[derive(Clone, Debug)]
pub struct Path(Vec<Step>);

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Name(String),
    Index(usize),
    Wildcard,
}

/// Why a text is not a path.
#[derive(Clone, Debug, thiserror::Error)]
#[error("not a path of names, indexes and wildcards")]
pub struct PathError(());

impl Path {
    /// Reads a path.
    pub fn parse(text: &[u8]) -> Result<Self, PathError> {
        let text = str::from_utf8(text).map_err(|_| PathError(()))?;
        let parts = text.trim_start_matches('$').split(['.', '[']).filter(|part| !part.is_empty());
        let steps = parts.map(|part| match part.strip_suffix(']') {
            _ if matches!(part, "*" | "*]") => Ok(Step::Wildcard),
            None => Ok(Step::Name(part.into())),
            Some(name) if name.starts_with(['"', '\'']) => {
                Ok(Step::Name(name.trim_matches(['"', '\'']).into()))
            }
            Some(index) => index.parse().map(Step::Index).map_err(|_| PathError(())),
        });
        steps.collect::<Result<_, _>>().map(Self)
    }

    /// Whether it can match at most one value.
    #[must_use]
    pub fn is_single(&self) -> bool {
        !self.0.contains(&Step::Wildcard)
    }

    /// Visits each match.
    pub fn select<'a>(&self, root: ValueRef<'a>, mut visit: impl FnMut(ValueRef<'a>)) {
        select(&self.0, root, &mut visit);
    }
}

fn select<'a>(steps: &[Step], value: ValueRef<'a>, visit: &mut dyn FnMut(ValueRef<'a>)) {
    let [step, rest @ ..] = steps else { return visit(value) };
    let next = |value| select(rest, value, visit);
    match (step, value.view()) {
        (Step::Name(name), View::Object(object)) => object.get(name).into_iter().for_each(next),
        (Step::Index(index), View::Array(array)) => {
            array.iter().skip(*index).take(1).for_each(next)
        }
        (Step::Wildcard, View::Array(array)) => array.iter().for_each(next),
        (Step::Wildcard, View::Object(object)) => {
            object.iter().map(|member| member.1).for_each(next)
        }
        _ => {}
    }
}
