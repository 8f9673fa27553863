//! Six bits to a register, least significant first, so that three bytes hold four registers.

use super::{Observation, REGISTERS};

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

/// Raises each of `values` to its register in `body`.
pub(super) fn unpack_max(body: &[u8], values: &mut [u8; REGISTERS]) {
    #[cfg(target_arch = "x86_64")]
    if super::avx2::unpack_max(body, values).is_some() {
        return;
    }
    portable_unpack_max(body, values);
}

pub(super) fn pack(values: &[u8; REGISTERS], body: &mut [u8]) {
    #[cfg(target_arch = "x86_64")]
    if super::avx2::pack(values, body).is_some() {
        return;
    }
    portable_pack(values, body);
}

fn portable_unpack_max(body: &[u8], values: &mut [u8; REGISTERS]) {
    let groups = body.as_chunks::<3>().0;
    for (four, &[a, b, c]) in values.as_chunks_mut::<4>().0.iter_mut().zip(groups) {
        four[0] = four[0].max(a & 63);
        four[1] = four[1].max((a >> 6 | b << 2) & 63);
        four[2] = four[2].max((b >> 4 | c << 4) & 63);
        four[3] = four[3].max(c >> 2);
    }
}

fn portable_pack(values: &[u8; REGISTERS], body: &mut [u8]) {
    let groups = body.as_chunks_mut::<3>().0;
    for (group, &[a, b, c, d]) in groups.iter_mut().zip(values.as_chunks::<4>().0) {
        *group = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_passes_match_one_register_at_a_time() {
        let mut rng = fastrand::Rng::with_seed(7);
        let [values, floor] = [(); 2].map(|()| std::array::from_fn(|_| rng.u8(..64)));
        let mut expected = [0; BYTES];
        for (register, value) in values.into_iter().enumerate() {
            raise(&mut expected, Observation { register, value });
        }
        for pack in [pack, portable_pack] {
            let mut body = [0xff; BYTES];
            pack(&values, &mut body);
            assert!(body == expected);
        }
        for unpack_max in [unpack_max, portable_unpack_max] {
            let mut raised = floor;
            unpack_max(&expected, &mut raised);
            assert!((0..REGISTERS).all(|at| raised[at] == floor[at].max(values[at])));
        }
    }
}
