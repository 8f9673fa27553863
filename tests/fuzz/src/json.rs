//! JSON text, paths, and the saved forms of a document.

use ruddle_config::Config;
use ruddle_json::Document;

use crate::commands::survives_a_dump;
use crate::owned;
use crate::rig::{Rig, is_error};

const SAMPLE: &[u8] =
    br#"{"a": [1, -2.5e3, "x\n\u00e9", [true, null], {"a": 0.1}], "b": {"c": "", "d": []}}"#;

/// A sample in the CBOR of Redis 8.8, with three kinds of typed array.
const CBOR: &[u8] = b"\xa4\x61a\x83\x26\xf9\x3e\x00\xf6\x61b\xd8\x48\x43\x01\x02\x03\
    \x61c\xd8\x55\x44\0\0\0\x3f\x61d\xda\0\x01\0\0\x42\x80\x3f";

fn rig() -> Rig {
    Rig::of_families(Config::default(), &[ruddle_commands::FAMILY, ruddle_json::FAMILY])
}

/// What is accepted is printed as a text that reads back the same.
pub(crate) fn text(input: &[u8]) {
    if let Ok(document) = Document::parse(input) {
        let printed = document.to_string();
        let again = Document::parse(printed.as_bytes()).expect("a printed document is JSON");
        assert_eq!(again.to_string(), printed);
    }
}

pub(crate) fn text_seeds() -> Vec<Vec<u8>> {
    let long = format!("[{}\"{}\"]", "0.25,".repeat(300), "é".repeat(600));
    owned(&[SAMPLE, long.as_bytes(), br#"{"a":1,"a":18446744073709551615,"\ud83d\ude00":-0}"#])
}

/// A path, which each kind of command is given.
pub(crate) fn path(input: &[u8]) {
    const USES: [(&str, &[&[u8]]); 9] = [
        ("JSON.GET", &[]),
        ("JSON.NUMINCRBY", &[b"1"]),
        ("JSON.STRAPPEND", &[b"\"y\""]),
        ("JSON.ARRINSERT", &[b"0", b"[]"]),
        ("JSON.ARRPOP", &[b"0"]),
        ("JSON.MERGE", &[br#"{"a":null,"e":1}"#]),
        ("JSON.SET", &[b"[1]"]),
        ("JSON.CLEAR", &[]),
        ("JSON.DEL", &[]),
    ];
    let mut rig = rig();
    for (command, rest) in USES {
        rig.ask(&[b"JSON.SET", b"k", b"$", SAMPLE]);
        rig.ask(&[&[command.as_bytes(), b"k", input], rest].concat());
        if let Some(printed) = rig.say("JSON.GET k").as_bytes() {
            Document::parse(printed).expect("an edited document is JSON");
        }
    }
}

pub(crate) fn path_seeds() -> Vec<Vec<u8>> {
    owned(&[
        b"$..*",
        b"a[-1].a",
        b"$.a[0,3,0][1:-1:2]",
        br#"$['a',"b\""]..[?(@.a >= 0.1 && (@[0] != true || $.b.c =~ '^x'))]"#,
    ])
}

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = rig();
    rig.say("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input])) {
        rig.say("JSON.NUMMULTBY k $..* 2");
        survives_a_dump(&mut rig, b"k");
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    let payload = |version, body: &[u8]| {
        let header =
            [7, 0x81, 0x45, 0xe2, 0x52, 0x38, 0xdf, 0x91, 0x2c, version, 5, 0x40, body.len() as u8];
        [&header[..], body, b"\0\x0b\0--------"].concat()
    };
    vec![payload(3, SAMPLE), payload(4, CBOR)]
}
