//! The record of lost blocks, and the *filler* that stands in for a lost sector.
//!
//! Parity cannot cover bytes that nobody knows. So a lost sector is given known ones, which no read hands out. The rest
//! of its block and of its stripe is then as safe as any other.

use spindown_policies::BlockId;

use super::{ArrayId, Reader, SECTOR, Writer};

const MAGIC: &[u8] = b"SPINLOST";
const RUN_BYTES: usize = 16;

/// The filler for the sector at `offset` of the volume.
pub(crate) fn filler(array: ArrayId, offset: u64) -> Vec<u8> {
    Writer::default().bytes(MAGIC).u128(array.0).u64(offset).0.repeat(SECTOR / 32)
}

/// Whether `sector` is the filler for the place that `offset` gives.
pub(crate) fn is_filler(array: ArrayId, sector: &[u8], offset: impl FnOnce() -> Option<u64>) -> bool {
    sector.starts_with(MAGIC) && offset().is_some_and(|offset| sector == filler(array, offset))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Losses {
    /// In order: a first block and a number of rows. Only the data among them is lost.
    pub runs: Vec<(BlockId, u64)>,
    /// The runs may say too much.
    pub are_unchecked: bool,
    /// The array has at some time been given a filler.
    pub has_fillers: bool,
    /// Some of the log has been given up, and no scrub has passed since.
    pub has_lost_log: bool,
}

impl Losses {
    /// Takes at most `room` bytes. The narrowest gaps on each disk are closed for that.
    pub(super) fn write(&self, out: &mut Writer, room: usize) {
        let gap = |index: usize| {
            let ((first, rows), (next, _)) = (self.runs[index - 1], self.runs[index]);
            (first.disk() == next.disk()).then(|| (next.row() - first.row() - rows, index))
        };
        let mut closed = Vec::from_iter((1..self.runs.len()).filter_map(gap));
        closed.sort_unstable();
        closed.truncate(self.runs.len().saturating_sub((room - 3) / RUN_BYTES));
        let mut closed = Vec::from_iter(closed.into_iter().map(|gap| gap.1));
        closed.sort_unstable();
        let mut runs = Vec::<(BlockId, u64)>::new();
        for (index, &(first, rows)) in self.runs.iter().enumerate() {
            match runs.last_mut().filter(|_| closed.binary_search(&index).is_ok()) {
                Some(last) => last.1 = first.row() + rows - last.0.row(),
                None => runs.push((first, rows)),
            }
        }
        let are_unchecked = self.are_unchecked || !closed.is_empty();
        out.u8(u8::from(are_unchecked) | u8::from(self.has_fillers) << 1 | u8::from(self.has_lost_log) << 2)
            .u16(runs.len() as u16);
        for (first, rows) in runs {
            out.block(first).u64(rows);
        }
    }

    /// `disks` is the number of the groups' disks.
    pub(super) fn read(fields: &mut Reader<'_>, disks: usize) -> Option<Self> {
        let (flags, count, mut end) = (fields.u8()?, fields.u16()?, 0);
        let runs = fields.list(count.into(), |run| {
            let (first, rows) = (run.block()?, run.u64()?);
            let is_sound =
                first.disk().index() < disks && rows < (1 << 48) - first.row() && first.bits() >= end;
            end = first.bits().saturating_add(rows);
            is_sound.then_some((first, rows))
        })?;
        Some(Self {
            runs,
            are_unchecked: flags & 1 != 0,
            has_fillers: flags & 2 != 0,
            has_lost_log: flags & 4 != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;

    #[test]
    fn runs_that_do_not_fit_are_joined_across_their_narrowest_gaps() {
        let runs = |list: &[(usize, u64, u64)]| {
            Vec::from_iter(list.iter().map(|&(disk, row, rows)| (BlockId::new(DiskId::new(disk), row), rows)))
        };
        let losses =
            Losses { runs: runs(&[(0, 0, 1), (0, 50, 2), (0, 53, 1), (1, 0, 9)]), ..Losses::default() };
        let read_back = |room| {
            let mut out = Writer::default();
            losses.write(&mut out, room);
            assert!(out.0.len() <= room);
            Losses::read(&mut Reader(&out.0), 2).unwrap()
        };
        assert_eq!(read_back(67), losses);
        let joined = read_back(66);
        assert_eq!((joined.runs, joined.are_unchecked), (runs(&[(0, 0, 1), (0, 50, 4), (1, 0, 9)]), true));
    }
}
