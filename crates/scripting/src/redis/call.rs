//! `redis.call` and its relatives: from Lua arguments to a command for the host, without allocating.

use ruddle_resp::{Writer, format_double};

use super::{boolean, raise, to_lua};
use crate::host::{Host, Permission};
use crate::lua::{Lua, Raised, Returns, Type};
use crate::session::KEPT_BUFFER_BYTES;

/// A command with more arguments than this takes its list from the heap.
const INLINE_ARGUMENTS: usize = 16;

/// A longer reply than this counts as slow, so that the host is polled after it.
const LONG_REPLY_BYTES: usize = 16 << 10;

pub(super) fn call(lua: Lua) -> Returns {
    match run_command(lua)? {
        Reply::Value => Ok(1),
        Reply::Error => Err(Raised),
    }
}

pub(super) fn protected_call(lua: Lua) -> Returns {
    run_command(lua).map(|_| 1)
}

pub(super) fn check_permission(lua: Lua) -> Returns {
    match with_command(lua, |host, command| host.permission(command))? {
        Permission::UnknownCommand => {
            Err(raise(lua, "Invalid command passed to redis.acl_check_cmd()"))
        }
        permission => boolean(lua, permission == Permission::Granted),
    }
}

/// What `run_command` left on the stack.
enum Reply {
    Value,
    Error,
}

#[inline]
fn run_command(lua: Lua) -> Result<Reply, Raised> {
    lua.check_running()?;
    let replies = &mut *lua.session().replies.borrow_mut();
    replies.set_limit(Some(lua.memory_limit_bytes()));
    if with_command(lua, |host, command| host.call(command, replies)).is_err() {
        return Ok(Reply::Error);
    }
    lua.set_top(0);
    let is_long = replies.len() > LONG_REPLY_BYTES || replies.overflow().is_some();
    let pushed = if is_long {
        push_long_reply(lua, replies)
    } else {
        to_lua::push_reply(lua, replies.contiguous())
    };
    let reply = if replies.tail().starts_with(b"-") { Reply::Error } else { Reply::Value };
    if replies.capacity() > KEPT_BUFFER_BYTES {
        *replies = Writer::new(replies.protocol());
    }
    replies.clear();
    pushed?;
    if is_long {
        lua.poll()?;
    }
    Ok(reply)
}

/// Its Lua form takes about as much as the reply, so one that has no room is not even joined.
#[inline(never)]
fn push_long_reply(lua: Lua, replies: &mut Writer) -> Result<(), Raised> {
    lua.check_memory(replies.len())?;
    replies.contiguous();
    match replies.overflow() {
        Some(_) => Err(lua.memory_error()),
        None => lua.push_long_reply(replies.tail()),
    }
}

/// Gives `work` the function's arguments as a command.
#[inline]
fn with_command<T>(
    lua: Lua,
    work: impl FnOnce(&mut dyn Host, &[&[u8]]) -> T + Send,
) -> Result<T, Raised> {
    let count = lua.top() as usize;
    if count == 0 {
        return Err(raise(lua, "Please specify at least one argument for this redis lib call"));
    }
    let outcome = lua.with_scratch(|numerals| {
        lua.read(|stack| {
            let mut inline = [&[][..]; INLINE_ARGUMENTS];
            let mut spilled;
            let command = if count <= INLINE_ARGUMENTS {
                &mut inline[..count]
            } else {
                spilled = vec![&[][..]; count];
                &mut spilled[..]
            };
            for (argument, position) in command.iter_mut().zip(1..) {
                match stack.type_of(position) {
                    Type::String => *argument = stack.bytes(position).unwrap_or_default(),
                    Type::Number => {
                        append_numeral(numerals, stack.number(position).unwrap_or_default())
                    }
                    _ => return None,
                }
            }
            // The numerals can only be borrowed once their buffer has stopped growing.
            let mut rest = &numerals[..];
            for (argument, position) in command.iter_mut().zip(1..) {
                let Some((&length, after_length)) = rest.split_first() else { break };
                if argument.is_empty() && stack.type_of(position) == Type::Number {
                    (*argument, rest) = after_length.split_at(length.into());
                }
            }
            Some(stack.with_host(|host| work(host, command)))
        })
    });
    outcome.ok_or_else(|| raise(lua, "Lua redis lib command arguments must be strings or integers"))
}

/// Appends a length byte and the number's shortest exact text. Lua's own `%.14g` would lose digits and
/// give large integers an exponent.
fn append_numeral(numerals: &mut Vec<u8>, number: f64) {
    let mut append = |text: &str| {
        numerals.push(text.len() as u8);
        numerals.extend_from_slice(text.as_bytes());
    };
    let integer = number as i32;
    if f64::from(integer) == number {
        append(itoa::Buffer::new().format(integer));
    } else if number.is_nan() && number.is_sign_negative() {
        append("-nan");
    } else {
        append(&format_double(number));
    }
}
