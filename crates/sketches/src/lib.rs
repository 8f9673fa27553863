//! Bloom and cuckoo filters, count-min, Top-K and t-digest, with their commands.

ruddle_dispatch::family! {
    groups: { commands: "sketches" },
}
