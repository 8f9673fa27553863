//! The scores of a small sorted set, as the integers of its column and as a listpack's elements.
//!
//! Most scores are whole, or prices and ratings with a few decimals. So a set stores its scores times
//! the least power of ten that makes all of them whole, and their bits if there is none.

use std::io::Write;
use std::ops::Range;

use crate::listpack::Element;
use crate::number::parse_double;

/// Each is exact as a double.
const POWERS_OF_TEN: [f64; 7] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6];

/// A listpack has whole scores up to this as integers.
const MAX_WHOLE: f64 = (1_u64 << 62) as f64;

/// Decimals of fifteen digits are all different as doubles.
const MAX_DIGITS: f64 = 1e15 - 1.0;

/// How scores become integers, in the same order: a number of decimals, or [`Self::BITS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Scale(pub(super) u8);

impl Scale {
    pub(super) const WHOLE: Self = Self(0);
    const BITS: Self = Self(POWERS_OF_TEN.len() as u8);

    /// The first scale that holds all of `scores`, and their integers in it.
    pub(super) fn fitting(scores: impl Iterator<Item = f64> + Clone) -> (Self, Vec<i64>) {
        let (mut scale, mut integers) = (Self::WHOLE, Vec::with_capacity(scores.size_hint().0));
        while let Some(misfit) =
            scores.clone().find(|&score| scale.encode(score).map(|it| integers.push(it)).is_none())
        {
            (scale, _) = scale.widened_for(misfit);
            integers.clear();
        }
        (scale, integers)
    }

    /// The first scale from this one on that holds `score`, and its integer there.
    pub(super) fn widened_for(self, score: f64) -> (Self, i64) {
        let mut scales = (self.0..=Self::BITS.0).map(Self);
        scales.find_map(|scale| Some((scale, scale.encode(score)?))).expect("bits hold any score")
    }

    /// The integer that [`decode`](Self::decode) turns into exactly `score`, if there is one.
    #[inline]
    pub(super) fn encode(self, score: f64) -> Option<i64> {
        let Some(power) = POWERS_OF_TEN.get(usize::from(self.0)) else {
            return Some(flip_negative(score.to_bits() as i64));
        };
        let scaled = score * power;
        let integer = match self {
            Self::WHOLE if scaled.abs() <= MAX_WHOLE => scaled as i64,
            _ if scaled.abs() <= MAX_DIGITS => (scaled + 0.5_f64.copysign(scaled)) as i64,
            _ => return None,
        };
        (self.decode(integer).to_bits() == score.to_bits()).then_some(integer)
    }

    #[inline]
    pub(super) fn decode(self, integer: i64) -> f64 {
        match self {
            Self::WHOLE => integer as f64,
            Self::BITS => f64::from_bits(flip_negative(integer) as u64),
            Self(decimals) => integer as f64 / POWERS_OF_TEN[usize::from(decimals)],
        }
    }

    /// What a listpack has for the score that `integer` stands for: an integer if it is whole, and
    /// otherwise its shortest text.
    #[inline]
    pub(super) fn to_element(self, integer: i64, text: &mut Vec<u8>) -> Element<'_> {
        /// Where the quick printer and the standard one agree, since neither uses an exponent.
        const PLAIN: Range<f64> = 1e-4..1e15;
        if self == Self::WHOLE {
            return Element::Integer(integer);
        }
        let score = self.decode(integer);
        if let Some(whole) = Self::WHOLE.encode(score) {
            return Element::Integer(whole);
        }
        text.clear();
        if PLAIN.contains(&score.abs()) {
            text.extend_from_slice(zmij::Buffer::new().format_finite(score).as_bytes());
        } else {
            write!(text, "{score:?}").expect("a vector takes any text");
        }
        Element::Bytes(text)
    }
}

/// Orders the bits of doubles as the doubles are ordered, and back.
#[inline]
fn flip_negative(bits: i64) -> i64 {
    bits ^ (bits >> 63 & i64::MAX)
}

/// The score that a listpack's element stands for.
#[inline]
pub(super) fn from_element(element: Element<'_>) -> Option<f64> {
    match element {
        Element::Integer(integer) => Some(integer as f64),
        Element::Bytes(text) => parse_double(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_come_back_exactly_and_print_in_their_shortest_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        let odd = [-0.0, 0.1 + 0.2, 5e-324, 1e19, MAX_WHOLE, -MAX_WHOLE, f64::NEG_INFINITY];
        for _ in 0..20_000 {
            let scores = [(); 3].map(|()| match rng.u8(..20) {
                0 => rng.choice(odd).unwrap(),
                _ => (rng.i64(..) >> rng.u8(8..64)) as f64 / 10_f64.powi(rng.i32(0..8)),
            });
            let (scale, integers) = Scale::fitting(scores.into_iter());
            assert_eq!(integers[0].cmp(&integers[1]), scores[0].total_cmp(&scores[1]));
            for (score, integer) in scores.into_iter().zip(integers) {
                assert_eq!(scale.decode(integer).to_bits(), score.to_bits());
                match scale.to_element(integer, &mut Vec::new()) {
                    Element::Integer(whole) => assert_eq!(whole as f64, score),
                    Element::Bytes(text) => {
                        assert_eq!(parse_double(text), Some(score));
                        assert_eq!(text.len(), format!("{score:?}").len());
                    }
                }
            }
        }
        assert_eq!(
            Scale::fitting([2.0, -0.5, 19.99].into_iter()),
            (Scale(2), vec![200, -50, 1999])
        );
    }
}
