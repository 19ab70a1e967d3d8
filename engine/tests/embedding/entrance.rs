//! Backpressure, polling, cancelling, and memory that stays the caller's.

use std::os::fd::AsRawFd;
use std::time::Duration;

use spindown::{Completion, ErrorKind, Queue};

use super::*;

fn collect(queue: &Queue, count: usize) -> Vec<Completion> {
    let mut done = Vec::new();
    while done.len() < count {
        queue.wait(None, &mut done);
    }
    done
}

fn is_readable(queue: &Queue, milliseconds: i32) -> bool {
    let mut wanted =
        libc::pollfd { fd: queue.descriptor().unwrap().as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the one entry outlives the call.
    unsafe { libc::poll(&raw mut wanted, 1, milliseconds) == 1 }
}

#[test]
fn a_full_volume_gives_requests_back_or_holds_their_caller() {
    let (devices, volume) = filled("always-on");
    let (queue, hangs) = (volume.queue(), Vec::from_iter(devices.iter().map(|device| device.hang.write())));
    let taken = (0..10_000).take_while(|&tag| queue.try_submit(tag, read(tag % 256)).is_ok()).count();
    assert_eq!(taken, 4096);
    assert!(volume.try_submit(read(0)).is_err());
    std::thread::scope(|scope| {
        let more = scope.spawn(|| queue.submit_all((0..5000).map(|tag| (tag, read(tag % 256)))));
        std::thread::sleep(Duration::from_millis(50));
        assert!(!more.is_finished() && volume.status().counters.reads == 4096);
        drop(hangs);
    });
    assert!(collect(&queue, 9096).into_iter().all(|done| done.buffer.unwrap()[..] == [7; BLOCK]));
}

#[test]
fn large_requests_fill_a_volume_by_their_bytes() {
    let (devices, volume) = filled("always-on");
    let (queue, hangs) = (volume.queue(), Vec::from_iter(devices.iter().map(|device| device.hang.write())));
    let large = || Request::Read { offset: 0, buffer: Buffer::new(16 << 20) };
    let taken = (0..100).take_while(|&tag| queue.try_submit(tag, large()).is_ok()).count();
    drop(hangs);
    assert_eq!(collect(&queue, taken).len(), 16);
}

#[test]
fn the_descriptor_is_readable_exactly_while_completions_wait() {
    let (devices, volume) = filled("always-on");
    let (queue, hang) = (volume.queue(), devices[0].hang.write());
    queue.submit(1, Request::Read { offset: u64::MAX, buffer: Buffer::new(1) });
    assert!(is_readable(&queue, 0), "what completed before it was asked for counts");
    collect(&queue, 1);
    queue.submit(2, read(0));
    let while_hung = is_readable(&queue, 20);
    drop(hang);
    assert!(!while_hung && is_readable(&queue, -1) && is_readable(&queue, 0));
    assert_eq!(collect(&queue, 1)[0].tag, 2);
    assert!(!is_readable(&queue, 0));
}

#[test]
fn a_cancelled_read_is_answered_once_and_at_once() {
    let (devices, volume) = filled("always-on");
    let (queue, other) = (volume.queue(), volume.queue());
    let hangs = Vec::from_iter(devices.iter().map(|device| device.hang.write()));
    queue.submit(1, read(0));
    queue.submit(2, Request::Write { offset: 0, buffer: [7; BLOCK][..].into(), fua: true });
    let found = [other.cancel(1), queue.cancel(2), queue.cancel(1), queue.cancel(1)];
    let mut done = Vec::new();
    queue.wait(Some(Duration::ZERO), &mut done);
    drop(hangs);
    assert_eq!(found, [false, false, true, false]);
    let Completion { tag: 1, result: Err(error), buffer: Some(_), .. } = &done[0] else { panic!("{done:?}") };
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    volume.close().unwrap();
    assert_eq!(Vec::from_iter(collect(&queue, 1).iter().map(|done| done.tag)), [2]);
}

/// Part of a vector, from `skipped` bytes past a page boundary.
struct Window(Vec<u8>, usize);

impl AsMut<[u8]> for Window {
    fn as_mut(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(BLOCK) + self.1;
        &mut self.0[start..][..3 << 18]
    }
}

#[test]
fn borrowed_memory_is_used_where_it_is_and_given_back() {
    let (devices, volume) = filled("always-on");
    for (skipped, offset) in [(0, 3 << 20), (1, 6 << 20)] {
        let buffer = Buffer::borrow(Window(vec![9; 1 << 20], skipped));
        let address = buffer.as_ptr().addr();
        let mut buffer = volume.submit(Request::Write { offset, buffer, fua: false }).wait().buffer.unwrap();
        assert_eq!(devices.iter().any(|device| device.state().sources.contains(&address)), skipped == 0);
        buffer.fill(0);
        let buffer = volume.submit(Request::Read { offset, buffer }).wait().buffer.unwrap();
        let mut window = buffer.into_lender::<Vec<u8>>().unwrap_err().into_lender::<Window>().unwrap();
        assert!(window.as_mut().as_ptr().addr() == address && window.as_mut().iter().all(|&byte| byte == 9));
    }
    assert!(devices.iter().all(|device| device.state().sources.iter().all(|address| address % BLOCK == 0)));
}
