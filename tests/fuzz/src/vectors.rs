//! Vector sets: `RESTORE` payloads, and filter expressions with the attributes that they read.

use ruddle_config::Config;
use ruddle_vectors::Filter;

use crate::commands::survives_a_dump;
use crate::rig::{Rig, is_error};

const KINDS: [(&str, &str); 4] = [("", "Q8"), ("", "NOQUANT"), ("", "BIN"), ("REDUCE 2", "Q8")];

/// Reads and changes a set of any of those kinds, so that damage which was let in shows.
const USES: &str = "\
MEMORY USAGE k; VINFO k; VRANGE k - +; VRANDMEMBER k 3; VEMB k e1; VLINKS k e2 WITHSCORES; \
VSIM k ELE e3 EF 1 COUNT 1 WITHSCORES; VSIM k VALUES 3 1 2 3 EF 1 COUNT 1 FILTER .n>4; VREM k e0; VREM k e5";

fn rig() -> Rig {
    Rig::of_families(Config::default(), &[ruddle_commands::FAMILY, ruddle_vectors::FAMILY])
}

fn add(rig: &mut Rig, (reduce, quantization): (&str, &str), n: i32) {
    let vector = format!("VALUES 3 {} {} {}", n % 3 - 1, n % 5 - 2, n);
    rig.say(&format!(r#"VADD k {reduce} {vector} e{n} {quantization} M 4 SETATTR '{{"n":{n}}}'"#));
}

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = rig();
    rig.say("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input])) {
        USES.split(';').for_each(|line| _ = rig.say(line));
        KINDS.into_iter().for_each(|kind| [4, 20].into_iter().for_each(|n| add(&mut rig, kind, n)));
        survives_a_dump(&mut rig, b"k");
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    let seed = |kind| {
        let mut rig = rig();
        (0..12).for_each(|n| add(&mut rig, kind, n));
        rig.say("DUMP k").as_bytes().expect("the set was made").to_vec()
    };
    KINDS.map(seed).into()
}

/// An expression, a zero byte, and attributes.
pub(crate) fn filter(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    if let Some(Ok(filter)) = parts.next().map(Filter::parse) {
        _ = filter.accepts(parts.next().unwrap_or_default());
    }
}

pub(crate) fn filter_seeds() -> Vec<Vec<u8>> {
    let attributes = r#"{"o": {"k": ["}"]}, "list": [1, [true, null], "\u00e9\n"], "text": "a\"b", "n": -1.5e2}"#;
    [
        r#"not (.n ** 2 % 7 >= -1e3) || 'a\'' in .text"#,
        r#".text not in ["a", 2] and 1 in .list && .n != null"#,
    ]
    .map(|expression| format!("{expression}\0{attributes}").into_bytes())
    .into()
}
