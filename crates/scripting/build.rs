//! Builds Lua 5.1.5 from the sources in the `lua-src` crate, with the changes in `c/`.
//!
//! Two files are copied and edited on the way, at places that are found by their text. That version of
//! Lua will never change, and if a place is missing the build fails.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// What every exported name starts with, so that a program can have another Lua beside this one.
const PREFIX: &str = "ruddle_";

fn main() {
    println!("cargo::rerun-if-changed=c");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let sources = find_sources(&out.join("stock"));

    let mut build = cc::Build::new();
    edit(&sources, &out, "lstring.c", hash_every_byte);
    edit(&sources, &out, "lvm.c", thread_the_dispatch);
    for name in exported_names(&sources) {
        build.define(&name, format!("{PREFIX}{name}").as_str());
    }
    if env::var_os("CARGO_CFG_UNIX").is_some() {
        build.define("LUA_USE_POSIX", None);
    }
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    // Without the first two, GCC merges the jumps that end the instructions into one again.
    // The last lets the hook's count run down where no hook is set.
    for flag in
        ["-fno-crossjumping", "-fno-gcse", "-fvisibility=hidden", "-fno-math-errno", "-fwrapv"]
    {
        build.flag_if_supported(flag);
    }
    build.includes([Path::new("c"), &out, &sources]).file("c/lua.c").opt_level(2).warnings(false);
    build.compile("ruddle_lua");
}

/// `lua-src` only offers to build its sources, so this has it do that without optimising, and reads
/// their folder from the compiler's list of dependencies.
#[expect(unsafe_code, reason = "`lua-src` takes flags only from the environment")]
fn find_sources(scratch: &Path) -> PathBuf {
    let flags = env::var("CFLAGS").unwrap_or_default();
    // SAFETY: no other thread is running, before or after the build.
    let set_flags = |flags: &str| unsafe { env::set_var("CFLAGS", flags) };
    set_flags(&format!("{flags} -MMD"));
    let stock = lua_src::Build::new().out_dir(scratch).opt_level("0").build(lua_src::Lua51);
    set_flags(&flags);

    let list = files_in(stock.lib_dir(), "d").next().expect("the C compiler knows -MMD");
    // `object: source headers`, in the syntax of make.
    let list = read(&list).replace("\\\n", " ").replace("\\ ", "\0").replace("\\#", "#");
    let source = list.split_whitespace().find(|path| path.ends_with(".c"));
    let source = source.expect("an object has a source").replace('\0', " ").replace("$$", "$");
    fs::remove_dir_all(scratch).expect("the folder was just made");
    Path::new(&source).parent().expect("the source is in a folder").to_owned()
}

fn files_in(folder: &Path, extension: &str) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|it| panic!("{}: {it}", folder.display()));
    let paths = entries.flatten().map(|entry| entry.path());
    paths.filter(move |path| path.extension().is_some_and(|it| it == extension))
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The functions and data that would have external linkage.
fn exported_names(sources: &Path) -> Vec<String> {
    // The names of types go on with a capital.
    let is_name = |word: &&str| {
        let rest = word.strip_prefix("lua").and_then(|word| word.split_once('_'));
        rest.is_some_and(|(_, rest)| rest.starts_with(char::is_lowercase))
    };
    let mut names = vec!["lua_ident".to_owned(), "luaL_openlib".to_owned()];
    for header in files_in(sources, "h").map(|path| read(&path)) {
        let marks = ["LUA_API", "LUALIB_API", "LUAI_DATA"];
        for line in header.lines().filter(|line| marks.iter().any(|it| line.starts_with(it))) {
            let mut words = line.split(|it: char| !it.is_alphanumeric() && it != '_');
            names.extend(words.find(is_name).map(str::to_owned));
        }
    }
    // As Lua is configured, these are macros.
    names.retain(|name| !["luaL_getn", "luaL_setn", "luaI_openlib"].contains(&name.as_str()));
    names.sort();
    names
}

/// The copy comes before the original in the path of includes.
fn edit(sources: &Path, out: &Path, name: &str, change: fn(&str) -> String) {
    fs::write(out.join(name), change(&read(&sources.join(name)))).expect("OUT_DIR is writable");
}

/// Replaces what lies from `start` up to `end`.
fn splice(text: &str, start: &str, end: &str, new: &str) -> String {
    let (before, rest) = text.split_once(start).unwrap_or_else(|| panic!("Lua has no `{start}`"));
    let (_, after) = rest.split_once(end).unwrap_or_else(|| panic!("Lua has no `{end}`"));
    [before, new, end, after].concat()
}

fn hash_every_byte(lstring: &str) -> String {
    splice(lstring, "cast(unsigned int, l);", "for (o = ", "hash_string(str, l);\n")
}

/// Turns the cases of the interpreter's `switch` into labels, and puts `dispatch.inc` in place of its head.
fn thread_the_dispatch(lvm: &str) -> String {
    splice(lvm, "const Instruction i = *pc++;", "case OP_MOVE:", "\n#include \"dispatch.inc\"\n{")
        .replace("case OP_", "stock_")
        .replace("if (!(c)) break;", "if (!(c)) continue;")
        .replace("continue;", "NEXT;")
}
