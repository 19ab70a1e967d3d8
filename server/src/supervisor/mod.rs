//! What a server does by itself: it takes members back, brings in spares, scrubs, and watches the drives' health.
//!
//! It looks only at the status, which touches no disk, and sleeps until there is news or something falls due.

mod drives;
mod members;
mod scrubs;
mod start;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::service::Service;
pub use start::wait_for_members;

/// How often it looks while nothing is under way. Hours are set to the minute.
const CALM_INTERVAL: Duration = Duration::from_secs(30);
const BUSY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Supervisor {
    service: Arc<Service>,
    members: members::Members,
    scrubs: scrubs::Scrubs,
    drives: drives::Drives,
}

impl Supervisor {
    /// Takes back the members that are there again, before any client can write what they would miss.
    pub fn new(service: Arc<Service>) -> Self {
        let mut members = members::Members::default();
        if let Some(config) = service.config() {
            crate::admin::rest::send_spares_to_sleep(&config);
            if let Some(warning) = spindown::reliability::Sharing::of(&config).warning() {
                tracing::warn!("{warning}");
            }
            members.greet(&service, &config);
        }
        service.history.change(|facts| facts.failed_start = None);
        Self { scrubs: scrubs::Scrubs::new(&service), drives: drives::Drives::default(), members, service }
    }

    /// Works until `news` ends.
    pub fn run(mut self, news: &Receiver<()>) {
        while let Some(config) = self.service.config() {
            let mut interval = CALM_INTERVAL;
            if self.service.volume.status().halted.is_none() {
                let has_failed = self.members.tend(&self.service, &config);
                interval = interval.min(self.scrubs.tend(&self.service, &config).max(BUSY_INTERVAL));
                self.drives.tend(&self.service, &config);
                if has_failed {
                    interval = BUSY_INTERVAL;
                }
            }
            if news.recv_timeout(interval) == Err(RecvTimeoutError::Disconnected) {
                break;
            }
        }
        self.scrubs.save(&self.service);
    }
}
