//! MurmurHash2, which Redis's stored formats depend on. It is no defence against chosen input.

/// MurmurHash64A.
#[inline]
#[must_use]
pub fn hash_64a(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let shift_mix = |value: u64| value ^ value >> 47;

    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = words.iter().fold(seed ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(shift_mix(multiply(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    shift_mix(multiply(shift_mix(hash)))
}

/// The 32-bit MurmurHash2.
#[inline]
#[must_use]
pub fn hash_32(bytes: &[u8], seed: u32) -> u32 {
    let multiply = |value: u32| value.wrapping_mul(0x5bd1_e995);

    let (words, tail) = bytes.as_chunks::<4>();
    let mut hash = words.iter().fold(seed ^ bytes.len() as u32, |hash, word| {
        let word = multiply(u32::from_le_bytes(*word));
        multiply(hash) ^ multiply(word ^ word >> 24)
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte)));
    }
    hash = multiply(hash ^ hash >> 13);
    hash ^ hash >> 15
}
