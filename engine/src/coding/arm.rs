//! The kernel for 64-bit Arm, which looks up each nibble with a NEON table instruction.

use std::arch::aarch64::{uint8x16_t, vandq_u8, vdupq_n_u8, veorq_u8, vqtbl1q_u8, vshrq_n_u8};
use std::arch::is_aarch64_feature_detected;

use super::kernel::{Candidate, Pass};
use super::vector::{NIBBLE_PRODUCTS, Vector, bulk};

pub(super) fn candidates() -> [Candidate; 1] {
    [("neon", is_aarch64_feature_detected!("neon"), run)]
}

#[target_feature(enable = "neon")]
unsafe fn run(pass: &mut Pass<'_, '_>) -> usize {
    // SAFETY: this function enables NEON, and its caller vouches for the pass.
    unsafe { bulk::<Neon, 4>(pass) }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for NEON.
        Self(unsafe { veorq_u8(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller vouches for NEON, and a nibble table fills a register.
        Self(unsafe {
            veorq_u8(
                vqtbl1q_u8(Self::load(low.as_ptr()).0, vandq_u8(self.0, vdupq_n_u8(0x0f))),
                vqtbl1q_u8(Self::load(high.as_ptr()).0, vshrq_n_u8::<4>(self.0)),
            )
        })
    }
}
