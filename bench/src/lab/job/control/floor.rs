//! `rate_min` and `rate_iops_min`: the least that a job must get.

use crate::lab::job::parse::control::Control;
use crate::lab::job::parse::value::{Nanos, SECOND};
use crate::lab::job::workload::{Direction, Transfer};

/// As in fio, a job's first seconds are not judged.
const SETTLING: Nanos = 2 * SECOND;

#[derive(Debug)]
pub struct Floor<'a> {
    options: &'a Control,
    cycle_start: Nanos,
    /// Bytes and requests in this cycle, for each direction that the job has used.
    done: [Option<(u64, u64)>; 3],
}

impl<'a> Floor<'a> {
    pub fn new(options: &'a Control, measured_from: Nanos) -> Option<Self> {
        let is_set = options.least_bytes.iter().chain(&options.least_requests).any(|least| *least > 0);
        is_set.then_some(Self { options, cycle_start: measured_from + SETTLING, done: [None; 3] })
    }

    /// Counts a completion. If it ends a cycle in which the job got too little, the error says how little.
    pub fn completed(&mut self, transfer: &Transfer, now: Nanos) -> Result<(), String> {
        let (bytes, requests) = self.done[transfer.direction as usize].get_or_insert_default();
        if now <= self.cycle_start {
            return Ok(());
        }
        (*bytes, *requests) = (bytes.saturating_add(transfer.len), *requests + 1);
        let elapsed = now - self.cycle_start;
        if elapsed < self.options.cycle {
            return Ok(());
        }
        self.cycle_start = now;
        for (direction, done) in Direction::ALL.into_iter().zip(&mut self.done) {
            let Some((bytes, requests)) = done.as_mut().map(std::mem::take) else { continue };
            for (option, least, amount) in [
                ("rate_min", self.options.least_bytes, bytes),
                ("rate_iops_min", self.options.least_requests, requests),
            ] {
                let (least, got) =
                    (least[direction as usize], amount as f64 * SECOND as f64 / elapsed as f64);
                if got < least as f64 {
                    return Err(format!("{option}={least} was not met: {}s got {got:.0}", direction.name()));
                }
            }
        }
        Ok(())
    }
}
