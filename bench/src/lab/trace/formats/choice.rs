//! Which reader a format has, and what follows for a trace in it.

use super::format::Format;
use super::hints::Hints;
use super::reader::{Reader, Syntax, Text};
use super::{biosnoop, blkparse, blktrace, ftrace, iolog, schema, table, vscsi, xperf};
use crate::lab::bytes::Bytes;
use crate::lab::lines::Lines;
use crate::lab::trace::event::Event;

impl Format {
    fn schema(self, hints: &Hints) -> Option<&'static schema::Schema> {
        match &hints.columns {
            Some(columns) if self == Self::Table => Some(columns.schema()),
            _ => schema::TABLES.into_iter().find(|schema| schema.format == self),
        }
    }

    pub fn reader(self, bytes: Bytes, hints: &Hints) -> Box<dyn Reader> {
        fn text(bytes: Bytes, syntax: impl Syntax + 'static) -> Box<dyn Reader> {
            Box::new(Text::new(Lines::new(bytes), syntax))
        }
        let unit = hints.time_unit;
        match self {
            Self::Blkparse => text(bytes, blkparse::Blkparse::new(unit)),
            Self::Blktrace => Box::new(blktrace::Blktrace::new(bytes, unit)),
            Self::Iolog => text(bytes, iolog::Log::new(unit)),
            Self::Vscsi => Box::new(vscsi::Vscsi::new(bytes, unit)),
            Self::Ftrace | Self::Perf => text(bytes, ftrace::Ftrace::new(unit)),
            Self::Biosnoop => text(bytes, biosnoop::Biosnoop::new(unit)),
            Self::Xperf => text(bytes, xperf::Xperf::new(unit)),
            _ => text(
                bytes,
                table::Table::new(self.schema(hints).expect("every other format is a table"), unit),
            ),
        }
    }

    /// Whether one tool writes it, with one clock. People convert tables, and change their units as they do.
    pub fn has_fixed_clock(self) -> bool {
        self != Self::Table && self.schema(&Hints::default()).is_none()
    }

    /// Whether its records say which volume they are for. If not, each file is one.
    pub fn names_volumes(self, hints: &Hints) -> bool {
        self.schema(hints).map_or(self != Self::Vscsi, schema::Schema::names_volumes)
    }

    /// Whether `event` happened before its capture began.
    pub fn is_early(self, event: &Event) -> bool {
        self == Self::Blkparse && event.time < blkparse::START
    }
}
