//! Kernels for x86-64. GFNI multiplies in one instruction; the others look up each nibble with a shuffle.

use std::arch::x86_64::*;

use super::kernel::{Candidate, Pass};
use super::vector::{NIBBLE_PRODUCTS, Vector, bulk, product};

/// Defines the candidate that runs `$wide` registers of `$vector` at a time, given the CPU features.
macro_rules! candidate {
    ($name:literal, $vector:ty, $wide:literal, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn run(pass: &mut Pass<'_, '_>) -> usize {
            // SAFETY: this function enables the vector's instructions, and its caller vouches for the pass.
            unsafe { bulk::<$vector, $wide>(pass) }
        }
        ($name, $(is_x86_feature_detected!($feature))&&+, run)
    }};
}

pub(super) fn candidates() -> [Candidate; 4] {
    [
        candidate!("gfni-avx512", Gfni512, 4, "gfni", "avx512f", "avx512bw"),
        candidate!("gfni-avx2", Gfni256, 2, "gfni", "avx2"),
        candidate!("avx2", Avx2, 2, "avx2"),
        candidate!("ssse3", Ssse3, 2, "ssse3"),
    ]
}

#[target_feature(enable = "avx2")]
pub(super) fn is_zero(bytes: &[u8]) -> bool {
    super::kernel::is_zero(bytes)
}

/// Multiplication by each factor as a matrix of bits. GFNI's own multiplication has another modulus, so
/// the kernels use its affine transform, which takes result bit `n` from the matrix's byte `7 - n`.
static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (factor, from, to) = (index / 64, index / 8 % 8, index % 8);
        let bit = (product(factor as u8, 1 << from) >> to) & 1;
        matrices[factor] |= (bit as i64) << (8 * (7 - to) + from);
        index += 1;
    }
    matrices
};

/// Defines a [`Vector`] from its register, its XOR and the expression that multiplies it.
macro_rules! vector {
    ($name:ident($register:ty), $xor:ident, |$bytes:ident, $factor:ident| $times:expr) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        struct $name($register);

        impl Vector for $name {
            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                Self(unsafe { $xor(self.0, other.0) })
            }

            #[inline(always)]
            unsafe fn times(self, factor: u8) -> Self {
                let ($bytes, $factor) = (self.0, usize::from(factor));
                // SAFETY: the caller vouches for the instructions, and a nibble table fills 128 bits.
                Self(unsafe { $times })
            }
        }
    };
}

vector!(Gfni512(__m512i), _mm512_xor_si512, |bytes, factor| {
    _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(BIT_MATRICES[factor]))
});

vector!(Gfni256(__m256i), _mm256_xor_si256, |bytes, factor| {
    _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(BIT_MATRICES[factor]))
});

vector!(Avx2(__m256i), _mm256_xor_si256, |bytes, factor| {
    let ([low, high], mask) = (&NIBBLE_PRODUCTS[factor], _mm256_set1_epi8(0x0f));
    let low = _mm256_broadcastsi128_si256(Ssse3::load(low.as_ptr()).0);
    let high = _mm256_broadcastsi128_si256(Ssse3::load(high.as_ptr()).0);
    _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, mask)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(bytes), mask)),
    )
});

vector!(Ssse3(__m128i), _mm_xor_si128, |bytes, factor| {
    let ([low, high], mask) = (&NIBBLE_PRODUCTS[factor], _mm_set1_epi8(0x0f));
    _mm_xor_si128(
        _mm_shuffle_epi8(Ssse3::load(low.as_ptr()).0, _mm_and_si128(bytes, mask)),
        _mm_shuffle_epi8(Ssse3::load(high.as_ptr()).0, _mm_and_si128(_mm_srli_epi64::<4>(bytes), mask)),
    )
});
