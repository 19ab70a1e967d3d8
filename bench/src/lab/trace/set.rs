//! Checked traces on one clock, ready to be played.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::ProgressBar;

use super::event::{Event, VolumeId};
use super::files;
use super::formats::{Format, Hints};
use super::identify::identify;
use super::merge::{Merge, Source};
use super::record::{MAX_VOLUMES, Record, too_many_volumes};
use super::stream::{Stream, Trace};
use super::summary::{Counts, Part, Summary};
use super::survey::{Survey, survey};
use crate::common::error::{Error, Result};
use crate::common::progress;

/// Traces with a longer pause than this between them were not recorded together.
const SAME_RECORDING: Duration = Duration::from_secs(3600);

/// How many records pass between two updates of a progress bar.
const PROGRESS_STEP: u64 = 256;

/// Traces that have been read once and found good. Threads can share a set, and each play it.
pub struct TraceSet {
    members: Vec<Member>,
    summary: Summary,
    notes: Vec<String>,
}

struct Member {
    trace: Trace,
    /// The moment on the trace's own clock that is the set's zero.
    origin: Duration,
    /// Its volumes' indices in the set.
    indices: BTreeMap<VolumeId, usize>,
}

impl TraceSet {
    /// Reads every trace to its end, showing progress.
    pub fn open(paths: &[PathBuf], hints: &Hints) -> Result<Self> {
        let all_files = files::open_all(paths)?;
        let stored = all_files.iter().flat_map(|files| &files.inputs).map(|input| input.length()).sum();
        let bar = progress::bar_or_counter("checking", stored);
        let mut notes = Vec::new();
        let (mut traces, mut surveys) = (Vec::new(), Vec::new());
        let mut volume_count = 0;
        for files in all_files {
            for mut trace in identify(files, hints, &mut notes)? {
                let Some(survey) = survey(&mut trace, &bar, &mut notes)? else { continue };
                volume_count += survey.volumes.len();
                if volume_count > MAX_VOLUMES {
                    return Err(Error::in_file(&trace.files.name, too_many_volumes()));
                }
                traces.push(trace);
                surveys.push(survey);
            }
        }
        let volumes = || surveys.iter().flat_map(|survey| survey.volumes.values());
        if let Some(name) = hints.volumes.iter().find(|name| volumes().all(|volume| volume.name != **name)) {
            return Err(Error::input(format_args!(
                "no volume called `{name}` is read or written; `inspect` without --volume lists them"
            )));
        }
        Ok(Self::assemble(traces, surveys, notes))
    }

    fn assemble(traces: Vec<Trace>, surveys: Vec<Survey>, mut notes: Vec<String>) -> Self {
        let format = traces.first().map(|first| first.format);
        let format = format.filter(|format| traces.iter().all(|trace| trace.format == *format));
        let common_origin = format.and_then(|_| common_origin(&surveys));
        if common_origin.is_none() {
            notes.push("the traces do not share a clock, so they all start at the same moment".to_owned());
        }
        let mut summary = Summary {
            format: format.map_or("mixed", Format::name),
            counts: Counts::default(),
            duration: Duration::ZERO,
            volumes: Vec::new(),
            traces: Vec::new(),
        };
        let mut members = Vec::new();
        for (trace, survey) in traces.into_iter().zip(surveys) {
            let origin = common_origin.unwrap_or(survey.first);
            summary.duration = summary.duration.max(survey.last - origin);
            summary.traces.push(Part {
                name: trace.files.name.clone(),
                format: trace.format.name(),
                time_unit: survey.unit.name(),
                files: trace.files.inputs.len(),
                start_seconds: (survey.first - origin).as_secs_f64(),
                seconds: (survey.last - survey.first).as_secs_f64(),
            });
            let mut indices = BTreeMap::new();
            for (id, mut volume) in survey.volumes {
                volume.trace = members.len();
                indices.insert(id, summary.volumes.len());
                summary.counts = summary.counts.plus(&volume.counts);
                summary.volumes.push(volume);
            }
            members.push(Member { trace, origin, indices });
        }
        Self { members, summary, notes }
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// What is doubtful in the traces, though not bad enough to refuse them.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Plays the set from its start. Times never go back and never pass the summary's duration, and every
    /// record lies within its volume's `end_byte`.
    ///
    /// `progress` advances by one for each record, `summary().counts.records()` in all, and may be shared
    /// by several passes. There is an error only if a file has changed or cannot be read any more.
    pub fn records(&self, progress: &ProgressBar) -> Result<Records<'_>> {
        let streams = self.members.iter().map(|member| {
            Ok(Rebased { stream: member.trace.stream(&ProgressBar::hidden())?, origin: member.origin })
        });
        let merge = Some(Merge::new(streams.collect::<Result<_>>()?));
        Ok(Records { set: self, merge, played: 0, progress: progress.clone() })
    }
}

/// The first request of all, if each trace starts before the earlier ones end or soon after.
fn common_origin(surveys: &[Survey]) -> Option<Duration> {
    let mut spans: Vec<_> = surveys.iter().map(|survey| (survey.first, survey.last)).collect();
    spans.sort();
    let (origin, mut end) = *spans.first()?;
    for (first, last) in spans {
        if first.saturating_sub(end) > SAME_RECORDING {
            return None;
        }
        end = end.max(last);
    }
    Some(origin)
}

/// A trace moved to the set's clock.
struct Rebased<'a> {
    stream: Stream<'a>,
    origin: Duration,
}

impl Source for Rebased<'_> {
    fn next_event(&mut self) -> Result<Option<Event>> {
        let event = self.stream.next_event()?;
        Ok(event.map(|event| Event { time: event.time.saturating_sub(self.origin), ..event }))
    }
}

/// One pass over a [`TraceSet`]. It ends after its first error.
pub struct Records<'a> {
    set: &'a TraceSet,
    merge: Option<Merge<Rebased<'a>>>,
    played: u64,
    progress: ProgressBar,
}

impl Records<'_> {
    fn advance(&mut self) -> Result<Option<Record>> {
        let Some(merge) = &mut self.merge else { return Ok(None) };
        let TraceSet { members, summary, .. } = self.set;
        while let Some((member, event)) = merge.next_event()? {
            let (Member { trace, indices, .. }, Event { time, kind, offset, length, .. }) =
                (&members[member], event);
            match indices.get(&event.volume) {
                Some(&volume) if offset + length <= summary.volumes[volume].end_byte => {
                    self.played += 1;
                    if self.played.is_multiple_of(PROGRESS_STEP) {
                        self.progress.inc(PROGRESS_STEP);
                    }
                    return Ok(Some(Record {
                        time: time.min(summary.duration),
                        volume,
                        kind,
                        offset,
                        length,
                    }));
                }
                // A volume that is only flushed or discarded is not part of the set.
                None if !kind.carries_data() => {}
                _ => return Err(trace.error(event.place, "the trace has changed since it was checked")),
            }
        }
        self.progress.inc(self.played % PROGRESS_STEP);
        if self.played != summary.counts.records() {
            let names: Vec<_> = summary.traces.iter().map(|part| part.name.as_str()).collect();
            return Err(Error::in_file(names.join(" or "), "the trace has changed since it was checked"));
        }
        Ok(None)
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.advance().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.merge = None;
        }
        next
    }
}
