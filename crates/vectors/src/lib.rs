//! Distance kernels, HNSW, and vector sets with their commands.

ruddle_dispatch::family! {
    groups: { commands: "vectors" },
}
