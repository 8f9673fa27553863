//! Expressions, the steps of aggregations, and the loader of suggestions.

use ruddle_config::Config;
use ruddle_resp::split_args;
use ruddle_search::expression::{Expression, Value};

use crate::commands::survives_a_dump;
use crate::rig::{Rig, is_error};

const SAMPLES: &str = "\
FT.CREATE i SCHEMA s TEXT SORTABLE t TAG n NUMERIC v VECTOR FLAT 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2; \
HSET a s \"red shoes\" t x,y n 1.5 v AA; HSET b s \"red wine\" t y n -2 v AC; HSET c s hat; \
FT.SUGADD words hello 1; FT.SUGADD words Help 2.5 PAYLOAD p; FT.SUGADD words \"\\xc3\\x84rger\" -1; \
FT.DICTADD slang shoos";

/// Reads and changes suggestions, so that damage which was let in shows.
const USES: &str = "\
MEMORY USAGE k; FT.SUGGET k h WITHSCORES WITHPAYLOADS; FT.SUGGET k hel FUZZY TRIM; \
FT.SUGGET k \"\\xc3\\xa4x\" FUZZY; FT.SUGDEL k hello; FT.SUGADD k Help 1 INCR; FT.SUGADD k new 1";

fn rig(lines: &str) -> Rig {
    let families = [ruddle_commands::FAMILY, ruddle_search::FAMILY];
    let mut rig = Rig::of_families(Config::default(), &families);
    lines.split(';').for_each(|line| assert!(!is_error(&rig.say(line)), "{line}"));
    rig
}

/// An expression, which is evaluated with a value of each kind as its properties.
pub(crate) fn expression(input: &[u8]) {
    let Ok(expression) = Expression::parse(input) else { return };
    let list = Value::List([Value::Null, Value::Number(1.0)].into());
    let texts = [&b"1.5,2"[..], b"", b"\xff%"].map(Value::Borrowed);
    let numbers = [7.0, -1e300, f64::NAN].map(Value::Number);
    let values = [&texts[..], &numbers, &[list, Value::Null]].concat();
    for first in 0..=values.len() {
        if let Ok(value) = expression.evaluate(&|property| values.get(first + property).cloned()) {
            assert_eq!(value.to_static(), value);
            value.spell(|_| {});
        }
    }
}

pub(crate) fn expression_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"-2^@a * (3 + @b) % 1e3 >= .5 && !exists(@c) || @a != NULL",
        b"case(startswith(@a, '1'), upper(substr(@a, -3, 2)), format(\"%s%%\", to_str(@b)))",
        b"split(@a, ',;', ' ') == contains(@a, lower(@b)) + strlen(@a) + to_number(@b)",
        b"timefmt(parsetime('2018-01-31 +0200', '%F %z') + day(@a), '%A %j %e') < month(@b)",
        b"geodistance(@a, 13.4, @b) / sqrt(log2(abs(@a))) + matched_terms(2)",
    ])
}

/// What follows the index in a command that reads it.
pub(crate) fn steps(input: &[u8]) {
    let Ok(words) = split_args(input) else { return };
    let mut rig = rig(SAMPLES);
    for command in ["FT.AGGREGATE", "FT.HYBRID", "FT.SPELLCHECK"] {
        let request = [command.as_bytes(), b"i"].into_iter().chain(words.iter().map(Vec::as_slice));
        rig.ask(&Vec::from_iter(request));
    }
}

pub(crate) fn step_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"red ADDSCORES LOAD 4 @t @n AS m APPLY split(@t) AS u FILTER @m<9 SORTBY 2 @s DESC LIMIT 0 1",
        b"* GROUPBY 1 @t REDUCE TOLIST 1 @s AS l REDUCE QUANTILE 2 @n 0.5 GROUPBY 1 @l REDUCE COUNT 0",
        b"* GROUPBY 0 REDUCE FIRST_VALUE 4 @s BY @n DESC REDUCE RANDOM_SAMPLE 2 @n 1 REDUCE STDDEV 1 n",
        b"'*=>[KNN 2 @v $q AS d]' WITHSORTKEYS LOAD * SORTBY 1 @d PARAMS 2 q AB DIALECT 2",
        b"red SORTBY 1 @n MAX 2 APPLY matched_terms() AS m WITHCURSOR COUNT 1",
        b"SEARCH red YIELD_SCORE_AS a VSIM @v $q KNN 2 K 2 FILTER @t:{y} COMBINE RRF 2 WINDOW 3 PARAMS 2 q AB",
        b"SEARCH * VSIM @v $q RANGE 2 RADIUS 9 COMBINE LINEAR 4 ALPHA 1 BETA 2 LOAD 1 @n PARAMS 2 q AB WITHCURSOR",
        b"'shoos @s:wone' DISTANCE 4 TERMS INCLUDE slang FULLSCOREINFO",
    ])
}

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = rig("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input])) {
        USES.split(';').for_each(|line| _ = rig.say(line));
        survives_a_dump(&mut rig, b"k");
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    Vec::from_iter(rig(SAMPLES).say("DUMP words").as_bytes().map(Vec::from))
}
