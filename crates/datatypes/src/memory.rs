//! What the structures assume about the allocator and the cache.

/// The bytes that an allocator really sets aside for a request of `size`.
///
/// These are the server's jemalloc classes: steps of 8 up to 64, then four to each doubling. Structures ask
/// for whole classes, so that the slack is theirs to grow into, and count memory in them, so that
/// the count is the same under any allocator. A later release may have other classes.
#[inline]
#[must_use]
pub const fn size_class(size: usize) -> usize {
    match size {
        0..=64 => (size + 7) & !7,
        _ => {
            let step = 1 << ((size - 1).ilog2() - 2);
            (size + step - 1) & !(step - 1)
        }
    }
}

/// As `copy_from_slice`, but up to 32 bytes are two moves that may overlap, and no call.
#[inline(always)]
pub(crate) fn copy(to: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        if let (Some(&first), Some(&last)) = (from.first_chunk::<N>(), from.last_chunk::<N>()) {
            to[..N].copy_from_slice(&first);
            to[from.len() - N..].copy_from_slice(&last);
        }
    }
    assert!(to.len() == from.len());
    match from.len() {
        33.. => to.copy_from_slice(from),
        16.. => ends::<16>(to, from),
        8.. => ends::<8>(to, from),
        4.. => ends::<4>(to, from),
        2.. => ends::<2>(to, from),
        _ => ends::<1>(to, from),
    }
}

/// Asks the CPU to start loading the cache line at `address`, which need not be valid.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of every x86-64 CPU.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Asks the CPU to start loading `bytes`, or the first and the last few cache lines of them.
#[doc(hidden)]
#[inline]
pub fn prefetch_ends(bytes: &[u8]) {
    const LINE_BYTES: usize = 64;
    const END_LINES: usize = 3;
    let ends = bytes.as_ptr_range();
    for offset in (0..bytes.len().div_ceil(2)).step_by(LINE_BYTES).take(END_LINES) {
        prefetch(ends.start.wrapping_add(offset));
        prefetch(ends.end.wrapping_sub(offset + 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_of_every_length_are_whole() {
        for len in 0..70 {
            let (from, mut to) = (Vec::from_iter(1..=len), vec![0; len.into()]);
            copy(&mut to, &from);
            assert_eq!(to, from);
        }
    }

    #[test]
    fn sizes_round_up_to_their_class() {
        let sizes = [0, 1, 9, 17, 57, 65, 128, 129, 161, 256, 257, 4097];
        assert_eq!(sizes.map(size_class), [0, 8, 16, 24, 64, 80, 128, 160, 192, 256, 320, 5120]);
    }
}
