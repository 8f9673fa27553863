//! Distance kernels, HNSW, and vector sets with their commands.

mod index;
mod space;

pub use self::index::{HnswOptions, Neighbor, Query, VectorIndex};
pub use self::space::{Element, Metric, Space, VectorError};

ruddle_dispatch::family! {
    groups: { commands: "vectors" },
}
