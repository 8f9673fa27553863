//! The choice of instructions at run time, and all of this crate's `unsafe`.
//!
//! A portable binary may assume only SSE2 on x86-64. On AArch64 the baseline already has NEON.
#![allow(unsafe_code)]

/// Runs `kernel`, compiled for the widest instructions that the CPU has. Only what is inlined into it gains.
#[inline(always)]
pub(crate) fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if x86::has_avx2() {
        // SAFETY: the CPU has the features.
        return unsafe { x86::with_avx2(kernel) };
    }
    kernel()
}

/// The dot product of two runs of signed bytes, none of which is -128.
#[inline(always)]
pub(crate) fn dot_codes(a: &[[u8; 32]], b: &[[u8; 32]]) -> i32 {
    #[cfg(target_arch = "x86_64")]
    if a.len() >= x86::VNNI_FROM_BLOCKS && x86::has_vnni() {
        // SAFETY: the CPU has the features.
        return unsafe { x86::dot_long_codes(a, b) };
    } else if x86::has_avx2() {
        // SAFETY: the CPU has the features.
        return unsafe { x86::dot_codes(a, b) };
    }
    portable_dot_codes(a, b)
}

pub(super) fn portable_dot_codes(a: &[[u8; 32]], b: &[[u8; 32]]) -> i32 {
    let pairs = a.as_flattened().iter().zip(b.as_flattened());
    pairs.map(|(a, b)| i32::from(a.cast_signed()) * i32::from(b.cast_signed())).sum()
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    #[inline(always)]
    pub(super) fn has_avx2() -> bool {
        is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
    }

    /// For fewer blocks, a call that cannot be inlined costs more than the wider registers save.
    pub(super) const VNNI_FROM_BLOCKS: usize = 8;

    #[inline(always)]
    pub(super) fn has_vnni() -> bool {
        is_x86_feature_detected!("avx512vnni")
    }

    #[target_feature(enable = "avx2,popcnt")]
    pub(super) fn with_avx2<R>(kernel: impl FnOnce() -> R) -> R {
        kernel()
    }

    /// The instruction multiplies unsigned by signed bytes, so the signs of `a` move over to `b`.
    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn dot_codes(a: &[[u8; 32]], b: &[[u8; 32]]) -> i32 {
        let mut sums = _mm256_setzero_si256();
        for (&a, &b) in a.iter().zip(b) {
            // SAFETY: any 32 bytes are a valid `__m256i`.
            let [a, b] = unsafe { transmute::<[[u8; 32]; 2], [__m256i; 2]>([a, b]) };
            let pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(a), _mm256_sign_epi8(b, a));
            sums = _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        }
        let four = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
        let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
        _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
    }

    /// Here `b` is made unsigned by adding 128, and 128 times the sum of `a` is taken off. The sums may wrap.
    #[target_feature(enable = "avx512vnni")]
    pub(super) fn dot_long_codes(a: &[[u8; 32]], b: &[[u8; 32]]) -> i32 {
        let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
        let bias = _mm512_set1_epi8(i8::MIN);
        let (mut sums, mut excess) = ([_mm512_setzero_si512(); 2], [_mm512_setzero_si512(); 2]);
        for at in 0..a.len().min(b.len()) {
            // SAFETY: any 64 bytes are a valid `__m512i`.
            let [a, b] =
                unsafe { transmute::<[[[u8; 32]; 4]; 2], [[__m512i; 2]; 2]>([a[at], b[at]]) };
            for half in 0..2 {
                let unsigned = _mm512_xor_si512(b[half], bias);
                sums[half] = _mm512_dpbusd_epi32(sums[half], unsigned, a[half]);
                excess[half] = _mm512_dpbusd_epi32(excess[half], bias, a[half]);
            }
        }
        let (sums, excess) =
            (_mm512_add_epi32(sums[0], sums[1]), _mm512_add_epi32(excess[0], excess[1]));
        let rest = if a_rest.is_empty() { 0 } else { dot_codes(a_rest, b_rest) };
        _mm512_reduce_add_epi32(_mm512_sub_epi32(sums, excess)) + rest
    }
}
