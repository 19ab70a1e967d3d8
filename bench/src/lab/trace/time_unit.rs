//! The unit of a trace's timestamps, and how sure we are of it.

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum TimeUnit {
    #[value(name = "s", aliases = ["sec", "seconds"])]
    Second,
    #[value(name = "ms", aliases = ["msec", "milliseconds"])]
    Millisecond,
    #[value(name = "us", aliases = ["\u{b5}s", "\u{3bc}s", "usec", "microseconds"])]
    Microsecond,
    #[value(name = "100ns")]
    Tick,
    #[value(name = "ns", aliases = ["nsec", "nanoseconds"])]
    Nanosecond,
}

impl TimeUnit {
    pub fn nanoseconds(self) -> u64 {
        match self {
            Self::Second => 1_000_000_000,
            Self::Millisecond => 1_000_000,
            Self::Microsecond => 1_000,
            Self::Tick => 100,
            Self::Nanosecond => 1,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Second => "s",
            Self::Millisecond => "ms",
            Self::Microsecond => "us",
            Self::Tick => "100ns",
            Self::Nanosecond => "ns",
        }
    }
}

/// How sure we are of a trace's time unit, from the most sure to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    /// The user or the trace's header named it.
    Named,
    /// It is the format's own.
    Assumed,
    /// It is the format's own, but the timestamps are not written as that format writes them.
    Doubtful,
}

/// The unit that was named, or else a format's own.
pub fn unit_or(named: Option<TimeUnit>, own: TimeUnit) -> (TimeUnit, Certainty) {
    named.map_or((own, Certainty::Assumed), |unit| (unit, Certainty::Named))
}
