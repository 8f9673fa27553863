//! `redis.register_function`.

use super::raise;
use crate::Error;
use crate::flags::Flags;
use crate::functions::{FunctionInfo, as_name};
use crate::lua::{Index, Lua, Reference, Returns, Type};
use crate::session::Activity;

/// The callback is in the second place of the stack once the arguments have been read.
const CALLBACK: Index = 2;

/// A function of a library.
pub(crate) struct Registration {
    pub(crate) info: FunctionInfo,
    pub(crate) callback: Reference,
}

#[derive(Default)]
struct Arguments {
    name: Vec<u8>,
    description: Option<Vec<u8>>,
    flags: Flags,
}

pub(super) fn register_function(lua: Lua) -> Returns {
    register(lua).map(|()| 0).map_err(|problem| raise(lua, &problem))
}

fn register(lua: Lua) -> Result<(), String> {
    if lua.session().activity.get() != Activity::LoadingLibrary {
        return Err("redis.register_function can only be called on FUNCTION LOAD command".into());
    }
    let Arguments { name, description, flags } = match lua.top() {
        1 => named_arguments(lua)?,
        2 => positional_arguments(lua)?,
        _ => return Err("wrong number of arguments to redis.register_function".into()),
    };
    let name = as_name(&name).ok_or_else(|| Error::InvalidName.to_string())?.to_owned();
    let mut registered = lua.session().registered.borrow_mut();
    if registered.contains_key(&name) {
        return Err("Function already exists in the library".into());
    }
    lua.push_copy(CALLBACK);
    let info = FunctionInfo { name: name.clone(), description, flags };
    registered.insert(name, Registration { info, callback: lua.keep() });
    Ok(())
}

fn positional_arguments(lua: Lua) -> Result<Arguments, &'static str> {
    let name =
        lua.copy_bytes(1).ok_or("first argument to redis.register_function must be a string")?;
    if lua.type_of(CALLBACK) != Type::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    Ok(Arguments { name, ..Arguments::default() })
}

fn named_arguments(lua: Lua) -> Result<Arguments, String> {
    if lua.type_of(1) != Type::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua \
                    table (representing named arguments)."
                .into(),
        );
    }
    let mistyped = |key: &str, expected: &str| {
        format!("{key} argument given to redis.register_function must be a {expected}")
    };
    let text = |key| lua.copy_bytes(-1).ok_or_else(|| mistyped(key, "string"));
    let (mut name, mut description, mut flags) = (None, None, Flags::empty());
    lua.set_top(CALLBACK);
    lua.push_nil();
    while lua.next(1) {
        // A key that is a number becomes a string here, but is then unknown and ends the walk.
        let key = lua
            .copy_text(-2)
            .ok_or("named argument key given to redis.register_function is not a string")?;
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => name = Some(text("function_name")?),
            b"description" => description = Some(text("description")?),
            b"callback" if lua.type_of(-1) == Type::Function => {
                lua.push_copy(-1);
                lua.replace(CALLBACK);
            }
            b"callback" => return Err(mistyped("callback", "function")),
            b"flags" => flags = read_flags(lua)?,
            _ => return Err("unknown argument given to redis.register_function".into()),
        }
        lua.pop(1);
    }
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    if lua.type_of(CALLBACK) != Type::Function {
        return Err("redis.register_function must get a callback argument".into());
    }
    Ok(Arguments { name, description, flags })
}

fn read_flags(lua: Lua) -> Result<Flags, &'static str> {
    if lua.type_of(-1) != Type::Table {
        return Err(
            "flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let mut flags = Flags::empty();
    for position in 1.. {
        lua.push_item(-1, position);
        if lua.type_of(-1) == Type::Nil {
            break;
        }
        let flag = lua.copy_text(-1).and_then(|word| Flags::from_word(&word.to_ascii_lowercase()));
        flags |= flag.ok_or("unknown flag given")?;
        lua.pop(1);
    }
    lua.pop(1);
    Ok(flags)
}
