//! Value types of your own, which a server holds beside Redis's.
//!
//! A structure implements [`ExtensionValue`]. The server then expires, evicts, copies, saves and
//! replicates it as it does any value. It is stored as Redis stores a module's type, so a type with
//! the name and fields of a Redis module's reads that module's files.
//!
//! ```
//! use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};
//!
//! #[derive(Clone)]
//! struct Peak(f64);
//!
//! impl ExtensionValue for Peak {
//!     const NAME: &'static str = "peak-type";
//!
//!     fn heap_bytes(&self) -> usize {
//!         0
//!     }
//!
//!     fn save(&self, _cursor: u64, out: &mut dyn Output) -> Option<u64> {
//!         out.double(self.0);
//!         None
//!     }
//!
//!     fn load(input: &mut dyn Input, _version: u16) -> Result<Self, LoadError> {
//!         input.double().map(Self)
//!     }
//! }
//! ```

mod any;
mod id;

#[doc(hidden)]
pub use self::any::AnyValue;
pub use self::any::ExtensionType;
#[doc(hidden)]
pub use self::id::ModuleId;
use crate::defrag::Mover;

/// A type of value. `Clone` is what `COPY` does.
///
/// Nothing that these methods report may change through a shared reference. Large values are
/// dropped, and a replica's are loaded, on another thread.
pub trait ExtensionValue: Clone + Send + 'static {
    /// Its name in `TYPE` and in files: exactly nine letters, digits, `-` or `_`. Any other name
    /// fails to compile.
    const NAME: &'static str;

    /// The version of what [`save`](Self::save) writes, up to 1023.
    const VERSION: u16 = 0;

    /// The latest version that [`load`](Self::load) reads. Data of a later one is refused.
    const LATEST_VERSION: u16 = Self::VERSION;

    /// Whether it is stored before the keys, as a module's auxiliary data, and never under a key.
    #[doc(hidden)]
    const IS_AUXILIARY: bool = false;

    /// Whether Redis stores this auxiliary value after the keys, and so reads it only if it is marked that way.
    const IS_MARKED_AFTER_KEYS: bool = false;

    /// The heap memory that the value holds, in O(1). `maxmemory` and `MEMORY USAGE` go by it.
    fn heap_bytes(&self) -> usize;

    /// Writes the fields from `cursor` on, which starts at 0. Returns `None` after the last.
    ///
    /// A small value writes everything at once. A large one stops soon after
    /// [`Output::is_full`] and returns the cursor to go on from, so that commands can run in
    /// between. The value does not change meanwhile, and saving it twice must give the same fields.
    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64>;

    /// Reads all the fields that `version` of [`save`](Self::save) wrote. They may come from any
    /// client, through `RESTORE`, so check them and do not panic.
    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError>;

    /// What `OBJECT ENCODING` replies with.
    fn encoding(&self) -> &'static str {
        "raw"
    }

    /// Whether a key with this value goes on existing. Return `false` to have an emptied one deleted.
    fn keeps_key(&self) -> bool {
        true
    }

    /// A copy that no later change reaches, for a save in the background. Every client waits for
    /// this, so a type that can be large shares its pieces, for example in `Arc`s.
    #[must_use]
    fn snapshot(&self) -> Self {
        self.clone()
    }

    /// Starts loading what a command is about to read for `member`, the argument that its
    /// declaration names so. It is called for a window of requests before any of them runs.
    #[doc(hidden)]
    fn prefetch(&self, member: &[u8]) {
        let _ = member;
    }

    /// Offers the few allocations at `cursor` to `allocator`, and returns the cursor to go on from,
    /// or 0 at the end. The value may change between calls.
    fn defragment(&mut self, cursor: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        let _ = (cursor, allocator);
        0
    }

    /// Adds the contents to `DEBUG DIGEST`. By default those are the saved fields, which suits a type
    /// unless equal values can be saved in different orders.
    fn digest(&self, digest: &mut dyn Digest) {
        let (mut fields, mut cursor) = (DigestedFields(digest), Some(0));
        while let Some(at) = cursor {
            cursor = self.save(at, &mut fields);
        }
        digest.end_sequence();
    }
}

/// Where a value's fields are saved.
pub trait Output {
    /// Writes a number.
    fn unsigned(&mut self, number: u64);

    /// Writes a number that may be negative.
    fn signed(&mut self, number: i64) {
        self.unsigned(number.cast_unsigned());
    }

    /// Writes a 32-bit float.
    fn float(&mut self, number: f32);

    /// Writes a 64-bit float.
    fn double(&mut self, number: f64);

    /// Writes a string.
    fn string(&mut self, bytes: &[u8]);

    /// Begins a string that is too long for one piece. Exactly `len` bytes must follow through
    /// [`string_part`](Self::string_part), before any other field.
    fn begin_string(&mut self, len: usize);

    /// Writes more of the string that was begun.
    fn string_part(&mut self, bytes: &[u8]);

    /// Whether this piece is large enough.
    fn is_full(&self) -> bool;
}

/// Where a value's fields are loaded from. Each method fails if the next field is of another kind.
pub trait Input {
    /// Reads a number.
    fn unsigned(&mut self) -> Result<u64, LoadError>;

    /// Reads a number that may be negative.
    fn signed(&mut self) -> Result<i64, LoadError> {
        self.unsigned().map(u64::cast_signed)
    }

    /// Reads a 32-bit float.
    fn float(&mut self) -> Result<f32, LoadError>;

    /// Reads a 64-bit float.
    fn double(&mut self) -> Result<f64, LoadError>;

    /// Reads a string.
    fn string(&mut self) -> Result<Vec<u8>, LoadError>;

    /// How many of `count` announced items it is safe to make room for, since a count can lie.
    fn safe_capacity(&self, count: u64) -> usize;

    /// What the values of one file share while it loads, or `None` for a lone value. The families
    /// are given these afterwards, with the file's auxiliary data.
    #[doc(hidden)]
    fn shared(&mut self) -> Option<&mut Vec<AnyValue>> {
        None
    }
}

/// Why saved fields do not make a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(&'static str);

impl LoadError {
    /// `cause` is for the log, such as "the samples are out of order".
    #[must_use]
    pub const fn new(cause: &'static str) -> Self {
        Self(cause)
    }
}

/// A fingerprint of sequences. The order within a sequence matters, and that of the sequences does not.
pub trait Digest {
    /// Adds a part to the current sequence.
    fn add(&mut self, part: &[u8]);

    /// Ends the current sequence. Parts count only once their sequence has ended.
    fn end_sequence(&mut self);
}

struct DigestedFields<'a>(&'a mut dyn Digest);

impl Output for DigestedFields<'_> {
    fn unsigned(&mut self, number: u64) {
        self.0.add(&number.to_le_bytes());
    }

    fn float(&mut self, number: f32) {
        self.0.add(&number.to_le_bytes());
    }

    fn double(&mut self, number: f64) {
        self.0.add(&number.to_le_bytes());
    }

    fn string(&mut self, bytes: &[u8]) {
        self.0.add(bytes);
    }

    fn begin_string(&mut self, len: usize) {
        self.unsigned(len as u64);
    }

    fn string_part(&mut self, bytes: &[u8]) {
        self.0.add(bytes);
    }

    fn is_full(&self) -> bool {
        false
    }
}

/// The allocator's side of active defragmentation. It moves an allocation off a nearly empty page.
pub struct Defragmenter<'a>(&'a mut dyn Mover);

impl Defragmenter<'_> {
    /// Offers a vector's own allocation.
    pub fn offer_vec<T>(&mut self, items: &mut Vec<T>) {
        self.0.offer_vec(items);
    }

    /// Offers a boxed slice's.
    pub fn offer_slice<T>(&mut self, items: &mut Box<[T]>) {
        self.0.offer_slice(items);
    }

    /// Offers a box's.
    pub fn offer_box<T>(&mut self, boxed: &mut Box<T>) {
        self.0.offer_box(boxed);
    }

    /// For a value that holds this crate's structures.
    #[doc(hidden)]
    pub fn mover(&mut self) -> &mut dyn Mover {
        self.0
    }
}
