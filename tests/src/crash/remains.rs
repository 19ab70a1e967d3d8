//! Beyond what an array tolerates: the list of what is lost, a rescue, and going on with new disks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use spindown::faults::Mishap;
use spindown::policies::{BLOCK_BYTES, DiskId, DiskSet};
use spindown::{Buffer, Error, Health, OpenOptions, Request, Shelf, Simulator, Status};

use super::history::{ENDLESS, History};
use super::ledger::{Ledger, SECTOR, identify};

type Blocks = BTreeSet<u64>;

fn blocks_of(ranges: &[Range<u64>]) -> impl Iterator<Item = u64> {
    ranges.iter().flat_map(|range| range.clone().step_by(BLOCK_BYTES as usize))
}

/// The blocks of the ledger's regions that are listed as lost.
pub(super) fn listed(simulator: &Simulator, ledger: &Ledger) -> Result<Blocks, String> {
    let (mut blocks, status) = (Blocks::new(), simulator.status());
    for region in &ledger.regions {
        let ranges = simulator.lost(region.start, ((region.end - region.start) / BLOCK_BYTES) as usize);
        let ranges = Vec::from_iter(ranges.into_iter().map(|range| range.start..range.end.min(region.end)));
        blocks.extend(blocks_of(&ranges));
    }
    let is_told = matches!(status.health, Health::Damaged | Health::Failed | Health::Stalled);
    if status.lost_bytes < blocks.len() as u64 * BLOCK_BYTES || status.lost_bytes > 0 && !is_told {
        return Err(format!(
            "{blocks:?} are listed, with {} bytes lost and {:?}",
            status.lost_bytes, status.health
        ));
    }
    Ok(blocks)
}

pub(super) fn compare(what: &str, listed: &Blocks, failed: &Blocks) -> Result<(), String> {
    let (hidden, needless) = (Vec::from_iter(failed - listed), Vec::from_iter(listed - failed));
    if hidden.is_empty() && needless.is_empty() {
        return Ok(());
    }
    Err(format!(
        "{what}, {:?} fail and are not listed, and {:?} are listed and can be read",
        hidden.first(),
        needless.first()
    ))
}

/// What a read may give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowed {
    Legal,
    AnyVersion,
    /// The array goes on without its journal, so what is computed from parity may be wrong.
    Anything,
}

/// Reads each block of the regions, and gives those that fail.
pub(super) fn read_all(
    simulator: &mut Simulator,
    ledger: &Ledger,
    allowed: Allowed,
) -> Result<Blocks, String> {
    let (mut ledger, mut failed, mut done) = (ledger.clone(), Blocks::new(), Vec::new());
    let (began, offsets) = (ledger.tick(), Vec::from_iter(blocks_of(&ledger.regions)));
    for &offset in &offsets {
        simulator.submit(offset, Request::Read { offset, buffer: Buffer::new(BLOCK_BYTES as usize) });
    }
    while done.len() < offsets.len() {
        let (before, deadline) = (done.len(), simulator.now() + Duration::from_secs(3600));
        simulator.wait(Some(deadline), &mut done);
        if done.len() == before {
            return Err("the remains of the array hang".to_owned());
        }
    }
    for read in done {
        let (offset, bytes) = (read.tag, read.buffer.as_deref().unwrap_or_default());
        let mut sectors = bytes.chunks(SECTOR).zip((offset..).step_by(SECTOR));
        match read.result {
            Err(Error::Unreadable { .. }) => drop(failed.insert(offset)),
            Err(error) => return Err(format!("a read of the remains failed: {error}")),
            Ok(()) if allowed == Allowed::Anything => {}
            Ok(()) if allowed == Allowed::Legal => ledger.check(offset, bytes, began)?,
            Ok(()) if sectors.all(|(sector, offset)| identify(offset, sector).is_some()) => {}
            Ok(()) => return Err(format!("the block at {offset} reads as bytes that nobody wrote there")),
        }
    }
    Ok(failed)
}

fn members(status: &Status, health: Health) -> impl Iterator<Item = usize> {
    (0..status.disks.len()).filter(move |&disk| status.disks[disk].health == health)
}

impl History {
    /// Opens a copy of `shelf` read-only. Gives the blocks that fail, unless no member is left.
    pub(super) fn rescue(&mut self, shelf: &Shelf) -> Result<Option<Blocks>, String> {
        let mut copy = shelf.clone();
        copy.crash_after(ENDLESS);
        let mut simulator =
            match Simulator::open(&self.array.config, copy, OpenOptions::new().read_only(true)) {
                Err(Error::NotCreated(_)) => return Ok(None),
                opened => opened.map_err(|error| format!("a rescue does not open: {error}"))?,
            };
        let (before, at_first) = (simulator.status(), listed(&simulator, &self.ledger)?);
        self.trace.note(format_args!("rescue: {before:?}"));
        let may_be_old = !before.out_of_date.is_empty();
        let failed = read_all(
            &mut simulator,
            &self.ledger,
            if may_be_old { Allowed::AnyVersion } else { Allowed::Legal },
        )
        .map_err(|what| format!("in a rescue, {what}"))?;
        compare("after a rescue", &listed(&simulator, &self.ledger)?, &failed)?;
        if simulator.status().disks.iter().any(|disk| disk.writes + disk.flushes > 0) {
            return Err("a rescue has written".to_owned());
        }
        let sound: DiskSet = members(&before, Health::Ok).map(DiskId::new).collect();
        if !may_be_old && self.harm.damaged.is_empty() && !self.harm.is_ruined {
            // With gears, a block's only current copy may be its replica.
            let has_gears = self.array.info.groups.iter().any(|group| !group.gears.is_empty());
            let has_survived = |offset: &&u64| match self.harm.tolerates(self.harm.lost | self.harm.excess) {
                true => true,
                false => {
                    !has_gears
                        && (!(simulator.homes_of(**offset) & sound).is_empty() || !at_first.contains(offset))
                }
            };
            if let Some(offset) = failed.iter().find(has_survived) {
                return Err(format!("a rescue does not read the block at {offset}, which has survived"));
            }
        }
        self.report.count(if may_be_old { "path: rescue without the whole log" } else { "path: rescue" });
        self.report.add("path: rescue with blocks lost", u64::from(!failed.is_empty()));
        Ok(Some(failed))
    }

    /// Gives a copy of `shelf`, which does not open, new disks until it does. A rescue could not read `unread`.
    pub(super) fn accept_loss(&mut self, shelf: &Shelf, unread: &Blocks) -> Result<(), String> {
        let failure = |error: Error| format!("going on after a loss failed: {error}");
        let (mut shelf, config) = (shelf.clone(), &self.array.config);
        shelf.crash_after(ENDLESS);
        let mut simulator = loop {
            let status = Simulator::open(config, shelf.clone(), OpenOptions::new().read_only(true))
                .map_err(failure)?
                .status();
            let is_away = |disk: &usize| status.disks[*disk].health != Health::Ok;
            let is_broken = |disk: &usize| {
                let set = self.array.info.set_of(DiskId::new(*disk));
                set.is_some_and(|set| {
                    set.disks.iter().map(|it| it.index()).filter(is_away).count() > set.redundancy
                })
            };
            let Some(disk) = members(&status, Health::Failed).find(is_broken) else { return Ok(()) };
            shelf.renew_device(disk);
            match Simulator::try_open(config, shelf, OpenOptions::new().accepting(&status.disks[disk].name)) {
                Err((Error::TooManyFailures(_), left)) => shelf = *left,
                opened => break opened.map_err(|(error, _)| failure(error))?,
            }
        };
        let status = simulator.status();
        let may_be_old = !status.out_of_date.is_empty();
        for disk in members(&status, Health::Failed) {
            simulator.replace(&status.disks[disk].name).map_err(failure)?;
        }
        simulator.wait_for_rebuild().map_err(failure)?;
        if may_be_old {
            simulator.scrub().map_err(failure)?;
        }
        let at_first = listed(&simulator, &self.ledger)?;
        let failed = read_all(
            &mut simulator,
            &self.ledger,
            if may_be_old { Allowed::Anything } else { Allowed::Legal },
        )
        .map_err(|what| format!("after a loss, {what}"))?;
        self.report.add("path: loss accepted without the whole log", may_be_old.into());
        if self.harm.is_ruined || self.array.info.groups.iter().any(|group| !group.gears.is_empty()) {
            return compare("after a loss", &listed(&simulator, &self.ledger)?, &failed);
        }
        compare("after a loss", &at_first, &failed)?;
        let was_stale =
            |disk: &spindown::DiskStatus| disk.problem.as_ref().is_some_and(|it| it.contains("stale"));
        if let Some(offset) = (&failed - unread)
            .first()
            .filter(|_| !status.disks.iter().any(was_stale) && self.harm.lost.is_empty() && !may_be_old)
        {
            return Err(format!("the block at {offset} was left after a loss, and has not been kept"));
        }
        if may_be_old {
            // The next crash must find a log.
            let shelf = simulator.abandon();
            return Simulator::open(config, shelf, OpenOptions::new()).map(drop).map_err(failure);
        }
        // It is redundant again, and remembers.
        let mut shelf = simulator.close().map_err(failure)?;
        if let Some(set) = self.array.info.sets.iter().find(|set| set.redundancy > 0) {
            let disk = self.random.choice(Vec::from_iter(set.disks));
            disk.into_iter().for_each(|disk| shelf.inject(disk.index(), Mishap::Die(0)));
        }
        let mut simulator = Simulator::open(config, shelf, OpenOptions::new()).map_err(failure)?;
        simulator.wait_for_rebuild().map_err(failure)?;
        compare("after a restart", &listed(&simulator, &self.ledger)?, &failed)?;
        compare("after one more loss", &failed, &read_all(&mut simulator, &self.ledger, Allowed::Legal)?)?;
        self.report.count("path: loss accepted");
        Ok(())
    }
}
