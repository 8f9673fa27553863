//! A series' key and labels, in one allocation that the series shares with the index.
//!
//! ```text
//! | length: u32 | key | length: u32 | name | length: u32 | value | ...
//! ```

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::iter;
use std::sync::Arc;

use ruddle_datatypes::memory::size_class;

/// A label's name and value.
pub(crate) type Label<'a> = [&'a [u8]; 2];

/// They are compared and hashed by key alone.
#[derive(Clone, Debug)]
pub(crate) struct Identity(Arc<[u8]>);

impl Identity {
    pub(crate) fn new<'a>(key: &[u8], labels: impl IntoIterator<Item = Label<'a>>) -> Self {
        let mut bytes = Vec::with_capacity(128);
        push_part(&mut bytes, key);
        labels.into_iter().flatten().for_each(|part| push_part(&mut bytes, part));
        Self(bytes.into())
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        take_part(&mut &*self.0).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn labels(&self) -> impl Iterator<Item = Label<'_>> {
        let mut rest = self.after_key();
        iter::from_fn(move || Some([take_part(&mut rest)?, take_part(&mut rest)?]))
    }

    /// Each label in the form that [`pack`] gives.
    pub(super) fn packed_labels(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.after_key();
        self.labels().map_while(move |[name, value]| rest.split_off(..8 + name.len() + value.len()))
    }

    pub(crate) fn has_labels(&self) -> bool {
        !self.after_key().is_empty()
    }

    /// The value of the first label with this name.
    pub(crate) fn label(&self, name: &[u8]) -> Option<&[u8]> {
        self.labels().find(|[own, _]| *own == name).map(|[_, value]| value)
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<[usize; 2]>() + self.0.len())
    }

    #[inline]
    fn after_key(&self) -> &[u8] {
        &self.0[4 + self.key().len()..]
    }
}

/// A label as one string.
pub(super) fn pack(label: Label<'_>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(8 + label[0].len() + label[1].len());
    label.into_iter().for_each(|part| push_part(&mut bytes, part));
    bytes
}

/// A part is cut at 4 GB, which is eight times the default limit of an argument.
fn push_part(bytes: &mut Vec<u8>, part: &[u8]) {
    let len = u32::try_from(part.len()).unwrap_or(u32::MAX);
    bytes.extend_from_slice(&len.to_le_bytes());
    bytes.extend_from_slice(&part[..len as usize]);
}

#[inline]
fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, rest) = bytes.split_first_chunk()?;
    let part;
    (part, *bytes) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    Some(part)
}

impl Borrow<[u8]> for Identity {
    fn borrow(&self) -> &[u8] {
        self.key()
    }
}

impl Hash for Identity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Identity {}

impl PartialOrd for Identity {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Identity {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(other.key())
    }
}
