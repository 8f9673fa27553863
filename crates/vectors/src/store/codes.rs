//! Floats as *codes*: signed bytes from -127 to 127, padded with zeros to whole blocks of the kernel.

use std::iter::zip;

use crate::kernels::vectorized;

pub(super) const BLOCK_BYTES: usize = 32;
pub(super) const LARGEST: f32 = 127.0;

pub(super) const fn padded(dimensions: usize) -> usize {
    dimensions.next_multiple_of(BLOCK_BYTES)
}

/// The largest magnitude among finite `floats`.
pub(super) fn range(floats: &[[u8; 4]]) -> f32 {
    let magnitudes = floats.iter().map(|&bytes| u32::from_le_bytes(bytes) & (u32::MAX >> 1));
    f32::from_bits(magnitudes.fold(0, u32::max))
}

/// Writes the code nearest to each float times `factor`.
pub(super) fn quantize(floats: &[[u8; 4]], factor: f32, codes: &mut [u8]) {
    /// Adding this leaves a small whole number in the low bits, which is a conversion that vectorises.
    const TO_LOW_BITS: f32 = 1.5 * (1 << 23) as f32;
    vectorized(
        #[inline(always)]
        || {
            for (code, &float) in zip(codes, floats) {
                let whole = (f32::from_le_bytes(float) * factor).round().clamp(-LARGEST, LARGEST);
                *code = (whole + TO_LOW_BITS).to_bits() as u8;
            }
        },
    );
}
