//! Keeping rebuild and scrub out of the way of requests.

use std::time::Duration;

use super::Upkeep;

/// When a batch of background work began, and how many requests had come by then.
pub(super) struct Batch(Duration, u64);

impl Upkeep {
    fn requests_so_far(&self) -> u64 {
        let counters = self.base.counters();
        counters.reads + counters.writes
    }

    pub(super) fn begin_batch(&self) -> Batch {
        Batch(self.base.now(), self.requests_so_far())
    }

    /// While requests come, a batch is followed by a pause as long as itself, up to a second.
    pub(super) async fn throttle(&self, Batch(began, requests): Batch) {
        if self.requests_so_far() > requests {
            self.base.exec.sleep((self.base.now() - began).min(Duration::from_secs(1))).await;
        } else {
            self.base.exec.pass().await;
        }
    }
}
