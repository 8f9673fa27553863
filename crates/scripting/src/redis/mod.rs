//! The `redis` table, and the conversions between replies and Lua values.

mod call;
mod from_lua;
mod register;
mod to_lua;

pub(crate) use self::to_lua::push_reply;
pub(crate) use from_lua::{Names, error_of_table, write_result};
pub(crate) use register::Registration;

use ruddle_resp::Protocol;

use crate::digest::Digest;
use crate::host::{LogLevel, Propagation};
use crate::lua::{Lua, Raised, Returns, Type, truncate};

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const PROPAGATIONS: [(&str, Propagation); 5] = [
    ("REPL_NONE", Propagation::empty()),
    ("REPL_AOF", Propagation::AOF),
    ("REPL_SLAVE", Propagation::REPLICAS),
    ("REPL_REPLICA", Propagation::REPLICAS),
    ("REPL_ALL", Propagation::all()),
];

/// Which code a `redis` table is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Api {
    Scripts,
    Functions,
    /// The top level of a library, which may register functions but not touch data.
    Loading,
}

pub(crate) fn push_table(lua: Lua, api: Api) {
    lua.push_table(0, 32);
    lua.push_bytes("8.8.0");
    lua.set_field(-2, "REDIS_VERSION");
    lua.push_number(0x08_08_00);
    lua.set_field(-2, "REDIS_VERSION_NUM");
    lua.define("log", log);
    for (name, level) in LOG_LEVELS {
        lua.push_number(level as u8);
        lua.set_field(-2, name);
    }
    if api == Api::Loading {
        return lua.define("register_function", register::register_function);
    }

    lua.define("call", call::call);
    lua.define("pcall", call::protected_call);
    lua.define("acl_check_cmd", call::check_permission);
    lua.define("error_reply", error_reply);
    lua.define("status_reply", status_reply);
    lua.define("sha1hex", sha1_hex);
    lua.define("setresp", set_protocol);
    lua.define("set_repl", set_propagation);
    for (name, targets) in PROPAGATIONS {
        lua.push_number(targets.bits());
        lua.set_field(-2, name);
    }
    if api == Api::Scripts {
        // What these three answer in Redis when effects are replicated and no debugger is attached.
        lua.define("replicate_commands", |lua| boolean(lua, true));
        lua.define("breakpoint", |lua| boolean(lua, false));
        lua.define("debug", |_| Ok(0));
    }
}

fn boolean(lua: Lua, value: bool) -> Returns {
    lua.push_boolean(value);
    Ok(1)
}

/// Pushes `{err = text}`. The first word of `text` is its code, unless it is the only word.
fn push_error(lua: Lua, text: &[u8]) {
    let (code, message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    push_coded_error(lua, code, message);
}

/// Lua joins the parts, since [`to_lua`] needs this to own no memory.
fn push_coded_error(lua: Lua, code: &[u8], mut message: &[u8]) {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    lua.push_table(0, 0);
    [code, b" ", message].iter().for_each(|part| lua.push_bytes(part));
    lua.concatenate(3);
    lua.set_field(-2, "err");
}

#[cold]
fn raise(lua: Lua, message: &str) -> Raised {
    lua.set_top(0);
    push_coded_error(lua, b"ERR", message.as_bytes());
    Raised
}

/// The text of the only argument. Misuse is returned as an error reply, not raised.
fn with_only_text(lua: Lua, push_result: impl Fn(&[u8])) -> Returns {
    if lua.top() == 1 && lua.type_of(1) == Type::String {
        push_result(lua.text_argument(1)?);
    } else {
        push_error(lua, b"ERR wrong number or type of arguments");
    }
    Ok(1)
}

fn error_reply(lua: Lua) -> Returns {
    with_only_text(lua, |text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))
}

fn status_reply(lua: Lua) -> Returns {
    with_only_text(lua, |_| {
        lua.push_table(0, 1);
        lua.push_copy(1);
        lua.set_field(-2, "ok");
    })
}

fn sha1_hex(lua: Lua) -> Returns {
    if lua.top() != 1 {
        return Err(raise(lua, "wrong number of arguments"));
    }
    lua.push_bytes(lua.with_bytes(1, Digest::of));
    Ok(1)
}

fn only_integer(lua: Lua, function: &str) -> Result<i64, Raised> {
    if lua.top() != 1 {
        return Err(raise(lua, &format!("redis.{function}() requires one argument.")));
    }
    Ok(truncate(lua.number(1).unwrap_or_default()))
}

fn set_protocol(lua: Lua) -> Returns {
    let protocol = match only_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise(lua, "RESP version must be 2 or 3.")),
    };
    lua.session().replies.borrow_mut().set_protocol(protocol);
    Ok(0)
}

fn set_propagation(lua: Lua) -> Returns {
    const INVALID: &str =
        "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    let targets =
        u8::try_from(only_integer(lua, "set_repl")?).ok().and_then(Propagation::from_bits);
    let targets = targets.ok_or_else(|| raise(lua, INVALID))?;
    lua.with_host(|host| host.set_propagation(targets));
    Ok(0)
}

fn log(lua: Lua) -> Returns {
    if lua.top() < 2 {
        return Err(raise(lua, "redis.log() requires two arguments or more."));
    }
    let level =
        lua.number(1).ok_or_else(|| raise(lua, "First argument must be a number (log level)."))?;
    let level = usize::try_from(truncate(level)).ok().and_then(|level| LOG_LEVELS.get(level));
    let &(_, level) = level.ok_or_else(|| raise(lua, "Invalid log level."))?;
    let positions = 2..=lua.top();
    lua.check_memory(positions.clone().map(|at| lua.with_bytes(at, <[u8]>::len)).sum())?;
    lua.read(|stack| {
        let words: Vec<&[u8]> = positions.filter_map(|at| stack.bytes(at)).collect();
        stack.with_host(|host| host.log(level, &words.join(&b' ')));
    });
    Ok(0)
}
