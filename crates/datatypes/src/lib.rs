//! The data structures behind Ruddle's values, free of the server.
//!
//! Nothing here knows of replies, settings or clocks: limits and the time come in as arguments.
//! Every structure reports the heap memory it holds in O(1), through `heap_bytes`.
//!
//! | To hold | Use | Small form | Large form |
//! |---|---|---|---|
//! | A queue or a stack | [`List`] | One allocation | Many nodes, which can be compressed |
//! | Fields, which may expire | [`Hash`](struct@Hash) | One allocation | [`dict`] |
//! | Distinct members | [`Set`] | One allocation | [`dict`] |
//! | Members in the order of a score | [`SortedSet`] | One allocation | [`dict`] and a skiplist |
//! | A log with consumer groups | [`Stream`] | | Many nodes |
//! | Strings at sparse indexes | [`Array`] | One slice | A tree of slices |
//!
//! A collection moves to its large form by itself, at the limits that its writes are given. The
//! small forms convert to and from a [`listpack`] or an [`intset`], which are Redis's bytes in an RDB
//! file and give an [`Encoding`] its name; constructors that take those check them. Members come back
//! as [`Element`](listpack::Element)s, because a string that spells an integer is stored as one.
//!
//! [`bits`] and [`hyperloglog`] work on plain bytes. [`geohash`], [`glob`] and [`number`] follow
//! Redis's rules for positions, patterns and numbers as text. [`extension`] makes a structure of your
//! own a value type of the server.
//!
//! ```
//! use ruddle_datatypes::{Encoding, Hash, HashLimits};
//!
//! let limits = HashLimits::default();
//! let mut user = Hash::new();
//! user.insert(b"visits", b"41", limits);
//! assert_eq!(user.get(b"visits").and_then(|visits| visits.integer()), Some(41));
//! assert_eq!((user.encoding(), user.heap_bytes()), (Encoding::Listpack, 8));
//!
//! user.insert(b"portrait", &[0; 4096], limits);
//! assert_eq!(user.encoding(), Encoding::Hashtable);
//! ```
//!
//! Every collection has `iter`, and all but a stream can be collected, extended and compared.
//! `collect` and `extend` use the default limits, and equality does not depend on the encoding.
//!
//! ```
//! use ruddle_datatypes::{List, Set};
//!
//! let mut visits = List::from_iter(["ann", "bob"]);
//! visits.extend(["ann"]);
//! let visitors: Set = visits.iter().collect();
//! assert_eq!(visitors, Set::from_iter(["bob", "ann"]));
//! ```
//!
//! `examples/sessions.rs` is a longer example.
//!
//! Items that this manual does not show are for the Ruddle server, and may change in any release.

pub mod array;
pub mod bits;
pub mod dict;
pub mod extension;
pub mod geohash;
pub mod glob;
pub mod hash;
pub mod hyperloglog;
pub mod intset;
pub mod list;
pub mod listpack;
pub mod number;
pub mod set;
pub mod sorted_set;
pub mod stream;

// Whatever only the server needs is `#[doc(hidden)]`: these modules, and methods for prefetching,
// defragmenting, snapshots and RDB nodes.
#[doc(hidden)]
pub mod defrag;
#[doc(hidden)]
pub mod freeze;
#[doc(hidden)]
pub mod lzf;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod murmur;

mod compact_string;
mod encoding;
mod pack;
mod sample;
mod shared;
mod thin;
mod traits;
mod vector;

pub use array::Array;
pub use compact_string::CompactString;
pub use encoding::Encoding;
pub use hash::{Hash, HashLimits};
pub use list::{List, ListLimits};
pub use set::{Set, SetLimits};
pub use sorted_set::{SortedSet, SortedSetLimits};
pub use stream::{Stream, StreamLimits};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
