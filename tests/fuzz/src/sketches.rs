//! The sketches' loaders: `RESTORE` payloads, and the headers and chunks of `LOADCHUNK`.

use ruddle_config::Config;
use ruddle_resp::Value;

use crate::commands::survives_a_dump;
use crate::rig::{Rig, is_error};

const SAMPLES: &str = "\
BF.INSERT bloom CAPACITY 2 ITEMS a b c d e f g; CF.INSERT cuckoo CAPACITY 4 ITEMS a b c d e f g h i; \
CMS.INITBYDIM counts 4 2; CMS.INCRBY counts a 1 b 2; TOPK.RESERVE top 3 2 2 0.9; TOPK.ADD top a b a; \
TDIGEST.CREATE digest COMPRESSION 3; TDIGEST.ADD digest 1 2 3 4 5 6 7 8 9 10 11 12";

/// Reads and changes a sketch of any type, so that damage which was let in shows.
const USES: &str = "\
MEMORY USAGE k; BF.MADD k a x y z; BF.MEXISTS k a q; BF.INFO k; BF.DEBUG k; BF.SCANDUMP k 0; BF.SCANDUMP k 2; \
CF.INSERT k ITEMS a a a a a x; CF.COUNT k a; CF.DEL k a; CF.COMPACT k; CF.INFO k; CF.SCANDUMP k 0; CF.SCANDUMP k 2; \
CMS.INCRBY k a 7; CMS.QUERY k b; CMS.MERGE k 2 k k WEIGHTS 3 -1; \
TOPK.INCRBY k x 50 y 1; TOPK.COUNT k a; TOPK.QUERY k b; TOPK.LIST k WITHCOUNT; \
TDIGEST.QUANTILE k 0 0.1 0.5 0.99; TDIGEST.RANK k 1 2.5 12; TDIGEST.REVRANK k 11; TDIGEST.BYREVRANK k 1 5; \
TDIGEST.TRIMMED_MEAN k 0.1 0.9; TDIGEST.ADD k 5; TDIGEST.ADD k -1 99; TDIGEST.MERGE k 1 k";

/// A header may rightly announce a filter as large as `maxmemory`, so that is kept low.
fn rig() -> Rig {
    let mut config = Config::default();
    config.set("maxmemory", "8mb").expect("it is valid");
    Rig::of_families(config, &[ruddle_commands::FAMILY, ruddle_sketches::FAMILY])
}

fn with_samples() -> Rig {
    let mut rig = rig();
    SAMPLES.split(';').for_each(|line| assert!(!is_error(&rig.say(line)), "{line}"));
    rig
}

fn exercise(rig: &mut Rig) {
    USES.split(';').for_each(|line| _ = rig.say(line));
    rig.say("CONFIG SET maxmemory 0");
    survives_a_dump(rig, b"k");
}

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = rig();
    rig.say("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input])) {
        exercise(&mut rig);
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    let mut rig = with_samples();
    let keys = ["bloom", "cuckoo", "counts", "top", "digest"];
    keys.iter().flat_map(|key| rig.say(&format!("DUMP {key}")).as_bytes().map(Vec::from)).collect()
}

/// A cursor of one byte, and a header. Its first bytes are then loaded as the chunk at that cursor.
pub(crate) fn chunk(input: &[u8]) {
    let Some((cursor, header)) = input.split_first() else { return };
    for command in [b"BF.LOADCHUNK", b"CF.LOADCHUNK"] {
        let mut rig = rig();
        if !is_error(&rig.ask(&[command, b"k", b"1", header])) {
            rig.ask(&[command, b"k", cursor.to_string().as_bytes(), &header[..4]]);
            exercise(&mut rig);
        }
    }
}

pub(crate) fn chunk_seeds() -> Vec<Vec<u8>> {
    let mut rig = with_samples();
    let seed = |line| {
        let reply = rig.say(line);
        let header = reply.as_slice().and_then(<[Value]>::last).and_then(Value::as_bytes);
        [&[5], header.expect("a header comes first")].concat()
    };
    ["BF.SCANDUMP bloom 0", "CF.SCANDUMP cuckoo 0"].map(seed).into()
}
