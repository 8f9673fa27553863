//! The modifiers that take what is volatile out of a reply.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail};

use crate::Reply;

/// Unix times have at least this many digits, in seconds or in milliseconds.
const TIME_DIGITS: usize = 10;

/// One modifier, such as `@unordered`.
pub struct Filter(Kind);

enum Kind {
    Unordered { path: String, width: usize },
    Mask { path: String },
    Within(RangeInclusive<i64>),
    Shape,
    Times,
    Fields(Vec<String>),
}

impl Filter {
    /// Reads `@name=value` from its two parts.
    pub fn parse(name: &str, value: &str) -> Result<Self> {
        Ok(Self(match name {
            "unordered" => Kind::Unordered { path: value.into(), width: 1 },
            "unordered-pairs" => Kind::Unordered { path: value.into(), width: 2 },
            "mask" => Kind::Mask { path: value.into() },
            "within" => {
                let (low, high) = value.split_once("..").context("a range is like 90..100")?;
                Kind::Within(low.parse()?..=high.parse()?)
            }
            "shape" => Kind::Shape,
            "times" => Kind::Times,
            "fields" => Kind::Fields(value.split(',').map(|it| it.replace('+', " ")).collect()),
            _ => bail!("unknown modifier @{name}"),
        }))
    }

    /// Filters the answers that the protocols gave to one request, RESP3's first.
    pub fn apply(&self, replies: &mut [Reply]) {
        // RESP2 flattens maps and pairs; only the RESP3 answer shows which elements belong together.
        let mut paired = false;
        for reply in replies {
            match &self.0 {
                Kind::Unordered { path, width } => reply.visit(path, &mut |part| {
                    let nested = part.items().iter().any(|item| item.items().len() == 2);
                    part.sort(if paired && !nested { 2 } else { *width });
                    paired |= nested || matches!(part, Reply::Map(_));
                }),
                Kind::Mask { path } => reply.visit(path, &mut Reply::mask),
                Kind::Within(range) => reply.visit_leaves(&mut |leaf| {
                    if matches!(leaf, Reply::Integer(number) if range.contains(number)) {
                        *leaf = Reply::Note(format!("{}..{}", range.start(), range.end()));
                    }
                }),
                Kind::Shape => reply.visit_leaves(&mut hide_text),
                Kind::Times => reply.visit_leaves(&mut hide_times),
                Kind::Fields(names) => keep_fields(reply, names),
            }
        }
    }
}

fn hide_text(leaf: &mut Reply) {
    if let Reply::Bulk(text) | Reply::Double(text) = leaf {
        *text = b"?".to_vec();
    }
}

fn hide_times(leaf: &mut Reply) {
    match leaf {
        Reply::Integer(number) if number.to_string().len() >= TIME_DIGITS => {
            *leaf = Reply::Note("time".into());
        }
        Reply::Bulk(text) | Reply::Status(text) | Reply::Verbatim(text) => {
            let runs = text.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
            let is_time = |run: &[u8]| run.len() >= TIME_DIGITS && run[0].is_ascii_digit();
            *text =
                runs.flat_map(|run| if is_time(run) { b"<time>" } else { run }).copied().collect();
        }
        _ => {}
    }
}

/// Keeps the named fields of a map, of `INFO` (`name:value`) or of `CLIENT LIST` (`name=value`).
fn keep_fields(reply: &mut Reply, names: &[String]) {
    let wanted = |name: &[u8]| names.iter().any(|wanted| wanted.as_bytes() == name);
    let keep = |text: &[u8]| {
        let fields = text.split(u8::is_ascii_whitespace);
        let named =
            |field: &&[u8]| field.split(|byte| b":=".contains(byte)).next().is_some_and(wanted);
        fields.filter(named).collect::<Vec<_>>().join(&b' ')
    };
    match reply {
        Reply::Bulk(text) | Reply::Status(text) => *text = keep(text),
        Reply::Verbatim(text) => *text = [&text[..4], &keep(&text[4..])].concat(),
        Reply::Map(items) | Reply::Array(items) => {
            let pairs = items.chunks(2).filter(|pair| pair[0].as_bytes().is_some_and(wanted));
            *items = pairs.flatten().cloned().collect();
        }
        _ => {}
    }
}
