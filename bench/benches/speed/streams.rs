//! Large writes and discards in the simulator, on virtual time, under `auto`. Each figure includes the drain.
//!
//! The arrays have `nearline` disks of 4 TB. Their volumes begin blank, and are written in the middle of their disks.

use std::path::Path;

use spindown::config::ArrayConfig;
use spindown::policies::Role;
use spindown::{Buffer, OpenOptions, Request, Shelf, Simulator, Status};

use crate::scale::{FLASH, GIB, disk_rate, group, run};
use crate::tools::{MIB, Result};
use crate::{Target, row};

const MEBIBYTES: u64 = 40 << 10;

struct Array {
    config: ArrayConfig,
    simulator: Simulator,
}

/// What some writes came to.
struct Outcome {
    mebibytes_per_s: f64,
    /// For each byte, once a quarter had been written.
    flash_bytes: f64,
    disks_used: usize,
}

/// One mebibyte that is mostly zeros, so that a simulated disk needs little memory. No block of it is.
fn write(offset: u64, version: u8) -> Request {
    let mut buffer = Buffer::new(1 << 20);
    buffer.chunks_mut(4096).for_each(|block| block[0] = version);
    Request::Write { offset, buffer, fua: false }
}

fn flash_written(status: &Status) -> u64 {
    status.disks.iter().filter(|disk| disk.role == Role::Flash).map(|disk| disk.bytes_written).sum()
}

impl Array {
    fn new(text: String) -> Result<Self> {
        let config: ArrayConfig = text.parse()?;
        Ok(Self { simulator: Simulator::new(&config, OpenOptions::new())?, config })
    }

    /// Forgets all that the policy and the caches know. Every disk is up.
    fn reopened(self) -> Result<Self> {
        Ok(Self {
            simulator: Simulator::open(&self.config, self.simulator.close()?, OpenOptions::new())?,
            ..self
        })
    }

    /// The same, but only the disk that has `offset` and its parity are up.
    fn with_two_disks(self, offset: u64) -> Result<Self> {
        let mut array = self.reopened()?;
        array.simulator.sleep()?;
        run(&mut array.simulator, 1, std::iter::once(write(offset, 1)))?;
        array.simulator.drain()?;
        Ok(array)
    }

    /// The middle of the `nth` of `parts` of the volume.
    fn middle(&self, nth: u64, parts: u64) -> u64 {
        self.simulator.capacity() / parts * nth / 4096 * 4096
            + self.simulator.capacity() / parts / 2 / GIB * GIB
    }

    /// Writes from `offset` on, eight at a time.
    fn fill(&mut self, offset: u64, version: u8) -> Result<Outcome> {
        let (simulator, mut status) = (&mut self.simulator, Vec::new());
        let began = simulator.now();
        for part in [0..MEBIBYTES / 4, MEBIBYTES / 4..MEBIBYTES] {
            status.push(simulator.status());
            run(simulator, 8, part.map(|nth| write(offset + (nth << 20), version)))?;
        }
        simulator.drain()?;
        let after = simulator.status();
        let disks = status[0].disks.iter().zip(&after.disks).filter(|(disk, _)| disk.role == Role::Data);
        Ok(Outcome {
            mebibytes_per_s: MEBIBYTES as f64 / (simulator.now() - began).as_secs_f64(),
            flash_bytes: (flash_written(&after) - flash_written(&status[1])) as f64
                / (0.75 * MEBIBYTES as f64 * MIB),
            disks_used: disks
                .filter(|(before, after)| after.reads + after.writes > before.reads + before.writes)
                .count(),
        })
    }

    fn discard(&mut self, offset: u64, len: u64) -> Result<f64> {
        let began = self.simulator.now();
        run(&mut self.simulator, 1, std::iter::once(Request::Discard { offset, len }))?;
        self.simulator.drain()?;
        Ok((self.simulator.now() - began).as_secs_f64())
    }
}

fn show(
    work: &str,
    outcome: &Outcome,
    data_disks: f64,
    least: Target,
    most_flash: Option<f64>,
) -> Result<()> {
    let work = format!("{work}, {} disks used", outcome.disks_used);
    row(&work, "MiB/s", (outcome.mebibytes_per_s, data_disks * disk_rate()?), least);
    if let Some(most) = most_flash {
        row("  bytes to flash for each 100", "", (100.0 * outcome.flash_bytes, 100.0), Target::AtMost(most));
    }
    Ok(())
}

fn measure_span(name: &str, flash: &str) -> Result<()> {
    let mut span = Array::new(group("span", "4TB") + flash)?;
    let (disks, on_flash) =
        ([0, 1, 2, 3].map(|nth| span.middle(nth, 4)), |most| Some(most).filter(|_| !flash.is_empty()));
    show(&format!("{name}, all blank"), &span.fill(disks[0], 1)?, 1.0, Target::AtLeast(0.9), on_flash(0.05))?;
    span.fill(disks[1], 2)?;
    span.fill(disks[2], 4)?;
    span = span.reopened()?;
    show(
        &format!("{name}, beside full disks"),
        &span.fill(disks[3], 8)?,
        1.0,
        Target::AtLeast(0.85),
        on_flash(0.05),
    )?;
    let seconds = span.discard(disks[3], MEBIBYTES << 20)?;
    row(
        "  discarding that (one disk)",
        "MiB/s",
        (MEBIBYTES as f64 / seconds, disk_rate()?),
        Target::Reported,
    );
    span = span.with_two_disks(disks[3] - GIB)?;
    show(
        "  writing it again, the others asleep",
        &span.fill(disks[3], 16)?,
        1.0,
        Target::AtLeast(0.45),
        on_flash(0.05),
    )?;
    span = span.with_two_disks(disks[3] - GIB)?;
    let least = if flash.is_empty() { Target::Reported } else { Target::AtLeast(0.45) };
    show("  overwriting it, the others asleep", &span.fill(disks[3], 32)?, 1.0, least, on_flash(2.1))
}

fn measure_striped(name: &str, layout: &str, data_disks: f64) -> Result<()> {
    let mut array = Array::new(group(layout, "4TB"))?;
    let (offset, tebibyte) = (array.middle(0, 1), 1024 * GIB);
    show(&format!("{name}, blank"), &array.fill(offset, 1)?, data_disks, Target::AtLeast(0.95), None)?;
    array = array.reopened()?;
    show("  overwriting", &array.fill(offset, 2)?, data_disks, Target::AtLeast(0.45), None)?;
    let seconds = array.discard(offset, tebibyte)?;
    row("  discarding 1 TiB around that (a second)", "ms", (1e3 * seconds, 1e3), Target::Reported);
    array = array.reopened()?;
    array.simulator.sleep()?;
    let work = |status: Status| {
        status.disks.iter().map(|disk| disk.reads + disk.writes + disk.spin_ups).sum::<u64>()
    };
    let (before, seconds) = (work(array.simulator.status()), array.discard(offset, tebibyte)?);
    row("  discarding it again (a second)", "ms", (1e3 * seconds, 1e3), Target::AtMost(1.0));
    row(
        "  its operations and spin-ups",
        "",
        ((work(array.simulator.status()) - before) as f64, 1.0),
        Target::AtMost(0.0),
    );
    Ok(())
}

/// Four full disks of 6 GiB are adopted, and then a fifth.
fn measure_plain() -> Result<()> {
    let config = |disks: usize| {
        let group =
            format!("[[group]]\nlayout = 'span'\nplain = true\ndisks = {disks}\ndisk_size = '6GiB'\n");
        (group + "[flash]\ndisks = 2\ndisk_size = '64GiB'\n[log]\nsize = '4GiB'").parse::<ArrayConfig>()
    };
    let fill = |shelf: &mut Shelf, disk: usize| {
        let mark = |bytes: &mut [u8]| bytes.chunks_mut(4096).for_each(|block| block[0] = 1 << disk);
        (0..6 << 10).for_each(|nth| shelf.edit(disk, nth << 20, 1 << 20, mark));
    };
    let fold = |work: &str, mut simulator: Simulator, target| {
        simulator.wait_for_rebuild()?;
        simulator.drain()?;
        row(work, "MiB/s", (6144.0 / simulator.now().as_secs_f64(), disk_rate()?), target);
        Result::Ok(simulator)
    };
    let mut shelf = Shelf::create(&config(5)?, false)?;
    (0..4).for_each(|disk| fill(&mut shelf, disk));
    let simulator = Simulator::open(&config(5)?, shelf, OpenOptions::new())?;
    let mut shelf = fold("Plain disks, folding in four", simulator, Target::AtLeast(0.9))?.close()?;
    shelf.insert_device(4, 6 * GIB);
    fill(&mut shelf, 4);
    let simulator = Simulator::open(&config(6)?, shelf, OpenOptions::new().growing())?;
    fold("  folding in a fifth", simulator, Target::Reported).map(drop)
}

pub fn measure(_: &Path) -> Result<()> {
    measure_span("Span with flash", FLASH)?;
    measure_span("Span without flash", "")?;
    measure_striped("RAID-5", "raid5", 4.0)?;
    measure_striped("RAID-6", "raid6", 3.0)?;
    measure_plain()
}
