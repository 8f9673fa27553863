//! The definitions of search indexes, the documents that they take in, and queries.

use ruddle_config::Config;
use ruddle_dispatch::Args;
use ruddle_engine::{Clock, Socketless};
use ruddle_search::schema::Schema;

const SCHEMAS: [&str; 2] = [
    "PREFIX 1 k FILTER exists(@t) LANGUAGE_FIELD l SCORE_FIELD n STOPWORDS 1 le NOHL SCHEMA t TEXT WEIGHT 2 SORTABLE \
     t AS g TAG SEPARATOR ; INDEXEMPTY n NUMERIC INDEXMISSING p GEO v VECTOR HNSW 8 TYPE INT8 DIM 2 DISTANCE_METRIC IP M 2",
    "ON JSON TEMPORARY 5 SCHEMA $..t TEXT $.t[*] AS g TAG $.v VECTOR FLAT 6 TYPE FLOAT16 DIM 2 DISTANCE_METRIC COSINE",
];

fn parse(words: &[&[u8]]) -> Option<Schema> {
    Schema::parse(b"i", Args::new("ft.create", words, 0)).ok()
}

/// The first line is a schema, which must read the same once it is spelled again. Each other line is
/// the fields and values of a hash, or else JSON.
pub(crate) fn schema(input: &[u8]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let words = |line| Vec::from_iter(<[u8]>::split(line, |&byte| byte == b' '));
    let definition = words(lines.next().unwrap_or_default());
    let spell = |schema: Schema| {
        Vec::from_iter(schema.spell_options().into_iter().chain(schema.spell_fields().flatten()))
    };
    let Some(spelled) = parse(&definition).map(spell) else { return };
    let again = parse(&Vec::from_iter(spelled.iter().map(Vec::as_slice)));
    assert_eq!(spell(again.expect("it was accepted once")), spelled);

    let families = [ruddle_commands::FAMILY, ruddle_json::FAMILY, ruddle_search::FAMILY];
    let mut engine = Socketless::new(Config::default(), &Clock::stopped(), &families);
    let client = engine.local_client();
    engine.send(client, &[&[&b"FT.CREATE"[..], b"i"], &definition[..]].concat());
    for (key, line) in [&b"k1"[..], b"k2", b"k3"].into_iter().cycle().zip(lines) {
        engine.send(client, &[b"JSON.SET", key, b"$", line]);
        engine.send(client, &[&[&b"HSET"[..], key], &words(line)[..]].concat());
    }
    engine.send_line(client, "FT.INFO i");
    engine.send_line(client, "FT.DROPINDEX i DD");
}

pub(crate) fn schema_seeds() -> Vec<Vec<u8>> {
    let documents = [
        "t Running;dogs\\-x l french n 1.5 p 1,2 v ab\nt the\nt x v cd\nt y n z",
        r#"{"t":["a b",null],"v":[1,2.5]}"#,
    ];
    SCHEMAS.iter().zip(documents).map(|(schema, rest)| format!("{schema}\n{rest}").into()).collect()
}

/// A dump that holds definitions.
pub(crate) fn dump(input: &[u8]) {
    crate::files::load_rdb(input, ruddle_search::FAMILY.types);
}

pub(crate) fn dump_seeds() -> Vec<Vec<u8>> {
    let dump = |schema| {
        let (folder, mut config) =
            (tempfile::tempdir().expect("there is room for a folder"), Config::default());
        config.set("dir", folder.path().as_os_str().as_encoded_bytes()).expect("it exists");
        let mut engine = Socketless::new(config, &Clock::stopped(), &[ruddle_search::FAMILY]);
        let client = engine.local_client();
        for line in
            [&format!("FT.CREATE i {schema}"), "FT.ALIASADD a i", "FT.SYNUPDATE i g x y", "SAVE"]
        {
            engine.send(client, &Vec::from_iter(line.split(' ').map(str::as_bytes)));
        }
        std::fs::read(folder.path().join("dump.rdb")).expect("it was saved")
    };
    SCHEMAS.map(dump).into()
}

const QUERIED: [&str; 6] = [
    "FT.CREATE i SCHEMA t TEXT INDEXEMPTY SORTABLE u TEXT NOSTEM g TAG INDEXMISSING n NUMERIC p GEO \
     v VECTOR FLAT 6 TYPE INT8 DIM 2 DISTANCE_METRIC COSINE w VECTOR HNSW 6 TYPE INT8 DIM 2 DISTANCE_METRIC L2",
    "FT.SYNUPDATE i young boy child",
    "HSET a t running,dogs.and-the,boy u red,fox g x,y n 1 p 1,2 v ab w ab",
    "HSET b t dog,runs,été u fox,red,red g y n -2.5 p 1,3 v cd w cd",
    "HSET c t child u blue n 7 v aa",
    "HSET d other 1",
];

/// The first line is a query, and the others are its options. Both ways of finding the matches, with
/// scores and as whole sets, must count as many.
pub(crate) fn query(input: &[u8]) {
    let families = [ruddle_commands::FAMILY, ruddle_search::FAMILY];
    let mut engine = Socketless::new(Config::default(), &Clock::stopped(), &families);
    let client = engine.local_client();
    for line in QUERIED {
        engine.send_line(client, line);
        assert!(!engine.output_of(client).starts_with('-'), "{line}");
    }
    let lines = Vec::from_iter(input.split(|&byte| byte == b'\n'));
    let mut ask = |command: &str, last: &[&str]| {
        engine.outputs();
        let last = last.iter().map(|word| word.as_bytes());
        let request =
            [command.as_bytes(), b"i"].into_iter().chain(lines.iter().copied()).chain(last);
        engine.send(client, &Vec::from_iter(request));
        let reply = engine.output_of(client);
        reply.starts_with('*').then(|| reply.lines().nth(1).map(String::from))
    };
    ask("FT.EXPLAIN", &[]);
    ask("FT.SEARCH", &[]);
    let scored = ask("FT.SEARCH", &["SCORER", "TFIDF", "LIMIT", "0", "9"]);
    let counted = ask("FT.SEARCH", &["SCORER", "TFIDF", "LIMIT", "0", "0"]);
    assert!(scored.is_none() || counted.is_none() || scored == counted, "{scored:?} {counted:?}");
}

pub(crate) fn query_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"run* -(cat|\"red fox\") ~%boy% @t|u:(dog child)\nHIGHLIGHT\nSUMMARIZE\nLEN\n2\nSLOP\n1",
        b"@g:{x | y* | a\\ b} @n:[(-inf 5] @p:[1 2 500 km]\nWITHSCORES\nEXPLAINSCORE\nFILTER\nn\n0\n(9",
        b"(red fox)=>{$slop:1;$inorder:true;$weight:2} | w'd?g*' | *ox | @t:\"\"\nDIALECT\n2\nSORTBY\nt",
        b"(@n>=$a | ismissing(@g))=>[KNN $a @w $v EF_RUNTIME 5 AS d]\nPARAMS\n4\na\n2\nv\nab\nDIALECT\n3",
        b"@v:[VECTOR_RANGE 0.5 $v]=>{$yield_distance_as:d}\nPARAMS\n2\nv\nab\nDIALECT\n2\nRETURN\n1\nd",
        b"*\nINKEYS\n1\na\nINFIELDS\n1\nu\nGEOFILTER\np\n1\n2\n3\nmi\nWITHSORTKEYS\nSORTBY\nn\nDESC",
    ])
}
