//! One job's options, typed, and how each setting changes them.

use super::control::Control;
use super::extent::{Extent, Zones};
use super::value::{self, MICROSECOND, MILLISECOND, Nanos, Parsed, SECOND, Units};
use super::{Section, Setting};
use crate::common::error::Result;
use crate::lab::job::limits::{MAX_DEPTH, MAX_JOBS, MAX_PERCENTILES};
use crate::lab::job::verify::Pattern;
use crate::lab::job::workload::{Direction, Distribution, Mix, Mode, Sizes};

const DEFAULT_PERCENTILES: [f64; 17] =
    [1.0, 5.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.95, 99.99];

const VERIFY_METHODS: &str = "crc32c crc32c-intel crc32 crc64 crc16 crc7 md5 xxhash sha1 sha256 sha512 \
    sha3-224 sha3-256 sha3-384 sha3-512 meta pattern pattern_hdr null";

/// Arrays of three hold a value for each [`Direction`]. Where fio takes 0 for "no limit", so do these.
#[derive(Debug, Clone, Default)]
pub struct Options {
    units: Units,
    pub description: Option<String>,
    pub requests: Requests,
    pub extent: Extent,
    pub zones: Zones,
    pub control: Control,
    pub schedule: Schedule,
    pub pace: Pace,
    pub data: Data,
    pub logs: Logs,
    pub reporting: Reporting,
}

/// Which requests are made.
#[derive(Debug, Clone)]
pub struct Requests {
    pub mode: Mode,
    pub repeat_offsets: bool,
    pub read_percent: u64,
    pub random_percent: [u64; 3],
    pub sizes: [Sizes; 3],
    pub any_size: bool,
    pub alignment: [Option<u64>; 3],
    pub distribution: Distribution,
    pub random_map: bool,
    pub seed: Option<u64>,
    pub repeatable: bool,
    pub depth: u64,
    pub low_depth: Option<u64>,
    pub fsync_writes: u64,
    pub fdatasync_writes: u64,
    pub end_fsync: bool,
    pub fsync_on_close: bool,
    pub durable: bool,
    pub iolog: Option<Setting>,
}

impl Default for Requests {
    fn default() -> Self {
        Self {
            mode: Mode { mix: Mix::Only(Direction::Read), random: false, modifier: 0 },
            repeat_offsets: false,
            read_percent: 50,
            random_percent: [100; 3],
            sizes: std::array::from_fn(|_| Sizes::Range(4096, 4096)),
            any_size: false,
            alignment: [None; 3],
            distribution: Distribution::Uniform,
            random_map: true,
            seed: None,
            repeatable: true,
            depth: 1,
            low_depth: None,
            fsync_writes: 0,
            fdatasync_writes: 0,
            end_fsync: false,
            fsync_on_close: false,
            durable: false,
            iolog: None,
        }
    }
}

/// When jobs start and stop.
#[derive(Debug, Clone, Default)]
pub struct Schedule {
    pub extra_clones: u64,
    pub extra_loops: u64,
    pub runtime: Nanos,
    pub time_based: bool,
    pub ramp: Nanos,
    pub delay: (Nanos, Nanos),
    pub stonewall: bool,
    pub wait_for: Option<String>,
    pub exit_all: bool,
    pub exit_all_on_error: bool,
    pub exit_what: Others,
}

/// The jobs that `exitall` stops.
#[derive(Debug, Clone, Copy, Default)]
pub enum Others {
    #[default]
    OfTheGroup,
    Running,
    All,
}

/// How requests are spaced.
#[derive(Debug, Clone, Default)]
pub struct Pace {
    pub bytes_per_second: [u64; 3],
    pub requests_per_second: [u64; 3],
    pub poisson: bool,
    pub think: Nanos,
    pub think_requests: Option<u64>,
    pub think_period: Nanos,
    pub forget_think: bool,
    pub replay_at_once: bool,
    pub replay_percent: Option<u64>,
}

/// What is written, and how it is checked.
#[derive(Debug, Clone, Default)]
pub struct Data {
    pub zeros: bool,
    pub buffer_pattern: Option<Pattern>,
    /// `None` when the job says nothing, and then a `verify_pattern` turns checking on.
    pub verify: Option<bool>,
    pub verify_pattern: Option<Pattern>,
    pub verify_later: bool,
    /// `verify=null`: the reads are made, and nothing is checked.
    pub pretends: bool,
    pub verify_only: bool,
    pub verify_backlog: u64,
    pub verify_fatal: bool,
}

/// An empty prefix stands for the job's name.
#[derive(Debug, Clone, Default)]
pub struct Logs {
    pub bandwidth: Option<String>,
    pub iops: Option<String>,
    pub latency: Option<String>,
    pub requests: Option<String>,
    pub window: Nanos,
    pub window_maximum: bool,
    pub offsets: bool,
    pub shared: bool,
}

#[derive(Debug, Clone)]
pub struct Reporting {
    pub as_group: bool,
    pub new_group: bool,
    pub shown: bool,
    pub directions_apart: bool,
    pub directions_summed: bool,
    pub percentiles: Vec<f64>,
    pub clat_percentiles: bool,
    pub lat_percentiles: bool,
}

impl Default for Reporting {
    fn default() -> Self {
        Self {
            as_group: false,
            new_group: false,
            shown: true,
            directions_apart: true,
            directions_summed: false,
            percentiles: DEFAULT_PERCENTILES.to_vec(),
            clat_percentiles: true,
            lat_percentiles: false,
        }
    }
}

impl Options {
    pub fn apply(&mut self, section: &Section) -> Result<()> {
        // `kb_base` governs its whole section, wherever it stands.
        let (first, rest): (Vec<_>, Vec<_>) =
            section.settings.iter().partition(|setting| setting.option.name == "kb_base");
        for setting in first.into_iter().chain(rest) {
            if let Some(why) = setting.option.refusal(setting.unquoted()) {
                return Err(setting.error(why));
            }
            self.set(setting).map_err(|cause| setting.error(cause))?;
        }
        Ok(())
    }

    fn set(&mut self, setting: &Setting) -> Parsed<()> {
        let (name, text, units) = (setting.option.name, setting.unquoted(), self.units);
        match name {
            "kb_base" => self.units.decimal = value::choice(text, &[("1024", false), ("1000", true)])?,
            "description" => self.description = Some(text.to_owned()),
            "read_iolog" => self.requests.iolog = Some(setting.clone()),
            "buffer_pattern" => self.data.buffer_pattern = Pattern::parse(&setting.value)?,
            "verify_pattern" => {
                self.data.verify_pattern = Pattern::parse(&setting.value)?;
                self.data.verify.get_or_insert(true);
            }
            _ => {}
        }
        self.requests.set(name, text, units)?;
        self.extent.set(name, text, units)?;
        self.zones.set(name, text, units)?;
        self.control.set(name, text, units)?;
        self.schedule.set(name, text, units)?;
        self.pace.set(name, text, units)?;
        self.data.set(name, text, units)?;
        self.logs.set(name, text, units)?;
        self.reporting.set(name, text)
    }
}

impl Requests {
    /// The smallest request size of each direction that is issued.
    pub fn least_sizes(&self) -> impl Iterator<Item = u64> {
        self.mode.directions(self.read_percent).map(|(_, sized_as)| self.sizes[sized_as as usize].least())
    }

    /// The shortest range in which each direction has room for a request.
    pub fn least_room(&self) -> u64 {
        self.least_sizes().max().unwrap_or(1)
    }

    fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        let positive = |text: &str| units.within(text, 1, u64::MAX);
        let percent = |text: &str| units.within(text.trim_end_matches('%'), 0, 100);
        match name {
            "rw" => self.mode = Mode::parse(text, units)?,
            "rw_sequencer" => {
                self.repeat_offsets = value::choice(text, &[("sequential", false), ("identical", true)])?;
            }
            "rwmixread" => self.read_percent = percent(text)?,
            "rwmixwrite" => self.read_percent = 100 - percent(text)?,
            "percentage_random" => value::per_direction(text, &mut self.random_percent, percent)?,
            "bs" | "bsrange" | "bssplit" => Sizes::update(&mut self.sizes, name, text, units)?,
            "bs_unaligned" => self.any_size = value::switch(text)?,
            "blockalign" => value::per_direction(text, &mut self.alignment, |text| positive(text).map(Some))?,
            "random_distribution" => self.distribution = Distribution::parse(text, units)?,
            "norandommap" => self.random_map = !value::switch(text)?,
            "randseed" => self.seed = Some(text.parse().or_else(|_| units.number(text))?),
            "randrepeat" => self.repeatable = value::switch(text)?,
            "iodepth" => self.depth = units.within(text, 1, MAX_DEPTH)?,
            "iodepth_low" => self.low_depth = Some(units.number(text)?),
            "fsync" => self.fsync_writes = units.number(text)?,
            "fdatasync" => self.fdatasync_writes = units.number(text)?,
            "end_fsync" => self.end_fsync = value::switch(text)?,
            "fsync_on_close" => self.fsync_on_close = value::switch(text)?,
            "sync" if text.is_empty() => self.durable = true,
            "sync" => self.durable = value::choice(text, &[("0 none", false), ("1 sync dsync", true)])?,
            _ => {}
        }
        Ok(())
    }
}

impl Schedule {
    fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        match name {
            "numjobs" => self.extra_clones = units.within(text, 1, MAX_JOBS)? - 1,
            "loops" => self.extra_loops = units.number(text)?.saturating_sub(1),
            "runtime" => self.runtime = value::time(text, SECOND)?,
            "time_based" => self.time_based = value::switch(text)?,
            "ramp_time" => self.ramp = value::time(text, SECOND)?,
            "startdelay" => self.delay = value::range(text, |text| value::time(text, SECOND))?,
            "stonewall" => self.stonewall = value::switch(text)?,
            "wait_for" => self.wait_for = Some(text.to_owned()),
            "exitall" => self.exit_all = value::switch(text)?,
            "exitall_on_error" => self.exit_all_on_error = value::switch(text)?,
            "exit_what" => {
                let choices =
                    [("group", Others::OfTheGroup), ("stonewall", Others::Running), ("all", Others::All)];
                self.exit_what = value::choice(text, &choices)?;
            }
            _ => {}
        }
        Ok(())
    }
}

impl Pace {
    fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        match name {
            "rate" => value::per_direction(text, &mut self.bytes_per_second, |text| units.number(text))?,
            "rate_iops" => {
                value::per_direction(text, &mut self.requests_per_second, |text| units.number(text))?
            }
            "rate_process" => self.poisson = value::choice(text, &[("linear", false), ("poisson", true)])?,
            "rate_ignore_thinktime" => self.forget_think = value::switch(text)?,
            "thinktime" => self.think = value::time(text, MICROSECOND)?,
            "thinktime_blocks" => self.think_requests = Some(units.number(text)?),
            "thinktime_iotime" => self.think_period = value::time(text, SECOND)?,
            "replay_no_stall" => self.replay_at_once = value::switch(text)?,
            "replay_time_scale" => self.replay_percent = Some(units.within(text, 1, u64::MAX)?),
            _ => {}
        }
        Ok(())
    }
}

impl Data {
    fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        match name {
            "zero_buffers" => self.zeros = value::switch(text)?,
            "verify" => {
                self.verify = Some(value::choice(text, &[(VERIFY_METHODS, true), ("0", false)])?);
                self.pretends = text.eq_ignore_ascii_case("null");
            }
            "do_verify" => self.verify_later = !value::switch(text)?,
            "verify_only" => self.verify_only = value::switch(text)?,
            "verify_backlog" => self.verify_backlog = units.number(text)?,
            "verify_fatal" => self.verify_fatal = value::switch(text)?,
            _ => {}
        }
        Ok(())
    }

    pub fn verifies(&self) -> bool {
        self.verify == Some(true)
    }

    /// Whether the job's reads are checked.
    pub fn checks(&self) -> bool {
        self.verifies() && !self.verify_later && !self.pretends
    }

    /// The bytes that the job writes and expects, if it names any.
    pub fn pattern(&self) -> Option<&Pattern> {
        if self.verifies() { self.verify_pattern.as_ref() } else { self.buffer_pattern.as_ref() }
    }
}

impl Logs {
    fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        match name {
            "write_bw_log" => self.bandwidth = Some(text.to_owned()),
            "write_iops_log" => self.iops = Some(text.to_owned()),
            "write_lat_log" => self.latency = Some(text.to_owned()),
            "write_iolog" => self.requests = Some(text.to_owned()),
            "log_avg_msec" => self.window = units.within(text, 0, u32::MAX.into())? * MILLISECOND,
            "log_max_value" => {
                self.window_maximum = value::choice(text, &[("0 avg", false), ("1 max", true)])?
            }
            "log_offset" => self.offsets = value::switch(text)?,
            "per_job_logs" => self.shared = !value::switch(text)?,
            _ => {}
        }
        Ok(())
    }
}

impl Reporting {
    fn set(&mut self, name: &str, text: &str) -> Parsed<()> {
        match name {
            "group_reporting" => self.as_group = value::switch(text)?,
            "new_group" => self.new_group = value::switch(text)?,
            "stats" => self.shown = value::switch(text)?,
            "unified_rw_reporting" => {
                let choices =
                    [("none 0", (true, false)), ("mixed 1", (false, true)), ("both 2", (true, true))];
                (self.directions_apart, self.directions_summed) = value::choice(text, &choices)?;
            }
            "percentile_list" => {
                let list = text.split(':').map(|entry| value::float(entry, 0.000001, 100.0));
                self.percentiles = list.collect::<Parsed<_>>()?;
                self.percentiles.sort_by(f64::total_cmp);
                if self.percentiles.len() > MAX_PERCENTILES {
                    return Err(format!("the list is longer than the limit of {MAX_PERCENTILES}"));
                }
            }
            "clat_percentiles" => self.clat_percentiles = value::switch(text)?,
            "lat_percentiles" => self.lat_percentiles = value::switch(text)?,
            _ => {}
        }
        Ok(())
    }
}
