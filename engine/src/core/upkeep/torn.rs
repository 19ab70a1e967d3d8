//! Working out a whole stripe from what a crash has left of its old version and its new one.
//!
//! Parity that was being overwritten is old in some sectors and new in others, and its prints tell which. In each sector,
//! one version or the other then has enough shards to give the data that is missing.

use std::ops::Range;

use crate::coding::Code;
use crate::core::base::Block;
use crate::format::{BLOCK, Prints, SECTOR, prints};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    New,
    Old,
}

const VERSIONS: [Version; 2] = [Version::New, Version::Old];

#[derive(Clone, Default)]
pub(super) struct Shard {
    /// By version: its bytes, where they have been found with the right digest.
    pub known: [Option<Block>; 2],
    /// Whether it was to change at all.
    pub changes: bool,
    pub torn: Option<Torn>,
}

/// Parity that was being overwritten.
#[derive(Clone)]
pub(super) struct Torn {
    pub found: Block,
    /// What the sectors that are not new hold. That is `found`, unless its digest said zeros.
    pub under: Block,
    /// Those of the new version.
    pub prints: Prints,
    /// By version.
    pub digests: [u32; 2],
}

/// The shards of one stripe, the first `data` of which are data.
pub(super) struct Remains<'a> {
    pub code: &'a Code,
    pub data: usize,
    pub shards: Vec<Shard>,
}

impl Remains<'_> {
    /// All shards in one version, which is the new one if that can be had.
    pub fn make_whole(&self) -> Option<(Version, Vec<Block>)> {
        let by_shards = |version| Some((version, self.complete(self.known(version).collect())?));
        VERSIONS.into_iter().find_map(by_shards).or_else(|| self.by_sectors())
    }

    fn known(&self, version: Version) -> impl Iterator<Item = (usize, Block)> {
        (0..)
            .zip(&self.shards)
            .filter_map(move |(number, shard)| Some((number, shard.known[version as usize].clone()?)))
    }

    fn changes_are_known(&self, version: Version) -> bool {
        self.shards[..self.data].iter().all(|shard| !shard.changes || shard.known[version as usize].is_some())
    }

    /// Every shard, if `have` is enough.
    fn complete(&self, have: Vec<(usize, Block)>) -> Option<Vec<Block>> {
        let basis =
            Vec::from_iter(have.get(..self.data)?.iter().map(|(number, bytes)| (*number, &bytes[..])));
        let shard = |number| match have[..self.data].iter().find(|own| own.0 == number) {
            Some((_, bytes)) => bytes.clone(),
            None => Block::build(|out| self.code.reconstruct(&basis, number, out)),
        };
        Some((0..self.shards.len()).map(shard).collect())
    }

    fn by_sectors(&self) -> Option<(Version, Vec<Block>)> {
        let version = VERSIONS.into_iter().find(|&version| self.changes_are_known(version))?;
        let torn = Vec::from_iter(
            (0..).zip(&self.shards).filter_map(|(number, shard)| Some((number, shard.torn.as_ref()?))),
        );
        // Either parity may have rotted besides. And one old sector in four billion has the print of a new one.
        let choices = [&torn[..]].into_iter().chain(torn.chunks(1).filter(|_| torn.len() > 1));
        let mut attempts =
            [true, false].into_iter().flat_map(|believes| choices.clone().map(move |it| (it, believes)));
        attempts.find_map(|(parities, believes_prints)| {
            let shards = self.complete(self.solve(version, parities, believes_prints)?)?;
            let is_right =
                |&(number, torn): &(usize, &Torn)| shards[number].digest() == torn.digests[version as usize];
            parities.iter().all(is_right).then_some((version, shards))
        })
    }

    /// The data in `version`, with what is missing of it computed from `parities`.
    fn solve(
        &self,
        version: Version,
        parities: &[(usize, &Torn)],
        believes_prints: bool,
    ) -> Option<Vec<(usize, Block)>> {
        let missing = Vec::from_iter(
            (0..self.data).filter(|&number| self.shards[number].known[version as usize].is_none()),
        );
        let mut solved = vec![[0; BLOCK]; missing.len()];
        let found = Vec::from_iter(parities.iter().map(|(_, torn)| prints(&torn.found)));
        for (sector, bytes) in (0..BLOCK).step_by(SECTOR).map(|start| start..start + SECTOR).enumerate() {
            let own = parities.iter().zip(&found).map(|(&(number, torn), found)| {
                let is_new = believes_prints && found[sector] == torn.prints[sector];
                if is_new { (number, Version::New, &torn.found) } else { (number, Version::Old, &torn.under) }
            });
            let enough =
                |view| Some(self.sector(view, own.clone(), &bytes)).filter(|have| have.len() == self.data);
            let have = VERSIONS.into_iter().find_map(enough)?;
            let basis = Vec::from_iter(have.iter().map(|(number, bytes)| (*number, &bytes[..])));
            for (&number, out) in missing.iter().zip(&mut solved) {
                self.code.reconstruct(&basis, number, &mut out[bytes.clone()]);
            }
        }
        let solved = missing
            .into_iter()
            .zip(solved)
            .map(|(number, bytes)| (number, Block::build(|out| out.copy_from_slice(&bytes))));
        Some(self.known(version).filter(|own| own.0 < self.data).chain(solved).collect())
    }

    /// These `bytes` of as many shards as can be had in the version `view`, up to what a stripe needs.
    fn sector<'b>(
        &self,
        view: Version,
        parities: impl Iterator<Item = (usize, Version, &'b Block)>,
        bytes: &Range<usize>,
    ) -> Vec<(usize, Vec<u8>)> {
        let data = self.known(view).filter(|own| own.0 < self.data);
        let parities = parities.filter_map(|(number, version, parity)| {
            let mut sector = parity[bytes.clone()].to_vec();
            if version != view {
                sector
                    .iter_mut()
                    .zip(&self.difference(bytes)?[number - self.data])
                    .for_each(|(byte, other)| *byte ^= other);
            }
            Some((number, sector))
        });
        data.map(|(number, block)| (number, block[bytes.clone()].to_vec()))
            .chain(parities)
            .take(self.data)
            .collect()
    }

    /// By how much these `bytes` of each parity differ between the versions, if all that changes is known in both.
    fn difference(&self, bytes: &Range<usize>) -> Option<Vec<Vec<u8>>> {
        let mut parities = vec![vec![0; bytes.len()]; self.shards.len() - self.data];
        for (number, shard) in self.shards[..self.data].iter().enumerate().filter(|(_, shard)| shard.changes)
        {
            for version in &shard.known {
                let outs = &mut Vec::from_iter(parities.iter_mut().map(|parity| &mut parity[..]));
                self.code.update(number, &version.as_ref()?[bytes.clone()], outs);
            }
        }
        Some(parities)
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Every such sector has the same CRC, and so has every block of them.
    fn sealed_block(random: &mut Rng) -> Block {
        Block::build(|out| {
            for sector in out.chunks_mut(SECTOR) {
                let (body, seal) = sector.split_at_mut(SECTOR - 4);
                random.fill(body);
                seal.copy_from_slice(&crc32fast::hash(body).to_le_bytes());
            }
        })
    }

    #[test]
    fn any_tear_and_any_losses_within_the_redundancy_leave_one_whole_version() {
        let mut random = Rng::with_seed(1);
        for _ in 0..1500 {
            let (data, parities, is_blank) = (random.usize(2..6), random.usize(1..3), random.bool());
            let (code, changed) =
                (Code::new(data, parities), if is_blank { 1 } else { random.usize(1..=data) });
            let blank = Remains { code: &code, data, shards: vec![Shard::default(); data + parities] };
            let new = blank
                .complete((0..data).map(|number| (number, sealed_block(&mut random))).collect())
                .unwrap();
            let before = |number: usize| match number < changed {
                true if is_blank => (number, Block::Zero),
                true => (number, sealed_block(&mut random)),
                false => (number, new[number].clone()),
            };
            let old = blank.complete((0..data).map(before).collect()).unwrap();
            let (mut shards, lost) =
                (blank.shards, Vec::from_iter((0..parities).map(|_| random.usize(..data + parities))));
            for (number, shard) in shards.iter_mut().enumerate() {
                let (has_new, has_old) = (Some(new[number].clone()), Some(old[number].clone()));
                shard.changes = number < changed;
                shard.known = match lost.contains(&number) {
                    _ if number >= data => [None, None],
                    false => [has_new, has_old],
                    true if number >= changed => [None, None],
                    true if is_blank => [None, has_old],
                    true => [has_new, None],
                };
                let found = Block::build(|out| {
                    for (start, sector) in (0..).step_by(SECTOR).zip(out.chunks_mut(SECTOR)) {
                        sector.copy_from_slice(&[&old, &new][random.usize(..2)][number][start..][..SECTOR]);
                    }
                    out[77] ^= u8::from(lost.contains(&number));
                });
                let (digests, prints) = ([&new, &old].map(|all| all[number].digest()), prints(&new[number]));
                let is_read = number >= data && (!lost.contains(&number) || random.bool());
                shard.torn = is_read.then(|| Torn { under: found.clone(), found, prints, digests });
            }
            let (version, whole) = Remains { code: &code, data, shards }.make_whole().unwrap();
            assert!(
                whole.iter().zip([&new, &old][version as usize]).all(|(found, right)| **found == **right)
            );
        }
    }
}
