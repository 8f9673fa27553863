//! Indexes and queries over hashes and JSON documents (internal).

ruddle_dispatch::family! {
    groups: { commands: "search" },
}
