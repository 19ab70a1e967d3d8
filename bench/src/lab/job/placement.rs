//! Where in the volume each job works.
//!
//! fio gives a job files. Here they are a region of the volume. Jobs with one `filename` share a region.
//! Jobs with none each get their own, which the jobs after a stonewall use again.

use std::collections::HashMap;

use spindown::policies::units::format_bytes;

use super::parse::value::Amount;
use super::plan::Job;
use super::verify::HEADER_BYTES;
use super::workload::{gcd, scramble};
use crate::common::error::Result;

/// Files start at multiples of this.
pub const FILE_ALIGNMENT: u64 = 1 << 20;
/// What a scratch array sets aside for a job that does not say how much it wants.
const DEFAULT_REGION_BYTES: u64 = 256 << 20;
const SECTOR_BYTES: u64 = 512;

/// A job's part of the volume: `files` ranges of up to `len` bytes, which start `stride` apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Region {
    pub file: usize,
    pub start: u64,
    pub files: u64,
    stride: u64,
    least_len: u64,
    len: u64,
    /// The bytes that one pass transfers.
    pub io_bytes: u64,
}

impl Region {
    /// The start and length of one of the job's files. Jobs with the same options find the same lengths.
    pub fn file(&self, number: u64) -> (u64, u64) {
        let len = self.least_len + scramble(number + 1) % (self.len - self.least_len + 1);
        (self.start + number * self.stride, len)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct File {
    pub start: u64,
    len: u64,
    /// Whether a job's region depends on the file's length, so that the file takes what room there is.
    elastic: bool,
    /// Whether a job of this run changes it.
    pub written: bool,
    /// If a job verifies it, the size of its self-describing blocks, which no request splits.
    pub grain: Option<u64>,
}

#[derive(Debug)]
pub struct Placement {
    pub files: Vec<File>,
    /// One for each job.
    pub regions: Vec<Region>,
    /// The files did not fit side by side, so all are one.
    pub overlaid: bool,
}

pub fn bytes_needed(jobs: &[Job]) -> u64 {
    total_bytes(files(jobs, &assign(jobs)).iter())
}

pub fn place(jobs: &[Job], capacity: u64) -> Result<Placement> {
    let apart = place_in(jobs, &assign(jobs), capacity);
    apart.or_else(|_| Ok(Placement { overlaid: true, ..place_in(jobs, &vec![0; jobs.len()], capacity)? }))
}

/// Each job's file number.
fn assign(jobs: &[Job]) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let (mut stage, mut unnamed) = (0, 0);
    let assigned = jobs.iter().map(|job| {
        if job.definition.stage != stage {
            (stage, unnamed) = (job.definition.stage, 0);
        }
        let name = job.definition.options.extent.filename.as_deref();
        unnamed += usize::from(name.is_none());
        let next = numbers.len();
        *numbers.entry(name.ok_or(unnamed)).or_insert(next)
    });
    assigned.collect()
}

/// The files with the lengths that their jobs ask for.
fn files(jobs: &[Job], assigned: &[usize]) -> Vec<File> {
    let mut files = vec![File::default(); assigned.iter().max().map_or(0, |last| last + 1)];
    for (job, &number) in jobs.iter().zip(assigned) {
        let (len, elastic) = demand(job);
        let file = &mut files[number];
        file.len = file.len.max(len);
        file.elastic |= elastic;
        file.written |= job.definition.writes();
    }
    files
}

fn total_bytes<'a>(files: impl Iterator<Item = &'a File>) -> u64 {
    let padded = files.map(|file| file.len.checked_next_multiple_of(FILE_ALIGNMENT).unwrap_or(u64::MAX));
    padded.fold(0, u64::saturating_add)
}

/// The length of file that a job wants, and whether it adapts to another.
fn demand(job: &Job) -> (u64, bool) {
    let extent = &job.definition.options.extent;
    if let Some(fixed) = job.definition.script.as_ref().map(|script| script.extent).or(extent.file_bytes()) {
        return (fixed, false);
    }
    let (size, open_ended) = match extent.size {
        Some(Amount::Bytes(size)) if !extent.fill => (size, false),
        _ => (DEFAULT_REGION_BYTES.max(job.definition.options.requests.distribution.least_bytes()), true),
    };
    let (mut bytes, mut share) = (size, 0.0);
    for (amount, times) in [(extent.offset, 1), (extent.offset_increment, job.clone)] {
        match amount {
            Some(Amount::Bytes(offset)) => bytes = bytes.saturating_add(offset.saturating_mul(times)),
            Some(Amount::Percent(percent)) => share += percent * times as f64 / 100.0,
            None => {}
        }
    }
    if share > 0.0 && share < 1.0 && !open_ended {
        // An offset in percent is rounded up, which takes room too.
        bytes = (bytes.saturating_add(offset_step(job)) as f64 / (1.0 - share)).ceil() as u64;
    }
    (bytes, open_ended || share > 0.0)
}

fn place_in(jobs: &[Job], assigned: &[usize], capacity: u64) -> Result<Placement> {
    let mut files = files(jobs, assigned);
    let elastic = files.iter().filter(|file| file.elastic).count() as u64;
    let spare = capacity.saturating_sub(total_bytes(files.iter().filter(|file| !file.elastic)));
    let all_wishes_fit = total_bytes(files.iter()) <= capacity;
    let extra = capacity.saturating_sub(total_bytes(files.iter()));
    let (mut start, alone) = (0, files.len() == 1);
    for file in &mut files {
        let share = |bytes: u64| bytes / elastic / FILE_ALIGNMENT * FILE_ALIGNMENT;
        let len = match file.elastic {
            _ if alone => capacity,
            true if all_wishes_fit => file.len + share(extra),
            true => share(spare),
            false => file.len,
        };
        (file.start, file.len) = (start, len.min(capacity - start));
        start = (start + file.len).next_multiple_of(FILE_ALIGNMENT).min(capacity);
    }
    let regions = jobs.iter().zip(assigned).map(|(job, &number)| region(job, number, &files[number]));
    let regions = regions.collect::<Result<Vec<_>>>()?;
    choose_grains(jobs, &regions, &mut files)?;
    Ok(Placement { files, regions, overlaid: false })
}

/// What an offset in percent is rounded up to.
fn offset_step(job: &Job) -> u64 {
    match job.definition.options.extent.offset_align {
        0 => job.definition.options.requests.least_sizes().min().unwrap_or(1),
        step => step,
    }
}

fn region(job: &Job, number: usize, file: &File) -> Result<Region> {
    let definition = &job.definition;
    let extent = &definition.options.extent;
    let past_the_end = |end: u64| {
        let (wanted, there) = (format_bytes(end), format_bytes(file.len));
        definition
            .error(format_args!("its offset and size reach to {wanted}, past the volume's end at {there}"))
    };
    if let (needed, false) = demand(job)
        && needed > file.len
    {
        return Err(past_the_end(needed));
    }
    if let Some(script) = &definition.script {
        let len = script.extent;
        return Ok(Region {
            file: number,
            start: file.start,
            files: 1,
            stride: 0,
            least_len: len,
            len,
            io_bytes: 0,
        });
    }
    // With `filesize` an offset is within each file. Without, the files are what follows the offset.
    let whole = extent.file_sizes.map_or(file.len, |(_, most)| most);
    let bytes = |amount: Option<Amount>| amount.map_or(0, |amount| amount.of(whole));
    let mut offset =
        bytes(extent.offset).saturating_add(bytes(extent.offset_increment).saturating_mul(job.clone));
    if [extent.offset, extent.offset_increment]
        .iter()
        .any(|amount| matches!(amount, Some(Amount::Percent(_))))
    {
        offset = offset.checked_next_multiple_of(offset_step(job)).unwrap_or(u64::MAX);
    }
    let room = whole.checked_sub(offset).ok_or_else(|| past_the_end(offset))?;
    let least = definition.options.requests.least_room();
    let files = extent.files();
    let times = if extent.file_sizes.is_some() { files } else { 1 };
    let size = match extent.size.filter(|_| !extent.fill) {
        Some(Amount::Bytes(size)) if size > room && extent.file_bytes().is_none() => {
            return Err(past_the_end(offset + size));
        }
        Some(Amount::Bytes(size)) => size,
        Some(percent) => percent.of(whole * times) / least * least,
        None => room * times,
    };
    let (least_len, len) = match extent.file_sizes {
        Some((shortest, _)) => (shortest.saturating_sub(offset).max(least).min(room), room),
        None if files == 1 => (size.min(room), size.min(room)),
        None => {
            let share = size.min(room) / files;
            let len = if share < least { share } else { share / least * least };
            (len, len)
        }
    };
    for (needed, what) in
        [(least, "one block (bs)"), (definition.options.requests.distribution.least_bytes(), "its zones")]
    {
        if needed > len {
            let (len, needed) = (format_bytes(len), format_bytes(needed));
            let whose = if files == 1 { "its" } else { "each file's" };
            return Err(
                definition.error(format_args!("{whose} size of {len} is less than {what} of {needed}"))
            );
        }
    }
    let io_bytes = extent.io_size.map_or(size.min(len * files), |amount| amount.of(len * files));
    let stride = if files == 1 { 0 } else { extent.file_stride().unwrap_or(len) };
    Ok(Region { file: number, start: file.start + offset, files, stride, least_len, len, io_bytes })
}

/// The largest number that divides the length of each of a job's requests and its offset in the region.
fn divisor(job: &Job) -> u64 {
    if let Some(script) = &job.definition.script {
        return script.divisor;
    }
    let requests = &job.definition.options.requests;
    let mode = requests.mode;
    let zone_stride = job.definition.options.zones.strided().map_or(0, |zones| zones.stride);
    let skip = if mode.random { 0 } else { mode.modifier.unsigned_abs() };
    mode.directions(requests.read_percent).fold(gcd(skip, zone_stride), |divisor, (_, sized_as)| {
        let alignment = requests.alignment[sized_as as usize].filter(|_| mode.random).unwrap_or(0);
        gcd(gcd(divisor, alignment), requests.sizes[sized_as as usize].divisor(requests.any_size))
    })
}

fn choose_grains(jobs: &[Job], regions: &[Region], files: &mut [File]) -> Result<()> {
    let verifies = |job: &Job| job.definition.options.data.verifies();
    let mut divisors = vec![0; files.len()];
    for (job, region) in jobs.iter().zip(regions).filter(|(job, _)| verifies(job) || job.definition.writes())
    {
        let common = &mut divisors[region.file];
        *common =
            gcd(gcd(*common, region.start - files[region.file].start), gcd(region.stride, divisor(job)));
    }
    for (job, region) in jobs.iter().zip(regions).filter(|(job, _)| verifies(job)) {
        let common = divisors[region.file];
        if common < HEADER_BYTES && job.definition.options.data.pattern().is_none() {
            return Err(job.definition.error(format_args!(
                "to verify, all offsets and block sizes must be multiples of one number of {HEADER_BYTES} or more"
            )));
        }
        // Sectors, where possible, let a later run check the data with any other block size.
        files[region.file].grain =
            Some(if common.is_multiple_of(SECTOR_BYTES) { SECTOR_BYTES } else { common });
    }
    Ok(())
}
