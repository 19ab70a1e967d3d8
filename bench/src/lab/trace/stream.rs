//! One trace as a stream in which each request appears once, in time order.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use indicatif::ProgressBar;

use super::event::{Dropped, Event, Place, Stage, VolumeId};
use super::files::Files;
use super::formats::{Format, Hints, Reader};
use super::merge::{Merge, Source};
use super::record::{MAX_VOLUMES, too_many_volumes};
use super::reorder::{Reorder, Setback, WINDOW_EVENTS};
use super::time_unit::{Certainty, TimeUnit};
use super::volumes::Volumes;
use crate::common::error::{Error, Result};
use crate::common::output::human_duration;

/// More requeued requests than a device can have outstanding.
const MAX_REQUEUED: usize = 65_536;

/// A trace, and how to read it.
pub struct Trace {
    pub files: Files,
    pub format: Format,
    pub hints: Hints,
    /// Events from before the capture's start, which its text has at the end.
    pub early: Vec<Event>,
    /// The stage that counts on each volume whose capture has no [`Stage::Queued`].
    pub stages: BTreeMap<VolumeId, Stage>,
    /// The longest step back in time.
    pub disorder: Duration,
}

impl Trace {
    pub fn new(files: Files, format: Format, hints: &Hints) -> Self {
        Self {
            files,
            format,
            hints: hints.clone(),
            early: Vec::new(),
            stages: BTreeMap::new(),
            disorder: Duration::MAX,
        }
    }

    pub fn stream(&self, progress: &ProgressBar) -> Result<Stream<'_>> {
        let readers = self.files.inputs.iter().map(|input| {
            let bytes = input.bytes(progress)?;
            Ok(self.format.reader(bytes, &self.hints))
        });
        Ok(Stream {
            trace: self,
            readers: Merge::new(readers.collect::<Result<_>>()?),
            ended: false,
            reorder: Reorder::new(self.disorder),
            requeued: HashSet::new(),
            passed_over: BTreeMap::new(),
            volumes: Volumes::default(),
            unplayed_early: &self.early,
            early: Vec::new(),
        })
    }

    /// A place as messages give it.
    pub fn locate(&self, Place { file, position }: Place) -> String {
        let name = &self.files.inputs[file as usize].name;
        match self.format {
            Format::Blktrace | Format::Vscsi => format!("{name}: byte {position}"),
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
    pub volumes: Volumes,
    unplayed_early: &'a [Event],
    /// What [`Trace::early`] should be.
    pub early: Vec<Event>,
}

impl Stream<'_> {
    /// The unit of the first file, and the least sure that we are of any file's.
    pub fn unit(&self) -> (TimeUnit, Certainty) {
        let units = || self.readers.sources().iter().map(|reader| reader.unit());
        let (unit, certainty) = units().next().expect("a trace has a file");
        (unit, units().map(|unit| unit.1).fold(certainty, Certainty::max))
    }

    pub fn ambiguous_time(&self) -> Option<&str> {
        self.readers.sources().iter().find_map(|reader| reader.ambiguous_time())
    }

    pub fn dropped(&self) -> Dropped {
        self.readers.sources().iter().map(|reader| reader.dropped()).fold(Dropped::default(), Dropped::plus)
    }

    pub fn worst_setback(&self) -> Setback {
        self.reorder.worst()
    }

    /// The next event in the files, with the early ones first.
    fn next_in_files(&mut self) -> Result<Option<Event>> {
        if let Some(event) = self.unplayed_early.split_off_first() {
            return Ok(Some(*event));
        }
        while let Some((file, mut event)) = self.readers.next_event()? {
            event.place.file = file as u32;
            if !self.trace.format.is_early(&event) {
                return Ok(Some(event));
            } else if self.early.len() == WINDOW_EVENTS {
                let cause = format_args!(
                    "more events than the limit of {WINDOW_EVENTS} come before the capture's start"
                );
                return Err(self.trace.error(event.place, cause));
            }
            self.early.push(event);
        }
        Ok(None)
    }

    /// Reads one event, and holds it for sorting if it is of the stage that counts.
    fn fetch(&mut self) -> Result<()> {
        let Some(mut event) = self.next_in_files()? else {
            self.ended = true;
            return Ok(());
        };
        let file = event.place.file as usize;
        let found =
            self.volumes.find(file, event.volume, &*self.readers.sources()[file], &self.trace.hints.volumes);
        match found.map_err(|cause| self.trace.error(event.place, cause))? {
            Some(volume) => event.volume = volume,
            None => return Ok(()),
        }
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

impl Source for Box<dyn Reader> {
    fn next_event(&mut self) -> Result<Option<Event>> {
        self.read()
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
