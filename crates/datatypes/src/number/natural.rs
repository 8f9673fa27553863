//! Just enough arbitrary precision to convert exactly between decimal and binary.

/// An unsigned integer of any size: limbs from the least significant up, the last one not zero.
#[derive(Default)]
pub(super) struct Natural(Vec<u64>);

impl Natural {
    pub(super) fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn multiply_add(&mut self, factor: u64, addend: u64) {
        let mut carry = addend;
        for limb in &mut self.0 {
            (*limb, carry) = limb.carrying_mul(factor, carry);
        }
        if carry != 0 {
            self.0.push(carry);
        }
    }

    /// Divides in place and returns the remainder.
    pub(super) fn divide(&mut self, divisor: u64) -> u64 {
        let mut remainder = 0;
        for limb in self.0.iter_mut().rev() {
            let dividend = u128::from(remainder) << 64 | u128::from(*limb);
            *limb = (dividend / u128::from(divisor)) as u64;
            remainder = (dividend % u128::from(divisor)) as u64;
        }
        self.0.pop_if(|limb| *limb == 0);
        remainder
    }

    pub(super) fn shift_left(&mut self, bits: u32) {
        if !self.is_zero() {
            self.multiply_add(1 << (bits % 64), 0);
            self.0.splice(..0, std::iter::repeat_n(0, bits as usize / 64));
        }
    }

    /// The two highest limbs (so all of the number, or at least 65 bits of it), how many bits lie
    /// below them, and whether any of those is set.
    pub(super) fn leading(&self) -> (u128, u32, bool) {
        let (low, high) = self.0.split_at(self.0.len().saturating_sub(2));
        let leading = high.iter().rev().fold(0, |sum, &limb| sum << 64 | u128::from(limb));
        (leading, low.len() as u32 * 64, low.iter().any(|&limb| limb != 0))
    }
}

impl From<u64> for Natural {
    fn from(value: u64) -> Self {
        Self(if value == 0 { Vec::new() } else { vec![value] })
    }
}
