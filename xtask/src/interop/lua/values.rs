//! Random values, spelt in Lua.

use fastrand::Rng;

#[rustfmt::skip]
const EDGE_NUMBERS: &[&str] = &[
    "0", "(1/-math.huge)", "0.5", "-1.5", "1e8", "1e14", "1e15", "1e17", "1e21", "1e-5", "1e-7",
    "1e300", "5e-324", "math.huge", "-math.huge", "(0/0)", "3.4028234663852886e38",
];

pub(super) fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}

/// Up to `most` results of `item`, joined by `separator`.
pub(super) fn some<T: AsRef<str>>(
    rng: &mut Rng,
    most: usize,
    separator: &str,
    mut item: impl FnMut(&mut Rng) -> T,
) -> String {
    let items: Vec<T> = (0..rng.usize(..=most)).map(|_| item(rng)).collect();
    items.iter().map(T::as_ref).collect::<Vec<_>>().join(separator)
}

pub(super) fn quoted(bytes: impl AsRef<[u8]>) -> String {
    let spell = |&byte: &u8| match byte {
        b'\'' | b'\\' | ..b' ' | 127.. => format!("\\{byte:03}"),
        _ => char::from(byte).to_string(),
    };
    format!("'{}'", bytes.as_ref().iter().map(spell).collect::<String>())
}

pub(super) fn number(rng: &mut Rng) -> String {
    match rng.u8(..6) {
        0 => pick(rng, EDGE_NUMBERS).into(),
        1 => rng.i32(-40..300).to_string(),
        2 => format!("({}2^{} + {})", pick(rng, &["", "-"]), rng.u8(..66), rng.i8(-1..=1)),
        3 => (rng.i64(..) >> rng.u8(..64)).to_string(),
        4 => (f64::from(rng.i32(-99_999..99_999)) / 100.0).to_string(),
        _ => format!("{}e{}", rng.f64(), rng.i32(-30..30)),
    }
}

/// At most 31 bytes: Redis hashes a longer string differently, and so walks such keys in another order.
pub(super) fn short_text(rng: &mut Rng) -> String {
    if rng.bool() {
        return quoted((0..rng.usize(..12)).map(|_| rng.u8(..)).collect::<Vec<_>>());
    }
    let pieces = ["a", "key", " ", "12", "-", "\"", "\\", "/", "\r\n", "\0", "é", "\x7f", "0x1"];
    quoted(some(rng, 5, "", |rng| pick(rng, &pieces)))
}

pub(super) fn scalar(rng: &mut Rng) -> String {
    match rng.u8(..20) {
        ..8 => number(rng),
        8..15 => short_text(rng),
        15 => format!("string.rep('x', {})", pick(rng, &["31", "32", "255", "256", "65536"])),
        _ => pick(rng, &["true", "false", "nil", "cjson.null"]).into(),
    }
}

pub(super) fn value(rng: &mut Rng, depth: u8) -> String {
    let Some(depth) = depth.checked_sub(1) else { return scalar(rng) };
    let key = |rng: &mut Rng| match rng.u8(..12) {
        ..8 => short_text(rng),
        8..11 => rng.i32(-1..25).to_string(),
        _ => pick(rng, &["1.5", "true", "1000"]).into(),
    };
    let most = if depth == 0 { 18 } else { 4 };
    let fields = match rng.u8(..5) {
        0 => return scalar(rng),
        1 | 2 => some(rng, most, ", ", |rng| value(rng, depth)),
        _ => some(rng, most, ", ", |rng| format!("[{}] = {}", key(rng), value(rng, depth))),
    };
    format!("{{{fields}}}")
}

/// A value with the tables that stand for RESP's other types.
pub(super) fn reply(rng: &mut Rng, depth: u8) -> String {
    let Some(depth) = depth.checked_sub(1) else { return scalar(rng) };
    match rng.u8(..10) {
        0 => format!("{{{} = {}}}", pick(rng, &["ok", "err", "big_number"]), scalar(rng)),
        1 => format!("{{double = {}}}", number(rng)),
        2 => format!("{{{} = {}}}", pick(rng, &["map", "set"]), value(rng, 1)),
        3 => format!("{{verbatim_string = {{format = 'txt', string = {}}}}}", scalar(rng)),
        4 => format!("redis.{}_reply({})", pick(rng, &["status", "error"]), short_text(rng)),
        5 => scalar(rng),
        _ => format!("{{{}}}", some(rng, 4, ", ", |rng| reply(rng, depth))),
    }
}

/// JSON text, some of it beyond the standard.
pub(super) fn json(rng: &mut Rng, depth: u8) -> String {
    #[rustfmt::skip]
    const WORDS: &[&str] = &[
        "true", "false", "null", " 1 ", "-0", "1.5e3", "1E-2", "12345678901234567890", "0.1",
        "1e999", "0x1F", "+1", "01", "1.", "-.5", "nan", "-inf", "Infinity", "-7",
    ];
    #[rustfmt::skip]
    const PIECES: &[&str] = &[
        "a", "b", "key", "é", "\\n", "\\\"", "\\/", "\\b", "\\u00e9", "\\u0000", "\\ud83d\\ude00", "\t",
    ];
    let text = |rng: &mut Rng| format!("\"{}\"", some(rng, 3, "", |rng| pick(rng, PIECES)));
    match rng.u8(..if depth == 0 { 2 } else { 6 }) {
        0 => pick(rng, WORDS).into(),
        1 => text(rng),
        2 | 3 => format!("[{}]", some(rng, 5, ",", |rng| json(rng, depth - 1))),
        _ => {
            let member = |rng: &mut Rng| format!("{}:{}", text(rng), json(rng, depth - 1));
            format!("{{{}}}", some(rng, 5, ", ", member))
        }
    }
}
