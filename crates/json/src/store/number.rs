//! Numbers, in the forms that are cheapest to read, store and print.

use std::cmp::Ordering;

use half::{bf16, f16};

/// The powers of ten that a double holds exactly.
const POWERS_OF_TEN: [f64; MAX_SCALE + 1] = {
    let (mut powers, mut scale) = ([1.0; MAX_SCALE + 1], 1);
    while scale <= MAX_SCALE {
        powers[scale] = powers[scale - 1] * 10.0;
        scale += 1;
    }
    powers
};

const MAX_SCALE: usize = 22;

/// Fewer than 15 digits, so that no shorter text gives the same double.
const DECIMAL_LIMIT: u64 = 1 << 47;

/// A JSON number. The last three forms are all floats, and differ only in their cost.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Number {
    Integer(i64),
    /// Above `i64::MAX`.
    Unsigned(u64),
    /// Finite.
    Float(f64),
    /// The double nearest to `digits / 10^scale`. These are the digits that it is printed with, so
    /// it goes from text to text with no conversion.
    Decimal {
        digits: i64,
        scale: u8,
    },
    /// The shortest decimal that rounds to this value of a narrow type.
    Rounded(Narrow, f32),
}

/// The floating-point types that are narrower than a double.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Narrow {
    Half,
    BrainFloat,
    Single,
}

impl Narrow {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Half => "F16",
            Self::BrainFloat => "BF16",
            Self::Single => "F32",
        }
    }

    /// The nearest value of the type, which may be infinite.
    pub(crate) fn round(self, value: f64) -> f32 {
        match self {
            Self::Half => f16::from_f64(value).to_f32(),
            Self::BrainFloat => bf16::from_f64(value).to_f32(),
            Self::Single => value as f32,
        }
    }

    #[cold]
    fn shortest(self, value: f32) -> Number {
        let exact = f64::from(value);
        if self == Self::Single {
            return crate::text::float_of(zmij::Buffer::new().format_finite(value));
        }
        if exact.fract() == 0.0 {
            return Number::Float(exact);
        }
        let fixed = POWERS_OF_TEN.iter().zip(0..).find_map(|(power, scale)| {
            let digits = (exact * power).round();
            (self.round(digits / power) == value)
                .then(|| Number::decimal(digits.abs() as u64, scale, value < 0.0))?
        });
        fixed.unwrap_or_else(|| {
            let floats = (0..5).map(|places| crate::text::float_of(&format!("{exact:.places$e}")));
            let mut same = floats.filter(|float| self.round(float.to_f64()) == value);
            same.next().unwrap_or(Number::Float(exact))
        })
    }
}

impl Number {
    /// The float `magnitude / 10^scale`, unless that takes more than a division to work out.
    #[inline]
    pub(crate) fn decimal(mut magnitude: u64, mut scale: usize, is_negative: bool) -> Option<Self> {
        if magnitude == 0 {
            let zero = Self::Decimal { digits: 0, scale: 0 };
            return Some(if is_negative { Self::Float(-0.0) } else { zero });
        }
        while scale > 0 && magnitude.is_multiple_of(10) {
            (magnitude, scale) = (magnitude / 10, scale - 1);
        }
        if magnitude < DECIMAL_LIMIT && scale <= MAX_SCALE {
            let digits = if is_negative { -(magnitude as i64) } else { magnitude as i64 };
            return Some(Self::Decimal { digits, scale: scale as u8 });
        }
        let float = divide_by_power_of_ten(magnitude, scale)?;
        Some(Self::Float(if is_negative { -float } else { float }))
    }

    pub(crate) fn unsigned(number: u64) -> Self {
        i64::try_from(number).map_or(Self::Unsigned(number), Self::Integer)
    }

    /// `None` for an infinity or NaN, which JSON cannot spell.
    pub(crate) fn float(float: f64) -> Option<Self> {
        float.is_finite().then_some(Self::Float(float))
    }

    /// The same number in any form but `Rounded`.
    #[inline]
    pub(crate) fn resolved(self) -> Self {
        match self {
            Self::Rounded(narrow, value) => narrow.shortest(value),
            _ => self,
        }
    }

    #[inline]
    pub(crate) fn to_f64(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Unsigned(number) => number as f64,
            Self::Float(float) => float,
            Self::Decimal { digits, scale } => digits as f64 / POWERS_OF_TEN[usize::from(scale)],
            Self::Rounded(..) => self.resolved().to_f64(),
        }
    }

    /// Its value, unless it is a float.
    #[inline]
    pub(crate) fn integer(self) -> Option<i128> {
        match self {
            Self::Integer(number) => Some(number.into()),
            Self::Unsigned(number) => Some(number.into()),
            _ => None,
        }
    }

    /// Exact, also between a float and an integer that no double holds.
    #[inline]
    pub(crate) fn compare(self, other: Self) -> Ordering {
        if let (Self::Integer(left), Self::Integer(right)) = (self, other) {
            return left.cmp(&right);
        }
        let (left, right) = (self.to_f64(), other.to_f64());
        left.partial_cmp(&right).expect("a number is finite").then_with(|| {
            self.integer().unwrap_or(left as i128).cmp(&other.integer().unwrap_or(right as i128))
        })
    }
}

/// The double nearest to `dividend / 10^scale`, if `5^scale` fits in 63 bits. `dividend` is not 0.
///
/// Both are shifted up to 64 bits, so the quotient has at least 62. Its last bit then stands for the
/// remainder, which is all that rounding needs to know of it.
#[inline]
fn divide_by_power_of_ten(dividend: u64, scale: usize) -> Option<f64> {
    const POWERS_OF_FIVE: [u64; 28] = {
        let (mut powers, mut scale) = ([1; 28], 1);
        while scale < powers.len() {
            powers[scale] = powers[scale - 1] * 5;
            scale += 1;
        }
        powers
    };
    let divisor = *POWERS_OF_FIVE.get(scale)?;
    let (up, down) = (dividend.leading_zeros() + 62, divisor.leading_zeros());
    let (dividend, divisor) = (u128::from(dividend) << up, u128::from(divisor << down));
    let quotient = (dividend / divisor) as i64;
    let is_inexact = (quotient as u128) * divisor != dividend;
    let exponent = 1023 + u64::from(down) - u64::from(up) - scale as u64;
    Some((quotient | i64::from(is_inexact)) as f64 * f64::from_bits(exponent << 52))
}
