//! Vector instructions, chosen when the program runs.

use multiversion::target::target_cfg_f;

/// What the chosen instruction set offers. Both fields are constants once inlined.
#[derive(Clone, Copy)]
pub struct Features {
    pub fused: bool,
    pub wide: bool,
}

/// Runs `kernel` compiled for the best instruction set of this processor. The closure, and all
/// that it calls in its inner loops, must be `#[inline(always)]`.
#[rustversion::attr(
    since(1.89),
    multiversion::multiversion(targets(
        "x86_64+avx512f+avx512vl+avx512dq+avx2+fma",
        "x86_64+avx2+fma"
    ))
)]
#[rustversion::attr(before(1.89), multiversion::multiversion(targets("x86_64+avx2+fma")))]
pub fn dispatch<T, F: FnOnce(Features) -> T>(kernel: F) -> T {
    kernel(Features {
        fused: target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64")),
        wide: target_cfg_f!(target_feature = "avx512f"),
    })
}

/// The inner product, summed in the same order by every instruction set.
#[inline(always)]
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    let (left, right) = (left.chunks_exact(16), right.chunks_exact(16));
    let rest = left.remainder().iter().zip(right.remainder());
    let rest: f64 = rest.map(|(a, b)| a * b).sum();
    let mut sums = [0.0; 16];
    for (a, b) in left.zip(right) {
        for lane in 0..16 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            sums[lane] += sums[lane + half];
        }
    }
    sums[0] + rest
}

/// `sum += factor * values`
#[inline(always)]
pub fn add_scaled(sum: &mut [f64], factor: f64, values: &[f64]) {
    for (sum, value) in sum.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

/// The positions of the set bits, lowest first.
#[inline(always)]
pub fn set_bits(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        position
    })
}
