//! The libraries that scripts parse their arguments with.

use std::cell::RefCell;

use ruddle_resp::Writer;
use ruddle_scripting::{Host, Scripts};

struct NoCommands;

impl Host for NoCommands {
    fn call(&mut self, _: &[&[u8]], reply: &mut Writer) {
        reply.error("ERR there are no commands here");
    }
}

thread_local! {
    static SCRIPTS: RefCell<Scripts> = RefCell::new({
        let mut scripts = Scripts::new();
        scripts.set_memory_limit(Some(64 << 20));
        scripts
    });
}

/// The script catches the errors that bad input may cause, so any other is a fault.
fn run(source: &str, arguments: &[&[u8]]) {
    SCRIPTS.with_borrow_mut(|scripts| {
        let mut script = scripts.compile(source.as_bytes()).expect("the script is valid");
        let outcome = script.run(&mut NoCommands, &[], arguments, &mut Writer::default());
        outcome.unwrap_or_else(|error| panic!("{}", error.text.escape_ascii()));
    });
}

pub(crate) fn cjson(input: &[u8]) {
    let source = "
        local ok, value = pcall(cjson.decode, ARGV[1])
        if ok then ok, value = pcall(cjson.encode, value) end
        if ok then cjson.decode(value) end
        assert(cjson.decode(cjson.encode(ARGV[1])) == ARGV[1])";
    run(source, &[input]);
}

pub(crate) fn cjson_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        br#"{"a": [1, -2.5e3, true, false, null], "b": {"c": "\u00e9\ud83d\ude00\n\/"}}"#,
        b"[[[[]]], {}, 0x10, 1e400, nan, -inf]",
    ])
}

pub(crate) fn cmsgpack(input: &[u8]) {
    let source = "
        local ok, value = pcall(cmsgpack.unpack, ARGV[1])
        if ok then pcall(cmsgpack.pack, value) end
        pcall(cmsgpack.unpack_one, ARGV[1], 1)
        pcall(cmsgpack.unpack_limit, ARGV[1], 2, 1)
        assert(cmsgpack.unpack(cmsgpack.pack(ARGV[1])) == ARGV[1])";
    run(source, &[input]);
}

pub(crate) fn cmsgpack_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"\x82\xa1a\x94\x01\xff\xc0\xc3\xd9\x01b\xcb\x3f\xf8\0\0\0\0\0\0",
        b"\xdc\0\x02\xcd\x01\0\xd2\xff\xff\0\0\xde\0\x01\xca\0\0\0\0\xda\0\x01x",
    ])
}

/// A format, a newline, and the bytes to unpack.
pub(crate) fn structs(input: &[u8]) {
    let source = "
        pcall(struct.size, ARGV[1])
        local values = {pcall(struct.unpack, ARGV[1], ARGV[2])}
        if #values < 1000 then pcall(struct.pack, ARGV[1], unpack(values, 2)) end
        pcall(struct.unpack, ARGV[1], ARGV[2], tonumber(ARGV[2]))
        pcall(struct.pack, ARGV[1], ARGV[2], 1e30, -1, ARGV[2])";
    let end = input.iter().position(|&byte| byte == b'\n').unwrap_or(input.len());
    run(source, &[&input[..end], input.get(end + 1..).unwrap_or_default()]);
}

pub(crate) fn struct_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b">bBhHi3I8\n0123456789abcdefghij",
        b"<!4xfdlLT\n0123456789012345678901234567890123456789",
        b"Bc0sc2 =\n\x02abtext\0xy",
    ])
}
