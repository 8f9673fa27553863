//! `string.find`, `match`, `gmatch` and `gsub`.
//!
//! The stock functions recurse without a limit, and nothing can stop them while they backtrack: a
//! pattern of forty bytes holds the server for years. These give the same results and poll the host.

mod matcher;

use std::ops::Range;

use self::matcher::{Capture, Matcher};
use crate::lua::{Index, Lua, Raised, Returns, Type, until_zero, upvalue};

/// `find` takes a pattern without any of these for plain text.
const SPECIAL: &[u8] = b"^$*+?.([%-";

/// Where `gsub` has its replacement.
const REPLACEMENT: Index = 3;

/// Adjusts the string library on top.
pub(super) fn install(lua: Lua) {
    lua.define("find", find);
    lua.define("match", first_match);
    lua.define("gmatch", each_match);
    lua.define("gfind", each_match);
    lua.define("gsub", substitute);
}

fn find(lua: Lua) -> Returns {
    let (subject, text) = (lua.bytes_argument(1)?, lua.bytes_argument(2)?);
    let pattern = until_zero(text);
    let (from, mut matcher) = (start_argument(lua, subject)?, Matcher::new(lua, subject));
    let found = if lua.is_true(4) || !pattern.iter().any(|byte| SPECIAL.contains(byte)) {
        matcher.spend((subject.len() - from) / 16)?;
        memchr::memmem::find(&subject[from..], text).map(|at| from + at..from + at + text.len())
    } else {
        search(&mut matcher, from, split_anchor(pattern))?
    };
    let Some(found) = found else { return nil(lua) };
    lua.push_number((found.start + 1) as f64);
    lua.push_number(found.end as f64);
    if matcher.captures().is_empty() { Ok(2) } else { Ok(2 + push_captures(lua, &matcher, found)?) }
}

fn first_match(lua: Lua) -> Returns {
    let (subject, pattern) = (lua.bytes_argument(1)?, lua.text_argument(2)?);
    let (from, mut matcher) = (start_argument(lua, subject)?, Matcher::new(lua, subject));
    match search(&mut matcher, from, split_anchor(pattern))? {
        Some(found) => push_captures(lua, &matcher, found),
        None => nil(lua),
    }
}

/// The iterator keeps the subject, the pattern and its place as upvalues.
fn each_match(lua: Lua) -> Returns {
    lua.require_string(1)?;
    lua.require_string(2)?;
    lua.set_top(2);
    lua.push_number(0);
    lua.push_closure(next_match, 3);
    Ok(1)
}

fn next_match(lua: Lua) -> Returns {
    let mut matcher = Matcher::new(lua, lua.pin(upvalue(1))?.unwrap_or_default());
    let pattern = until_zero(lua.pin(upvalue(2))?.unwrap_or_default());
    let from = lua.number(upvalue(3)).unwrap_or_default() as usize;
    let Some(found) = search(&mut matcher, from, (Anchor::None, pattern))? else { return Ok(0) };
    lua.push_number(found.end.max(found.start + 1) as f64);
    lua.replace(upvalue(3));
    push_captures(lua, &matcher, found)
}

fn substitute(lua: Lua) -> Returns {
    let (subject, pattern) = (lua.bytes_argument(1)?, split_anchor(lua.text_argument(2)?));
    let most = lua.optional_integer(4, subject.len() as i64 + 1)? as i32;
    let most = if pattern.0 == Anchor::Start { most.min(1) } else { most };
    let is_replacement = matches!(
        lua.type_of(REPLACEMENT),
        Type::Number | Type::String | Type::Function | Type::Table
    );
    lua.require(is_replacement, REPLACEMENT, "string/function/table expected")?;
    let template = lua.pin(REPLACEMENT)?;

    lua.with_scratch(|output| {
        let mut matcher = Matcher::new(lua, subject);
        let (mut copied, mut from, mut count) = (0, 0, 0);
        while count < most
            && let Some(found) = search(&mut matcher, from, pattern)?
        {
            output.extend_from_slice(&subject[copied..found.start]);
            (copied, from, count) = (found.end, found.end.max(found.start + 1), count + 1);
            let len_before = output.len();
            match template {
                Some(template) => expand(lua, &mut matcher, found, template, output)?,
                None => look_up(lua, &matcher, found, output)?,
            }
            matcher.spend(output.len() - len_before + 1)?;
        }
        append(lua, output, &subject[copied..])?;
        lua.push_bytes(output);
        lua.push_number(count);
        Ok(2)
    })
}

/// Appends `template` with `%0` to `%9` filled in.
fn expand(
    lua: Lua,
    matcher: &mut Matcher,
    found: Range<usize>,
    template: &[u8],
    output: &mut Vec<u8>,
) -> Result<(), Raised> {
    matcher.spend(template.len())?;
    let mut rest = template;
    while let Some(at) = memchr::memchr(b'%', rest) {
        output.extend_from_slice(&rest[..at]);
        // Lua reads a last `%` as escaping the zero byte that ends every C string.
        match rest.get(at + 1).copied().unwrap_or(0) {
            b'0' => append(lua, output, &matcher.subject[found.clone()])?,
            digit @ b'1'..=b'9' => {
                push_capture(lua, matcher, usize::from(digit - b'1'), found.clone())?;
                lua.append_top(output)?;
                lua.pop(1);
            }
            byte => output.push(byte),
        }
        rest = rest.get(at + 2..).unwrap_or_default();
    }
    append(lua, output, rest)
}

/// Appends what the replacing function or table gives for a match.
fn look_up(
    lua: Lua,
    matcher: &Matcher,
    found: Range<usize>,
    output: &mut Vec<u8>,
) -> Result<(), Raised> {
    lua.push_copy(REPLACEMENT);
    let outcome = if lua.type_of(REPLACEMENT) == Type::Function {
        lua.protected_call(push_captures(lua, matcher, found.clone())?, Some(1), None)
    } else {
        push_capture(lua, matcher, 0, found.clone())?;
        lua.protected_index()
    };
    outcome.map_err(|_| Raised)?;
    if !lua.is_true(-1) {
        append(lua, output, &matcher.subject[found])?;
    } else if !lua.append_top(output)? {
        let kind = lua.type_of(-1).name();
        return Err(lua.error(format_args!("invalid replacement value (a {kind})")));
    }
    lua.pop(1);
    Ok(())
}

fn append(lua: Lua, output: &mut Vec<u8>, text: &[u8]) -> Result<(), Raised> {
    lua.check_memory(output.len() + text.len())?;
    output.extend_from_slice(text);
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Anchor {
    None,
    Start,
}

fn split_anchor(pattern: &[u8]) -> (Anchor, &[u8]) {
    pattern.strip_prefix(b"^").map_or((Anchor::None, pattern), |rest| (Anchor::Start, rest))
}

/// The third argument, which counts from 1 or from the end, as an offset within `subject`.
fn start_argument(lua: Lua, subject: &[u8]) -> Result<usize, Raised> {
    let (position, len) = (lua.optional_integer(3, 1)?, subject.len() as i64);
    Ok(if position < 0 { position + len } else { position - 1 }.clamp(0, len) as usize)
}

/// The first match that starts at `from` or later.
fn search(
    matcher: &mut Matcher,
    from: usize,
    (anchor, pattern): (Anchor, &[u8]),
) -> Result<Option<Range<usize>>, Raised> {
    let last = if anchor == Anchor::Start { from } else { matcher.subject.len() };
    for start in from..last + 1 {
        if let Some(end) = matcher.match_at(start, pattern)? {
            return Ok(Some(start..end));
        }
    }
    Ok(None)
}

/// A pattern without captures captures its whole match.
fn push_captures(lua: Lua, matcher: &Matcher, found: Range<usize>) -> Returns {
    let count = matcher.captures().len().max(1);
    if !lua.reserve(count as Index + 2) {
        return Err(lua.error("stack overflow (too many captures)"));
    }
    (0..count).try_for_each(|index| push_capture(lua, matcher, index, found.clone()))?;
    Ok(count as Index)
}

fn push_capture(
    lua: Lua,
    matcher: &Matcher,
    index: usize,
    found: Range<usize>,
) -> Result<(), Raised> {
    match matcher.captures().get(index) {
        Some(Capture::Text(text)) => lua.push_bytes(text),
        Some(Capture::Position(at)) => lua.push_number((at + 1) as f64),
        Some(Capture::Open(_)) => return Err(lua.error("unfinished capture")),
        None if index == 0 => lua.push_bytes(&matcher.subject[found]),
        None => return Err(lua.error("invalid capture index")),
    }
    lua.check_memory(0)
}

fn nil(lua: Lua) -> Returns {
    lua.push_nil();
    Ok(1)
}
