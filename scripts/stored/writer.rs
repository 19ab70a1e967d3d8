//! Carries out the steps of a history on an array, one for each line of its input. `scripts/store-arrays` builds
//! it against a release. Each step is answered with the log's live bytes and the bytes that were streamed.

use std::error::Error;
use std::path::Path;

use spindown::config::ArrayConfig;
use spindown::{CreateOptions, Request, Volume};

const SECTOR: u64 = 512;
const PIECE: usize = 384 << 10;
const SIGKILL: i32 = 9;

unsafe extern "C" {
    safe fn raise(signal: i32) -> i32;
}

/// Each sector has its number and then the seed, over and over.
fn pattern(offset: u64, len: u64, seed: u64) -> Vec<u8> {
    let byte = |at: u64| *(at / SECTOR).to_le_bytes().get((at % SECTOR) as usize).unwrap_or(&(seed as u8));
    (offset..offset + len).map(byte).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let config = ArrayConfig::load(Path::new("array.toml"))?;
    Volume::create_with(&config, CreateOptions::new())?;
    let mut volume = Volume::open(&config)?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let words = Vec::from_iter(line.split(' '));
        let numbers = Vec::from_iter(words.iter().filter_map(|word| word.parse::<u64>().ok()));
        match (words[0], &numbers[..]) {
            ("write", &[offset, len, seed]) => volume.write_at(&pattern(offset, len, seed), offset)?,
            ("discard", &[offset, len]) => volume.discard(offset, len)?,
            ("flush", []) => volume.flush()?,
            ("drain", []) => volume.drain()?,
            ("sleep", []) => volume.sleep()?,
            ("close", []) => volume.close()?,
            ("lose", []) => {
                volume.close()?;
                std::fs::remove_file(words[1])?;
                volume = Volume::open(&config)?;
            }
            ("kill", []) => drop(raise(SIGKILL)),
            ("kill-amid", &[offset, len, seed]) => {
                let bytes = pattern(offset, len, seed);
                let start = |(offset, piece): (u64, &[u8])| {
                    volume.submit(Request::Write { offset, buffer: piece.into(), fua: false })
                };
                let mut pieces = (offset..).step_by(PIECE).zip(bytes.chunks(PIECE)).map(start);
                pieces.next().ok_or("nothing to write")?.wait().result?;
                let _in_flight = Vec::from_iter(pieces.take(2));
                raise(SIGKILL);
            }
            _ => return Err(format!("no such step: {line}").into()),
        }
        let status = volume.status();
        println!("{} {}", status.log.live_bytes, status.counters.streamed_bytes);
    }
    Ok(())
}
