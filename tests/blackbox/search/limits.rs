//! The limits on a query's size and time.

use ruddle_harness::{request, wait_until};

use super::{figure, fill};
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

#[test]
fn tags_and_separators_have_a_longest_length() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("FT.CREATE i SCHEMA t TEXT");
    client.ok("HSET k t word");
    for option in ["HIGHLIGHT TAGS _ x", "HIGHLIGHT TAGS x _", "SUMMARIZE SEPARATOR _"] {
        let search = |len| format!("FT.SEARCH i word {}", option.replace('_', &"-".repeat(len)));
        assert!(client.ok(&search(256)).items()[2].items()[1].text().contains(&"-".repeat(256)));
        assert_error(&client.run(&search(257)), "SEARCH_LIMIT_OVER The length of");
    }
}

#[test]
fn a_path_that_costs_too_much_fails_and_never_gives_a_part() {
    const PATH: &str = "$.a[?(@=~$.p)]";
    let server = start(&["--search-timeout", "0"]);
    let mut client = server.client();
    for (key, count) in [("small", 2), ("large", 1000)] {
        let json = format!(r#"{{"p":"x","a":[{}]}}"#, vec![r#""x""#; count].join(","));
        client.call(&request!["JSON.SET", key, "$", json]);
    }
    for definition in [
        format!("SCHEMA '{PATH}' AS t TAG"),
        format!("SCORE_FIELD '{PATH}' SCHEMA $.p AS p TAG"),
        format!("LANGUAGE_FIELD '{PATH}' SCHEMA $.p AS p TAG"),
        format!("FILTER 'exists(@t)' SCHEMA '{PATH}' AS t TAG"),
    ] {
        client.ok(&format!("FT.CREATE j ON JSON {definition}"));
        wait_until("it is full", || figure(&mut client, "j", "indexing") == 0);
        let figures = ["num_docs", "hash_indexing_failures"].map(|it| figure(&mut client, "j", it));
        assert_eq!(figures, [1, 1], "{definition}");
        client.ok("FT.DROPINDEX j");
    }
    client.ok("FT.CREATE j ON JSON SCHEMA $.p AS p TAG");
    wait_until("it is full", || figure(&mut client, "j", "indexing") == 0);
    client.ok(&format!("FT.ALTER j SKIPINITIALSCAN SCHEMA ADD '{PATH}' AS t TAG"));
    for query in [
        format!("FT.SEARCH j * RETURN 1 '{PATH}' DIALECT 2"),
        format!("FT.SEARCH j * RETURN 1 '{PATH}' DIALECT 3"),
        format!("FT.AGGREGATE j * LOAD 1 '{PATH}' DIALECT 2"),
        format!("FT.AGGREGATE j * LOAD 1 '{PATH}' DIALECT 3"),
        "FT.SEARCH j * NOCONTENT SORTBY t".to_owned(),
    ] {
        assert_error(&client.run(&query), "SEARCH_LIMIT_OVER A JSON path");
    }
}
