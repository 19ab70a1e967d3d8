//! The options that say where a job's requests go, and how many there are.

use super::value::{self, Amount, Parsed, Units};
use crate::lab::job::limits::MAX_FILES;
use crate::lab::job::workload::Service;

/// The files of one job start at multiples of this from each other, as they would in a file system.
const FILE_GRAIN: u64 = 4096;

#[derive(Debug, Clone, Default)]
pub struct Extent {
    /// Only tells which jobs share data. It is never opened.
    pub filename: Option<String>,
    file_count: Option<u64>,
    pub open_files: Option<u64>,
    pub service: Service,
    /// The least and the most bytes of each file.
    pub file_sizes: Option<(u64, u64)>,
    pub size: Option<Amount>,
    pub fill: bool,
    pub offset: Option<Amount>,
    pub offset_increment: Option<Amount>,
    pub offset_align: u64,
    pub io_size: Option<Amount>,
    pub request_count: u64,
}

impl Extent {
    /// As in fio, the files that `filename` lists outrank `nrfiles`.
    pub fn files(&self) -> u64 {
        let listed = |list: &String| (1 + list.matches(':').count() - list.matches("\\:").count()) as u64;
        self.filename.as_ref().map(listed).or(self.file_count).unwrap_or(1)
    }

    /// How far apart `filesize` puts the job's files.
    pub fn file_stride(&self) -> Option<u64> {
        let (_, most) = self.file_sizes?;
        Some(if self.files() == 1 { most } else { most.next_multiple_of(FILE_GRAIN) })
    }

    /// The length that `filesize` gives to the job's files together.
    pub fn file_bytes(&self) -> Option<u64> {
        self.file_stride().map(|stride| stride.saturating_mul(self.files()).min(value::LARGEST))
    }

    pub(super) fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        let unless_zero = || units.amount(text).map(|amount| (amount != Amount::Bytes(0)).then_some(amount));
        match name {
            "filename" => self.filename = Some(text.to_owned()),
            "nrfiles" => self.file_count = Some(units.within(text, 1, MAX_FILES)?),
            "openfiles" => self.open_files = Some(units.number(text)?).filter(|count| *count > 0),
            "file_service_type" => self.service = Service::parse(text, units)?,
            "filesize" => self.file_sizes = Some(value::range(text, |text| units.within(text, 1, u64::MAX))?),
            "size" => self.size = unless_zero()?,
            "fill_device" => self.fill = value::switch(text)?,
            "offset" => self.offset = unless_zero()?,
            "offset_increment" => self.offset_increment = unless_zero()?,
            "offset_align" => self.offset_align = units.number(text)?,
            "io_size" => {
                self.io_size = match text.strip_suffix('%') {
                    Some(percent) => Some(Amount::Percent(value::float(percent, 1.0, 1e6)?)),
                    None => unless_zero()?,
                }
            }
            "number_ios" => self.request_count = units.number(text)?,
            _ => {}
        }
        Ok(())
    }
}

/// `zonemode` and its sizes, as they were given.
#[derive(Debug, Clone, Default)]
pub struct Zones {
    is_strided: Option<bool>,
    size: u64,
    range: u64,
    skip: u64,
}

/// A job transfers `size` bytes within `range` bytes, and then moves on by `stride`.
#[derive(Debug, Clone, Copy)]
pub struct Strides {
    pub size: u64,
    pub range: u64,
    pub stride: u64,
}

impl Zones {
    /// Job files from before `zonemode` existed give `zonesize` alone.
    pub fn strided(&self) -> Option<Strides> {
        let range = if self.range == 0 { self.size } else { self.range };
        (self.size > 0).then_some(Strides { size: self.size, range, stride: range.saturating_add(self.skip) })
    }

    /// `least_room` is the smallest range that the job's requests fit in.
    pub fn check(&self, least_room: u64) -> Result<(), &'static str> {
        match (self.is_strided, self.strided()) {
            (Some(false), Some(_)) => Err("zonesize does not go with zonemode=none"),
            (Some(true), None) => Err("zonemode=strided needs zonesize"),
            (_, Some(zones)) if zones.range < least_room => Err("a zone is smaller than one block (bs)"),
            _ => Ok(()),
        }
    }

    pub(super) fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        match name {
            "zonemode" => {
                self.is_strided = Some(value::choice(text, &[("none 0", false), ("strided", true)])?)
            }
            "zonesize" => self.size = units.number(text)?,
            "zonerange" => self.range = units.number(text)?,
            "zoneskip" => self.skip = units.number(text)?,
            _ => {}
        }
        Ok(())
    }
}
