//! What is asked of an open array: the audit that follows a recovery, and then random work.

use std::ops::Range;
use std::time::Duration;

use spindown::JobControl;
use spindown::faults::Chore;
use spindown::policies::{BLOCK_BYTES, Layout};

use super::ledger::SECTOR;
use super::life::{Job, Life, Outcome, STREAM_BYTES};
use super::remains;

impl Life<'_> {
    fn read_everything(&mut self) -> Outcome {
        // Where blocks may be lost, small reads still check the others.
        let step = if self.history.harm.is_ruined { BLOCK_BYTES } else { u64::MAX };
        self.unreadable.clear();
        for region in self.history.ledger.regions.clone() {
            for start in region.clone().step_by(step as usize) {
                self.submit(Job::Read(start..region.end.min(start.saturating_add(step))));
            }
        }
        self.drain_to(0)
    }

    /// Reads everything back, and has a scrub find the parity in step, unless a copy `is_scrubbed`.
    pub fn audit(&mut self, is_scrubbed: bool) -> Outcome {
        self.read_everything()?;
        if !is_scrubbed {
            self.finish(Job::Chore(Chore::Scrub))?;
        }
        if self.history.harm.is_ruined {
            self.finish(Job::Chore(Chore::WaitForRebuild))?;
            let listed = remains::listed(&self.simulator, &self.history.ledger)?;
            self.read_everything()?;
            remains::compare("after a scrub", &listed, &self.unreadable)?;
            self.history.report.add("path: lost blocks listed", u64::from(!listed.is_empty()));
        } else if let Some(lost) = self.simulator.lost(0, 1).first() {
            return Err(format!("{lost:?} is listed as lost without cause").into());
        }
        self.history.harm.check_members(&self.simulator.status())?;
        self.history.harm.scrubbed();
        self.history.report.count("audits");
        Ok(())
    }

    /// Starts to replace a member, and says whether there was one to replace.
    pub fn replace(&mut self, sound: bool) -> bool {
        let Some(disk) = self.history.harm.begin_replacing(&self.simulator.status(), sound) else {
            return false;
        };
        let chore = match self.history.random.u8(..6) {
            0..3 if !sound => {
                self.history.harm.revive(self.simulator.shelf(), disk);
                Chore::Readmit(disk.index())
            }
            choice => Chore::Replace { disk: disk.index(), in_place: choice % 3 == 0 },
        };
        self.submit(Job::Chore(chore));
        true
    }

    /// Pauses or cancels one of the engine's jobs, if it has any.
    fn meddle(&mut self) -> Outcome {
        let random = &mut self.history.random;
        let Some(job) = random.choice(self.simulator.status().jobs) else { return Ok(()) };
        let control = if random.u8(..3) == 0 { JobControl::Cancel } else { JobControl::Pause };
        let time = Duration::from_secs(1 << random.u8(..11));
        self.simulator.control_job(job.id, control).map_err(|error| error.to_string())?;
        self.pause(time)?;
        // It may have ended in the batch that it was at.
        self.simulator.control_job(job.id, JobControl::Resume).ok();
        Ok(())
    }

    /// Replaces the members that have failed, and waits until they are rebuilt.
    pub fn restore(&mut self) -> Outcome {
        for _ in self.history.harm.lost {
            self.replace(false);
            self.drain_to(0)?;
        }
        self.finish(Job::Chore(Chore::WaitForRebuild))
    }

    /// Some of a region, of about one of `lens`.
    fn place(&mut self, lens: Range<u64>) -> Range<u64> {
        let (random, regions) = (&mut self.history.random, &self.history.ledger.regions);
        let region = &regions[random.usize(..regions.len())];
        let unit = if random.u8(..3) == 0 { SECTOR as u64 } else { BLOCK_BYTES };
        let len = random.u64(lens).next_multiple_of(unit).min(region.end - region.start);
        // Half of all requests crowd into the start of their region.
        let room = (region.end - region.start - len).min(if random.bool() { 48 << 10 } else { u64::MAX });
        let start = region.start + random.u64(..=room) / unit * unit;
        start..start + len
    }

    /// A large range. Often it follows the last, or is one that has been there before and may have been discarded.
    fn place_stream(&mut self) -> Range<u64> {
        let longest = [STREAM_BYTES + 8192, 3 * STREAM_BYTES][self.history.random.usize(..2)];
        let mut bytes = self.place(STREAM_BYTES..longest);
        let (random, regions) = (&mut self.history.random, &self.history.ledger.regions);
        let after = self.streams.last().map(|last| last.end..last.end + STREAM_BYTES);
        let is_inside =
            |range: &Range<u64>| regions.iter().any(|it| it.start <= range.start && range.end <= it.end);
        match random.u8(..3) {
            0 => bytes = after.filter(is_inside).unwrap_or(bytes),
            1 => bytes = self.streams.iter().rev().nth(random.usize(..2)).cloned().unwrap_or(bytes),
            _ => {}
        }
        self.streams.push(bytes.clone());
        bytes
    }

    fn draw_job(&mut self, stream_share: u8) -> Job {
        let random = &mut self.history.random;
        let lens = [1..4096, 1..16_384, 1..16_384, 16_384..STREAM_BYTES - 4096][random.usize(..4)].clone();
        let (fua, is_zero, kind) = (random.u8(..4) == 0, random.u8(..24) == 0, random.u8(..100));
        match kind {
            _ if random.u8(..100) < stream_share => {
                let (is_discard, fua) = (random.u8(..4) == 0, fua && random.bool());
                let bytes = self.place_stream();
                if is_discard { Job::Discard(bytes) } else { Job::Write { bytes, fua, is_zero } }
            }
            0..56 => Job::Write { bytes: self.place(lens), fua, is_zero },
            56..77 => Job::Read(self.place(lens)),
            77 => Job::Warm(self.place(1..3 * STREAM_BYTES)),
            78 => Job::Pin(self.place(lens)),
            79 => Job::Unpin(self.place(1..3 * STREAM_BYTES)),
            80..85 => Job::Discard(self.place(lens)),
            85 if random.u8(..16) == 0 => Job::Discard(0..self.simulator.capacity()),
            85 => Job::Discard(self.place(STREAM_BYTES..3 * STREAM_BYTES)),
            86..97 => Job::Flush,
            _ => Job::Chore(
                [Chore::Drain, Chore::Sleep, Chore::Sleep, Chore::Wake, Chore::Scrub][random.usize(..5)],
            ),
        }
    }

    fn flushes(&self) -> u64 {
        self.simulator.status().disks.iter().map(|disk| disk.flushes).sum()
    }

    /// Reads another region while a large write goes home, which is when its stripes are in no version. A disk of that
    /// region may die meanwhile.
    fn watch(&mut self) -> Outcome {
        let (bytes, regions) = (self.place_stream(), &self.history.ledger.regions);
        let other = regions.iter().find(|it| !it.contains(&bytes.start)).unwrap_or(&regions[0]).clone();
        self.submit(Job::Write { bytes, fua: true, is_zero: false });
        self.submit(Job::Chore(Chore::Drain));
        let mut flushes = self.flushes();
        for _ in 0..self.history.random.u8(..24) {
            let time = Duration::from_micros(self.history.random.u64(..8_000));
            self.pause(time)?;
            // A flush of some disk is a sign that parity has just changed.
            if std::mem::replace(&mut flushes, self.flushes()) != flushes && self.history.random.u8(..3) == 0
            {
                let homes = self.simulator.homes_of(other.start);
                self.history.harm.kill_one_of(self.simulator.shelf(), homes);
            }
            self.submit(Job::Read(other.clone()));
        }
        Ok(())
    }

    /// Submits `count` jobs that overlap in time, with pauses and mishaps between them.
    pub fn work(&mut self, count: u32) -> Outcome {
        let random = &mut self.history.random;
        let depth = [1, 2, 4, 12][random.usize(..4)];
        let stream_share = [0, 4, 25, 50][random.usize(..4)];
        for _ in 0..count {
            let job = self.draw_job(stream_share);
            self.submit(job);
            self.drain_to(depth - 1)?;
            if std::mem::take(&mut self.is_spare_due)
                && let Some(disk) = self.history.harm.begin_replacing(&self.simulator.status(), false)
            {
                self.history.report.count("path: spare taking over");
                self.submit(Job::Chore(Chore::Replace { disk: disk.index(), in_place: false }));
            }
            let random = &mut self.history.random;
            match random.u8(..100) {
                0..8 => self.history.harm.strike(self.simulator.shelf()),
                8 | 35..39 => drop(self.replace(false)),
                39 => {
                    if let Some(disk) = self.history.harm.begin_copying() {
                        self.submit(Job::Chore(Chore::Copy(disk.index())));
                    }
                }
                40 => self.submit(Job::Reload),
                41 => self.meddle()?,
                55..61 if self.history.array.is_plain() => {
                    let goes_on = self.history.random.u8(..3) == 0;
                    self.steer_fold(goes_on);
                }
                42 => self.watch()?,
                // Only there do other disks' data lie in the stripes of a large write.
                43..55 if self.history.array.info.groups[0].layout == Layout::Span => self.watch()?,
                9 if random.u8(..3) == 0 => drop(self.replace(true)),
                10..30 => {
                    let time = Duration::from_micros(random.u64(..20_000));
                    self.pause(time)?;
                }
                30..35 => {
                    let time = Duration::from_secs(1 << random.u8(..11));
                    self.pause(time)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
