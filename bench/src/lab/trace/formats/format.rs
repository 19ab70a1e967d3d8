//! The formats' names.

use crate::lab::trace::event::Stage;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Format {
    /// MSR Cambridge: time, host, disk, Read or Write, offset, size, response time
    Msr,
    /// Storage Performance Council: volume, sector, size, R or W, time
    Spc,
    /// DiskSim ASCII: time, device, sector, sectors, flags
    DiskSim,
    /// CloudPhysics CSV: version, time, SCSI opcode, size, sector
    CloudPhysics,
    /// The text that blkparse prints
    Blkparse,
    /// The binary files that blktrace writes
    Blktrace,
    /// fio's write_iolog, version 2 or 3
    #[value(aliases = ["fio", "fio-iolog", "iolog2", "iolog3"])]
    Iolog,
    /// Tencent CBS: Unix seconds, sector, sectors, 0 for a read or 1 for a write, volume
    Tencent,
    /// Alibaba 2020: volume, R or W, offset, size, Unix microseconds
    Alibaba,
    /// SYSTOR '17: Unix seconds, response time, R or W, LUN, offset, size
    Systor,
    /// FIU: time, PID, process, sector, sectors, R or W, major, minor, hash
    Fiu,
    /// CloudPhysics's binary files, version 1 or 2
    Vscsi,
    /// The kernel's block events, as tracefs or trace-cmd prints them
    Ftrace,
    /// The same, as `perf script` prints them
    #[value(alias = "perf-script")]
    Perf,
    /// The output of BCC's biosnoop
    Biosnoop,
    /// Windows Performance Analyzer's Disk Usage table
    Wpa,
    /// The disk events in what `xperf -i` dumps
    Xperf,
    /// One whose columns the user has named.
    #[value(skip)]
    Table,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Msr => "msr",
            Self::Spc => "spc",
            Self::DiskSim => "disksim",
            Self::CloudPhysics => "cloudphysics",
            Self::Blkparse => "blkparse",
            Self::Blktrace => "blktrace",
            Self::Iolog => "iolog",
            Self::Tencent => "tencent",
            Self::Alibaba => "alibaba",
            Self::Systor => "systor",
            Self::Fiu => "fiu",
            Self::Vscsi => "vscsi",
            Self::Ftrace => "ftrace",
            Self::Perf => "perf",
            Self::Biosnoop => "biosnoop",
            Self::Wpa => "wpa",
            Self::Xperf => "xperf",
            Self::Table => "table",
        }
    }
}

impl Stage {
    const ALL: [Self; 5] = [Self::Queued, Self::Issued, Self::Completed, Self::Inserted, Self::Requeued];

    /// What traces of `format` call it.
    pub fn name(self, format: Format) -> &'static str {
        match format {
            Format::Ftrace | Format::Perf => [
                "block_bio_queue",
                "block_rq_issue",
                "block_rq_complete",
                "block_rq_insert",
                "block_rq_requeue",
            ][self as usize],
            _ => ["Q", "D", "C", "I", "R"][self as usize],
        }
    }

    pub(super) fn named(name: &str, format: Format) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| stage.name(format).eq_ignore_ascii_case(name))
    }
}
