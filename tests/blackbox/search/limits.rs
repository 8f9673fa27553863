//! The limits on a query's size and time.

use ruddle_harness::request;

use super::fill;
use crate::start;
use crate::support::assert_error;

type QueryOfSize<'a> = &'a dyn Fn(usize) -> String;

#[test]
fn a_query_is_answered_at_each_limit_and_refused_past_it() {
    let server = start(&["--search-timeout", "0"]);
    let mut client = server.client();
    client.ok(
        "FT.CREATE i SCHEMA t TEXT n NUMERIC v VECTOR FLAT 6 TYPE INT8 DIM 2 DISTANCE_METRIC L2",
    );
    client.ok("HSET k t word n 1 v ab");
    let megabyte = "x".repeat(1 << 20);
    let nested = |depth| format!("{}word{}", "(x|(word ".repeat(depth / 2), "))".repeat(depth / 2));
    let cases: [(usize, QueryOfSize, &str); 5] = [
        (129, &nested, "SEARCH_SYNTAX Parser stack overflow"),
        (128, &|count| "~".repeat(count) + "word", "SEARCH_SYNTAX Parser stack overflow"),
        (
            249_999,
            &|count| format!("\"{}\"", "1 ".repeat(count)),
            "SEARCH_LIMIT_OVER A query may have 250000",
        ),
        (15, &|count| "@t:$long* ".repeat(count), "SEARCH_LIMIT_OVER A query may have 16777216"),
        (
            1024,
            &|count| "@v:[VECTOR_RANGE 1 $v] ".repeat(count),
            "SEARCH_LIMIT_OVER A query may have 1024",
        ),
    ];
    for (limit, query, error) in cases {
        let [within, past] = [limit, limit + 1].map(|size| {
            let request =
                request!["FT.SEARCH", "i", query(size), "DIALECT", 2, "WITHSCORES", "EXPLAINSCORE"];
            client.call(&request.with(["PARAMS", "4", "v", "ab", "long", &megabyte]))
        });
        assert!(!within.is_error(), "{limit}: {within}");
        assert_error(&past, error);
    }
    assert_eq!(client.ok("FT.SEARCH i word [[ FILTER n 0 5 ]]*128").items()[0], 1);
    assert_error(&client.run("FT.SEARCH i word [[ FILTER n 0 5 ]]*129"), "SEARCH_LIMIT_OVER");
}

#[test]
fn patterns_stand_for_all_their_terms_up_to_a_limit_and_within_the_time() {
    let server = start(&["--search-timeout", "0"]);
    let mut client = server.client();
    client.ok("FT.CREATE i SCHEMA tag TAG text TEXT");
    fill(&mut client, 10_000);
    let search = |patterns, options| {
        format!("FT.SEARCH i '{}' {options}", "w'w*' ".repeat(patterns).replace('\'', "\\'"))
    };
    assert_eq!(client.ok(&search(1, "DIALECT 2")).items()[0], 10_000);
    assert_error(&client.run(&search(26, "DIALECT 2")), "SEARCH_LIMIT_OVER The patterns");

    // Each of these reads every term, and matches none.
    let slow = format!("FT.SEARCH i '{}' TIMEOUT 1", ["*zz*"; 20_000].join("|"));
    assert_error(&client.run(&slow), "SEARCH_TIMEOUT");
    client.ok("CONFIG SET search-on-timeout return");
    client.ok("HELLO 3");
    let warnings = client.ok(&slow).field("warning").unwrap().clone();
    assert_eq!(warnings.items(), ["Timeout limit was reached"]);

    for (setting, total) in
        [("search-min-prefix 1", 10_000), ("search-max-prefix-expansions 200", 200)]
    {
        client.ok(&format!("CONFIG SET {setting}"));
        assert_eq!(*client.ok("FT.SEARCH i w*").field("total_results").unwrap(), total);
    }
}
