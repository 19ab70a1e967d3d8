//! Awaits requests from tokio tasks. The engine needs nothing of the runtime.

mod scratch;

use spindown::{Buffer, Request, Volume};

async fn round_trip(volume: Volume, number: u64) -> spindown::Result<bool> {
    let (offset, text) = (number << 20, format!("task {number}"));
    volume.submit(Request::Write { offset, buffer: text.as_bytes().into(), fua: true }).await.result?;
    let read = volume.submit(Request::Read { offset, buffer: Buffer::new(text.len()) }).await;
    read.result.map(|()| read.buffer.is_some_and(|buffer| *buffer == *text.as_bytes()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_files, volume) = scratch::volume("")?;
    let tasks: Vec<_> = (0..16).map(|number| tokio::spawn(round_trip(volume.clone(), number))).collect();
    for task in tasks {
        assert!(task.await??);
    }
    println!("16 tasks read back what they wrote");
    // Closing waits for the disks, so it is kept off the runtime's own thread.
    Ok(tokio::task::spawn_blocking(move || volume.close()).await??)
}
