//! Six bits to a register, least significant first, so that three bytes hold four registers.

use super::{Observation, REGISTERS};
use crate::vector::vectorized;

pub(super) const BYTES: usize = REGISTERS / 4 * 3;

/// Applies `seen`, and returns whether that changed its register.
#[inline]
pub(super) fn raise(body: &mut [u8], seen: Observation) -> bool {
    let group = &mut body.as_chunks_mut::<3>().0[seen.register / 4];
    let shift = seen.register % 4 * 6;
    let word = u32::from_le_bytes([group[0], group[1], group[2], 0]);
    let changed = word >> shift & 63 < u32::from(seen.value);
    if changed {
        let word = word & !(63 << shift) | u32::from(seen.value) << shift;
        group.copy_from_slice(&word.to_le_bytes()[..3]);
    }
    changed
}

vectorized! {
    /// Raises each of `values` to its register in `body`.
    pub(super) fn unpack_max(body: &[u8], values: &mut [u8; REGISTERS]) {
        let groups = body.as_chunks::<3>().0;
        for (four, &[a, b, c]) in values.as_chunks_mut::<4>().0.iter_mut().zip(groups) {
            four[0] = four[0].max(a & 63);
            four[1] = four[1].max((a >> 6 | b << 2) & 63);
            four[2] = four[2].max((b >> 4 | c << 4) & 63);
            four[3] = four[3].max(c >> 2);
        }
    }
}

vectorized! {
    pub(super) fn pack(values: &[u8; REGISTERS], body: &mut [u8]) {
        let groups = body.as_chunks_mut::<3>().0;
        for (group, &[a, b, c, d]) in groups.iter_mut().zip(values.as_chunks::<4>().0) {
            *group = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
        }
    }
}
