//! The threads that serve one member.

use std::convert::Infallible;
use std::fs::File;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, bounded, unbounded};
use spindown_policies::{DiskInfo, Role};

use super::hub::Hub;
use super::inlet::Inlet;
use super::port::{Port, Transfers};
use super::power::Control;
use super::ring::{Duty, Lease};
use super::threads;
use crate::config::IoConfig;
use crate::{Error, Result};

pub(super) struct Worker {
    threads: Vec<JoinHandle<()>>,
    /// It ends when the last lease has gone.
    leases: Receiver<Infallible>,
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
        let ((held, leases), (sender, ops)) = (bounded(0), unbounded());
        let mut worker = Self { threads: Vec::new(), leases, file: Arc::new(file), uses_ring: false };
        let mut port = Port { transfers: Transfers::Threads(sender), power: None };
        if disk.role == Role::Nvram {
            let mut memory =
                threads::map(&worker.file).map_err(|error| Error::device(&disk.name, "map it", error))?;
            let file = worker.file.clone();
            let serve =
                move |hub: &Hub| threads::serve(hub, &file, &ops, |op| threads::on_mapping(&mut memory, op));
            worker.threads.push(hub.spawn("nvram", serve).map_err(failed)?);
            return Ok((worker, port));
        }
        match io.io_uring.then(|| Inlet::with_thread(hub, Duty::Disk(worker.file.clone()), io.sqpoll, notes))
        {
            Some(Ok((inlet, thread))) => {
                let lease = || Arc::new(Lease { file: worker.file.clone(), _held: held.clone() });
                port.transfers = Transfers::Ring { inlet, own: lease(), shared: lease() };
                worker.threads.push(thread);
                worker.uses_ring = true;
            }
            Some(Err(error)) => notes.push(format!("io_uring was refused ({error}), so threads are used")),
            None => {}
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

    /// Waits for the member's last operation, once the port has been dropped, and unlocks the member.
    pub fn stop(self) {
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        let Err(_ended) = self.leases.recv();
        // The kernel may hold on to a ring's file for a moment longer.
        drop(self.file.unlock());
    }
}
