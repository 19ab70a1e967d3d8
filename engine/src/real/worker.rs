//! The threads that serve one member.

use std::convert::Infallible;
use std::fs::File;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, bounded, unbounded};
use spindown_policies::{DiskInfo, Role};

use super::device::{Device, call};
use super::hub::Hub;
use super::inlet::Inlet;
use super::member::Opened;
use super::port::{Port, Transfers};
use super::power::Control;
use super::ring::{Duty, Lease};
use super::threads;
use crate::config::IoConfig;
use crate::{Error, Result};

const MOST_THREADS: usize = 64;

pub(super) struct Worker {
    threads: Vec<JoinHandle<()>>,
    /// It ends when the last lease has gone.
    leases: Receiver<Infallible>,
    pub device: Arc<dyn Device>,
    /// The same, unless the device is the caller's own. The member stays locked until this is closed.
    pub file: Option<Arc<File>>,
    pub uses_ring: bool,
}

impl Worker {
    pub fn start(
        hub: &Arc<Hub>,
        (bay, disk, least_bytes): (usize, &DiskInfo, u64),
        (member, control): (Opened, Control),
        io: IoConfig,
        notes: &mut Vec<String>,
    ) -> Result<(Self, Port)> {
        let failed = |error| Error::device(&disk.name, "start its threads", error);
        let ((held, leases), (sender, ops)) = (bounded(0), unbounded());
        let Opened { device, file, suits_a_ring, .. } = member;
        let mut worker = Self { threads: Vec::new(), leases, device, file, uses_ring: false };
        let mut port = Port { transfers: Transfers::Threads(sender), power: None, share: 0 };
        if let Some(file) = worker.file.clone() {
            if disk.role == Role::Nvram {
                let mut memory =
                    threads::map(&file).map_err(|error| Error::device(&disk.name, "map it", error))?;
                let serve = move |hub: &Hub| {
                    threads::serve(hub, &*file, None, &ops, |op| threads::on_mapping(&file, &mut memory, op))
                };
                worker.threads.push(hub.spawn("nvram", serve).map_err(failed)?);
                return Ok((worker, port));
            }
            if io.io_uring && suits_a_ring {
                match Inlet::with_thread(hub, Duty::Disk(file.clone()), io.sqpoll, notes) {
                    Ok((inlet, thread)) => {
                        let lease =
                            || Arc::new(Lease { file: file.clone(), least_bytes, _held: held.clone() });
                        port.transfers = Transfers::Ring { inlet, own: lease(), shared: lease() };
                        worker.threads.push(thread);
                        worker.uses_ring = true;
                    }
                    Err(error) => notes.push(format!("io_uring was refused ({error}), so threads are used")),
                }
            }
        }
        if !worker.uses_ring {
            let least_bytes = worker.file.is_some().then_some(least_bytes);
            for _ in 0..call(|| Ok(worker.device.depth())).map_err(failed)?.clamp(1, MOST_THREADS) {
                let (device, ops) = (worker.device.clone(), ops.clone());
                let serve = move |hub: &Hub| {
                    threads::serve(hub, &*device, least_bytes, &ops, |op| threads::on_device(&*device, op))
                };
                worker.threads.push(hub.spawn("disk", serve).map_err(failed)?);
            }
        }
        if control.blocks() {
            let ((sender, ops), modes) = (unbounded(), disk.model.modes.clone());
            worker
                .threads
                .push(hub.spawn("power", move |hub| control.serve(hub, bay, &ops, &modes)).map_err(failed)?);
            port.power = Some(sender);
        }
        Ok((worker, port))
    }

    /// Waits for the member's last operation, once the port has been dropped, and unlocks the member.
    /// Dropping a worker does not wait: its threads end, and unlock the member, if its operations ever do.
    pub fn stop(self) {
        for thread in self.threads {
            thread.join().ok();
        }
        let Err(_ended) = self.leases.recv();
        // The kernel may hold on to a ring's file for a moment longer.
        if let Some(file) = self.file {
            file.unlock().ok();
        }
    }
}
