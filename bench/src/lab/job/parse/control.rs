//! The options by which a job is steered, stopped or failed according to its results.

use super::value::{self, MICROSECOND, MILLISECOND, Nanos, Parsed, SECOND, Units};
use crate::lab::job::control::Criterion;
use crate::lab::job::limits::{MAX_FLOW_WEIGHT, MAX_STEADY_SAMPLES};

/// The names of Linux's error numbers that a transfer may end with.
const ERROR_NAMES: &str = "EPERM ENOENT ESRCH EINTR EIO ENXIO E2BIG ENOEXEC EBADF ECHILD EAGAIN ENOMEM EACCES \
    EFAULT ENOTBLK EBUSY EEXIST EXDEV ENODEV ENOTDIR EISDIR EINVAL ENFILE EMFILE ENOTTY ETXTBSY EFBIG ENOSPC \
    ESPIPE EROFS EMLINK EPIPE EDOM ERANGE ENODATA ENOLINK EBADMSG EOVERFLOW EILSEQ EOPNOTSUPP ETIMEDOUT ESTALE \
    EREMOTEIO EDQUOT ENOMEDIUM ECANCELED";

/// Arrays of three hold a value for each direction, with 0 for none.
#[derive(Debug, Clone)]
pub struct Control {
    pub least_bytes: [u64; 3],
    pub least_requests: [u64; 3],
    pub cycle: Nanos,
    pub max_latency: [Nanos; 3],
    pub target: LatencyTarget,
    pub flow_weight: u64,
    pub flow_id: u64,
    pub steady: Steady,
    /// For each [`Fault`], whether `continue_on_error` names it.
    continues: [bool; 3],
    /// For each [`Fault`] that `ignore_error` has a list for, whether its error is in the list.
    ignores: [Option<bool>; 3],
}

#[derive(Debug, Clone)]
pub struct LatencyTarget {
    pub latency: Nanos,
    pub window: Nanos,
    pub percentile: f64,
    pub keeps_running: bool,
}

#[derive(Debug, Clone)]
pub struct Steady {
    pub criterion: Option<Criterion>,
    pub duration: Nanos,
    pub ramp: Nanos,
    pub interval: Nanos,
}

/// The kinds of error, in the order of the lists of `ignore_error`. Trims and flushes count as writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Read,
    Write,
    Verify,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Verify];

    pub fn errno(self) -> i32 {
        if self == Self::Verify { libc::EILSEQ } else { libc::EIO }
    }

    fn is_in(self, list: &str, units: Units) -> Parsed<bool> {
        let (name, mut found) = (if self == Self::Verify { "EILSEQ" } else { "EIO" }, false);
        for entry in list.split(':').map(str::trim) {
            found |= if ERROR_NAMES.split_whitespace().any(|known| known.eq_ignore_ascii_case(entry)) {
                entry.eq_ignore_ascii_case(name)
            } else {
                let number = units.number(entry.trim_start_matches('-'));
                number.map_err(|_| format!("`{entry}` is no error's name or number"))? == self.errno() as u64
            };
        }
        Ok(found)
    }
}

impl Default for Control {
    fn default() -> Self {
        Self {
            least_bytes: [0; 3],
            least_requests: [0; 3],
            cycle: SECOND,
            max_latency: [0; 3],
            target: LatencyTarget { latency: 0, window: 0, percentile: 100.0, keeps_running: false },
            flow_weight: 0,
            flow_id: 0,
            steady: Steady { criterion: None, duration: 0, ramp: 0, interval: SECOND },
            continues: [false; 3],
            ignores: [None; 3],
        }
    }
}

impl Control {
    pub(super) fn set(&mut self, name: &str, text: &str, units: Units) -> Parsed<()> {
        let microseconds = |text: &str| value::time(text, MICROSECOND);
        match name {
            "rate_min" => value::per_direction(text, &mut self.least_bytes, |text| units.number(text))?,
            "rate_iops_min" => {
                value::per_direction(text, &mut self.least_requests, |text| units.number(text))?
            }
            "rate_cycle" => self.cycle = value::time(text, MILLISECOND)?,
            "max_latency" => value::per_direction(text, &mut self.max_latency, microseconds)?,
            "latency_target" => self.target.latency = microseconds(text)?,
            "latency_window" => self.target.window = microseconds(text)?,
            "latency_percentile" => self.target.percentile = value::float(text, 0.0, 100.0)?,
            "latency_run" => self.target.keeps_running = value::switch(text)?,
            "flow" => self.flow_weight = units.within(text, 0, MAX_FLOW_WEIGHT)?,
            "flow_id" => self.flow_id = units.number(text)?,
            "steadystate" if text == "0" || text.eq_ignore_ascii_case("none") => self.steady.criterion = None,
            "steadystate" => self.steady.criterion = Some(Criterion::parse(text, units)?),
            "steadystate_duration" => self.steady.duration = value::time(text, SECOND)?,
            "steadystate_ramp_time" => self.steady.ramp = value::time(text, SECOND)?,
            "steadystate_check_interval" => self.steady.interval = value::time(text, SECOND)?,
            "continue_on_error" => {
                let choices = [
                    ("none 0", [false, false, false]),
                    ("read", [true, false, false]),
                    ("write", [false, true, false]),
                    ("io", [true, true, false]),
                    ("verify", [false, false, true]),
                    ("all 1", [true, true, true]),
                ];
                self.continues = value::choice(text, &choices)?;
            }
            "ignore_error" if text == "0" || text.eq_ignore_ascii_case("none") => self.ignores = [None; 3],
            "ignore_error" => {
                if text.matches(',').count() > 2 {
                    return Err("there are three lists at most: for reads, writes and verifying".to_owned());
                }
                for (fault, list) in Fault::ALL.into_iter().zip(text.split(',')) {
                    if !list.trim().is_empty() {
                        self.ignores[fault as usize] = Some(fault.is_in(list, units)?);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether the job goes on after `fault`.
    pub fn survives(&self, fault: Fault) -> bool {
        self.ignores[fault as usize].unwrap_or(self.continues[fault as usize])
    }

    /// Whether the run still succeeds after `fault`.
    pub fn ignores(&self, fault: Fault) -> bool {
        self.ignores[fault as usize] == Some(true)
    }
}

impl Steady {
    pub fn check(&self) -> Result<(), String> {
        if self.criterion.is_none() || self.duration == 0 {
            Ok(())
        } else if self.interval < SECOND {
            Err("ss_interval must be at least a second".to_owned())
        } else if !self.duration.is_multiple_of(self.interval) || self.duration == self.interval {
            Err("ss_dur must be two or more whole times ss_interval, which is a second by default".to_owned())
        } else if self.duration / self.interval > MAX_STEADY_SAMPLES {
            Err(format!("ss_dur is over the limit of {MAX_STEADY_SAMPLES} samples; lengthen ss_interval"))
        } else {
            Ok(())
        }
    }
}
