//! The `#!` line of a script or library. The code after it starts with the line's newline, so that
//! line numbers count from the top of the source.

use ruddle_resp::split_args;

use crate::error::{Error, lossy};
use crate::flags::Flags;
use crate::functions::as_name;

fn refuse(problem: &str) -> Error {
    Error::Shebang(problem.into())
}

fn refuse_word(problem: &str, word: &[u8]) -> Error {
    Error::Shebang(format!("{problem}: {}", lossy(word)))
}

fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// The flags of a script, if it has a shebang, and its code.
pub(crate) fn of_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), Error> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = split_first_line(source).ok_or_else(|| refuse("Invalid script shebang"))?;
    let words = split_args(line).unwrap_or_default();
    let (engine, options) =
        words.split_first().ok_or_else(|| refuse("Invalid engine in script shebang"))?;
    if engine != b"#!lua" {
        return Err(refuse_word("Unexpected engine in script shebang", engine));
    }
    let mut flags = Flags::empty();
    for option in options {
        let list = option.strip_prefix(b"flags=");
        let list = list.ok_or_else(|| refuse_word("Unknown lua shebang option", option))?;
        for word in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            let flag = Flags::from_word(word);
            flags |= flag.ok_or_else(|| refuse_word("Unexpected flag in script shebang", word))?;
        }
    }
    Ok((Some(flags), code))
}

/// The name of a library, and its code.
pub(crate) fn of_library(source: &[u8]) -> Result<(String, &[u8]), Error> {
    if !source.starts_with(b"#!") {
        return Err(refuse("Missing library metadata"));
    }
    let invalid = || refuse("Invalid library metadata");
    let (line, code) = split_first_line(source).ok_or_else(invalid)?;
    let words = split_args(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or_else(invalid)?;
    let mut name = None;
    for option in options {
        let named =
            option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, value) =
            named.ok_or_else(|| refuse_word("Invalid metadata value given", option))?;
        if name.replace(value).is_some() {
            return Err(refuse("Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or_else(|| refuse("Library name was not given"))?;
    let name = as_name(name).ok_or(Error::InvalidName)?;
    let engine = engine.strip_prefix(b"#!").unwrap_or(engine);
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::Shebang(format!("Engine '{}' not found", lossy(engine))));
    }
    Ok((name.to_owned(), code))
}
