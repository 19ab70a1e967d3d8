//! One trace as a stream in which each request appears once, in time order.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use indicatif::ProgressBar;

use super::clock::TimeUnit;
use super::formats::{Event, Format, Place, Reader, Stage, VolumeId};
use super::input::Files;
use super::merge::{Merge, Source};
use super::record::{MAX_VOLUMES, too_many_volumes};
use super::reorder::{Reorder, Setback, WINDOW_EVENTS};
use crate::error::{Error, Result};
use crate::output::human_duration;

/// More requeued requests than a device can have outstanding.
const MAX_REQUEUED: usize = 65_536;

/// A trace, and how to read it.
pub struct Trace {
    pub files: Files,
    pub format: Format,
    pub unit: Option<TimeUnit>,
    /// The stage that counts on each volume whose capture has no [`Stage::Queued`].
    pub stages: BTreeMap<VolumeId, Stage>,
    /// The longest step back in time.
    pub disorder: Duration,
}

impl Trace {
    pub fn stream(&self, progress: &ProgressBar) -> Result<Stream<'_>> {
        let readers = self.files.inputs.iter().map(|input| {
            let bytes = input.bytes(progress)?;
            Ok(self.format.reader(bytes, self.unit))
        });
        Ok(Stream {
            trace: self,
            readers: Merge::new(readers.collect::<Result<_>>()?),
            ended: false,
            reorder: Reorder::new(self.disorder),
            requeued: HashSet::new(),
            passed_over: BTreeMap::new(),
        })
    }

    /// A place as messages give it.
    pub fn locate(&self, Place { file, position }: Place) -> String {
        let name = &self.files.inputs[file as usize].name;
        match self.format {
            Format::Blktrace => format!("{name}: byte {position}"),
            _ => format!("{name}:{position}"),
        }
    }

    pub fn error(&self, place: Place, cause: impl std::fmt::Display) -> Error {
        Error::in_file(self.locate(place), cause)
    }

    pub fn describe(&self, Setback { length, from, to }: Setback) -> String {
        format!(
            "{}: the time goes back by {} from {}",
            self.locate(to),
            human_duration(length),
            self.locate(from)
        )
    }
}

pub struct Stream<'a> {
    trace: &'a Trace,
    readers: Merge<Box<dyn Reader>>,
    ended: bool,
    reorder: Reorder,
    /// Requests that the driver handed back, and that will be issued a second time.
    requeued: HashSet<(VolumeId, u64)>,
    /// For each volume, the best stage that carried data and did not count.
    pub passed_over: BTreeMap<VolumeId, Stage>,
}

impl Stream<'_> {
    /// The reader of the first file. Any others are of the same capture.
    pub fn reader(&self) -> &dyn Reader {
        &*self.readers.sources()[0]
    }

    pub fn worst_setback(&self) -> Setback {
        self.reorder.worst()
    }

    /// Reads one event, and holds it for sorting if it is of the stage that counts.
    fn fetch(&mut self) -> Result<()> {
        let Some((file, mut event)) = self.readers.next_event()? else {
            self.ended = true;
            return Ok(());
        };
        event.place.file = file as u32;
        let counted = self.trace.stages.get(&event.volume).copied().unwrap_or(Stage::Queued);
        if event.stage == counted || (event.stage, counted) == (Stage::Requeued, Stage::Issued) {
            self.reorder.push(event).map_err(|setback| {
                Error::input(format_args!(
                    "{}, past more records than the limit of {WINDOW_EVENTS}; correct the timestamp, sort the \
                     trace, or give its parts as separate traces",
                    self.trace.describe(setback)
                ))
            })?;
        } else if event.kind.carries_data() && event.stage != Stage::Requeued {
            let best = self.passed_over.entry(event.volume).or_insert(event.stage);
            *best = event.stage.min(*best);
            if self.passed_over.len() > MAX_VOLUMES {
                return Err(self.trace.error(event.place, too_many_volumes()));
            }
        }
        Ok(())
    }
}

impl Source for Stream<'_> {
    fn next_event(&mut self) -> Result<Option<Event>> {
        loop {
            match self.reorder.pop(self.ended) {
                None if self.ended => return Ok(None),
                None => self.fetch()?,
                Some(event) if event.stage == Stage::Requeued => {
                    if self.requeued.len() < MAX_REQUEUED {
                        self.requeued.insert((event.volume, event.offset));
                    }
                }
                Some(event) => {
                    if self.requeued.is_empty() || !self.requeued.remove(&(event.volume, event.offset)) {
                        return Ok(Some(event));
                    }
                }
            }
        }
    }
}
