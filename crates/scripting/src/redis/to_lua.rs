//! From a reply to a Lua value. Only the path to the current element is on the stack, so a reply can
//! have any number of elements.
//!
//! Nothing here may own memory: a failed allocation jumps out of these frames.

use ruddle_resp::{Token, Tokens};

use super::from_lua::{COUNTED, Name};
use super::{push_error, raise};
use crate::lua::{Lua, Raised};

#[inline]
pub(crate) fn push_reply(lua: Lua, encoded: &[u8]) -> Result<(), Raised> {
    push_value(lua, &mut Tokens::new(encoded))
}

fn push_value(lua: Lua, tokens: &mut Tokens) -> Result<(), Raised> {
    let Ok(Some(token)) = tokens.read() else { return Err(malformed(lua)) };
    match token {
        Token::Bulk(bytes) => lua.push_bytes(bytes),
        Token::Integer(integer) => lua.push_number(integer as f64),
        Token::NullBulk | Token::NullArray => lua.push_boolean(false),
        Token::Null => lua.push_nil(),
        Token::Boolean(value) => lua.push_boolean(value),
        Token::Status(text) => {
            lua.push_bytes(text);
            wrap(lua, Name::Ok);
        }
        Token::Double(number) => {
            lua.push_number(number);
            wrap(lua, Name::Double);
        }
        Token::BigNumber(digits) => {
            lua.push_bytes(digits);
            wrap(lua, Name::BigNumber);
        }
        Token::Verbatim { format, text } => {
            lua.push_table(0, 0);
            lua.push_bytes(text);
            lua.set_field(-2, "string");
            lua.push_bytes(format);
            lua.set_field(-2, "format");
            wrap(lua, Name::Verbatim);
        }
        Token::Error(text) => {
            push_error(lua, text);
            lua.push_boolean(true);
            lua.set_field(-2, COUNTED);
        }
        aggregate => return push_aggregate(lua, aggregate, tokens),
    }
    Ok(())
}

fn push_aggregate(lua: Lua, header: Token, tokens: &mut Tokens) -> Result<(), Raised> {
    if !lua.reserve(12) || !lua.has_native_stack() {
        return Err(raise(lua, "reached lua stack limit"));
    }
    match header {
        Token::Array(count) | Token::Push(count) => {
            lua.push_table(count, 0);
            for position in 1..=i32::try_from(count).map_err(|_| lua.memory_error())? {
                push_value(lua, tokens)?;
                lua.set_item(-2, position);
                lua.check_memory(0)?;
            }
        }
        Token::Map(count) => {
            push_pairs(lua, count, tokens, push_value)?;
            wrap(lua, Name::Map);
        }
        Token::Set(count) => {
            push_pairs(lua, count, tokens, |lua, _| {
                lua.push_boolean(true);
                Ok(())
            })?;
            wrap(lua, Name::Set);
        }
        Token::Attribute(_) => {
            for _ in 1..header.children() {
                tokens.skip_value().ok().flatten().ok_or_else(|| malformed(lua))?;
            }
            push_value(lua, tokens)?;
        }
        _ => return Err(malformed(lua)),
    }
    Ok(())
}

fn push_pairs(
    lua: Lua,
    count: usize,
    tokens: &mut Tokens,
    push_second: fn(Lua, &mut Tokens) -> Result<(), Raised>,
) -> Result<(), Raised> {
    // Growing from empty, as in Redis, decides the order in which `pairs` gives the keys.
    lua.push_table(0, 0);
    for _ in 0..count {
        push_value(lua, tokens)?;
        push_second(lua, tokens)?;
        lua.checked_set(-3)?;
        lua.check_memory(0)?;
    }
    Ok(())
}

/// Replaces the value on top with `{name = value}`.
fn wrap(lua: Lua, name: Name) {
    lua.push_table(0, 1);
    name.push(lua);
    lua.push_copy(-3);
    lua.raw_set(-3);
    lua.replace(-2);
}

fn malformed(lua: Lua) -> Raised {
    raise(lua, "the host wrote no valid reply to this command")
}
