//! Integers, sizes and percentages.

use super::{Invalid, Notation, Rule, Shape, Value};

/// An integer in its one canonical spelling: Redis takes no `+5` and no `05`.
pub(crate) fn integer(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == text).then_some(number)
}

/// A size in bytes: `1k` is 1000 and `1kb` is 1024. Redis reads missing digits as 0.
#[must_use]
pub fn size(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|c| c.is_ascii_digit()).count());
    let scale: u64 = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    match digits {
        // A unit alone is a slip, and reading it as 0 would lift the limit that it was to set.
        [] => unit.is_empty().then_some(0),
        _ => str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(scale),
    }
}

/// A length of time in seconds: `90`, `90s`, `15m`, `24h` or `7d`.
fn seconds(text: &[u8]) -> Option<i64> {
    let (digits, scale) = match text.split_last()? {
        (b's', digits) => (digits, 1),
        (b'm', digits) => (digits, 60),
        (b'h', digits) => (digits, 60 * 60),
        (b'd', digits) => (digits, 24 * 60 * 60),
        _ => (text, 1),
    };
    integer(digits)?.checked_mul(scale)
}

/// A number of bytes in the largest unit that divides it. Other text is left as it is.
pub(crate) fn with_unit(text: Vec<u8>) -> Vec<u8> {
    let Some(bytes @ 1..) = integer(&text) else { return text };
    let units = [(1 << 30, "gb"), (1 << 20, "mb"), (1 << 10, "kb")];
    let unit = units.into_iter().find(|(scale, _)| bytes % scale == 0);
    unit.map_or(text, |(scale, unit)| format!("{}{unit}", bytes / scale).into())
}

impl Rule {
    fn read(self, text: &[u8]) -> Result<i64, Invalid> {
        let out_of_range = Invalid::OutOfRange(self.min, self.max);
        let number = match self.notation {
            Notation::Decimal | Notation::Count | Notation::Directory => {
                integer(text).ok_or(Invalid::NotInteger)?
            }
            Notation::Size => {
                let bytes = size(text).ok_or(Invalid::NotSize)?;
                i64::try_from(bytes).map_err(|_| out_of_range.clone())?
            }
            Notation::Duration => seconds(text)
                .ok_or("argument must be a length of time, such as 90s, 15m, 24h or 7d")?,
            Notation::Octal => str::from_utf8(text)
                .ok()
                .and_then(|digits| i64::from_str_radix(digits, 8).ok())
                .ok_or("argument couldn't be parsed as an octal number")?,
        };
        match self.notation {
            _ if (self.min..=self.max).contains(&number) => Ok(number),
            Notation::Octal => {
                Err(format!("argument must be between {:o} and {:o} inclusive", self.min, self.max)
                    .into())
            }
            _ => Err(out_of_range),
        }
    }

    fn describe(self) -> String {
        let Self { notation, min, max } = self;
        match notation {
            Notation::Octal => format!("octal, to {max:o}"),
            Notation::Size if min > 1 => {
                format!("size, from {}", with_unit(min.to_string().into()).escape_ascii())
            }
            Notation::Size => "size".into(),
            Notation::Duration => "seconds, or with s, m, h or d".into(),
            _ if min <= i32::MIN.into() => "integer".into(),
            _ if max >= i32::MAX.into() => format!("{min} or more"),
            _ => format!("{min} to {max}"),
        }
    }
}

macro_rules! integer_values {
    ($($Type:ty),+) => {$(
        impl Value for $Type {
            fn parse(&mut self, text: &[u8], rule: Rule) -> Result<(), Invalid> {
                let number = rule.read(text)?;
                *self = Self::try_from(number).ok().ok_or(Invalid::OutOfRange(rule.min, rule.max))?;
                Ok(())
            }

            fn render(&self, rule: Rule) -> Vec<u8> {
                match rule.notation {
                    Notation::Octal => format!("{self:o}").into(),
                    _ => self.to_string().into(),
                }
            }

            fn describe(&self, rule: Rule) -> String {
                rule.describe()
            }

            fn shape(&self) -> Shape {
                Shape::Number
            }
        }
    )+};
}
integer_values!(u8, u16, u32, u64, usize, i32, i64);

/// An amount of memory, given outright or as a share of another. Zero means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryLimit {
    /// This many bytes.
    Bytes(u64),
    /// From 1 to 100 percent.
    Percent(u8),
}

impl MemoryLimit {
    /// No limit.
    pub const NONE: Self = Self::Bytes(0);

    /// The limit in bytes. `whole_bytes` is asked only for a percentage.
    pub fn bytes(self, whole_bytes: impl FnOnce() -> u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => {
                (u128::from(whole_bytes()) * u128::from(percent.min(100)) / 100) as u64
            }
        }
    }
}

impl Value for MemoryLimit {
    fn parse(&mut self, text: &[u8], rule: Rule) -> Result<(), Invalid> {
        // `maxmemory` is declared as a size, to keep the message that it has in Redis.
        let malformed = match rule.notation {
            Notation::Size => Invalid::NotSize,
            _ => Invalid::NotSizeOrPercent,
        };
        *self = match text.strip_suffix(b"%").map(integer) {
            None => Self::Bytes(size(text).ok_or(malformed)?),
            Some(None | Some(..0)) => return Err(malformed),
            Some(Some(0)) => Self::NONE,
            Some(Some(percent @ 1..=100)) => Self::Percent(percent as u8),
            Some(Some(_)) => return Err("percentage argument must be less or equal to 100".into()),
        };
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes.to_string().into(),
            Self::Percent(percent) => format!("{percent}%").into(),
        }
    }

    fn describe(&self, _: Rule) -> String {
        "size or percentage".into()
    }

    fn shape(&self) -> Shape {
        Shape::Number
    }
}
