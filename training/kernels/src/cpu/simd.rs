//! SIMD vectors with operators, loops over slices, and the run-time choice of instructions.
//!
//! A function that is generic over [`Simd`] gets the wide instructions only when it is inlined
//! into [`dispatch!`], so all of them, closures too, are `#[inline(always)]`.

use std::ops::{Add, Div, Mul, Sub};
use std::sync::LazyLock;

pub(crate) use pulp::Simd;

#[derive(Clone, Copy)]
pub(crate) enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Portable,
}

pub(crate) static ISA: LazyLock<(&str, Isa)> = LazyLock::new(|| {
    let widest_first = [
        #[cfg(target_arch = "x86_64")]
        ("avx512", pulp::x86::V4::try_new().map(Isa::Avx512)),
        #[cfg(target_arch = "x86_64")]
        ("avx2", pulp::x86::V3::try_new().map(Isa::Avx2)),
        #[cfg(target_arch = "aarch64")]
        ("neon", pulp::aarch64::Neon::try_new().map(Isa::Neon)),
        ("portable", Some(Isa::Portable)),
    ];
    let limit = std::env::var("TOKENSIFT_SIMD").unwrap_or_default();
    let first = widest_first.iter().position(|(name, _)| *name == limit).unwrap_or(0);
    let usable = widest_first[first..].iter().find_map(|&(name, isa)| Some((name, isa?)));
    usable.unwrap_or(("portable", Isa::Portable))
});

/// The instructions that fused kernels use: `avx512`, `avx2`, `neon` or `portable`.
///
/// It is the widest set that the processor has, or no wider than `TOKENSIFT_SIMD` names.
pub fn instruction_set() -> &'static str {
    ISA.0
}

/// Calls `function(simd, arguments...)`, compiled for the chosen instructions.
macro_rules! dispatch {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        use $crate::cpu::simd::{ISA, Isa, dispatch};
        match ISA.1 {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512(simd) => dispatch!(@on simd, $function($($argument),*)),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2(simd) => dispatch!(@on simd, $function($($argument),*)),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon(simd) => dispatch!(@on simd, $function($($argument),*)),
            Isa::Portable => $function(pulp::Scalar128b, $($argument),*),
        }
    }};
    (@on $simd:ident, $function:ident($($argument:expr),*)) => {
        $crate::cpu::simd::on($simd, #[inline(always)] || $function($simd, $($argument),*))
    };
}
pub(crate) use dispatch;

/// The bound makes `body` an `FnOnce` from birth. A closure of another kind would be called
/// through a shim that is not inlined, and lose the wide instructions.
#[inline(always)]
pub(crate) fn on<R>(simd: impl Simd, body: impl FnOnce() -> R) -> R {
    simd.vectorize(body)
}

/// `update!(simd, out, [a, b], |old, [a, b]| new)` sets each entry of `out` from its old value and
/// the entries of the inputs at the same place.
macro_rules! update {
    ($simd:expr, $out:expr, $inputs:expr, $function:expr $(,)?) => {
        $crate::cpu::simd::update_lanes(
            $simd,
            $out,
            $inputs,
            #[inline(always)]
            $function,
        )
    };
}
pub(crate) use update;

/// `sum!(simd, [a, b], |[a, b]| term)` adds up one term per place.
macro_rules! sum {
    ($simd:expr, $inputs:expr, $function:expr $(,)?) => {
        $crate::cpu::simd::sum_lanes(
            $simd,
            $inputs,
            #[inline(always)]
            $function,
        )
    };
}
pub(crate) use sum;

/// One register of f32 lanes.
#[derive(Clone, Copy)]
pub(crate) struct Lanes<S: Simd>(pub S, pub S::f32s);

macro_rules! operator {
    ($trait:ident, $method:ident, $instruction:ident) => {
        impl<S: Simd> $trait for Lanes<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$instruction(self.1, other.1))
            }
        }

        impl<S: Simd> $trait<f32> for Lanes<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                self.$method(self.splat(other))
            }
        }
    };
}
operator!(Add, add, add_f32s);
operator!(Sub, sub, sub_f32s);
operator!(Mul, mul, mul_f32s);
operator!(Div, div, div_f32s);

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn splat(self, value: f32) -> Self {
        Self(self.0, self.0.splat_f32s(value))
    }

    #[inline(always)]
    pub fn mul_add(self, factor: Self, term: Self) -> Self {
        Self(self.0, self.0.mul_add_e_f32s(self.1, factor.1, term.1))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        Self(self.0, self.0.abs_f32s(self.1))
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self(self.0, self.0.max_f32s(self.1, other.1))
    }

    /// 2ⁿ, where the low bits hold n + 127.
    #[inline(always)]
    pub fn low_bits_as_exponent(self) -> Self {
        let Self(simd, lanes) = self;
        let bits = simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(lanes), simd.splat_u32s(23));
        Self(simd, simd.transmute_f32s_u32s(bits))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self(self.0, self.0.sqrt_f32s(self.1))
    }

    /// `below` in the lanes that are less than `bound`, and `otherwise` in the rest, NaN included.
    #[inline(always)]
    pub fn if_below(self, bound: f32, below: Self, otherwise: Self) -> Self {
        let mask = self.0.less_than_f32s(self.1, self.splat(bound).1);
        Self(self.0, self.0.select_f32s(mask, below.1, otherwise.1))
    }

    /// The polynomial with these coefficients, highest power first.
    #[inline(always)]
    pub fn polynomial<const N: usize>(self, coefficients: [f32; N]) -> Self {
        let mut total = self.splat(coefficients[0]);
        for &coefficient in &coefficients[1..] {
            total = total.mul_add(self, self.splat(coefficient));
        }
        total
    }

    /// eˣ for x ≤ 80, to a relative 3e-7. It is zero below −60, which keeps subnormal numbers,
    /// and their slow arithmetic, out of the multiplies that follow.
    #[inline(always)]
    pub fn exp(self) -> Self {
        // Adding 1.5·2²³ rounds to an integer and leaves it, with the exponent's bias, in the low bits.
        const ROUNDER: f32 = 12_582_912.0 + 127.0;
        // ln 2 in two parts, the first of which multiplies small integers exactly.
        const LN_2_HIGH: f32 = 355.0 / 512.0;
        const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;
        // Fitted to eˣ for |x| ≤ ln 2 / 2 by Chebyshev interpolation.
        const SERIES: [f32; 6] =
            [0.008_369_149, 0.041_917_507, 0.166_665_05, 0.499_988_7, 1.0, 1.000_000_1];
        let shifted = self.mul_add(self.splat(std::f32::consts::LOG2_E), self.splat(ROUNDER));
        let n = shifted - ROUNDER;
        let rest = n.mul_add(self.splat(-LN_2_LOW), n.mul_add(self.splat(-LN_2_HIGH), self));
        self.if_below(
            -60.0,
            self.splat(0.0),
            rest.polynomial(SERIES) * shifted.low_bits_as_exponent(),
        )
    }

    #[inline(always)]
    pub fn sigmoid(self) -> Self {
        let small = (self.abs() * -1.0).exp();
        self.if_below(0.0, small, self.splat(1.0)) / (small + 1.0)
    }

    /// `cap · tanh(x / cap)`
    #[inline(always)]
    pub fn softcapped(self, cap: f32) -> Self {
        ((self * (2.0 / cap)).sigmoid() - 0.5) * (2.0 * cap)
    }
}

/// Whole registers and the leftover entries of `N` slices of one length.
struct Split<'a, S: Simd, const N: usize>(S, [(&'a [S::f32s], &'a [f32]); N]);

impl<'a, S: Simd, const N: usize> Split<'a, S, N> {
    #[inline(always)]
    fn new(simd: S, slices: [&'a [f32]; N], len: usize) -> Self {
        let mut parts = [(&[][..], &[][..]); N];
        for (part, slice) in parts.iter_mut().zip(slices) {
            *part = S::as_simd_f32s(&slice[..len]);
        }
        Self(simd, parts)
    }

    /// The registers at `index`, or with `None` the leftovers, padded with zeros.
    #[inline(always)]
    fn load(&self, index: Option<usize>) -> [Lanes<S>; N] {
        let mut lanes = [Lanes(self.0, self.0.splat_f32s(0.0)); N];
        for (lane, (whole, rest)) in lanes.iter_mut().zip(self.1) {
            lane.1 = match index {
                Some(index) => whole[index],
                None => self.0.partial_load_f32s(rest),
            };
        }
        lanes
    }
}

#[inline(always)]
pub(crate) fn update_lanes<S: Simd, const N: usize>(
    simd: S,
    out: &mut [f32],
    inputs: [&[f32]; N],
    function: impl Fn(Lanes<S>, [Lanes<S>; N]) -> Lanes<S>,
) {
    let inputs = Split::new(simd, inputs, out.len());
    let (whole, rest) = S::as_mut_simd_f32s(out);
    for (index, out) in whole.iter_mut().enumerate() {
        *out = function(Lanes(simd, *out), inputs.load(Some(index))).1;
    }
    if !rest.is_empty() {
        let result = function(Lanes(simd, simd.partial_load_f32s(rest)), inputs.load(None));
        simd.partial_store_f32s(rest, result.1);
    }
}

#[inline(always)]
pub(crate) fn sum_lanes<S: Simd, const N: usize>(
    simd: S,
    inputs: [&[f32]; N],
    function: impl Fn([Lanes<S>; N]) -> Lanes<S>,
) -> f32 {
    let len = inputs[0].len();
    let inputs = Split::new(simd, inputs, len);
    let mut total = simd.splat_f32s(0.0);
    for index in 0..len / S::F32_LANES {
        total = simd.add_f32s(total, function(inputs.load(Some(index))).1);
    }
    let leftover = len % S::F32_LANES;
    if leftover > 0 {
        let more = simd.add_f32s(total, function(inputs.load(None)).1);
        total = simd.select_f32s(simd.mask_between_m32s(0, leftover as u32).mask(), more, total);
    }
    simd.reduce_sum_f32s(total)
}

#[inline(always)]
pub(crate) fn max<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (whole, rest) = S::as_simd_f32s(values);
    // Two chains, so that one comparison need not wait for the last.
    let ((pairs, odd), mut chains) = (whole.as_chunks(), [simd.splat_f32s(f32::NEG_INFINITY); 2]);
    for &[first, second] in pairs {
        chains = [simd.max_f32s(chains[0], first), simd.max_f32s(chains[1], second)];
    }
    let mut best = simd.max_f32s(chains[0], chains[1]);
    for &lanes in odd {
        best = simd.max_f32s(best, lanes);
    }
    if !rest.is_empty() {
        let more = simd.max_f32s(best, simd.partial_load_f32s(rest));
        best = simd.select_f32s(simd.mask_between_m32s(0, rest.len() as u32).mask(), more, best);
    }
    simd.reduce_max_f32s(best)
}

/// The least and the greatest of `values`. Both are NaN if any value is not finite.
#[inline(always)]
pub(crate) fn range<S: Simd>(simd: S, values: &[f32]) -> (f32, f32) {
    let (whole, rest) = S::as_simd_f32s(values);
    let mut low = simd.splat_f32s(f32::INFINITY);
    let mut high = simd.splat_f32s(f32::NEG_INFINITY);
    let zero = simd.splat_f32s(0.0);
    let mut poison = zero;
    for &lanes in whole {
        low = simd.min_f32s(low, lanes);
        high = simd.max_f32s(high, lanes);
        poison = simd.or_f32s(poison, simd.mul_f32s(lanes, zero));
    }
    let mut ends = (simd.reduce_min_f32s(low), simd.reduce_max_f32s(high));
    let mut poison = simd.reduce_sum_f32s(poison);
    for &value in rest {
        ends = (ends.0.min(value), ends.1.max(value));
        poison += value * 0.0;
    }
    (ends.0 + poison, ends.1 + poison)
}

/// Replaces each x by exp(x − max), and returns the maximum and the sum of the new entries.
#[inline(always)]
pub(crate) fn exponentiate<S: Simd>(simd: S, values: &mut [f32]) -> (f32, f32) {
    let top = max(simd, values);
    let ((whole, rest), mut total) = (S::as_mut_simd_f32s(values), simd.splat_f32s(0.0));
    for lanes in whole {
        *lanes = (Lanes(simd, *lanes) - top).exp().1;
        total = simd.add_f32s(total, *lanes);
    }
    update!(simd, rest, [], |x, []| (x - top).exp());
    (top, simd.reduce_sum_f32s(total) + rest.iter().sum::<f32>())
}

#[inline(always)]
pub(crate) fn log_sum_exp<S: Simd>(simd: S, logits: &[f32]) -> f32 {
    let top = max(simd, logits);
    top + sum!(simd, [logits], |[x]| (x - top).exp()).ln()
}
