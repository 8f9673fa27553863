//! The conditions on labels that select series.

use super::Identity;

/// One condition.
///
/// | Text | Holds if the label |
/// |---|---|
/// | `name=a`, `name=(a,b)` | Has one of the values |
/// | `name!=a`, `name!=(a,b)` | Is absent, or has none of the values |
/// | `name=` | Is absent |
/// | `name!=` | Is present |
#[derive(Debug)]
pub(crate) struct Matcher<'a> {
    pub(super) name: &'a [u8],
    /// Sorted. `None` stands for any value.
    values: Option<Vec<&'a [u8]>>,
    /// Whether a series must have such a label, or must not.
    is_required: bool,
}

impl<'a> Matcher<'a> {
    pub(crate) fn parse(text: &'a [u8]) -> Option<Self> {
        let equals = text.iter().position(|&byte| byte == b'=')?;
        let (name, is_equal) = match &text[..equals] {
            [name @ .., b'!'] => (name, false),
            name => (name, true),
        };
        let values = match &text[equals + 1..] {
            [] => None,
            b"()" => Some(Vec::new()),
            [b'(', list @ .., b')'] => {
                let mut values = Vec::from_iter(list.split(|&byte| byte == b','));
                values.sort_unstable();
                values.dedup();
                Some(Some(values).filter(|values| !values[0].is_empty())?)
            }
            [b'(', ..] => return None,
            value => Some(vec![value]),
        };
        (!name.is_empty()).then_some(Self {
            name,
            is_required: is_equal == values.is_some(),
            values,
        })
    }

    /// The values of which a series must have one. A filter needs such a matcher, to look those up.
    pub(crate) fn required_values(&self) -> Option<&[&'a [u8]]> {
        self.values.as_deref().filter(|_| self.is_required)
    }

    pub(super) fn matches(&self, series: &Identity) -> bool {
        let is_listed =
            |value| self.values.as_ref().is_none_or(|it| it.binary_search(&value).is_ok());
        series.labels().any(|[name, value]| name == self.name && is_listed(value))
            == self.is_required
    }
}
