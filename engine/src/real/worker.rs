//! The threads that serve one member, and the way to reach them.

use std::fs::File;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded, unbounded};
use spindown_policies::{DiskInfo, Role};

use super::hub::Hub;
use super::power::Control;
use super::ring::{Bell, Ring};
use super::threads;
use crate::config::IoConfig;
use crate::core::{Action, Op};
use crate::{Error, Result};

/// Where a member's operations go. The core bounds how many there are. Dropping it ends the threads.
pub(super) struct Port {
    transfers: Option<Sender<Op>>,
    power: Option<Sender<Op>>,
    bell: Option<Arc<Bell>>,
}

impl Port {
    /// Gives back an operation that no thread is there for.
    pub fn send(&self, op: Op) -> Option<Op> {
        let is_transfer = matches!(op.action, Action::Read { .. } | Action::Write { .. } | Action::Flush);
        match if is_transfer { &self.transfers } else { &self.power } {
            Some(sender) => sender.send(op).err().map(|unsent| unsent.0),
            None => Some(op),
        }
    }

    pub fn bell(&self) -> Option<&Arc<Bell>> {
        self.bell.as_ref()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.transfers = None;
        self.bell.iter().for_each(|bell| bell.ring());
    }
}

pub(super) struct Worker {
    threads: Vec<JoinHandle<()>>,
    /// The member stays locked until this is closed.
    pub file: Arc<File>,
    pub uses_ring: bool,
}

impl Worker {
    pub fn start(
        hub: &Arc<Hub>,
        disk: &DiskInfo,
        (file, control): (File, Control),
        io: IoConfig,
        notes: &mut Vec<String>,
    ) -> Result<(Self, Port)> {
        let failed = |error| Error::device(&disk.name, "start its threads", error);
        let mut worker = Self { threads: Vec::new(), file: Arc::new(file), uses_ring: false };
        let (sender, ops) = unbounded();
        let mut port = Port { transfers: Some(sender), power: None, bell: None };
        if disk.role == Role::Nvram {
            let mut memory =
                threads::map(&worker.file).map_err(|error| Error::device(&disk.name, "map it", error))?;
            let file = worker.file.clone();
            let serve =
                move |hub: &Hub| threads::serve(hub, &file, &ops, |op| threads::on_mapping(&mut memory, op));
            worker.threads.push(hub.spawn("nvram", serve).map_err(failed)?);
            return Ok((worker, port));
        }
        if io.io_uring {
            let (bell, (report, reported)) = (Arc::new(Bell::new().map_err(failed)?), bounded(1));
            let (file, ops, rung) = (worker.file.clone(), ops.clone(), bell.clone());
            let serve = move |hub: &Hub| {
                let mut notes = Vec::new();
                let ring = Ring::new(&file, io.sqpoll, &mut notes);
                notes.extend(
                    ring.as_ref()
                        .err()
                        .map(|error| format!("io_uring was refused ({error}), so threads are used")),
                );
                drop(report.send((ring.is_ok(), notes)));
                ring.into_iter().for_each(|ring| ring.run(hub, &file, &ops, &rung));
            };
            worker.threads.push(hub.spawn("ring", serve).map_err(failed)?);
            let (uses_ring, more) = reported.recv().unwrap_or_default();
            (worker.uses_ring, port.bell) = (uses_ring, uses_ring.then_some(bell));
            notes.extend(more);
        }
        for _ in (0..threads::THREADS).filter(|_| !worker.uses_ring) {
            let (file, ops) = (worker.file.clone(), ops.clone());
            let serve = move |hub: &Hub| threads::serve(hub, &file, &ops, |op| threads::on_file(&file, op));
            worker.threads.push(hub.spawn("disk", serve).map_err(failed)?);
        }
        if control.blocks() {
            let ((sender, ops), modes) = (unbounded(), disk.model.modes.clone());
            worker
                .threads
                .push(hub.spawn("power", move |hub| control.serve(hub, &ops, &modes)).map_err(failed)?);
            port.power = Some(sender);
        }
        Ok((worker, port))
    }

    /// Waits for the threads, once the port has been dropped, and unlocks the member.
    pub fn stop(self) {
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        // The kernel may hold on to a ring's file for a moment longer.
        drop(self.file.unlock());
    }
}
