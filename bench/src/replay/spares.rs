//! Buffers that answered requests have left, so that the next need not clear new ones.

use spindown::Buffer;

const LEAST_BYTES: usize = 4096;
/// Buffers of up to `LEAST_BYTES << class` are kept, and this many of each class.
const CLASSES: usize = 8;
const MOST_IN_CLASS: usize = 4;

#[derive(Default)]
pub struct Spares([Vec<Buffer>; CLASSES]);

fn class_of(len: usize) -> usize {
    len.div_ceil(LEAST_BYTES).next_power_of_two().ilog2() as usize
}

impl Spares {
    /// `len` bytes, which are zeros unless a buffer was given back with others.
    pub fn take(&mut self, len: usize) -> Buffer {
        let Some(spares) = self.0.get_mut(class_of(len)) else { return Buffer::new(len) };
        let mut buffer = spares.pop().unwrap_or_else(|| Buffer::new(LEAST_BYTES << class_of(len)));
        let kept = buffer.len().min(len);
        buffer.resize(len);
        buffer[kept..].fill(0);
        buffer
    }

    pub fn give(&mut self, buffer: Buffer) {
        if let Some(spares) =
            self.0.get_mut(class_of(buffer.len())).filter(|spares| spares.len() < MOST_IN_CLASS)
        {
            spares.push(buffer);
        }
    }
}
