//! Large writes: SIGKILL before they are flushed, with a disk away at the next start, and discards after them.

use std::ops::Range;
use std::time::Duration;

use crate::client::*;
use crate::rig::*;

const SECTOR: usize = 512;
const PIECE: usize = MIB;
/// What is overwritten. It starts and ends within a stripe, and within the data that is there.
const OVERWRITTEN: Range<usize> = MIB + 5 * BLOCK..25 * MIB + 5 * BLOCK;
const FILLED: Range<usize> = 0..26 * MIB;
const BLANK: Range<usize> = 30 * MIB..36 * MIB;

fn version(range: &Range<usize>, version: u64) -> Vec<u8> {
    blocks((range.start / BLOCK) as u64, range.len() / BLOCK, version)
}

fn pieces(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(PIECE).map(move |start| start..range.end.min(start + PIECE))
}

fn write_and_flush(client: &mut Client, range: Range<usize>) {
    for piece in pieces(range) {
        assert_eq!(client.call(WRITE, 0, piece.start as u64, piece.len() as u32, &version(&piece, 0)), 0);
    }
    assert_eq!(client.call(FLUSH, 0, 0, 0, &[]), 0);
}

/// Sends `writes` with no flush, and kills the server once all but the last `in_flight` are acknowledged.
fn write_and_kill(server: Process, writes: &[Range<usize>], in_flight: usize) {
    let mut client = server.client();
    for (index, piece) in writes.iter().enumerate() {
        client.put(
            &[header(WRITE, 0, index as u64, piece.start as u64, piece.len() as u32), version(piece, 1)]
                .concat(),
        );
        if index >= in_flight {
            assert_eq!(client.reply().unwrap().1, 0);
        }
    }
    if in_flight > 0 {
        std::thread::sleep(Duration::from_micros(300));
    }
    drop(server);
}

/// Reads as much of the volume as `old` has, and checks that each sector is as there or as in `new`.
fn read_old_or_new(server: &Process, old: &[u8], new: &[u8], context: &str) -> Vec<u8> {
    let (mut client, mut found) = (server.client(), Vec::new());
    for piece in pieces(0..old.len()) {
        let read = client.try_read(piece.start as u64, piece.len());
        found.extend(read.unwrap_or_else(|error| panic!("{context}: reading {piece:?} gives error {error}")));
    }
    for (index, sector) in found.chunks(SECTOR).enumerate() {
        let at = index * SECTOR;
        let is_legal = old[at..].starts_with(sector) || new[at..].starts_with(sector);
        assert!(is_legal, "{context}: the sector at {at} is neither old nor new");
    }
    found
}

/// `filled` gives the ranges that hold flushed data, from the volume's size.
fn kill_and_start_without_each_disk(array_file: &str, filled: impl Fn(usize) -> Vec<Range<usize>>) {
    let (base, disks) = (Rig::created(array_file), ["d0.img", "d1.img", "d2.img"]);
    let server = base.serve("");
    let mut client = server.client();
    let mut old = vec![0; client.capacity as usize];
    for range in filled(old.len()) {
        old[range.clone()].copy_from_slice(&version(&range, 0));
        write_and_flush(&mut client, range);
    }
    drop(client);
    server.stop();

    // A write onto blank space follows every fourth overwrite.
    let (overwrites, onto_blank) = (Vec::from_iter(pieces(OVERWRITTEN)), pieces(BLANK));
    let writes = overwrites.chunks(4).zip(onto_blank).flat_map(|(four, one)| [four, &[one]].concat());
    let writes = Vec::from_iter(writes);
    for (sent, in_flight) in [(writes.len(), 0), (17, 4), (6, 2)] {
        let mut new = old.clone();
        writes[..sent].iter().for_each(|piece| new[piece.clone()].copy_from_slice(&version(piece, 1)));
        let killed = copy_of(&base);
        write_and_kill(killed.serve(""), &writes[..sent], in_flight);
        for (away, next) in disks.iter().zip(disks.iter().cycle().skip(1)) {
            let (rig, context) = (copy_of(&killed), format!("killed after {sent} writes, {away}"));
            rig.rename(away, "away");
            let server = rig.serve("");
            assert_eq!(rig.status()["health"], "degraded");
            let found = read_old_or_new(&server, &old, &new, &format!("{context} away"));
            server.stop();

            // What has been read once stays.
            rig.rename("away", away);
            let server = rig.serve("");
            rig.await_health("ok");
            read_old_or_new(&server, &found, &found, &format!("{context} back"));
            let scrub = rig.json("scrub a.toml");
            assert!(scrub["lost_blocks"] == 0 && scrub["mismatched_stripes"] == 0, "{context}: {scrub}");
            server.stop();

            rig.remove(next);
            read_old_or_new(&rig.serve(""), &found, &found, &format!("{context} back, {next} lost"));
        }
    }
}

/// Another folder with the same array, which no server may have open.
fn copy_of(rig: &Rig) -> Rig {
    let copy = Rig::described(&rig.text("a.toml"));
    for name in std::fs::read_dir(&rig.folder).unwrap().map(|entry| entry.unwrap().file_name()) {
        if let Some(member) = name.to_str().filter(|name| name.ends_with(".img")) {
            std::fs::copy(rig.path(member), copy.path(member)).unwrap();
        }
    }
    copy
}

#[test]
fn unflushed_large_writes_to_a_raid5_read_old_or_new_whichever_disk_is_away() {
    let blank_s_neighbour = BLANK.end..BLANK.end + MIB;
    kill_and_start_without_each_disk(&RAID5.replace("48MiB", "24MiB"), |_| {
        vec![FILLED, blank_s_neighbour.clone()]
    });
}

#[test]
fn unflushed_large_writes_to_a_span_read_old_or_new_and_spare_the_other_data_disk() {
    let span = RAID5.replace("raid5", "span").replace("timer", "auto") + FLASH;
    // The second data disk is the volume's second half, and has data at all the rows that are written.
    kill_and_start_without_each_disk(&span, |capacity| {
        vec![FILLED, capacity / 2..capacity / 2 + BLANK.end + MIB]
    });
}

/// The ranges that block status does not call holes.
fn allocated(server: &Process) -> Vec<Range<usize>> {
    const STRUCTURED_REPLY: u32 = 8;
    const SET_META_CONTEXT: u32 = 10;
    const BLOCK_STATUS: u16 = 7;
    const CONTEXT: &[u8] = b"base:allocation";
    let mut client = Client::greet(&server.socket, 3);
    let query = [&[0; 4], &1u32.to_be_bytes(), &(CONTEXT.len() as u32).to_be_bytes(), CONTEXT].concat();
    for (option, data) in [(STRUCTURED_REPLY, &[][..]), (SET_META_CONTEXT, &query)] {
        assert_eq!(client.option(option, data).last().unwrap().0, ACK);
    }
    let capacity = number(&client.option(GO, DEFAULT_EXPORT)[0].1[2..10]) as usize;
    let (mut at, mut ranges) = (0, Vec::new());
    while at < capacity {
        client.put(&header(BLOCK_STATUS, 0, 0, at as u64, (capacity - at) as u32));
        let head = client.take(20);
        // The magic, the flag of a last chunk, and the type of block status.
        assert_eq!(number(&head[..8]), 0x668e_33ef_0001_0005);
        for run in client.take(number(&head[16..]) as usize)[4..].chunks(8) {
            let (end, is_hole) = (at + number(&run[..4]) as usize, number(&run[4..]) & 1 == 1);
            ranges.extend((!is_hole).then_some(at..end));
            at = end;
        }
    }
    ranges
}

#[test]
fn discarded_zones_are_holes_again() {
    // A zone is 64 MiB of each disk: twice that of the RAID-5's volume, and once that of the span's.
    for (layout, zone) in [("raid5", 128 * MIB), ("span", 64 * MIB)] {
        let rig = Rig::created(&RAID5.replace("48MiB", "320MiB").replace("raid5", layout));
        let [before, within, after] = [zone - MIB, zone + 5 * MIB, 3 * zone].map(|start| start..start + MIB);
        let written = [before.clone(), within, 2 * zone..2 * zone + MIB, after.clone()];
        let is_allocated = |server: &Process, range: &Range<usize>| {
            allocated(server).iter().any(|it| it.start < range.end && range.start < it.end)
        };
        let server = rig.serve("");
        written.iter().for_each(|range| write_and_flush(&mut server.client(), range.clone()));
        // Going to sleep takes the log home.
        rig.json("power a.toml sleep");
        assert!(
            written.iter().all(|range| is_allocated(&server, range)),
            "{layout}: {:?}",
            allocated(&server)
        );

        let discarded = zone..3 * zone;
        assert_eq!(server.client().call(TRIM, FUA, zone as u64, discarded.len() as u32, &[]), 0);
        rig.json("power a.toml sleep");
        assert_eq!(rig.status()["log"]["live_bytes"], 0);
        let check = |server: Process| {
            assert!(!is_allocated(&server, &discarded), "{layout}: {:?} are not holes", allocated(&server));
            assert!(server.client().read(written[1].start as u64, MIB) == vec![0; MIB]);
            for kept in [&before, &after] {
                assert!(is_allocated(&server, kept));
                assert!(server.client().read(kept.start as u64, MIB) == version(kept, 0));
            }
            server.stop();
        };
        check(server);
        check(rig.serve(""));
    }
}
