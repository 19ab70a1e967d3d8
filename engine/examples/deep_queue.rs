//! Keeps 32 writes in flight from one thread, reusing their buffers.

mod scratch;

use spindown::{Buffer, Request};

const DEPTH: usize = 32;
const BLOCK: usize = 4096;
const WRITES: u64 = 10_000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_files, volume) = scratch::volume("")?;
    let (queue, mut free, mut done) = (volume.queue(), vec![Buffer::new(BLOCK); DEPTH], Vec::new());
    let mut next = 0;
    while next < WRITES || free.len() < DEPTH {
        let batch = (next..WRITES).map_while(|tag| {
            let mut buffer = free.pop()?;
            buffer[..8].copy_from_slice(&tag.to_le_bytes());
            next = tag + 1;
            Some((tag, Request::Write { offset: tag * BLOCK as u64, buffer, fua: false }))
        });
        queue.submit_and_wait(batch, None, &mut done);
        for completion in done.drain(..) {
            completion.result?;
            free.extend(completion.buffer);
        }
    }
    volume.flush()?;
    println!("{} writes are durable", volume.status().counters.writes);
    Ok(volume.close()?)
}
