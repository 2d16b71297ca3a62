//! The integer dot-product instructions, and the choice among them. All give the same sums.

use pulp::bytemuck::cast;

use crate::cpu::simd::{ISA, Isa, Simd};

pub(crate) type Words<D> = <<D as Dot>::S as Simd>::u32s;

/// Adds, in each 32-bit lane, the dot product of two words to a sum.
pub(crate) trait Dot: Copy {
    type S: Simd;

    fn simd(self) -> Self::S;

    /// For words of two signed 16-bit numbers.
    fn pairs(self, sums: Words<Self>, left: Words<Self>, right: Words<Self>) -> Words<Self>;

    /// For words of four unsigned bytes and of four signed weights. The sum of each pair of weights
    /// must be within ±128, since AVX2 adds the two products in 16 bits.
    fn bytes(self, sums: Words<Self>, token: Words<Self>, weights: Words<Self>) -> Words<Self>;

    fn floats(self, sums: Words<Self>) -> <Self::S as Simd>::f32s;
}

/// Work that is compiled once for each [`Dot`]. Its `run` is `#[inline(always)]`.
pub(crate) trait Job {
    fn run<D: Dot>(self, dot: D);
}

pub(crate) fn has_vnni() -> bool {
    #[cfg(target_arch = "x86_64")]
    return matches!(ISA.1, Isa::Avx512(_)) && is_x86_feature_detected!("avx512vnni");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Runs `job` on the best instructions that the processor has.
pub(crate) fn run(job: impl Job) {
    match ISA.1 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves AVX-512, and the guard VNNI.
        Isa::Avx512(simd) if has_vnni() => unsafe { x86::run_vnni(simd, job) },
        #[cfg(target_arch = "x86_64")]
        // SAFETY: `simd` proves AVX2 and FMA.
        Isa::Avx512(simd) => unsafe { x86::run_avx2(*simd, job) },
        #[cfg(target_arch = "x86_64")]
        // SAFETY: as above.
        Isa::Avx2(simd) => unsafe { x86::run_avx2(simd, job) },
        _ => job.run(pulp::Scalar128b),
    }
}

impl Dot for pulp::Scalar128b {
    type S = Self;

    #[inline(always)]
    fn simd(self) -> Self {
        self
    }

    #[inline(always)]
    fn pairs(self, sums: Words<Self>, left: Words<Self>, right: Words<Self>) -> Words<Self> {
        let sums: [i32; 4] = cast(sums);
        let [left, right]: [[i16; 8]; 2] = cast([left, right]);
        let product = |at: usize| i32::from(left[at]) * i32::from(right[at]);
        let sum = |lane: usize| sums[lane].wrapping_add(product(2 * lane) + product(2 * lane + 1));
        cast(std::array::from_fn::<_, 4, _>(sum))
    }

    #[inline(always)]
    fn bytes(self, sums: Words<Self>, token: Words<Self>, weights: Words<Self>) -> Words<Self> {
        let token: [u16; 8] = cast(token);
        let weights: [i16; 8] = cast(weights);
        let low =
            self.pairs(sums, cast(token.map(|x| x & 255)), cast(weights.map(|x| x << 8 >> 8)));
        self.pairs(low, cast(token.map(|x| x >> 8)), cast(weights.map(|x| x >> 8)))
    }

    #[inline(always)]
    fn floats(self, sums: Words<Self>) -> <Self as Simd>::f32s {
        cast(cast::<_, [i32; 4]>(sums).map(|sum| sum as f32))
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::asm;
    use std::arch::x86_64::{__m512i, _mm512_dpbusd_epi32};

    use pulp::x86::{V3, V4};
    use pulp::{f32x8, f32x16, u32x8, u32x16};

    use super::{Dot, Job, cast};

    /// Only `run_vnni` makes one, so it proves VNNI.
    #[derive(Clone, Copy)]
    struct Vnni(V4);

    /// LLVM would split its intrinsic into a product and a sum.
    #[inline]
    #[target_feature(enable = "avx512f,avx512vnni")]
    fn vpdpwssd(mut sums: __m512i, left: __m512i, right: __m512i) -> __m512i {
        // SAFETY: it touches only these registers.
        unsafe {
            asm!("vpdpwssd {}, {}, {}", inout(zmm_reg) sums, in(zmm_reg) left, in(zmm_reg) right, options(pure, nomem, nostack));
        }
        sums
    }

    impl Dot for Vnni {
        type S = V4;

        #[inline(always)]
        fn simd(self) -> V4 {
            self.0
        }

        #[inline(always)]
        fn pairs(self, sums: u32x16, left: u32x16, right: u32x16) -> u32x16 {
            // SAFETY: `self` proves the instruction.
            cast(unsafe { vpdpwssd(cast(sums), cast(left), cast(right)) })
        }

        #[inline(always)]
        fn bytes(self, sums: u32x16, token: u32x16, weights: u32x16) -> u32x16 {
            // SAFETY: as above.
            cast(unsafe { _mm512_dpbusd_epi32(cast(sums), cast(token), cast(weights)) })
        }

        #[inline(always)]
        fn floats(self, sums: u32x16) -> f32x16 {
            cast(self.0.avx512f._mm512_cvtepi32_ps(cast(sums)))
        }
    }

    impl Dot for V3 {
        type S = Self;

        #[inline(always)]
        fn simd(self) -> Self {
            self
        }

        #[inline(always)]
        fn pairs(self, sums: u32x8, left: u32x8, right: u32x8) -> u32x8 {
            let products = self.avx2._mm256_madd_epi16(cast(left), cast(right));
            cast(self.avx2._mm256_add_epi32(cast(sums), products))
        }

        #[inline(always)]
        fn bytes(self, sums: u32x8, token: u32x8, weights: u32x8) -> u32x8 {
            let halves = self.avx2._mm256_maddubs_epi16(cast(token), cast(weights));
            self.pairs(sums, cast(halves), self.splat_u32x8(0x1_0001))
        }

        #[inline(always)]
        fn floats(self, sums: u32x8) -> f32x8 {
            cast(self.avx._mm256_cvtepi32_ps(cast(sums)))
        }
    }

    #[target_feature(enable = "avx512f,avx512dq,avx512vl,avx512bw,avx512vnni")]
    pub(super) fn run_vnni(simd: V4, job: impl Job) {
        job.run(Vnni(simd));
    }

    #[target_feature(enable = "avx2,fma")]
    pub(super) fn run_avx2(simd: V3, job: impl Job) {
        job.run(simd);
    }
}
