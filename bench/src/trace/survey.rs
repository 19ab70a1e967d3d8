//! The first pass over one trace, which checks every record and counts it.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::ProgressBar;

use super::clock::{TimeUnit, Timeline};
use super::formats::{Stage, VolumeId};
use super::merge::Source;
use super::record::{MAX_VOLUMES, too_many_volumes};
use super::stream::Trace;
use super::summary::Volume;
use crate::error::{Error, Result};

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

/// Reads `trace` to its end, and leaves in it what later passes need to know.
pub fn survey(trace: &mut Trace, progress: &ProgressBar, notes: &mut Vec<String>) -> Result<Survey> {
    let mut stream = trace.stream(progress)?;
    let mut volumes = BTreeMap::<VolumeId, Volume>::new();
    let mut timeline = Timeline::default();
    let (mut first, mut last) = (None, Duration::ZERO);
    while let Some(event) = stream.next_event()? {
        timeline.observe(&event);
        if event.kind.carries_data() {
            first.get_or_insert(event.time);
            last = event.time;
        }
        let volume = volumes.entry(event.volume).or_default();
        volume.counts.count(event.kind, event.length);
        volume.end_byte = volume.end_byte.max(event.offset + event.length);
        if volumes.len() > MAX_VOLUMES {
            return Err(trace.error(event.place, too_many_volumes()));
        }
    }
    volumes.retain(|_, volume| volume.counts.requests > 0);

    // Only the end of a capture shows that a device has no queue events, and that others must stand in.
    let mut stages = std::mem::take(&mut stream.passed_over);
    stages.retain(|id, _| !volumes.contains_key(id));
    let name = &trace.files.name;
    if !stages.is_empty() && trace.stages.is_empty() {
        notes.extend(stages.iter().map(|(id, stage)| {
            let (volume, wanted, found) =
                (stream.reader().volume_name(*id), Stage::Queued.letter(), stage.letter());
            format!("{name}: device {volume} has no {wanted} events, so its {found} events are counted")
        }));
        progress.inc_length(trace.files.inputs.iter().map(|input| input.length()).sum());
        drop(stream);
        trace.stages = stages;
        return survey(trace, progress, notes);
    }

    let first = first.ok_or_else(|| {
        Error::in_file(name, format_args!("this {} trace has no reads or writes", trace.format.name()))
    })?;
    let (unit, certainty) = stream.reader().unit();
    notes.extend(timeline.judge(name, (unit, certainty), |place| trace.locate(place))?);
    let setback = stream.worst_setback();
    if setback.length > USUAL_DISORDER {
        notes.push(format!("{}; the records are played in time order", trace.describe(setback)));
    }
    for (id, volume) in &mut volumes {
        volume.name = stream.reader().volume_name(*id);
    }
    drop(stream);
    trace.disorder = setback.length;
    Ok(Survey { volumes, first, last, unit })
}
