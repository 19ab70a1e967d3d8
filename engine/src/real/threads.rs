//! Plain threads and blocking calls, for where io_uring is refused, and the mapping that serves NVRAM.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use crossbeam_channel::Receiver;
use memmap2::MmapMut;

use super::hub::Hub;
use super::ring::is_passing;
use crate::core::{Action, Fault, Op};

/// The threads for each disk, and so the depth of its queue.
pub(super) const THREADS: usize = 4;

pub(super) fn vector(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

/// Serves `ops` one at a time until they end. `transfer` gives the bytes that it moved.
pub(super) fn serve(
    hub: &Hub,
    file: &File,
    ops: &Receiver<Op>,
    mut transfer: impl FnMut(&mut Op) -> io::Result<usize>,
) {
    let mut finished = Vec::new();
    for mut op in ops {
        let mut outcome = transfer(&mut op);
        while outcome.as_ref().is_err_and(is_passing) {
            outcome = transfer(&mut op);
        }
        let result = conclude(file, &mut op, outcome);
        finished.push((op, result));
        hub.finish(&mut finished);
    }
}

/// Books the bytes that `op` moved on `file`, or gives its fault.
///
/// Linux gives an unplugged disk a size of zero. Its writes then fail as on a full filesystem, which would
/// halt the whole array, and its reads as on bad sectors.
pub(super) fn conclude(mut file: &File, op: &mut Op, outcome: io::Result<usize>) -> Result<(), Fault> {
    outcome.map_err(Fault::from).and_then(|bytes| op.advance(bytes)).map_err(|fault| {
        match file.seek(SeekFrom::End(0)) {
            Ok(0) => Fault::Gone(io::Error::other("its size has dropped to zero")),
            _ => fault,
        }
    })
}

pub(super) fn on_file(file: &File, op: &mut Op) -> io::Result<usize> {
    match &mut op.action {
        Action::Read { offset, buffer } => file.read_at(&mut buffer[op.done..], *offset + op.done as u64),
        Action::Write { offset, parts, fua } => {
            let vectors: Vec<_> = Op::unwritten(parts, op.done).map(vector).collect();
            let (offset, flags) =
                ((*offset + op.done as u64) as libc::off_t, if *fua { libc::RWF_DSYNC } else { 0 });
            // SAFETY: the vectors point into `parts`, which outlive the call and are only read.
            let written = unsafe {
                libc::pwritev2(file.as_raw_fd(), vectors.as_ptr(), vectors.len() as i32, offset, flags)
            };
            usize::try_from(written).map_err(|_| io::Error::last_os_error())
        }
        _ => file.sync_data().map(|()| 0),
    }
}

pub(super) fn map(file: &File) -> io::Result<MmapMut> {
    // SAFETY: the file is locked against other openers, and only one thread touches the mapping.
    unsafe { MmapMut::map_mut(file) }
}

pub(super) fn on_mapping(memory: &mut MmapMut, op: &mut Op) -> io::Result<usize> {
    let (len, past_the_end) = (op.len(), || io::Error::from(io::ErrorKind::UnexpectedEof));
    match &mut op.action {
        Action::Read { offset, buffer } => {
            buffer.copy_from_slice(
                memory.get(*offset as usize..*offset as usize + len).ok_or_else(past_the_end)?,
            );
        }
        Action::Write { offset, parts, fua } => {
            let mut rest =
                memory.get_mut(*offset as usize..*offset as usize + len).ok_or_else(past_the_end)?;
            for part in Op::unwritten(parts, 0) {
                let out;
                (out, rest) = rest.split_at_mut(part.len());
                out.copy_from_slice(part);
            }
            if *fua {
                memory.flush_range(*offset as usize, len)?;
            }
        }
        _ => memory.flush()?,
    }
    Ok(len)
}
