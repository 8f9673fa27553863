//! Replying with stored values.

use ruddle_datatypes::listpack::Element;
use ruddle_keyspace::StringRef;
use ruddle_resp::Writer;

/// Replies that are made of stored values.
pub trait WriterExt {
    /// A member of a collection, as a string.
    fn element(&mut self, element: Element<'_>);

    /// A member of a collection, or null.
    fn element_or_null(&mut self, element: Option<Element<'_>>);

    /// A string value, by reference if it is large.
    fn string_or_null(&mut self, string: Option<StringRef<'_>>);

    /// 1 or 0, which Redis sends as an integer in both protocols.
    fn flag(&mut self, flag: bool);

    /// An array of strings.
    fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>);

    /// The name in a map, for its value to follow: `reply.field("len").count(3)`.
    fn field(&mut self, name: &str) -> &mut Self;
}

impl WriterExt for Writer {
    #[inline]
    fn element(&mut self, element: Element<'_>) {
        match element {
            Element::Bytes(bytes) => self.bulk(bytes),
            Element::Integer(number) => self.bulk_integer(number),
        }
    }

    #[inline]
    fn element_or_null(&mut self, element: Option<Element<'_>>) {
        match element {
            Some(element) => self.element(element),
            None => self.null(),
        }
    }

    #[inline(always)]
    fn string_or_null(&mut self, string: Option<StringRef<'_>>) {
        match string {
            Some(StringRef::Inline(bytes)) => self.bulk(bytes),
            Some(StringRef::Integer(number)) => self.bulk_integer(number),
            Some(string @ StringRef::Raw(raw)) => match string.share() {
                Some(shared) => self.bulk_shared(shared),
                None => self.bulk(&**raw),
            },
            None => self.null(),
        }
    }

    #[inline]
    fn flag(&mut self, flag: bool) {
        self.count(usize::from(flag));
    }

    fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }
}
