//! One array from its creation on: opened, used and crashed again and again. All follows from a seed.

use fastrand::Rng;
use spindown::faults::{Chore, Mishap};
use spindown::{Error, ErrorKind, Health, OpenOptions, Shelf, Simulator, Status};

use super::array::Array;
use super::growth::Growth;
use super::harm::Harm;
use super::ledger::Ledger;
use super::life::{Job, Life, Outcome, Stop};
use super::{Report, Trace};

const OPENINGS: usize = 16;
/// No stage needs this many operations, unless it never ends. Discarding a whole volume through a paced
/// log of 1 MiB takes over 300,000.
pub(super) const ENDLESS: u64 = 1_000_000;

pub(super) struct History {
    pub array: Array,
    pub ledger: Ledger,
    pub harm: Harm,
    pub random: Rng,
    pub report: Report,
    pub trace: Trace,
    /// Whether the operations that are left before a crash were counted out on purpose.
    is_armed: bool,
    /// A kill has been taken to lose nothing, so no power cut may come before a recovery has ended.
    keeps_power: bool,
    /// The last life ended in a close that left nothing in the log.
    is_clean: bool,
    /// Until the array has opened with it, or without it.
    growth: Option<Growth>,
    /// It has what the plain disks of that growth bring along. It stays if they are left out, and bars further growth.
    grown_ledger: Option<Ledger>,
}

impl History {
    pub fn new(seed: u64, trace: Trace) -> Self {
        let mut random = Rng::with_seed(seed);
        let array = Array::draw(seed, &mut random);
        let ledger = Ledger::new(array.regions(&mut random));
        trace.note(format_args!("{}regions: {:?}", array.text, ledger.regions));
        let harm = Harm::new(&array.info, array.config.log.survives_only, random.fork(), trace);
        let report = Report::default();
        Self {
            array,
            ledger,
            harm,
            random,
            report,
            trace,
            is_armed: false,
            is_clean: false,
            keeps_power: false,
            growth: None,
            grown_ledger: None,
        }
    }

    pub fn run(&mut self) -> Result<(), String> {
        let mut shelf = Shelf::create(&self.array.config, false).map_err(|error| error.to_string())?;
        shelf.seed_faults(self.random.u64(..));
        if self.array.is_plain() {
            self.fill_plain_disks(&mut shelf);
            self.harm.unprotected = self.array.info.extents.iter().flat_map(|it| it.disks).collect();
        }
        let ruin_from = if self.random.u8(..4) == 0 { OPENINGS - 3 } else { OPENINGS };
        for opening in 0..=OPENINGS {
            // The last opening only audits the crash before it.
            let is_last = opening == OPENINGS;
            self.is_armed = false;
            shelf.crash_after(ENDLESS);
            if !is_last && self.random.u8(..6) == 0 {
                self.arm(&mut shelf, 45 * self.array.info.disks.len() as u64);
            }
            let (policy, mut options) = self.array.choose_policy(&mut self.random);
            let is_clean = std::mem::take(&mut self.is_clean);
            let is_reshaping = is_clean && self.growth.is_some();
            if self.growth.is_some() {
                // The policy was drawn for the array as it was.
                "auto".clone_into(&mut self.array.config.policy);
            }
            if is_reshaping {
                options = options.growing();
                if !is_last && self.random.bool() {
                    self.arm(&mut shelf, 30 * self.array.info.disks.len() as u64);
                }
            }
            self.trace.note(format_args!("--- opening {opening}, with {policy}"));
            let needs_scrub = !self.harm.damaged.is_empty() || self.harm.is_ruined;
            let copy = (!needs_scrub && !is_reshaping && self.growth.is_none() && self.random.bool())
                .then(|| shelf.clone());
            if self.growth.is_none()
                && !shelf.has_crashed()
                && self.random.u8(..16) == 0
                && self.harm.excess.is_empty()
            {
                self.rescue(&shelf)?;
            }
            if self.array.is_plain() && !self.harm.sets_tolerate(self.harm.lost | self.harm.excess) {
                self.go_on_beyond_parity(&shelf)?;
                self.harm.relent(&mut shelf);
                self.is_clean = is_clean;
                continue;
            }
            shelf = match Simulator::try_open(&self.array.config, shelf, options) {
                Ok(simulator) => {
                    self.follow(&simulator, is_reshaping);
                    let is_scrubbed = copy.map(|copy| self.scrub_copy(copy)).transpose()?.is_some();
                    self.live(simulator, is_scrubbed, opening == ruin_from, is_last)?
                }
                Err((_, shelf)) if shelf.has_crashed() => {
                    let stage = if self.growth.is_some() { "crash: in growth" } else { "crash: in recovery" };
                    self.crash(*shelf, stage)?
                }
                Err((error, mut shelf)) if self.is_left_as_it_was(&error, is_reshaping) => {
                    self.trace.note(format_args!("{error}"));
                    self.report.count(if is_reshaping {
                        "path: new shape refused"
                    } else {
                        "path: growth undone by a crash"
                    });
                    self.growth
                        .take()
                        .into_iter()
                        .for_each(|growth| growth.undo(&mut self.array.config, &mut shelf));
                    *shelf
                }
                Err((Error::TooManyFailures(_) | Error::LogLost(_) | Error::NotCreated(_), mut shelf))
                    if !self.harm.excess.is_empty() =>
                {
                    self.report.count("path: opening refused beyond tolerance");
                    if self.growth.is_none()
                        && let Some(unread) = self.rescue(&shelf)?
                    {
                        self.accept_loss(&shelf, &unread)?;
                    }
                    self.harm.relent(&mut shelf);
                    *shelf
                }
                // Members that died in use beyond what is tolerated have gone stale, with the log on them.
                Err((Error::LogLost(_), _)) if !self.harm.tolerates(self.harm.lost) => {
                    self.report.count("limit: log lost beyond tolerance");
                    return Ok(());
                }
                Err((error, _)) => return Err(format!("the array does not open: {error}")),
            };
        }
        shelf.tally().into_iter().for_each(|(what, times)| self.report.add(what, times));
        Ok(())
    }

    /// Whether `error` says that a growth has not come about, and may say so.
    fn is_left_as_it_was(&self, error: &Error, is_reshaping: bool) -> bool {
        match error.kind() {
            ErrorKind::CannotGrow => is_reshaping && !self.harm.is_calm(),
            ErrorKind::TooSmall | ErrorKind::Config => is_reshaping,
            ErrorKind::WrongShape => !is_reshaping && self.growth.is_some(),
            _ => false,
        }
    }

    /// Takes in the shape that the array has opened with.
    fn follow(&mut self, simulator: &Simulator, is_reshaping: bool) {
        let status = simulator.status();
        let before = std::mem::replace(&mut self.array.info, simulator.info().clone()).capacity_bytes();
        if let Some(growth) = self.growth.take() {
            self.report.count(&format!("growth: {}", growth.name));
            self.report.add("path: growth finished after a crash", u64::from(!is_reshaping));
            self.harm.follow(&self.array.info, self.array.config.log.survives_only, &status);
            if self.array.is_plain() {
                let is_left_out = growth.name == "larger plain disks" && status.capacity_bytes == before;
                if let Some(ledger) = self.grown_ledger.take_if(|_| !is_left_out) {
                    self.ledger = ledger;
                }
                return;
            }
        }
        let region = self.array.region_in_last(status.capacity_bytes - before, &mut self.random);
        region.into_iter().for_each(|region| self.ledger.add_region(region));
    }

    /// A scrub empties the log. Scrubbing a copy lets the array go on with what it has recovered.
    fn scrub_copy(&mut self, mut copy: Shelf) -> Result<(), String> {
        copy.crash_after(ENDLESS);
        "always-on".clone_into(&mut self.array.config.policy);
        let simulator = Simulator::open(&self.array.config, copy, OpenOptions::new());
        match simulator.and_then(|mut simulator| simulator.scrub()) {
            Ok(found) if found.lost_blocks + found.mismatched_stripes == 0 => Ok(()),
            outcome => Err(format!("a scrub of a copy came to {outcome:?}")),
        }
    }

    fn arm(&mut self, shelf: &mut Shelf, most_operations: u64) {
        if !self.is_armed && self.harm.excess.is_empty() {
            self.is_armed = true;
            shelf.crash_after(self.random.u64(1..=most_operations));
        }
    }

    fn live(
        &mut self,
        simulator: Simulator,
        is_scrubbed: bool,
        ruins: bool,
        is_last: bool,
    ) -> Result<Shelf, String> {
        let status = simulator.status();
        self.harm.opened(&status)?;
        self.note_opening(&status);
        let mut life = Life::new(self, simulator);
        life.steer_fold(false);
        let outcome = life.audit(is_scrubbed).and_then(|()| if is_last { Ok(()) } else { life.serve(ruins) });
        life.take_events();
        if let Err(Stop::Broken(what)) = outcome {
            return Err(what);
        }
        let Life { simulator, in_flight, is_closed, .. } = life;
        let status = simulator.status();
        self.harm.check_members(&status)?;
        self.note_ending(&status);
        let mut shelf = simulator.abandon();
        if is_last && !shelf.has_crashed() {
            return Ok(shelf);
        } else if is_closed {
            self.report.count("path: clean close");
            shelf.cut_power();
            self.ledger.crash();
            self.is_clean = !self.harm.is_ruined && status.log.live_bytes == 0;
            if self.is_clean && self.array.is_plain() {
                self.check_plain_disks(&mut shelf, &status)?;
            }
            let may_grow = self.is_clean && self.harm.is_calm() && self.grown_ledger.is_none();
            if may_grow && self.random.u8(..4) > 0 {
                (0..status.disks.len()).for_each(|device| shelf.inject(device, Mishap::Recover));
                let growth =
                    Growth::draw(&mut self.array.config, &self.array.info, &mut shelf, &mut self.random);
                self.trace.note(format_args!("growth: {}", growth.name));
                self.grown_ledger =
                    self.array.is_plain().then(|| self.fill_new_rows(&mut shelf, growth.name));
                self.growth = Some(growth);
            } else {
                self.harm.at_rest(&mut shelf, self.is_clean, true);
            }
            return Ok(shelf);
        }
        let is_doing =
            |chore| in_flight.values().any(|(job, _)| matches!(job, Job::Chore(own) if *own == chore));
        let stage = match status.health {
            _ if is_doing(Chore::Close) => "crash: in close",
            _ if self.harm.replacing.is_some() => "crash: in replace",
            _ if self.harm.is_copying => "crash: in copy",
            Health::Rebuilding => "crash: in rebuild",
            _ if is_doing(Chore::Drain) => "crash: in drain",
            _ if is_doing(Chore::Scrub) => "crash: in scrub",
            _ if status.log.fill >= 0.85 => "crash: with a full log",
            _ => "crash: in use",
        };
        self.crash(shelf, stage)
    }

    fn crash(&mut self, mut shelf: Shelf, stage: &str) -> Result<Shelf, String> {
        if shelf.has_crashed() && !self.is_armed {
            return Err(format!("the engine never stops working ({stage})"));
        }
        let cuts_power = self.random.u8(..5) > 0 && !self.keeps_power;
        if !cuts_power && self.random.bool() && self.harm.excess.is_empty() && !self.harm.may_halt {
            self.keeps_power = true;
            self.ledger.keep_logged();
            self.report.count("crash by kill, with the power on until the next opening");
        }
        self.trace.note(format_args!("{stage}; power cut: {cuts_power}"));
        if cuts_power {
            shelf.cut_power();
        }
        self.ledger.crash();
        // Until it is known which members the array has, none can be picked to be lost.
        if self.growth.is_none() && self.harm.at_rest(&mut shelf, false, !self.keeps_power) {
            self.report.count("path: dead device back");
        }
        self.report.crashes += 1;
        self.report.crashes_with_loss += u64::from(std::mem::take(&mut self.harm.has_new_loss));
        self.report.count(stage);
        self.report.count(if cuts_power { "crash by power cut" } else { "crash by kill" });
        Ok(shelf)
    }

    fn note_opening(&mut self, status: &Status) {
        self.trace.note(format_args!("log: {}; lost: {:?}", status.log.place, self.harm.lost));
        self.report.count(&format!("policy: {}", status.policy));
        let place: String =
            status.log.place.chars().map(|c| if c.is_ascii_digit() { 'N' } else { c }).collect();
        self.report.count(&format!("log: {place}"));
        for group in &self.array.info.groups {
            let gears = if group.gears.is_empty() { "" } else { " with gears" };
            self.report.count(&format!("layout: {}{gears}", group.layout.name()));
        }
        self.keeps_power = false;
        self.report.add(
            "path: flash cache outlived a crash",
            u64::from(!status.was_clean && status.flash_cache.data_bytes > 0),
        );
        self.report.add(
            "path: pin outlived a crash",
            u64::from(!status.was_clean && status.flash_cache.pinned_bytes > 0),
        );
        self.report.add("path: rebuild resumed", u64::from(status.health == Health::Rebuilding));
        self.report.add("path: log replayed", u64::from(status.log.live_bytes > 0));
    }

    fn note_ending(&mut self, status: &Status) {
        let counters = status.counters;
        let stale_homes = status.policy_counters.iter().find(|counter| counter.0 == "erratic_stale_homes");
        for (path, count) in [
            ("path: log skipped", counters.streamed_bytes),
            ("path: block reconstructed", counters.reconstructed_blocks),
            ("path: damage repaired", counters.repaired_blocks),
            ("path: read from flash", counters.flash_hits),
            ("path: write held in a replica", stale_homes.map_or(0, |counter| counter.1)),
        ] {
            self.report.add(path, count.min(1));
        }
    }
}

impl Life<'_> {
    /// Uses the array until it crashes, is closed, or is to be stopped where it is.
    fn serve(&mut self, ruins: bool) -> Outcome {
        if self.history.random.u8(..8) > 0 {
            if self.history.random.u8(..12) == 0 {
                self.history.arm(self.simulator.shelf(), 150);
            }
            self.restore()?;
        }
        if ruins && !self.history.array.is_plain() {
            self.history.harm.ruin(self.simulator.shelf());
        }
        let (count, ending) = (4 << self.history.random.u8(..6), self.history.random.u8(..10));
        // Only an array that is closed can grow, and only a calm one is given the chance.
        let may_grow = self.history.random.u8(..8) == 0;
        self.work(count / 2)?;
        if may_grow && !self.history.is_armed {
            self.drain_to(0)?;
            self.restore()?;
            self.finish(Job::Chore(Chore::ClearUnused))?;
            return self.finish(Job::Chore(Chore::Close));
        } else if ending > 2 {
            self.history.arm(self.simulator.shelf(), 3 * u64::from(count));
        }
        self.work(count / 2)?;
        match ending {
            0 | 1 => {
                // The real driver, too, lets a replacement end before it closes.
                if self.history.harm.replacing.is_some() {
                    self.drain_to(0)?;
                }
                self.finish(Job::Chore(Chore::ClearUnused))?;
                if ending == 0 {
                    self.history.arm(self.simulator.shelf(), 100);
                }
                self.finish(Job::Chore(Chore::Close))
            }
            2 => Ok(()),
            _ => self.finish(Job::Chore(Chore::Drain)),
        }
    }
}
