//! What the commands keep between requests: the shared names, and buffers to use again.

use std::sync::Arc;

use ruddle_datatypes::extension::AnyValue;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Data, FamilyState};

use crate::FamilyError::*;
use crate::path::{Budget, Locations};
use crate::rdb::LoadedNames;
use crate::store::names::NameTable;
use crate::store::packed::Name;
use crate::store::value::Value;
use crate::store::{Encoder, MAX_DEPTH};
use crate::text::{self, Precision, escapes_of};
use crate::{Document, ParseError, Path, ValueRef};

/// The family's state.
#[derive(Default)]
pub(crate) struct Workspace {
    pub(super) values: Values,
    /// The last path that was read.
    pub(super) path: Path,
    /// Where the last path of a write matched.
    pub(super) found: Locations,
}

impl FamilyState for Workspace {
    /// Also lets go of the buffers, which one large request may have grown.
    fn cron(&mut self, _: &mut Data<'_>) {
        self.values.names.free_unused();
        (self.values.buffer, self.path, self.found) = Default::default();
    }

    fn heap_bytes(&self) -> usize {
        self.values.names.heap_bytes()
    }

    fn load_definitions(&mut self, _: &mut Data<'_>, values: &[AnyValue]) {
        if let Some(LoadedNames(loaded)) = values.iter().find_map(AnyValue::get) {
            self.values.names.adopt(loaded);
        }
    }
}

/// Makes values from text.
#[derive(Default)]
pub(super) struct Values {
    names: NameTable,
    /// For a value as it is encoded, and for the text of a reply.
    pub(super) buffer: Vec<u8>,
}

/// A value that is to become part of a document, and has that document's dictionary.
pub(super) struct Fragment {
    pub(super) value: Value,
    /// How deeply its containers nest.
    pub(super) depth: usize,
}

impl Values {
    #[inline]
    pub(super) fn document(
        &mut self,
        text: &str,
        precision: Precision,
    ) -> Result<Document, ParseError> {
        Document::encode(Some(&mut self.names), &mut self.buffer, |encoder| {
            Ok(text::parse(text, encoder, precision)?.0)
        })
    }

    #[inline]
    pub(super) fn fragment(
        &mut self,
        text: &str,
        precision: Precision,
        of: &mut Document,
    ) -> Result<Fragment, ParseError> {
        let (value, depth) = text::parse(text, self.encoder(of), precision)?;
        Ok(Fragment { value, depth })
    }

    /// A value that is only looked at.
    pub(super) fn operand(&mut self, text: &str) -> Result<Value, ParseError> {
        Ok(text::parse(text, Encoder::new(&mut self.buffer, None), Precision::AsWritten)?.0)
    }

    /// The stored form of a new member's name.
    pub(super) fn name(&mut self, text: &[u8], of: &mut Document) -> Name<'_> {
        self.encoder(of).push_name(text, escapes_of(text));
        Name(&self.buffer)
    }

    #[inline]
    fn encoder<'a>(&'a mut self, of: &'a mut Document) -> Encoder<'a> {
        let dictionary =
            of.dictionary.get_or_insert_with(|| Arc::clone(self.names.interner(None).dictionary));
        Encoder::new(&mut self.buffer, Some(self.names.interner(Some(dictionary))))
    }
}

/// What one command may cost. A command from a primary or the AOF has passed its limits before.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    max_bytes: Option<usize>,
}

impl Limits {
    #[inline]
    pub(super) fn of(cx: &Context) -> Self {
        Self { max_bytes: (!cx.is_replaying()).then_some(cx.config.limits.proto_max_bulk_len) }
    }

    #[inline]
    pub(super) fn budget(self, root: ValueRef<'_>) -> Budget {
        self.max_bytes.map_or_else(Budget::unlimited, |_| Budget::of(root))
    }

    /// The longest text of a reply about `root`. One copy of any document fits.
    #[inline]
    pub(super) fn reply_bytes(self, root: ValueRef<'_>) -> usize {
        const MAX_TEXT_PER_STORED_BYTE: usize = 64;
        self.max_bytes.unwrap_or(usize::MAX).max(MAX_TEXT_PER_STORED_BYTE * root.stored_bytes())
    }

    /// Checks that `text_bytes` of JSON may be stored in so many places.
    #[inline]
    pub(super) fn check_copies(self, text_bytes: usize, copies: usize) -> Outcome {
        let fits = copies <= 1
            || self.max_bytes.is_none_or(|max| text_bytes.saturating_mul(copies) <= max);
        if fits { Ok(()) } else { Err(TooManyCopies.into()) }
    }
}

/// Checks that a value which nests `depth` deep may be put within so many containers.
#[inline]
pub(super) fn check_depth(containers: usize, depth: usize) -> Outcome {
    if containers + depth <= MAX_DEPTH { Ok(()) } else { Err(TooDeep.into()) }
}
