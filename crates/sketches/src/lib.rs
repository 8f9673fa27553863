//! Bloom and cuckoo filters, count-min, Top-K and t-digest, with their commands.
//!
//! | Type | Answers |
//! |---|---|
//! | [`BloomFilter`] | Was this item added? |
//! | [`CuckooFilter`] | The same, and items can be removed |
//! | [`CountMin`] | How often was this item seen? |
//! | [`TopK`] | Which items were seen most? |
//! | [`TDigest`] | Which value lies at this quantile? |
//!
//! Each hashes and is saved as Redis's type of the same name is, and needs no server:
//!
//! ```
//! use ruddle_sketches::{BloomFilter, BloomOptions};
//!
//! let mut seen = BloomFilter::new(BloomOptions::default())?;
//! assert!(seen.insert(b"apple")?);
//! assert!(seen.contains(b"apple") && !seen.contains(b"pear"));
//! # Ok::<(), ruddle_sketches::SketchError>(())
//! ```
//!
//! The saved form of each is its whole state, and no read changes that. So a copy that was loaded
//! from a snapshot and then given the same writes stays equal to the original.

mod arguments;
mod bloom;
mod budget;
mod chunks;
mod count_min;
mod cuckoo;
mod pages;
mod tdigest;
mod top_k;

pub use self::bloom::{BloomFilter, BloomOptions};
pub use self::count_min::CountMin;
pub use self::cuckoo::{CuckooFilter, CuckooOptions};
pub use self::tdigest::TDigest;
pub use self::top_k::{TopK, TopKOptions};

/// Why a sketch was not made or not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SketchError {
    /// A parameter or a value is outside its documented range.
    #[error("a parameter is out of range")]
    OutOfRange,
    /// The memory that it needs cannot be had.
    #[error("the sketch would be too large")]
    TooLarge,
    /// A filter has no room for the item, and may not grow.
    #[error("the filter is full")]
    Full,
    /// A count would leave the range that is stored exactly.
    #[error("a count would overflow")]
    Overflow,
}

/// As in Redis, a change to a sketch has no keyspace notification.
const CHANGED: ruddle_dispatch::Event = ruddle_dispatch::Event::Modified;

ruddle_dispatch::family! {
    groups: { bloom: "bf", cuckoo: "cf", count_min: "cms", top_k: "topk", tdigest: "tdigest" },
    categories: { bloom: "bloom", cuckoo: "cuckoo", count_min: "cms", top_k: "topk", tdigest: "tdigest" },
    types: [BloomFilter, CuckooFilter, CountMin, TopK, TDigest],
    module: ("bf", 80800),
    errors: {
        NoFilter => "ERR not found";
        FilterExists => "ERR item exists";
        FilterNotCreated => "ERR could not create filter";
        FilterTooLarge => "ERR Insufficient memory to create filter";
        UnknownArgument => "Unknown argument received";
        BadOption(option: &'static str) => "Bad ", option;

        BloomBad(option: &'static str) => "ERR bad ", option;
        BloomOutOfRange(option: &'static str, range: &'static str) => "ERR ", option, " must be in the range ", range;
        BloomNoExpansion => "ERR no expansion";
        BloomCannotExpand => "Nonscaling filters cannot expand";
        BloomFull => "ERR non scaling filter is full";
        BloomNotGrown => "ERR problem inserting into filter";
        BloomUnknownField => "Invalid information value";
        BloomCursor(code: &'static str) => code, "Second argument must be numeric";
        BloomBadChunk => "ERR received bad data";
        BloomChunkOutside => "ERR invalid offset - no link found";
        BloomChunkTooLong => "ERR invalid chunk - Too big for current filter";

        CuckooUnparsed(option: &'static str) => "Couldn't parse ", option;
        CuckooOutOfRange(option: &'static str, min: i64, max: i64) =>
            option, ": value must be in the range [", min, ", ", max, "]";
        CuckooCapacity(min: &'static str) => "Capacity must be in the range [", min, ", 1073741824]";
        CuckooFull => "Filter is full";
        CuckooNotGrown => "Memory allocation failure";
        CuckooAtMaxExpansions => "Maximum expansions reached";
        CuckooNoneToDeleteFrom => "Not found";
        CuckooNoneToCompact => "Cuckoo filter was not found";
        CuckooCursor => "Invalid position";
        CuckooHeaderLength => "Invalid header";
        CuckooBadHeader => "Couldn't create filter!";
        CuckooBadChunk => "Couldn't load chunk!";

        NoCountMin => "CMS: key does not exist";
        CountMinExists => "CMS: key already exists";
        CountMinInvalid(what: &'static str) => "CMS: invalid ", what;
        CountMinTooLarge => "CMS: Insufficient memory to create the key";
        CountMinNotNumber => "CMS: Cannot parse number";
        CountMinNegative => "CMS: Number cannot be negative";
        CountMinOverflow(command: &'static str) => "CMS: ", command, " overflow";
        CountMinNoSources => "CMS: Number of keys must be positive";
        CountMinMiscounted(what: &'static str) => "CMS: wrong number of ", what;
        CountMinUnequal => "CMS: width/depth is not equal";

        NoTopK => "TopK: key does not exist";
        TopKExists => "TopK: key already exists";
        TopKInvalid(what: &'static str) => "TopK: invalid ", what;
        TopKTooLarge => "ERR Insufficient memory to create topk data structure";
        TopKIncrement =>
            "TopK: increment must be an integer greater or equal to 0                            and smaller or equal to 100,000";
        TopKKeyword => "WITHCOUNT keyword expected";

        NoDigest => "ERR T-Digest: key does not exist";
        DigestExists => "ERR T-Digest: key already exists";
        DigestKeyword => "ERR T-Digest: wrong keyword";
        DigestUnparsed(what: &'static str) => "ERR T-Digest: error parsing ", what;
        DigestNeeds(what: &'static str, kind: &'static str) => "ERR T-Digest: ", what, " needs to be ", kind;
        DigestNotFraction(what: &'static str) => "ERR T-Digest: ", what, " should be in [0,1]";
        DigestCutsReversed => "ERR T-Digest: low_cut_percentile should be lower than high_cut_percentile";
        DigestTooLarge => "ERR T-Digest: allocation failed";
        DigestDestinationTooLarge => "ERR T-Digest: allocation of destination digest failed";
        DigestOverflow => "ERR T-Digest: overflow detected";
    },
}
