//! The forms that a value can take in memory.

/// How a value is laid out, under the names that `OBJECT ENCODING` reports. They are Redis's, so a small
/// collection is named after the form that a dump has of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// A string held as a number.
    Int,
    /// A short string, as it was set.
    Embedded,
    /// A long string, or one that was changed in place.
    Raw,
    /// A small collection in one run of bytes.
    Listpack,
    /// A small hash whose fields can expire.
    ListpackEx,
    /// A list of listpacks.
    Quicklist,
    /// A small set of integers.
    Intset,
    /// A dict.
    Hashtable,
    /// A dict beside a skiplist.
    Skiplist,
    /// A stream.
    Stream,
    /// An array.
    SlicedArray,
}

impl Encoding {
    /// The name that Redis gives this encoding.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Embedded => "embstr",
            Self::Raw => "raw",
            Self::Listpack => "listpack",
            Self::ListpackEx => "listpackex",
            Self::Quicklist => "quicklist",
            Self::Intset => "intset",
            Self::Hashtable => "hashtable",
            Self::Skiplist => "skiplist",
            Self::Stream => "stream",
            Self::SlicedArray => "sliced-array",
        }
    }
}
