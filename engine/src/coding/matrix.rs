//! The code's coefficients, which are part of the on-disk format.
//!
//! The field is GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, where `+` is XOR. Parity `j` is the sum over the
//! data shards `i` of `a(j, i) * d(i)`, with
//!
//! ```text
//! a(j, i) = (128 + i) * (128 + j) / (128 * (128 + i + j))
//! ```
//!
//! That is the Cauchy matrix of the points `j` and `128 + i`, scaled so that its first row and first column
//! are all ones. Every square part of such a matrix is invertible, so any loss of no more shards than there
//! are parities can be undone. No coefficient depends on the number of shards.

use reed_solomon_erasure::galois_8::{div, mul};

use super::kernel::{BAND, Column};

/// The point of the first data shard. The parities have the points below it.
const DATA_POINT: u8 = 128;

/// The factor of data shard `data` in parity `parity`. Both are below 128.
pub(super) fn coefficient(parity: usize, data: usize) -> u8 {
    let (parity, data) = (parity as u8, data as u8);
    div(mul(DATA_POINT ^ data, DATA_POINT ^ parity), mul(DATA_POINT, DATA_POINT ^ data ^ parity))
}

/// A choice of shards to reconstruct from.
///
/// A Cauchy system has a closed solution, so there is no matrix to invert or to cache. The data are the
/// residues, and the parities the values, of `F(z) = sum of d(i) * (128 + i) / (z + 128 + i)`, each up to a
/// scale. Let `R(z)` have a zero at each missing data shard and a pole at each parity in use. For the wanted
/// shard's point `w`, the poles of `F(z) * R(z) / (z + w)` are the survivors and `w`, and its residues add up
/// to zero. That one equation gives the wanted shard.
pub(super) struct Survivors {
    data: usize,
    shards: usize,
    /// One bit for each data shard that is not among them.
    missing: u128,
    /// One bit for each parity that is among them.
    parities: u128,
}

impl Survivors {
    /// Panics unless `have` is `data` different shards of a code with `parity` parities.
    pub fn new(data: usize, parity: usize, have: impl ExactSizeIterator<Item = usize>) -> Self {
        let shards = data + parity;
        assert_eq!(have.len(), data, "wrong number of shards");
        let present = have.fold(0u128, |present, shard| {
            assert!(shard < shards && present >> shard & 1 == 0, "shard {shard} is unknown or repeated");
            present | 1 << shard
        });
        let missing = !present & u128::MAX >> (u128::BITS as usize - data);
        Self { data, shards, missing, parities: present.unbounded_shr(data as u32) }
    }

    /// Fills each survivor's column with its factor in each of the `wanted` shards, of which there is at
    /// most a band.
    pub fn solve(&self, have: impl Iterator<Item = usize>, wanted: &[usize], columns: &mut [Column]) {
        assert!(wanted.iter().all(|&shard| shard < self.shards), "one of the shards {wanted:?} is unknown");
        if self.parities <= 1 && matches!(wanted, &[shard] if shard <= self.data && !self.contains(shard)) {
            // The data and the first parity add up to zero.
            return columns.fill([1; BAND]);
        }
        let mut targets = [None; BAND];
        for (target, &shard) in targets.iter_mut().zip(wanted) {
            *target = (!self.contains(shard)).then(|| (self.point(shard), self.weight(shard)));
        }
        for (column, shard) in columns.iter_mut().zip(have) {
            let (point, weight) = (self.point(shard), self.weight(shard));
            for ((factor, target), &wanted) in column.iter_mut().zip(targets).zip(wanted) {
                *factor = match target {
                    Some((its_point, its_weight)) => div(weight, mul(point ^ its_point, its_weight)),
                    None => u8::from(shard == wanted),
                };
            }
        }
    }

    fn contains(&self, shard: usize) -> bool {
        match shard.checked_sub(self.data) {
            Some(parity) => self.parities >> parity & 1 == 1,
            None => self.missing >> shard & 1 == 0,
        }
    }

    fn point(&self, shard: usize) -> u8 {
        shard.checked_sub(self.data).map_or(DATA_POINT ^ shard as u8, |parity| parity as u8)
    }

    /// The shard's scale in `F`, times `R` at its point without the factor that vanishes there.
    fn weight(&self, shard: usize) -> u8 {
        let point = self.point(shard);
        let (above, below) = if shard < self.data { (point, 1) } else { (DATA_POINT, DATA_POINT ^ point) };
        div(distances(above, point ^ DATA_POINT, self.missing), distances(below, point, self.parities))
    }
}

/// `product` times `point + other` for every other point in the set `points`.
fn distances(mut product: u8, point: u8, mut points: u128) -> u8 {
    while points != 0 {
        product = mul(product, (point ^ points.trailing_zeros() as u8).max(1));
        points &= points - 1;
    }
    product
}
