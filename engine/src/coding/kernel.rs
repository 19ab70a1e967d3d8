//! The one operation that all coding comes down to, and the choice of instructions for it.

use std::sync::LazyLock;

use reed_solomon_erasure::galois_8::mul_slice_xor;

/// The most outputs of one pass. Their sums must fit in registers.
pub(super) const BAND: usize = 4;

/// One source's factor in each output of a pass.
pub(super) type Column = [u8; BAND];

/// Sets each output to the sum of the sources, each multiplied by its factor.
pub(super) struct Pass<'a, 'b> {
    pub columns: &'a [Column],
    pub sources: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
    /// Whether the sum includes what the output held.
    pub accumulate: bool,
}

/// Does the start of a pass and returns the number of bytes done. It is safe to call if the CPU has its
/// instructions, there is an output, and all sources and outputs have one length.
type Bulk = unsafe fn(&mut Pass<'_, '_>) -> usize;

/// A way to do a pass that this CPU supports.
#[derive(Clone, Copy, Debug)]
pub(super) struct Kernel {
    name: &'static str,
    bulk: Bulk,
}

/// A kernel's name, whether this CPU has its instructions, and its code.
pub(super) type Candidate = (&'static str, bool, Bulk);

impl Kernel {
    const PORTABLE: Self = Self { name: "portable", bulk: |_| 0 };

    /// The fastest kernel.
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::supported().next().unwrap_or(Kernel::PORTABLE));
        *BEST
    }

    /// Every kernel that this CPU can run, fastest first.
    pub fn supported() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let candidates = super::x86::candidates();
        #[cfg(target_arch = "aarch64")]
        let candidates = super::arm::candidates();
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let candidates: [Candidate; 0] = [];
        let vector =
            candidates.into_iter().filter_map(|(name, runs, bulk)| runs.then_some(Self { name, bulk }));
        vector.chain([Self::PORTABLE])
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// Panics if the lengths differ, or there is no output or more than a band of them.
    pub fn run(self, mut pass: Pass<'_, '_>) {
        assert!(pass.outputs.len() <= BAND && pass.columns.len() == pass.sources.len());
        let length = pass.outputs[0].len();
        assert!(
            pass.sources.iter().all(|source| source.len() == length)
                && pass.outputs.iter().all(|output| output.len() == length),
            "the shards differ in length"
        );
        // SAFETY: `supported` makes a kernel only if the CPU has its instructions, and the shapes were
        // checked above.
        let done = unsafe { (self.bulk)(&mut pass) };
        if done < length {
            finish(pass, done);
        }
    }
}

/// Does the bytes of a pass from `start` on, on any CPU.
fn finish(pass: Pass<'_, '_>, start: usize) {
    for (row, output) in pass.outputs.iter_mut().enumerate() {
        let output = &mut output[start..];
        if !pass.accumulate {
            output.fill(0);
        }
        for (column, source) in pass.columns.iter().zip(pass.sources) {
            match column[row] {
                1 => output.iter_mut().zip(&source[start..]).for_each(|(sum, byte)| *sum ^= byte),
                factor => mul_slice_xor(factor, &source[start..], output),
            }
        }
    }
}

/// A fold has no early exit, so it compiles to the vector instructions of the function that it is in.
#[inline(always)]
pub(super) fn is_zero(bytes: &[u8]) -> bool {
    let (pieces, rest) = bytes.as_chunks::<256>();
    for piece in pieces {
        if piece.as_chunks().0.iter().fold(0, |bits, word| bits | u64::from_ne_bytes(*word)) != 0 {
            return false;
        }
    }
    rest.iter().fold(0, |bits, byte| bits | byte) == 0
}
