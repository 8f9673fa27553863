//! The functions that an expression can call.

use std::ops::{Range, RangeInclusive};

use chrono::Datelike;
use memchr::memmem;
use ruddle_datatypes::geohash::Point;

use super::{Evaluated, ExpressionError, MAX_RESULT_LEN, Value, time};

/// How many terms `matched_terms` gives at most.
const MOST_MATCHED_TERMS: usize = 100;

const ANY_STRING: &str = "VALIDATE_ARG__STRING(v, 0)";

pub(super) struct Function {
    name: &'static str,
    arity: RangeInclusive<usize>,
    run: for<'a> fn(Arguments<'_, 'a>) -> Evaluated<'a>,
}

macro_rules! functions {
    ($($name:literal, $arity:expr => $run:expr;)+) => {
        static FUNCTIONS: &[Function] = &[$(Function { name: $name, arity: $arity, run: $run }),+];
    };
}

functions! {
    "abs", 1..=1 => |it| it.math(f64::abs);
    "ceil", 1..=1 => |it| it.math(f64::ceil);
    "exp", 1..=1 => |it| it.math(f64::exp);
    "floor", 1..=1 => |it| it.math(f64::floor);
    "log", 1..=1 => |it| it.math(f64::ln);
    "log2", 1..=1 => |it| it.math(f64::log2);
    "sqrt", 1..=1 => |it| it.math(f64::sqrt);

    "contains", 2..=2 => contains;
    "format", 1..=65535 => format;
    "lower", 1..=1 => |it| it.recase(u8::to_ascii_lowercase);
    "split", 1..=3 => split;
    "startswith", 2..=2 => |it| Ok(it.text(0)?.starts_with(it.text(1)?).into());
    "strlen", 1..=1 => |it| Ok(Value::Number(it.text(0)?.len() as f64));
    "substr", 3..=3 => substr;
    "to_number", 1..=1 => to_number;
    "to_str", 1..=1 => |it| Ok(it.values[0].spell(Value::owned));
    "upper", 1..=1 => |it| it.recase(u8::to_ascii_uppercase);

    "minute", 1..=1 => |it| time::start_of(&it.values[0], 60);
    "hour", 1..=1 => |it| time::start_of(&it.values[0], 3600);
    "day", 1..=1 => |it| time::start_of(&it.values[0], time::DAY_SECONDS);
    "month", 1..=1 => |it| time::part(&it.values[0], time::start_of_month);
    "dayofweek", 1..=1 => |it| time::part(&it.values[0], |at| at.weekday().num_days_from_sunday().into());
    "dayofmonth", 1..=1 => |it| time::part(&it.values[0], |at| at.day().into());
    "dayofyear", 1..=1 => |it| time::part(&it.values[0], |at| at.ordinal0().into());
    "monthofyear", 1..=1 => |it| time::part(&it.values[0], |at| at.month0().into());
    "year", 1..=1 => |it| time::part(&it.values[0], |at| at.year().into());
    "parsetime", 2..=2 => |it| Ok(time::parse(it.text(0)?, it.text(1)?).unwrap_or(Value::Null));
    "timefmt", 1..=2 => timefmt;

    "geodistance", 2..=4 => geodistance;
}

impl Function {
    pub(super) fn find(name: &[u8], count: usize) -> Result<&'static Self, ExpressionError> {
        let found = FUNCTIONS.iter().find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()));
        let function = found.ok_or_else(|| ExpressionError::UnknownFunction(name.to_vec()))?;
        check_arity(function.name, &function.arity, count).map(|()| function)
    }

    #[inline]
    pub(super) fn call<'a>(&self, values: &[Value<'a>]) -> Evaluated<'a> {
        (self.run)(Arguments { function: self.name, values })
    }
}

pub(super) fn check_arity(
    name: &'static str,
    arity: &RangeInclusive<usize>,
    count: usize,
) -> Result<(), ExpressionError> {
    let wanted = match (arity.start(), arity.end()) {
        _ if arity.contains(&count) => return Ok(()),
        (least, most) if least == most => least.to_string(),
        (least, most) => format!("between {least} and {most}"),
    };
    Err(ExpressionError::Arity(name, wanted, count))
}

#[derive(Clone, Copy)]
struct Arguments<'v, 'a> {
    function: &'static str,
    values: &'v [Value<'a>],
}

impl<'v, 'a> Arguments<'v, 'a> {
    fn text(self, at: usize) -> Result<&'v [u8], ExpressionError> {
        self.values[at].as_text().ok_or_else(|| self.wrong_type(at, ANY_STRING))
    }

    fn text_or(self, at: usize, default: &'v [u8]) -> Result<&'v [u8], ExpressionError> {
        if at < self.values.len() { self.text(at) } else { Ok(default) }
    }

    fn integer(self, at: usize) -> Result<i64, ExpressionError> {
        match self.values[at].plain() {
            Value::Number(number) => Ok(*number as i64),
            _ => Err(self.wrong_type(at, "VALIDATE_ARG__TYPE(v, RSValueType_Number)")),
        }
    }

    fn wrong_type(self, at: usize, check: &'static str) -> ExpressionError {
        let kind = match self.values[at].plain() {
            Value::Number(_) => 1,
            Value::Borrowed(_) | Value::Owned(_) => 2,
            Value::Null => 3,
            Value::List(_) | Value::Matches(_) => 5,
        };
        ExpressionError::ArgumentType(kind, at, self.function, check)
    }

    fn math(self, function: fn(f64) -> f64) -> Evaluated<'a> {
        Ok(Value::Number(self.values[0].to_number().map_or(f64::NAN, function)))
    }

    fn recase(self, convert: impl Fn(&u8) -> u8) -> Evaluated<'a> {
        let text = self.values[0].as_text();
        Ok(text.map_or(Value::Null, |text| Value::Owned(text.iter().map(convert).collect())))
    }

    /// A part of the first argument, which is a string.
    fn slice(self, range: Range<usize>) -> Value<'a> {
        match self.values[0].plain() {
            Value::Borrowed(text) => Value::Borrowed(&text[range]),
            other => Value::owned(&other.as_text().unwrap_or_default()[range]),
        }
    }
}

/// How often the second string occurs in the first, with overlaps.
fn contains<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let (text, wanted) = (it.text(0)?, it.text(1)?);
    let (finder, mut from, mut count) = (memmem::Finder::new(wanted), 0, 0_usize);
    while let Some(at) = text.get(from..).and_then(|rest| finder.find(rest)) {
        (from, count) = (from + at + 1, count + 1);
        // Overlapping matches compare the same bytes again, which would take quadratic time.
        if count.saturating_mul(wanted.len()) > text.len().max(MAX_RESULT_LEN) * 16 {
            return Err(ExpressionError::Argument("Too many overlapping matches for contains"));
        }
    }
    Ok(Value::Number(count as f64))
}

fn format<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let (mut template, mut values) = (it.text(0)?.iter(), it.values[1..].iter());
    let mut text = Vec::with_capacity(64);
    while let Some(&byte) = template.next() {
        if byte != b'%' {
            text.push(byte);
            continue;
        }
        let specifier = *template.next().ok_or(ExpressionError::Argument("Bad format string!"))?;
        if specifier == b'%' {
            text.push(b'%');
            continue;
        }
        match values.next().map(Value::plain) {
            None => return Err(ExpressionError::Argument("Not enough arguments for format")),
            _ if specifier != b's' => {
                return Err(ExpressionError::Argument("Unknown format specifier passed"));
            }
            Some(Value::Null) => text.extend(b"(null)"),
            Some(value) => value.spell(|part| text.extend(part)),
        }
        if text.len() > MAX_RESULT_LEN {
            return Err(ExpressionError::ResultTooLong(it.function));
        }
    }
    Ok(Value::owned(&text))
}

fn split<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let set_of = |bytes: &[u8]| {
        let mut set = [false; 256];
        bytes.iter().for_each(|&byte| set[usize::from(byte)] = true);
        move |byte: &u8| set[usize::from(*byte)]
    };
    let text = it.text(0)?;
    let (is_separator, is_stripped) = (set_of(it.text_or(1, b",")?), set_of(it.text_or(2, b" ")?));
    let (mut parts, mut start) = (Vec::new(), 0);
    for part in text.split(is_separator) {
        let is_kept = |byte| !is_stripped(byte);
        if let (Some(first), Some(last)) =
            (part.iter().position(is_kept), part.iter().rposition(is_kept))
        {
            if parts.len() == MAX_RESULT_LEN {
                return Err(ExpressionError::ResultTooLong(it.function));
            }
            parts.push(it.slice(start + first..start + last + 1));
        }
        start += part.len() + 1;
    }
    Ok(Value::List(parts.into()))
}

/// A negative offset counts from the end, and a negative length leaves that many bytes off it.
fn substr<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let wrong_type = ExpressionError::Argument("Invalid type for substr. Expected string");
    let size = it.values[0].as_text().ok_or(wrong_type)?.len() as i64;
    let (offset, len) = (it.integer(1)?, it.integer(2)?);
    let start = Some(if offset < 0 { size + offset } else { offset });
    let start = start.filter(|start| (0..size).contains(start)).unwrap_or(size);
    let end = if len < 0 { size + len } else { start.saturating_add(len) };
    Ok(it.slice(start as usize..end.clamp(start, size) as usize))
}

fn to_number<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let value = &it.values[0];
    let text = || value.as_text().unwrap_or(b"(null)").to_vec();
    value.to_number().map(Value::Number).ok_or_else(|| ExpressionError::NotConvertible(text()))
}

fn timefmt<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let check = "VALIDATE_ARG__TYPE(v, RSValueType_String)";
    let template = it.text_or(1, b"%FT%TZ");
    let template =
        template.map_err(|_| Arguments { function: "time", ..it }.wrong_type(1, check))?;
    Ok(time::format(&it.values[0], template).unwrap_or(Value::Null))
}

/// The metres between two places, each of which is `"longitude,latitude"` or two numbers.
fn geodistance<'a>(it: Arguments<'_, 'a>) -> Evaluated<'a> {
    let degrees = |longitude: &Value, latitude: &Value| {
        longitude.to_number().zip(latitude.to_number()).and_then(|(x, y)| Point::new(x, y))
    };
    let place = |value: &Value| -> Result<_, ExpressionError> {
        let Some(text) = value.as_text() else {
            return Ok(value.to_number().map(Point::from_score));
        };
        let invalid = || ExpressionError::Argument("Invalid geo string");
        let at = memchr::memchr2(b',', b' ', text).ok_or_else(invalid)?;
        let [longitude, latitude] = [&text[..at], &text[at + 1..]]
            .map(|part| Value::Borrowed(part.trim_ascii()).to_number());
        Ok(Point::new(longitude.ok_or_else(invalid)?, latitude.ok_or_else(invalid)?))
    };
    let (from, to) = match it.values {
        [from, to] => (place(from)?, place(to)?),
        [x, y, to] if x.to_number().is_some() => (degrees(x, y), place(to)?),
        [from, x, y] => (place(from)?, degrees(x, y)),
        all => (degrees(&all[0], &all[1]), degrees(&all[2], &all[3])),
    };
    let metres = from.zip(to).map_or(f64::NAN, |(from, to)| from.distance_m(to));
    Ok(Value::Number((metres * 100.0).round() / 100.0))
}

pub(super) fn matched_terms<'a>(terms: Option<Value<'a>>, most: Option<&Value>) -> Value<'a> {
    let most = most.and_then(Value::to_number).map(|most| most as usize);
    let most = most.filter(|most| (1..MOST_MATCHED_TERMS).contains(most));
    match terms {
        Some(Value::List(terms)) if !terms.is_empty() => {
            Value::List(terms.iter().take(most.unwrap_or(MOST_MATCHED_TERMS)).cloned().collect())
        }
        _ => Value::Null,
    }
}
