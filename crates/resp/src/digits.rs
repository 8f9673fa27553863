//! Prints integers straight into a buffer, eight digits at a time.
//!
//! Every copy has a fixed size, and what it wrote too much is cut off, so none is a call.

use crate::encode;

/// The room that [`push_bulk`] needs, with the bytes that it cuts off again.
pub(crate) const BULK_ROOM: usize = 32;

const GROUP: u64 = 100_000_000;

/// Appends the digits of `value` as a string.
#[inline]
pub(crate) fn push_bulk(out: &mut Vec<u8>, value: i64) {
    let magnitude = value.unsigned_abs();
    let len = (magnitude | 1).ilog10() as usize + 1;
    encode::bulk_header(out, len + usize::from(value < 0));
    if value < 0 {
        out.push(b'-');
    }
    if len > 16 {
        push_group(out, magnitude / GROUP / GROUP, len - 16);
    }
    if len > 8 {
        push_group(out, magnitude / GROUP % GROUP, (len - 8).min(8));
    }
    push_group(out, magnitude % GROUP, len.min(8));
    encode::bulk_end(out);
}

/// Appends the last `len` of the eight digits of `group`.
#[inline(always)]
fn push_group(out: &mut Vec<u8>, group: u64, len: usize) {
    // Each step splits every lane in two, dividing by a multiplication that is exact in its range.
    let fours = (group / 10_000) | ((group % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | ((twos - tens * 10) << 8) | u64::from_ne_bytes([b'0'; 8]);
    let end = out.len() + len;
    out.extend_from_slice(&(digits >> (8 * (8 - len))).to_le_bytes());
    out.truncate(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_printed_as_the_standard_library_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let edges = (0..19).flat_map(|power| [-1, 0, 1].map(|step| 10_i64.pow(power) + step));
        let any = (0..20_000).map(|_| rng.i64(..) >> rng.u32(..64));
        for value in
            (0..10_000).map(|it| it * 10_001).chain(edges).chain(any).chain([i64::MIN, i64::MAX])
        {
            let (mut out, text) = (Vec::with_capacity(BULK_ROOM), value.to_string());
            push_bulk(&mut out, value);
            assert_eq!(out, format!("${}\r\n{text}\r\n", text.len()).as_bytes());
            assert_eq!(out.capacity(), BULK_ROOM);
        }
    }
}
