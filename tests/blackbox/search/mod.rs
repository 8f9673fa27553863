//! Indexes through restarts, replication, eviction and large fills.

mod limits;
mod scan;

use ruddle_harness::{Client, Process, Reply, request, wait_until};

use crate::start;
use crate::support::assert_error;

const DEFINITIONS: [&str; 7] = [
    "FT.CREATE books PREFIX 2 book: b: FILTER @year>0 LANGUAGE french SCORE 0.5 SCORE_FIELD s STOPWORDS 1 le NOHL \
     SCHEMA title TEXT WEIGHT 2.5 NOSTEM SORTABLE UNF tags AS tag TAG SEPARATOR ; CASESENSITIVE INDEXEMPTY \
     year NUMERIC INDEXMISSING v VECTOR HNSW 10 TYPE FLOAT16 DIM 3 DISTANCE_METRIC IP M 5 EPSILON 0.5",
    "FT.CREATE people ON JSON TEMPORARY 9000 SCHEMA $.tags[*] AS tag TAG $.home AS home GEO NOINDEX",
    "FT.ALTER books SCHEMA ADD blurb TEXT",
    "FT.ALTER books SCHEMA ADD weight NUMERIC",
    "FT.ALIASADD shelf books",
    "FT.SYNUPDATE books size big large",
    "HSET book:1 title Dune tags A;b year 1965",
];

pub(crate) fn figure(client: &mut Client, index: &str, name: &str) -> i64 {
    client.ok(&format!("FT.INFO {index}")).field(name).expect("it is reported").integer()
}

fn define(client: &mut Client) {
    DEFINITIONS.iter().for_each(|request| _ = client.ok(request));
}

/// What a copy of the server must agree on.
fn state(client: &mut Client) -> Vec<Reply> {
    let mut state = vec![
        client.ok("FT._LIST"),
        client.ok("FT.SYNDUMP shelf"),
        client.ok("FT.TAGVALS shelf tag"),
    ];
    for index in ["books", "people"] {
        let info = client.ok(&format!("FT.INFO {index}"));
        let fields = [
            "index_options",
            "index_definition",
            "attributes",
            "stopwords_list",
            "num_docs",
            "num_terms",
        ];
        state.extend(fields.iter().filter_map(|name| info.field(name).cloned()));
    }
    state
}

fn follow(replica: &Process, primary: &Process) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_until("the link is up", || replica.client().info("master_link_status") == "up");
}

fn fill(client: &mut Client, keys: u32) {
    let write = |id| {
        request![
            "HSET",
            format!("k:{id}"),
            "tag",
            format!("t{}", id % 10),
            "text",
            format!("w{id}")
        ]
    };
    client.pipeline(&Vec::from_iter((0..keys).map(write)));
}

#[test]
fn indexes_come_back_from_a_dump_and_from_each_kind_of_aof() {
    for (appendonly, preamble, save) in [
        ("no", "yes", "SAVE"),
        ("yes", "yes", "PING"),
        ("yes", "yes", "BGREWRITEAOF"),
        ("yes", "no", "BGREWRITEAOF"),
    ] {
        let flags = [
            "--appendonly",
            appendonly,
            "--appendfsync",
            "always",
            "--aof-use-rdb-preamble",
            preamble,
        ];
        let mut server = start(&flags);
        let mut client = server.client();
        define(&mut client);
        client.ok("FT.CREATE dropped SCHEMA t TEXT");
        client.ok("FT.DROPINDEX dropped");
        client.ok(save);
        wait_until("the rewrite ends", || {
            client.info("aof_rewrite_in_progress") == "0"
                && client.info("aof_rewrite_scheduled") == "0"
        });
        let before = state(&mut client);
        assert_eq!(before[2].items().len(), 2);
        server.restart(&flags).unwrap();
        assert_eq!(state(&mut server.client()), before, "{flags:?} {save}");
    }
}

#[test]
fn names_and_values_that_spell_keywords_come_back_as_they_were() {
    let keywords = "weight nostem phonetic separator casesensitive indexempty indexmissing \
        withsuffixtrie sortable unf noindex as text schema";
    for preamble in ["yes", "no"] {
        let flags = ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
        let mut server = start(&flags);
        let mut client = server.client();
        let kinds = ["TEXT", "TAG", "NUMERIC", "TEXT SORTABLE"];
        for (index, kind) in kinds.iter().enumerate() {
            client.ok(&format!(
                "FT.CREATE {index} PREFIX 2 schema filter FILTER @weight>0 SCORE_FIELD schema \
                 STOPWORDS 2 schema nohl SCHEMA title {kind}"
            ));
            for keyword in keywords.split(' ') {
                client.ok(&format!("FT.ALTER {index} SCHEMA ADD {keyword} {kind}"));
            }
        }
        let definitions = |client: &mut Client| {
            Vec::from_iter((0..kinds.len()).map(|index| {
                let info = client.ok(&format!("FT.INFO {index}"));
                ["index_options", "index_definition", "attributes", "stopwords_list"]
                    .map(|name| info.field(name).unwrap().clone())
            }))
        };
        let before = definitions(&mut client);
        client.ok("BGREWRITEAOF");
        wait_until("the rewrite ends", || {
            client.info("aof_rewrite_in_progress") == "0"
                && client.info("aof_rewrite_scheduled") == "0"
        });
        server.restart(&flags).unwrap();
        assert_eq!(definitions(&mut server.client()), before, "{flags:?}");
    }
}

#[test]
fn a_drop_from_another_database_deletes_the_same_keys_on_the_replica() {
    let (primary, replica) = (start(&["--repl-diskless-sync-delay", "0"]), start(&[]));
    follow(&replica, &primary);
    let mut client = primary.client();
    for (options, drop) in
        [("", "FT.DROPINDEX i DD"), ("", "FT.DROP i"), ("TEMPORARY 9000", "FT.DROPINDEX i")]
    {
        let create = format!("FT.CREATE i {options} SCHEMA f TEXT");
        for request in ["SELECT 0", &create, "HSET k f v", "SELECT 1", "SET k kept", drop] {
            client.ok(request);
        }
        assert_eq!(client.ok("WAIT 1 0"), 1);
        for mut client in [primary.client(), replica.client()] {
            assert_eq!(client.ok("EXISTS k"), 0, "{drop}");
            assert!(client.ok("FT._LIST").items().is_empty());
            client.ok("SELECT 1");
            assert_eq!(client.ok("GET k"), "kept", "{drop}");
        }
    }
}

#[test]
fn a_replica_has_its_primarys_indexes_and_no_others() {
    let primary = start(&["--repl-diskless-sync-delay", "0"]);
    let (mut client, early, late) = (primary.client(), start(&[]), start(&[]));
    follow(&early, &primary);
    define(&mut client);
    late.client().ok("FT.CREATE stale SCHEMA t TEXT");
    follow(&late, &primary);
    for request in [
        "HSET b:2 tags c year 1",
        "RENAME book:1 other",
        "FT.CREATE all SCHEMA t TEXT",
        "FT.DROPINDEX all",
    ] {
        client.ok(request);
    }
    assert_eq!(client.ok("WAIT 2 0"), 2);
    for replica in [early, late] {
        assert_eq!(state(&mut replica.client()), state(&mut client));
    }
}

#[test]
fn an_idle_temporary_index_takes_its_documents_with_it_on_the_replica_too() {
    let (primary, replica) = (start(&["--repl-diskless-sync-delay", "0"]), start(&[]));
    follow(&replica, &primary);
    let mut client = primary.client();
    client.ok("HSET t:1 f v");
    client.ok("HSET kept f v");
    client.ok("FT.CREATE brief PREFIX 1 t: TEMPORARY 0 SCHEMA f TEXT");
    wait_until("it is dropped", || client.ok("FT._LIST").items().is_empty());
    client.ok("SET end 1");
    assert_eq!(client.ok("WAIT 1 0"), 1);
    for mut client in [client, replica.client()] {
        assert_eq!(
            (client.ok("EXISTS t:1 kept").integer(), client.ok("FT._LIST").items().len()),
            (1, 0)
        );
    }
}

#[test]
fn a_large_index_fills_beside_writes_and_is_freed_in_the_background() {
    let server = start(&[]);
    let mut client = server.client();
    fill(&mut client, 20_000);
    let requests = [
        "MULTI",
        "FT.CREATE i SCHEMA tag TAG text TEXT",
        "FT.INFO i",
        "DEL [[ k:# ]]*1000",
        "EXEC",
    ];
    let replies = client.pipeline(&requests.map(|request| request.parse().unwrap()));
    assert_eq!(replies[4].items()[1].field("indexing").unwrap().integer(), 1);
    wait_until("it is full", || figure(&mut client, "i", "indexing") == 0);
    assert_eq!(
        [figure(&mut client, "i", "num_docs"), figure(&mut client, "i", "num_terms")],
        [19_000; 2]
    );

    let replies = client.pipeline(
        &["MULTI", "SWAPDB 0 1", "SWAPDB 0 1", "FT.TAGVALS i tag", "EXEC"]
            .map(|it| it.parse().unwrap()),
    );
    assert_error(&replies[4].items()[2], "LOADING");
    wait_until("it is full again", || !client.run("FT.TAGVALS i tag").is_error());
    assert_eq!(figure(&mut client, "i", "num_docs"), 19_000);

    let (used, freed) =
        (client.info_number("used_memory"), client.info_number("lazyfreed_objects"));
    client.ok("FT.DROPINDEX i");
    assert!(client.info_number("used_memory") < used - 1_000_000);
    wait_until("it is freed", || client.info_number("lazyfreed_objects") > freed);
}

#[test]
fn an_index_counts_toward_maxmemory_and_loses_what_is_evicted() {
    let kept = [None, Some("FT.CREATE i SCHEMA tag TAG text TEXT")].map(|create| {
        let server = start(&["--maxmemory-policy", "allkeys-random"]);
        let mut client = server.client();
        let limit = client.info_number("used_memory") + 500_000;
        client.ok(&format!("CONFIG SET maxmemory {limit}"));
        create.map(|create| client.ok(create));
        fill(&mut client, 15_000);
        let keys = client.ok("DBSIZE").integer();
        assert!(create.is_none() || figure(&mut client, "i", "num_docs") == keys);
        keys
    });
    assert!(kept[1] > 100 && kept[1] < kept[0] / 2, "{kept:?}");
}
