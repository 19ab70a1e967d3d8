//! The first pass over one trace, which checks every record and counts it.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::ProgressBar;

use super::clock::Timeline;
use super::event::{Dropped, Stage, VolumeId};
use super::merge::Source;
use super::record::{MAX_VOLUMES, SECTOR_BYTES, too_many_volumes};
use super::stream::Trace;
use super::summary::Volume;
use super::time_unit::TimeUnit;
use crate::common::error::{Error, Result};

/// Records from several CPUs or threads come slightly out of order. A longer step back is worth a note.
const USUAL_DISORDER: Duration = Duration::from_secs(1);

pub struct Survey {
    /// Those that are read or written.
    pub volumes: BTreeMap<VolumeId, Volume>,
    /// The first and last request, on the trace's own clock.
    pub first: Duration,
    pub last: Duration,
    pub unit: TimeUnit,
}

/// Reads `trace` to its end, and leaves in it what later passes need to know. There is no survey of a
/// trace that has none of the chosen volumes.
pub fn survey(trace: &mut Trace, progress: &ProgressBar, notes: &mut Vec<String>) -> Result<Option<Survey>> {
    let mut stream = trace.stream(progress)?;
    let mut volumes = BTreeMap::<VolumeId, Volume>::new();
    let mut timeline = Timeline::default();
    let (mut first, mut last) = (None, Duration::ZERO);
    let mut askew = 0;
    while let Some(event) = stream.next_event()? {
        timeline.observe(&event);
        if event.kind.carries_data() {
            first.get_or_insert(event.time);
            last = event.time;
            askew += u64::from(!(event.offset | event.length).is_multiple_of(SECTOR_BYTES));
        }
        let volume = volumes.entry(event.volume).or_default();
        volume.counts.count(event.kind, event.length);
        volume.end_byte = volume.end_byte.max(event.offset + event.length);
        if volumes.len() > MAX_VOLUMES {
            return Err(trace.error(event.place, too_many_volumes()));
        }
    }
    volumes.retain(|_, volume| volume.counts.requests > 0);

    let stored = trace.files.inputs.iter().map(|input| input.length()).sum();
    if !stream.early.is_empty() && trace.early.is_empty() {
        let mut early = std::mem::take(&mut stream.early);
        early.sort_by_key(|event| event.time);
        progress.inc_length(stored);
        drop(stream);
        trace.early = early;
        return survey(trace, progress, notes);
    }

    // Only the end of a capture shows that a device has no queue events, and that others must stand in.
    let mut stages = std::mem::take(&mut stream.passed_over);
    stages.retain(|id, _| !volumes.contains_key(id));
    let (name, format) = (&trace.files.name, trace.format);
    if !stages.is_empty() && trace.stages.is_empty() {
        notes.extend(stages.iter().map(|(id, stage)| {
            let (volume, wanted, found) =
                (stream.volumes.name(*id), Stage::Queued.name(format), stage.name(format));
            format!("{name}: device {volume} has no {wanted} events, so its {found} events are counted")
        }));
        progress.inc_length(stored);
        drop(stream);
        trace.stages = stages;
        return survey(trace, progress, notes);
    }

    let Some(first) = first else {
        if !trace.hints.volumes.is_empty() {
            return Ok(None);
        }
        return Err(Error::in_file(
            name,
            format_args!("this {} trace has no reads or writes", format.name()),
        ));
    };
    let (unit, certainty) = stream.unit();
    notes.extend(
        timeline.judge(name, (unit, certainty), format.has_fixed_clock(), |place| trace.locate(place))?,
    );
    notes.extend(stream.ambiguous_time().map(|time| {
        format!(
            "{name}: times such as `{time}` are read as having three decimals. If that mark separates thousands, \
             save the trace without it"
        )
    }));
    let setback = stream.worst_setback();
    if setback.length > USUAL_DISORDER {
        notes.push(format!("{}; the records are played in time order", trace.describe(setback)));
    }
    let requests = volumes.values().map(|volume| volume.counts.requests).sum();
    notes.extend(omissions(stream.dropped(), requests).map(|note| format!("{name}: {note}")));
    if askew > requests / 2 && !format.has_fixed_clock() && trace.hints.columns.is_none() {
        notes.push(format!(
            "{name}: read as {}, {askew} of {requests} requests start or end inside a sector. If offsets or sizes \
             count sectors, say so with --columns", format.name()
        ));
    }
    for (id, volume) in &mut volumes {
        stream.volumes.name(*id).clone_into(&mut volume.name);
    }
    drop(stream);
    trace.disorder = setback.length;
    Ok(Some(Survey { volumes, first, last, unit }))
}

/// Notes on what is not played, unless that is under a hundredth.
fn omissions(Dropped { unplayable, lost }: Dropped, requests: u64) -> impl Iterator<Item = String> {
    let unplayable = (unplayable * 100 > requests).then(|| {
        format!("{unplayable} records have no size, device or operation that can be played, beside {requests} requests")
    });
    let lost =
        (lost > 0).then(|| format!("the tracer lost {lost} events; record again with a larger buffer"));
    unplayable.into_iter().chain(lost)
}
