//! Distance kernels, HNSW, and vector sets with their commands.
//!
//! Two structures stand on one graph and one store of vectors. [`VectorIndex`] has numbered labels, six types of
//! component and three metrics, and serves search. [`VectorSet`] is Redis's type, with names, attributes and
//! [`Filter`]s. Both are usable without a server.
//!
//! | Module | Its job |
//! |---|---|
//! | `kernels` | Sums over two vectors, with the instructions chosen at run time |
//! | `rows` | Tables in pages that clones share |
//! | `store` | The formats of vectors in memory, and the distances between them |
//! | `hnsw` | The graph |
//! | `nearest` | Choosing between a walk and a scan, and measuring the best exactly |
//! | `index`, `set`, `filter`, `commands` | What users see |

mod commands;
mod filter;
mod hnsw;
mod index;
mod kernels;
mod nearest;
mod rows;
mod set;
mod space;
mod store;
#[cfg(test)]
mod testing;

pub use self::filter::{Filter, FilterError, MAX_FILTER_BYTES};
pub use self::index::{HnswOptions, Neighbor, Query, VectorIndex};
pub use self::set::{
    MAX_SET_DIMENSIONS, Quantization, Search, SetElement, SetError, SetOptions, VectorSet,
};
pub use self::space::{Element, Metric, Space, VectorError};

ruddle_dispatch::family! {
    groups: { commands: "vectorset" },
    types: [VectorSet],
    module: ("vectorset", 1),
    errors: {
        InvalidVector => "ERR invalid vector specification";
        Invalid(what: &'static str) => "ERR invalid ", what;
        InvalidOptionAfterElement => "ERR invalid option after element";
        Mismatch(what: &'static str) => "ERR asked ", what, " mismatch with existing vector set";
        WrongDimensions(given: usize, held: usize) =>
            "ERR Vector dimension mismatch - got ", given, " but set has ", held;
        WrongInputDimensions(given: usize, held: usize) =>
            "ERR Input dimension mismatch for projection - got ", given, " but projection expects ", held;
        LateProjection => "ERR cannot add projection to existing set without projection";
        ProjectionTooLarge => "ERR REDUCE allows at most 16777216 for the product of the two dimensions";
        Full => "ERR the vector set is full";
        NoSuchKey => "ERR key does not exist";
        NoSuchElement => "ERR element not found in set";
        SimilaritySyntax => "ERR syntax error in VSIM command";
        FilterSyntax(rest: Vec<u8>) => "ERR syntax error in FILTER expression near: ", rest;
        FilterTooLong(limit: usize) => "ERR the FILTER expression is longer than ", limit, " bytes";
        CountNotInteger => "ERR COUNT value is not an integer";
        ReversedRange => "ERR '-' can only be used as first argument, '+' only as second";
    },
}
