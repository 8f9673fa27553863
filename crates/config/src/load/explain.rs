//! Error messages for configuration files and flags. `CONFIG SET` keeps Redis's terser ones.

use super::KEYWORDS;
use crate::groups::GROUPS;
use crate::values::with_unit;
use crate::{Invalid, Setting};

/// Longer text is cut in a message, and is no slip of the pen.
const MAX_SHOWN_BYTES: usize = 80;

pub(super) fn unknown_setting(name: &[u8]) -> String {
    // What follows `=` may be a password.
    if let Some(at) = name.iter().position(|c| b"=:".contains(c))
        && let Some(setting) = Setting::find(&name[..at])
    {
        return format!("{}: put a space between the name and the value", setting.name());
    }
    let name = name.split(|&c| c == b'=').next().unwrap_or_default();
    if name.starts_with(b"[") {
        return format!("{} looks like TOML (name the file *.toml)", show(name));
    }
    let known = Setting::all().flat_map(Setting::names).chain(KEYWORDS);
    match closest(name, known) {
        Some(guess) => format!("unknown setting {} (did you mean {guess}?)", show(name)),
        None => format!("unknown setting {}", show(name)),
    }
}

pub(super) fn unknown_table(name: &str) -> String {
    let groups: Vec<&str> = GROUPS.iter().map(|group| group.name).collect();
    match closest(name.as_bytes(), groups.iter().copied()) {
        Some(guess) => format!("unknown table [{name}] (did you mean [{guess}]?)"),
        None => format!("unknown table [{name}] (the tables are {})", groups.join(", ")),
    }
}

pub(super) fn invalid(setting: &Setting, value: &[u8], cause: &Invalid) -> String {
    if setting.is_secret() {
        return cause.to_string();
    }
    let shown = show(value);
    match cause {
        _ if value.starts_with(b"= ") => "leave out the \"=\", or name the file *.toml".into(),
        Invalid::NotYesOrNo => format!("{shown} is not yes or no"),
        Invalid::NotInteger => format!("{shown} is not a whole number in plain digits"),
        Invalid::NotSize | Invalid::NotSizeOrPercent => {
            format!(
                "{shown} is not a size (try {})",
                guess_size(value).as_deref().unwrap_or("100mb")
            )
        }
        Invalid::OutOfRange(min, i64::MAX) => {
            format!("{shown} is out of range (the least is {min})")
        }
        Invalid::OutOfRange(min, max) => format!("{shown} is not between {min} and {max}"),
        Invalid::NotOneOf(words) => match closest(value, words.iter().copied()) {
            Some(guess) => format!("{shown} is not a choice (did you mean {guess}?)"),
            None => format!("{shown} is not one of {}", words.join(", ")),
        },
        Invalid::Other(cause) => format!("{shown}: {cause}"),
    }
}

fn show(text: &[u8]) -> String {
    let cut = if text.len() > MAX_SHOWN_BYTES { "..." } else { "" };
    format!("{:?}{cut}", String::from_utf8_lossy(&text[..text.len().min(MAX_SHOWN_BYTES)]))
}

fn closest(text: &[u8], known: impl Iterator<Item = &'static str>) -> Option<&'static str> {
    if text.len() > MAX_SHOWN_BYTES {
        return None;
    }
    let text = String::from_utf8_lossy(text).to_lowercase().replace('_', "-");
    let (distance, guess) = known.map(|word| (strsim::osa_distance(&text, word), word)).min()?;
    (distance <= 1 + text.len() / 4).then_some(guess)
}

/// What `3 gigs`, `1.5GB` or `2Gi` was meant to say.
fn guess_size(text: &[u8]) -> Option<String> {
    let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
    let power = "bkmgt".find(unit.chars().next()?)?;
    let bytes = number.trim().parse::<f64>().ok()? * (1_u64 << (10 * power)) as f64;
    let text = with_unit((bytes as u64).to_string().into());
    String::from_utf8(text).ok().filter(|_| bytes >= 1.0)
}
