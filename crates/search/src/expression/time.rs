//! The functions of dates. A time is seconds since 1970, in UTC.

use std::fmt::Write;

use chrono::format::{Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike, NaiveDate, Utc};

use super::{Evaluated, Value};

pub(super) const DAY_SECONDS: i64 = 86_400;

/// A longer template gives null, so that a result stays small.
const LONGEST_TEMPLATE: usize = 1024;

fn read(value: &Value) -> Option<DateTime<Utc>> {
    let seconds = value.to_number().filter(|seconds| seconds.is_finite())?;
    DateTime::from_timestamp(seconds as i64, 0)
}

/// A number that is derived from a time, or null for one before 1970.
pub(super) fn part<'a>(value: &Value, of: impl Fn(DateTime<Utc>) -> i64) -> Evaluated<'a> {
    let time = read(value).filter(|_| value.to_number() >= Some(0.0));
    Ok(time.map_or(Value::Null, |time| Value::Number(of(time) as f64)))
}

pub(super) fn start_of<'a>(value: &Value, unit_seconds: i64) -> Evaluated<'a> {
    part(value, |time| time.timestamp() / unit_seconds * unit_seconds)
}

pub(super) fn start_of_month(time: DateTime<Utc>) -> i64 {
    (time.timestamp() / DAY_SECONDS - i64::from(time.day0())) * DAY_SECONDS
}

/// As C's `strftime`.
pub(super) fn format<'a>(value: &Value, template: &[u8]) -> Option<Value<'a>> {
    let template = str::from_utf8(template).ok().filter(|it| it.len() <= LONGEST_TEMPLATE)?;
    let mut text = String::with_capacity(32);
    write!(text, "{}", read(value)?.format_with_items(StrftimeItems::new_lenient(template)))
        .ok()?;
    (!text.is_empty()).then(|| Value::owned(text.as_bytes()))
}

/// As C's `strptime`. What the template leaves out is that of the first moment of 1900.
pub(super) fn parse<'a>(text: &[u8], template: &[u8]) -> Option<Value<'a>> {
    let (text, template) = (str::from_utf8(text).ok()?, str::from_utf8(template).ok()?);
    let mut parts = Parsed::new();
    parse_and_remainder(&mut parts, text, StrftimeItems::new(template)).ok()?;
    if let Some(seconds) = parts.timestamp() {
        return Some(Value::Number(seconds as f64));
    }
    let short_year = parts.year_mod_100().map(|year| year + if year < 69 { 2000 } else { 1900 });
    let year = parts.year().or(short_year).unwrap_or(1900);
    let date = parts.to_naive_date().ok().or_else(|| match parts.ordinal() {
        Some(day) => NaiveDate::from_yo_opt(year, day),
        None => NaiveDate::from_ymd_opt(year, parts.month().unwrap_or(1), parts.day().unwrap_or(1)),
    })?;
    let hour = parts.hour_div_12().unwrap_or(0) * 12 + parts.hour_mod_12().unwrap_or(0);
    let clock = (hour * 60 + parts.minute().unwrap_or(0)) * 60 + parts.second().unwrap_or(0);
    let midnight = date.and_hms_opt(0, 0, 0)?.and_utc().timestamp();
    Some(Value::Number(
        (midnight + i64::from(clock) - i64::from(parts.offset().unwrap_or(0))) as f64,
    ))
}
