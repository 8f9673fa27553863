//! The bodies of random scripts, by what they test.

use fastrand::Rng;

use super::values::{json, number, pick, quoted, reply, scalar, short_text, some, value};

type Case = fn(&mut Rng) -> String;

pub(super) const ALL: &[(&str, Case)] = &[
    ("results", result),
    ("arguments and replies", command),
    ("cjson.encode", json_encode),
    ("cjson.decode", json_decode),
    ("cmsgpack.pack", message_pack),
    ("cmsgpack.unpack", message_unpack),
    ("struct", structure),
    ("bit", bit),
    ("math.random", random),
    ("string patterns", pattern),
];

fn result(rng: &mut Rng) -> String {
    format!("redis.setresp({}) return {}", rng.u8(2..=3), reply(rng, 3))
}

fn command(rng: &mut Rng) -> String {
    #[rustfmt::skip]
    const READS: &[&str] = &[
        "GET text", "GET none", "GET hash", "TYPE text", "STRLEN text", "MGET text none",
        "HGETALL hash", "SMEMBERS set", "ZSCORE rank a", "ZSCORE rank b", "LPOP none 2",
        "ZRANGE rank 0 -1 WITHSCORES", "XREAD STREAMS stream 0", "BLPOP none 0", "NONSENSE", "GET",
    ];
    let argv = match rng.u8(..4) {
        0 => pick(rng, READS).split(' ').map(quoted).collect::<Vec<_>>().join(", "),
        1 => format!("'ECHO', {}", scalar(rng)),
        _ => format!("'ECHO', {}", number(rng)),
    };
    let (view, call) = (pick(rng, &["show", ""]), pick(rng, &["call", "pcall"]));
    format!("redis.setresp({}) return {view}(redis.{call}({argv}))", rng.u8(2..=3))
}

fn json_encode(rng: &mut Rng) -> String {
    let setting = match rng.u8(..8) {
        0 => format!("c.encode_number_precision({})", rng.u8(..16)),
        1 => format!("c.encode_sparse_array({}, {}, {})", rng.bool(), rng.u8(..4), rng.u8(..12)),
        2 => format!("c.encode_invalid_numbers({})", pick(rng, &["true", "'null'", "'off'"])),
        3 => format!("c.encode_max_depth({})", rng.u8(..4)),
        _ => return format!("return cjson.encode({})", value(rng, 1)),
    };
    format!("local c = cjson.new() {setting} return c.encode({})", value(rng, 2))
}

fn json_decode(rng: &mut Rng) -> String {
    let mut text = json(rng, 3).into_bytes();
    if rng.u8(..3) == 0 {
        let at = rng.usize(..text.len());
        text.splice(at..=at, pick(rng, &["", "\"", "\\", ",", "]", "{", ":", "\0", "d"]).bytes());
    }
    format!("return show(cjson.decode({}))", quoted(text))
}

fn message_pack(rng: &mut Rng) -> String {
    let values = some(rng, 3, ", ", |rng| value(rng, 2));
    format!(
        "local packed = cmsgpack.pack({values}) return {{packed, show(cmsgpack.unpack(packed))}}"
    )
}

fn message_unpack(rng: &mut Rng) -> String {
    let byte = |rng: &mut Rng| match rng.u8(..6) {
        0 => rng.u8(0xc0..=0xdf),
        1 => [0x80, 0x90, 0xa0][rng.usize(..3)] + rng.u8(..4),
        2 => rng.u8(0xe0..),
        _ => rng.u8(..3),
    };
    let bytes = quoted((0..rng.usize(..16)).map(|_| byte(rng)).collect::<Vec<_>>());
    let call = match rng.u8(..3) {
        0 => format!("unpack({bytes})"),
        1 => format!("unpack_one({bytes}, {})", rng.i8(-1..6)),
        _ => format!("unpack_limit({bytes}, {}, {})", rng.i8(-1..4), rng.i8(-1..6)),
    };
    format!("return show(cmsgpack.{call})")
}

fn structure(rng: &mut Rng) -> String {
    let (mut format, mut values) = (String::new(), String::new());
    for _ in 0..rng.usize(1..6) {
        let (item, value) = match rng.u8(..10) {
            0 | 1 => (pick(rng, &["<", ">", "!", "!2", "!4", "x", " ", "=", "!3"]).into(), None),
            2 => (pick(rng, &["s", "c", "c0", "c3"]).into(), Some(short_text(rng))),
            3 | 4 => (format!("{}{}", pick(rng, &["i", "I"]), rng.u8(1..=9)), Some(number(rng))),
            _ => (char::from(b"bBhHlLTiIfd"[rng.usize(..11)]).to_string(), Some(number(rng))),
        };
        format += &item;
        values.extend(value.map(|value| format!(", {value}")));
    }
    let bytes = quoted((0..rng.usize(..40)).map(|_| rng.u8(..)).collect::<Vec<_>>());
    match rng.u8(..5) {
        0 => format!("return struct.size('{format}')"),
        1 => format!("return show(struct.unpack('{format}', {bytes}, {}))", rng.u8(..5)),
        2 => format!("return show(struct.unpack('{format}', struct.pack('{format}'{values})))"),
        _ => format!("return struct.pack('{format}'{values})"),
    }
}

fn bit(rng: &mut Rng) -> String {
    #[rustfmt::skip]
    const FUNCTIONS: &[&str] = &[
        "tobit", "tohex", "bnot", "band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror",
        "bswap",
    ];
    let operand = |rng: &mut Rng| if rng.u8(..12) == 0 { scalar(rng) } else { number(rng) };
    format!("return show(bit.{}({}))", pick(rng, FUNCTIONS), some(rng, 4, ", ", operand))
}

fn random(rng: &mut Rng) -> String {
    let (seed, bounds) = (rng.i32(..), some(rng, 2, ", ", |rng| rng.i32(-9..9999).to_string()));
    format!("math.randomseed({seed}) return show(math.random(), math.random({bounds}))")
}

fn pattern(rng: &mut Rng) -> String {
    #[rustfmt::skip]
    const ITEMS: &[&str] = &[
        "a", "b", ".", ".", "%a", "%d", "%s", "%W", "%p", "%z", "%c", "%u", "%x", "%.", "[ab]", "[^a]",
        "[a-c1]", "[%d-]", "[]]", "[^]]", "[a-%]]", "*", "*", "+", "-", "?", "(.)", "(a*)", "(%w+)",
        "()", "(.-)", "%1", "%b()", "%baa", "%f[%w]", "%f[%z]", "^", "$",
    ];
    const FAULTS: &[&str] = &["(", ")", "[", "%", "%f", "%b", "%0", "\0", "[^", "[%"];
    const LETTERS: &[&str] = &["a", "a", "b", "B", "1", " ", "(", ")", "]", ".", "\0", "\x0b", "é"];
    #[rustfmt::skip]
    const REPLACEMENTS: &[&str] = &[
        "''", "'<%0>'", "'%1%1'", "'%2'", "'%%%x'", "'%'", "7", "show", "string.len", "type",
        "function() error('no') end",
        "function() end", "function() return {} end", "{a = 'A', b = false, 1}", "nil",
        "setmetatable({}, {__index = function(_, key) return key .. key end})",
    ];
    let subject = quoted(some(rng, 12, "", |rng| pick(rng, LETTERS)));
    let item = |rng: &mut Rng| {
        let choices = if rng.u8(..25) == 0 { FAULTS } else { ITEMS };
        pick(rng, choices)
    };
    let both = format!("{subject}, {}", quoted(some(rng, 4, "", item)));
    let place = pick(rng, &["nil", "nil", "nil", "0", "2", "-3", "-99", "99"]);
    match rng.u8(..5) {
        0 => format!("return show(string.find({both}, {place}, {}))", rng.u8(..4) == 0),
        1 => format!("return show(string.match({both}, {place}))"),
        2 => format!(
            "local t = {{}} for a, b in string.gmatch({both}) do t[#t + 1] = show(a, b) end return t"
        ),
        _ => format!("return show(string.gsub({both}, {}, {place}))", pick(rng, REPLACEMENTS)),
    }
}
