//! Unsigned numbers in groups of seven bits, lowest first. Only bytes that were written here are read.

#[inline]
pub(super) fn write(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline(always)]
pub(super) fn read(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = bytes.split_off_first() {
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

pub(super) fn size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Writes numbers that never fall, each as its distance from the one before.
pub(super) fn write_rising(out: &mut Vec<u8>, numbers: impl IntoIterator<Item = u32>) {
    let mut last = 0;
    for number in numbers {
        write(out, (number - std::mem::replace(&mut last, number)).into());
    }
}

/// Reads what [`write_rising`] wrote.
pub(super) fn rising(mut bytes: &[u8]) -> impl Iterator<Item = u32> + Clone {
    let mut last = 0;
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| {
            last += read(&mut bytes) as u32;
            last
        })
    })
}
