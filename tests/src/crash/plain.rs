//! Plain disks: what they hold before they are adopted, and what they must hold by themselves after a clean close.

use std::ops::Range;

use spindown::policies::DiskId;
use spindown::{Error, Health, JobControl, JobKind, OpenOptions, Shelf, Simulator, Status};

use super::history::{ENDLESS, History};
use super::ledger::Ledger;
use super::life::Life;
use super::remains::{Allowed, read_all};

impl History {
    /// The parts of the regions, each with its disk and its offset there.
    fn on_disks(&self) -> Vec<(Range<u64>, DiskId, u64)> {
        let mut parts = Vec::new();
        for (region, extent) in
            self.ledger.regions.iter().flat_map(|it| self.array.info.extents.iter().map(move |e| (it, e)))
        {
            let bytes = region.start.max(extent.volume.start)..region.end.min(extent.volume.end);
            if let Some(disk) = extent.disks.first().filter(|_| !bytes.is_empty()) {
                parts.push((bytes.clone(), disk, bytes.start - extent.volume.start));
            }
        }
        parts
    }

    /// Fills most of the regions, and the same rows of the parities with noise.
    pub(super) fn fill_plain_disks(&mut self, shelf: &mut Shelf) {
        for (bytes, disk, offset) in self.on_disks() {
            let len =
                self.random.u64((bytes.end - bytes.start) / 1024..=(bytes.end - bytes.start) / 512) * 512;
            shelf.edit(disk.index(), offset, len as usize, |out| {
                let version = self.ledger.begin_write(&(bytes.start..bytes.start + len), Some(out));
                self.ledger.end_write(version, true);
            });
            for parity in self.array.info.data_disks().iter().skip(self.array.info.extents.len()) {
                shelf.edit(parity.index(), offset, len as usize, |out| self.random.fill(out));
            }
        }
    }

    /// Puts data in the rows that the growth called `name` brings into the volume, and gives a ledger that has it.
    pub(super) fn fill_new_rows(&mut self, shelf: &mut Shelf, name: &str) -> Ledger {
        let (mut ledger, extents) = (self.ledger.clone(), &self.array.info.extents);
        let last = &extents[extents.len() - 1].volume;
        let (device, offset) = match name {
            "a plain disk" => (extents.len(), 0),
            "larger plain disks" => (extents.len() - 1, last.end - last.start),
            _ => return ledger,
        };
        let skipped = self.random.u64(..768) * 4096;
        let region = last.end + skipped..last.end + skipped + (192 << 10);
        ledger.add_region(region.clone());
        shelf.edit(device, offset + skipped, 192 << 10, |out| {
            let version = ledger.begin_write(&region, Some(out));
            ledger.end_write(version, true);
        });
        ledger
    }

    /// Opens a copy of `shelf`, which lacks more disks than parity covers. Only their own blocks may fail.
    pub(super) fn go_on_beyond_parity(&mut self, shelf: &Shelf) -> Result<(), String> {
        let mut copy = shelf.clone();
        copy.crash_after(ENDLESS);
        "always-on".clone_into(&mut self.array.config.policy);
        let mut simulator = match Simulator::open(&self.array.config, copy, OpenOptions::new()) {
            Err(Error::NotCreated(_) | Error::LogLost(_)) => return Ok(()),
            opened => opened.map_err(|error| format!("the disks that are left do not open: {error}"))?,
        };
        let (status, failed) = (simulator.status(), read_all(&mut simulator, &self.ledger, Allowed::Legal)?);
        let is_sound = |disk: DiskId| status.disks[disk.index()].health == Health::Ok;
        if let Some(offset) =
            failed.iter().find(|&&offset| simulator.homes_of(offset).first().is_some_and(is_sound))
        {
            return Err(format!("the block at {offset} fails, though its plain disk is there"));
        } else if !failed.is_empty() && status.health != Health::Damaged {
            return Err(format!("with disks gone beyond parity, the health is {:?}", status.health));
        }
        self.report.add("path: plain disks served beyond parity", u64::from(!failed.is_empty()));
        simulator.close().map(drop).map_err(|error| format!("the disks that are left do not close: {error}"))
    }

    /// Checks the bytes that each sound disk holds by itself.
    pub(super) fn check_plain_disks(&mut self, shelf: &mut Shelf, status: &Status) -> Result<(), String> {
        for (bytes, disk, offset) in self.on_disks() {
            if status.disks[disk.index()].health == Health::Ok
                && !(self.harm.lost | self.harm.damaged).contains(disk)
            {
                let (mut outcome, now) = (Ok(()), self.ledger.tick());
                shelf.edit(disk.index(), offset, (bytes.end - bytes.start) as usize, |held| {
                    outcome = self.ledger.check(bytes.start, held, now);
                });
                outcome.map_err(|what| format!("on the disk {} alone, {what}", disk.index()))?;
                self.report.count("path: plain disk read alone");
            }
        }
        Ok(())
    }
}

impl Life<'_> {
    /// Pauses the fold or lets it go on, so that it lasts through much work and many crashes.
    pub fn steer_fold(&mut self, goes_on: bool) {
        let control = if goes_on { JobControl::Resume } else { JobControl::Pause };
        for job in self.simulator.status().jobs.iter().filter(|job| job.kind == JobKind::Fold) {
            self.simulator.control_job(job.id, control).expect("the job is there");
            self.history.report.count("path: fold under way");
        }
    }
}
