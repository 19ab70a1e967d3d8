//! Plain threads and blocking calls: for a caller's own device, for where io_uring is refused, and for the
//! mapping that serves NVRAM.

use std::fs::File;
use std::io::{self, IoSlice, Read};

use crossbeam_channel::Receiver;
use memmap2::MmapMut;
use smallvec::SmallVec;

use super::device::{Device, call};
use super::hub::Hub;
use crate::core::{Action, Fault, Op};

const CLAIMS_TOO_MUCH: &str = "it claims more bytes than it was asked for";

/// Serves `ops` one at a time until they end. `transfer` gives the bytes that it moved. A file must keep
/// its `least_bytes`.
pub(super) fn serve(
    hub: &Hub,
    device: &dyn Device,
    least_bytes: Option<u64>,
    ops: &Receiver<Op>,
    mut transfer: impl FnMut(&mut Op) -> io::Result<usize>,
) {
    let mut finished = Vec::new();
    for mut op in ops {
        let result = check_size(device, least_bytes, &op).and_then(|()| {
            let outcome = call(|| transfer(&mut op));
            conclude(device, least_bytes, &mut op, outcome)
        });
        finished.push((op, result));
        hub.finish(&mut finished);
    }
}

/// Fails `op` if it would vouch for a file that has been cut short, or would hide that by extending it again.
pub(super) fn check_size(device: &dyn Device, least_bytes: Option<u64>, op: &Op) -> Result<(), Fault> {
    let Some(least) = least_bytes else { return Ok(()) };
    match op.action {
        Action::Write { offset, fua, .. } if fua || offset + op.len() as u64 >= least => {
            shrinkage(device, least)
        }
        Action::Flush => shrinkage(device, least),
        _ => Ok(()),
    }
}

fn shrinkage(device: &dyn Device, least: u64) -> Result<(), Fault> {
    match call(|| device.size()) {
        Ok(size) if size < least => {
            Err(Fault::Gone(io::Error::other(format!("its size has dropped to {size} bytes"))))
        }
        _ => Ok(()),
    }
}

/// Books the bytes that `op` moved on `device`, or gives its fault.
///
/// Linux gives an unplugged disk a size of zero. Its writes then fail as on a full filesystem, which would
/// halt the whole array, and its reads as on bad sectors.
pub(super) fn conclude(
    device: &dyn Device,
    least_bytes: Option<u64>,
    op: &mut Op,
    outcome: io::Result<usize>,
) -> Result<(), Fault> {
    let result = match outcome {
        Ok(bytes) if bytes <= op.len() - op.done => op.advance(bytes),
        Ok(_) => Err(Fault::Medium(io::Error::other(CLAIMS_TOO_MUCH))),
        Err(error) => Err(error.into()),
    };
    if result.is_err() {
        shrinkage(device, least_bytes.unwrap_or(1))?;
    }
    result
}

pub(super) fn on_device(device: &dyn Device, op: &mut Op) -> io::Result<usize> {
    match &mut op.action {
        Action::Read { offset, parts } => {
            let mut filled = 0;
            for part in Op::unread(parts, op.done) {
                let bytes = device.read_bytes(*offset + (op.done + filled) as u64, part)?;
                if bytes > part.len() {
                    return Err(io::Error::other(CLAIMS_TOO_MUCH));
                }
                filled += bytes;
                if bytes < part.len() {
                    break;
                }
            }
            Ok(filled)
        }
        Action::Write { offset, parts, fua } => {
            let parts: SmallVec<[_; 8]> = Op::unwritten(parts, op.done).map(IoSlice::new).collect();
            device.write_parts(*offset + op.done as u64, &parts, *fua)
        }
        _ => device.flush_cache().map(|()| 0),
    }
}

pub(super) fn map(file: &File) -> io::Result<MmapMut> {
    // SAFETY: the file is locked against other openers, and only one thread touches the mapping.
    unsafe { MmapMut::map_mut(file) }
}

pub(super) fn on_mapping(file: &File, memory: &mut MmapMut, op: &mut Op) -> io::Result<usize> {
    // Touching a page that the file no longer has would kill the process.
    if file.size()? < memory.len() as u64 {
        return Err(io::Error::new(io::ErrorKind::NotConnected, "it has been cut short"));
    }
    let (len, past_the_end) = (op.len(), || io::Error::from(io::ErrorKind::UnexpectedEof));
    match &mut op.action {
        Action::Read { offset, parts } => {
            let mut rest = memory.get(*offset as usize..*offset as usize + len).ok_or_else(past_the_end)?;
            Op::unread(parts, 0).try_for_each(|part| rest.read_exact(part))?;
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
