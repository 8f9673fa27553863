//! The loader of time series, through `RESTORE`, and the options of their queries.

use ruddle_config::Config;

use crate::commands::survives_a_dump;
use crate::rig::{Rig, is_error};

/// The series `k` in each form whose payload is a seed. Its rule writes to `d`.
const FORMS: [&str; 4] = [
    "TS.CREATE k CHUNK_SIZE 48 LABELS a b; TS.CREATERULE k d AGGREGATION twa 10 3",
    "TS.CREATE k CHUNK_SIZE 48 ENCODING UNCOMPRESSED RETENTION 90; TS.CREATERULE k d AGGREGATION var.s 7",
    "TS.CREATE k CHUNK_SIZE 64 IGNORE 2 2 DUPLICATE_POLICY LAST; TS.CREATERULE k d AGGREGATION avg 1000",
    "TS.CREATE k CHUNK_SIZE 48; TS.CREATERULE k d AGGREGATION range 5",
];
const SAMPLES: &str =
    "TS.MADD k 1 1 k 9 2.5 k 20 nan k 21 0.1 k 40 -7e300 k 41 0.3 k 42 0.7 k 99 4 k 100 4 k 30 1";

/// Reads and changes a series, so that damage which was let in shows.
const USES: &str = "\
TS.INFO k DEBUG; TS.GET d LATEST; TS.MRANGE - + COUNT 99 WITHLABELS FILTER a=b; \
TS.REVRANGE k 5 + COUNT 99 AGGREGATION twa,std.p,last 7 EMPTY; TS.ADD k 101 1; TS.ADD k 15 2 ON_DUPLICATE SUM; \
TS.ADD k 41 9 ON_DUPLICATE LAST; TS.INCRBY k 1 TIMESTAMP 9223372036854775807; TS.DEL k 20 41; TS.DEL k 100 +; \
TS.ADD k 5000 1; RENAME k j; RENAME j k";

fn rig(form: &str) -> Rig {
    let mut rig =
        Rig::of_families(Config::default(), &[ruddle_commands::FAMILY, ruddle_timeseries::FAMILY]);
    for line in ["TS.CREATE d LABELS a b"].into_iter().chain(form.split(';')).chain([SAMPLES]) {
        assert!(!is_error(&rig.say(line)), "{line}");
    }
    rig
}

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = rig(FORMS[0]);
    rig.say("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input, b"REPLACE"])) {
        USES.split(';').for_each(|line| _ = rig.say(line));
        survives_a_dump(&mut rig, b"k");
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    FORMS.iter().flat_map(|form| rig(form).say("DUMP k").as_bytes().map(Vec::from)).collect()
}

/// The arguments of `TS.MRANGE`, parted by spaces.
pub(crate) fn query(input: &[u8]) {
    for command in [&b"TS.MRANGE"[..], b"TS.MREVRANGE"] {
        let words = [command].into_iter().chain(input.split(|&byte| byte == b' '));
        rig(FORMS[0]).ask(&Vec::from_iter(words));
    }
}

pub(crate) fn query_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"- + LATEST FILTER_BY_TS 1 9 40 FILTER_BY_VALUE -1 5 SELECTED_LABELS a c COUNT 3 FILTER a=(b,c) c= a!=x",
        b"5 95 ALIGN start AGGREGATION twa,last 7 BUCKETTIMESTAMP mid EMPTY FILTER a=b",
        b"0 9223372036854775807 WITHLABELS AGGREGATION avg 9223372036854775807 FILTER a=b GROUPBY a REDUCE std.s",
    ])
}
