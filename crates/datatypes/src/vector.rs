//! Run-time choice of vector instructions.
//!
//! A portable binary may assume only SSE2 on x86-64. Loops that gain from wider registers are
//! written once, as plain safe code, and compiled once for each level. On AArch64 the baseline
//! already has NEON.

/// Declares a function whose body is compiled for AVX-512, for AVX2 and for the baseline, and which
/// runs the best one that the CPU has. Whatever the body calls must be inlined to gain from it.
macro_rules! vectorized {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$doc])*
        #[allow(unsafe_code)]
        $vis fn $name($($arg: $type),*) $(-> $out)? {
            #[cfg(target_arch = "x86_64")]
            {
                use std::arch::is_x86_feature_detected as has;

                #[target_feature(enable = "avx512bw,avx512vpopcntdq,popcnt")]
                fn avx512($($arg: $type),*) $(-> $out)? $body

                #[target_feature(enable = "avx2,popcnt")]
                fn avx2($($arg: $type),*) $(-> $out)? $body

                if has!("avx512bw") && has!("avx512vpopcntdq") && has!("popcnt") {
                    // SAFETY: the CPU has every feature that this copy was compiled for.
                    return unsafe { avx512($($arg),*) };
                }
                if has!("avx2") && has!("popcnt") {
                    // SAFETY: the CPU has every feature that this copy was compiled for.
                    return unsafe { avx2($($arg),*) };
                }
            }
            $body
        }
    };
}

pub(crate) use vectorized;
