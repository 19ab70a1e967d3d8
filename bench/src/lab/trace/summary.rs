//! What the first pass learns about a set of traces.

use std::time::Duration;

use serde::Serialize;

use super::record::Kind;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    /// Reads and writes that carry data.
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    /// Read and written.
    pub bytes: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub largest_request_bytes: u64,
    pub flushes: u64,
    pub discards: u64,
}

impl Counts {
    /// Requests, flushes and discards: what playing yields.
    pub fn records(&self) -> u64 {
        self.requests + self.flushes + self.discards
    }

    pub(super) fn count(&mut self, kind: Kind, length: u64) {
        let (count, bytes) = match kind {
            Kind::Read => (&mut self.reads, &mut self.read_bytes),
            Kind::Write => (&mut self.writes, &mut self.write_bytes),
            Kind::Flush => return self.flushes += 1,
            Kind::Discard => return self.discards += 1,
        };
        *count += 1;
        *bytes += length;
        self.requests += 1;
        self.bytes += length;
        self.largest_request_bytes = self.largest_request_bytes.max(length);
    }

    pub(super) fn plus(self, other: &Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            reads: self.reads + other.reads,
            writes: self.writes + other.writes,
            bytes: self.bytes + other.bytes,
            read_bytes: self.read_bytes + other.read_bytes,
            write_bytes: self.write_bytes + other.write_bytes,
            largest_request_bytes: self.largest_request_bytes.max(other.largest_request_bytes),
            flushes: self.flushes + other.flushes,
            discards: self.discards + other.discards,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Volume {
    /// What its trace calls it: a number, a host and disk, a device or a file. Never a path to open.
    pub name: String,
    /// An index into the summary's traces.
    pub trace: usize,
    /// One past the highest byte that any record touches, and so the size that the volume needs.
    pub end_byte: u64,
    #[serde(flatten)]
    pub counts: Counts,
}

/// One of the traces in a set.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Part {
    pub name: String,
    pub format: &'static str,
    pub time_unit: &'static str,
    /// More than one for blktrace's per-CPU files.
    pub files: usize,
    /// When its first request comes, after the first of the set.
    pub start_seconds: f64,
    pub seconds: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    /// The traces' format, or `mixed`.
    pub format: &'static str,
    pub counts: Counts,
    /// From the first request to the last.
    pub duration: Duration,
    /// In the order of the traces, and within one by the trace's own numbering. Never empty.
    pub volumes: Vec<Volume>,
    pub traces: Vec<Part>,
}
