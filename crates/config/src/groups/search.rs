use crate::setting::{named, settings};
use crate::values::choice;

choice! {
    /// What a query replies with when its time is up.
    OnTimeout {
        /// What it has found so far.
        Return = "return",
        /// An error.
        Fail = "fail",
    }
}

choice! {
    /// How the results of a text query are ranked.
    Scorer {
        /// Okapi BM25.
        Bm25Std = "BM25STD",
        /// BM25, as a share of the best score.
        Bm25StdNorm = "BM25STD.NORM",
        /// BM25, brought below 1 by a hyperbolic tangent.
        Bm25StdTanh = "BM25STD.TANH",
        /// An older variant of BM25.
        Bm25 = "BM25",
        /// TF-IDF, over the frequency of the document's commonest term.
        TfIdf = "TFIDF",
        /// TF-IDF, over the document's length.
        TfIdfDocNorm = "TFIDF.DOCNORM",
        /// The sum of the terms' frequencies, with the best of each union.
        DisMax = "DISMAX",
        /// The document's own score.
        DocScore = "DOCSCORE",
        /// The nearness of the document's payload to the query's.
        Hamming = "HAMMING",
    }
}

settings! {
    /// Indexes and their queries.
    search: Search {
        /// The milliseconds that a query may take; 0 is no limit.
        timeout_ms: u64 = 500, named("search-timeout").count();
        /// What a query replies with when its time is up: an error, or what it has found so far.
        on_timeout: OnTimeout = OnTimeout::Fail, named("search-on-timeout");
        /// The dialect of a query that names none.
        default_dialect: u32 = 1, named("search-default-dialect").range(1, 4);
        /// The scorer of a query that names none.
        default_scorer: Scorer = Scorer::Bm25Std, named("search-default-scorer");
        /// What `BM25STD.TANH` divides a score by.
        bm25std_tanh_factor: u32 = 4, named("search-bm25std-tanh-factor").range(1, 10_000);
        /// The most terms that a prefix, a suffix, a wildcard or a fuzzy term stands for. Further ones are left out.
        max_prefix_expansions: usize = 1_000_000, named("search-max-prefix-expansions").count().at_least(1);
        /// The shortest prefix or suffix that matches anything.
        min_prefix: usize = 2, named("search-min-prefix").count().at_least(1);
        /// The shortest word that is indexed under its stem too.
        min_stem_len: usize = 4, named("search-min-stem-len").count().range(2, u32::MAX as i64);
        /// The positions between two values of one text field.
        multi_text_slop: u32 = 100, named("search-multi-text-slop").at_least(1).immutable();
        /// How far into its results `FT.SEARCH` may reach.
        max_search_results: usize = 1_000_000, named("search-max-search-results").count().range(0, 1 << 31);
        /// How far into its results `FT.AGGREGATE` may reach.
        max_aggregate_results: usize = 1 << 31, named("search-max-aggregate-results").count().range(0, 1 << 31);
        /// The milliseconds after which an unread cursor is closed.
        cursor_max_idle_ms: u64 = 300_000, named("search-cursor-max-idle").count().at_least(1);
        /// The most cursors that one index may have open.
        index_cursor_limit: usize = 128, named("search-index-cursor-limit").count();
    }
}
