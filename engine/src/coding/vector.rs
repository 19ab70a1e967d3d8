//! The loop that every vector kernel shares. It reads each source once and writes each output once.
//!
//! Everything here is inlined into a function that enables the instructions of one [`Vector`].

use super::kernel::Pass;

/// A register of field elements. Every method needs a CPU that has the implementation's instructions.
pub(super) trait Vector: Copy {
    /// Reads a register's worth of bytes, at any alignment.
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the bytes, and a register can hold any.
        unsafe { from.cast::<Self>().read_unaligned() }
    }

    unsafe fn add(self, other: Self) -> Self;

    unsafe fn times(self, factor: u8) -> Self;
}

/// Multiplication in the field, for tables that are built at compile time.
pub(super) const fn product(mut left: u8, mut right: u8) -> u8 {
    let mut sum = 0;
    while right != 0 {
        sum ^= left * (right & 1);
        left = (left << 1) ^ ((left >> 7) * 0x1d);
        right >>= 1;
    }
    sum
}

/// For each factor, its products with every low nibble and with every high nibble.
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (factor, nibble) = (index / 16, index % 16);
        tables[factor][0][nibble] = product(factor as u8, nibble as u8);
        tables[factor][1][nibble] = product(factor as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};

/// Does as much of `pass` as fills whole registers, `WIDE` of them at a time, and returns that length.
///
/// # Safety
/// The CPU has the instructions of `V`, there is an output, and all sources and outputs have one length.
#[inline(always)]
pub(super) unsafe fn bulk<V: Vector, const WIDE: usize>(pass: &mut Pass<'_, '_>) -> usize {
    let plain = pass.columns.iter().all(|column| column[0] == 1);
    // SAFETY: each arm has as many rows as there are outputs, and the caller vouches for the rest.
    unsafe {
        match (pass.outputs.len(), plain) {
            // Plain XOR needs no register for tables, and is quick enough for the loop's own cost to show.
            (1, true) => sweep::<V, 8, 1, true>(pass),
            (1, false) => sweep::<V, WIDE, 1, false>(pass),
            (2, true) => sweep::<V, WIDE, 2, true>(pass),
            (2, false) => sweep::<V, WIDE, 2, false>(pass),
            (3, true) => sweep::<V, WIDE, 3, true>(pass),
            (3, false) => sweep::<V, WIDE, 3, false>(pass),
            (4, _) => sweep::<V, WIDE, 4, false>(pass),
            _ => 0,
        }
    }
}

/// [`bulk`] for `ROWS` outputs. With `PLAIN`, the first is the XOR of the sources.
#[inline(always)]
unsafe fn sweep<V: Vector, const WIDE: usize, const ROWS: usize, const PLAIN: bool>(
    pass: &mut Pass<'_, '_>,
) -> usize {
    let (length, mut offset) = (pass.outputs[0].len(), 0);
    let outputs: [*mut u8; ROWS] = std::array::from_fn(|row| pass.outputs[row].as_mut_ptr());
    // SAFETY: each step ends within `length`, which every source and output has.
    unsafe {
        while length - offset >= WIDE * size_of::<V>() {
            step::<V, WIDE, ROWS, PLAIN>(pass, outputs, offset);
            offset += WIDE * size_of::<V>();
        }
        while length - offset >= size_of::<V>() {
            step::<V, 1, ROWS, PLAIN>(pass, outputs, offset);
            offset += size_of::<V>();
        }
    }
    offset
}

/// Computes the `WIDE` registers at `offset` of each output.
#[inline(always)]
#[expect(
    clippy::needless_range_loop,
    reason = "counted loops unroll into registers at any optimisation level"
)]
unsafe fn step<V: Vector, const WIDE: usize, const ROWS: usize, const PLAIN: bool>(
    pass: &Pass<'_, '_>,
    outputs: [*mut u8; ROWS],
    offset: usize,
) {
    let place = |lane: usize| offset + lane * size_of::<V>();
    // SAFETY: the caller vouches for the instructions and for `WIDE` registers at `offset` in every shard.
    // The outputs are borrowed mutably, so they overlap nothing. A register can hold all zeros.
    unsafe {
        let mut sums = [[std::mem::zeroed::<V>(); WIDE]; ROWS];
        if pass.accumulate {
            for row in 0..ROWS {
                for lane in 0..WIDE {
                    sums[row][lane] = V::load(outputs[row].add(place(lane)));
                }
            }
        }
        for (source, column) in pass.sources.iter().zip(pass.columns) {
            for lane in 0..WIDE {
                let bytes = V::load(source.as_ptr().add(place(lane)));
                for row in 0..ROWS {
                    let term = if PLAIN && row == 0 { bytes } else { bytes.times(column[row]) };
                    sums[row][lane] = sums[row][lane].add(term);
                }
            }
        }
        for row in 0..ROWS {
            for lane in 0..WIDE {
                outputs[row].add(place(lane)).cast::<V>().write_unaligned(sums[row][lane]);
            }
        }
    }
}
