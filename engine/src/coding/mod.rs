//! Parity: a systematic Reed-Solomon code whose first parity is plain XOR.
//!
//! Shards are numbered with the data first and the parities after it. All the shards of one call have the
//! same length, which may be any. Nothing here allocates after [`Code::new`], or takes a lock.

#[cfg(target_arch = "aarch64")]
mod arm;
mod kernel;
mod matrix;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::Arc;

use smallvec::SmallVec;

use kernel::{BAND, Column, Kernel, Pass};
use matrix::Survivors;

/// The most shards of one code, data and parity together.
pub const MAX_SHARDS: usize = 128;

/// One value for each shard, on the stack.
type PerShard<T> = SmallVec<[T; MAX_SHARDS]>;

/// A code in which any `data` shards determine all the others.
#[derive(Clone, Debug)]
pub struct Code {
    data: usize,
    parity: usize,
    /// For each band of parities in turn, one column for each data shard.
    columns: Arc<[Column]>,
    kernel: Kernel,
}

impl Code {
    /// The code with `data` data shards and `parity` parities.
    ///
    /// # Panics
    /// If there is no data shard, or there are more than [`MAX_SHARDS`] shards.
    pub fn new(data: usize, parity: usize) -> Self {
        assert!(data >= 1 && data.saturating_add(parity) <= MAX_SHARDS, "there is no {data}+{parity} code");
        let column = |first, shard| std::array::from_fn(|row| matrix::coefficient(first + row, shard));
        let columns =
            (0..parity).step_by(BAND).flat_map(|first| (0..data).map(move |shard| column(first, shard)));
        Self { data, parity, columns: columns.collect(), kernel: Kernel::best() }
    }

    /// Overwrites `parity` with the parities of `data`.
    ///
    /// # Panics
    /// If the number of shards is not the code's, or their lengths differ.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert_eq!((data.len(), parity.len()), (self.data, self.parity), "wrong number of shards");
        for (columns, outputs) in self.columns.chunks(self.data).zip(parity.chunks_mut(BAND)) {
            self.kernel.run(Pass { columns, sources: data, outputs, accumulate: false });
        }
    }

    /// Adds to `parity` what data shard `data_index` contributes when it holds `bytes`. Adding is its own
    /// inverse, so a call with the old bytes and a call with the new ones make a read-modify-write.
    ///
    /// # Panics
    /// If there is no such data shard, the number of parities is not the code's, or the lengths differ.
    pub fn update(&self, data_index: usize, bytes: &[u8], parity: &mut [&mut [u8]]) {
        assert!(data_index < self.data, "shard {data_index} is not data");
        assert_eq!(parity.len(), self.parity, "wrong number of parities");
        for (columns, outputs) in self.columns.chunks(self.data).zip(parity.chunks_mut(BAND)) {
            let columns = &columns[data_index..=data_index];
            self.kernel.run(Pass { columns, sources: &[bytes], outputs, accumulate: true });
        }
    }

    /// Overwrites `out` with shard `wanted`, given as many numbered shards as the code has data shards, in
    /// any order.
    ///
    /// # Panics
    /// If `have` is not that many different shards, a shard does not exist, or the lengths differ.
    pub fn reconstruct(&self, have: &[(usize, &[u8])], wanted: usize, out: &mut [u8]) {
        self.reconstruct_many(have, &[wanted], &mut [out]);
    }

    /// As [`reconstruct`](Self::reconstruct), for several shards in fewer passes over `have`.
    ///
    /// # Panics
    /// As `reconstruct`, and if `wanted` and `outs` differ in number.
    pub fn reconstruct_many(&self, have: &[(usize, &[u8])], wanted: &[usize], outs: &mut [&mut [u8]]) {
        assert_eq!(wanted.len(), outs.len(), "each wanted shard needs one buffer");
        let survivors = Survivors::new(self.data, self.parity, have.iter().map(|&(shard, _)| shard));
        let mut sources = PerShard::new();
        sources.extend(have.iter().map(|&(_, bytes)| bytes));
        let columns = &mut [Column::default(); MAX_SHARDS][..have.len()];
        for (wanted, outputs) in wanted.chunks(BAND).zip(outs.chunks_mut(BAND)) {
            survivors.solve(have.iter().map(|&(shard, _)| shard), wanted, columns);
            self.kernel.run(Pass { columns, sources: &sources, outputs, accumulate: false });
        }
    }
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    if crate::buffer::is_blank(bytes) {
        return true;
    }
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has the instructions.
        return unsafe { x86::is_zero(bytes) };
    }
    kernel::is_zero(bytes)
}

/// The name of the instructions that this CPU codes with, such as `gfni-avx512` or `portable`.
pub fn kernel_name() -> &'static str {
    Kernel::best().name()
}
