//! The commands of Redis's core data types, each beside its declaration. Internal to Ruddle; nothing
//! here is stable.
//!
//! A handler sees only a [`Context`](ruddle_dispatch::Context), so it is tested without a server.

mod arrays;
mod bitmaps;
mod geo;
mod hashes;
mod hyperloglog;
mod keys;
mod lists;
mod multi_pop;
mod picks;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod unsigned;

ruddle_dispatch::family! {
    groups: {
        arrays: "array",
        bitmaps: "bitmap",
        geo: "geo",
        hashes: "hash",
        hyperloglog: "hyperloglog",
        keys: "generic",
        lists: "list",
        sets: "set",
        sort: "generic",
        sorted_sets: "sorted-set",
        streams: "stream",
        strings: "string",
    },
}
