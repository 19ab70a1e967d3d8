//! Which volume an event is for, where a trace has several files and the user may want only some volumes.

use std::collections::HashMap;

use super::event::VolumeId;
use super::formats::Reader;
use super::names::Names;

/// What is not chosen is remembered for this many volumes. Any more are looked up each time.
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Default)]
pub struct Volumes {
    /// Each file numbers its hosts in its own way.
    hosts: Names,
    /// By file and that file's own identity: the trace's, unless the volume is not chosen.
    known: HashMap<(usize, VolumeId), Option<VolumeId>>,
    names: HashMap<VolumeId, String>,
    /// The next event is usually for the same volume.
    last: Option<((usize, VolumeId), Option<VolumeId>)>,
}

impl Volumes {
    /// The trace's identity for a volume of one of its files, if that is among the `chosen`, or none is.
    pub fn find(
        &mut self,
        file: usize,
        own: VolumeId,
        reader: &dyn Reader,
        chosen: &[String],
    ) -> Result<Option<VolumeId>, String> {
        let found = match self
            .last
            .filter(|last| last.0 == (file, own))
            .map(|last| last.1)
            .or_else(|| self.known.get(&(file, own)).copied())
        {
            Some(found) => found,
            None => {
                let found = self.look_up(own, reader, chosen)?;
                if self.known.len() < MAX_REMEMBERED {
                    self.known.insert((file, own), found);
                }
                found
            }
        };
        self.last = Some(((file, own), found));
        Ok(found)
    }

    fn look_up(
        &mut self,
        own: VolumeId,
        reader: &dyn Reader,
        chosen: &[String],
    ) -> Result<Option<VolumeId>, String> {
        let name = reader.volume_name(own);
        if !chosen.is_empty() && !chosen.contains(&name) {
            return Ok(None);
        }
        let id = match reader.host(own) {
            Some(host) => VolumeId { major: self.hosts.index(host)?, ..own },
            None => own,
        };
        if self.names.len() < MAX_REMEMBERED {
            self.names.insert(id, name);
        }
        Ok(Some(id))
    }

    pub fn name(&self, id: VolumeId) -> &str {
        self.names.get(&id).map_or("", String::as_str)
    }
}
