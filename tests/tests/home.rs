//! `auto` and the flash cache on a home server's days, in the simulator.

use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::policies::WakeCause;
use spindown::{Buffer, ErrorKind, EventKind, OpenOptions, Request, Simulator, Storage};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const HOUR_S: u64 = 3600;

struct Home {
    config: ArrayConfig,
    sim: Simulator,
    /// The next place that nothing has read.
    cold: u64,
}

impl Home {
    fn new(layout: &str, limits: &str) -> Self {
        let text = format!(
            "[array]\ncache = '1MiB'\n[[group]]\nlayout = '{layout}'\ndisks = 5\ndisk_size = '1TB'\n\
             [flash]\ndisks = 2\ndisk_size = '1GiB'\n[log]\nsize = '256MiB'\n[limits]\n{limits}"
        );
        let config: ArrayConfig = text.parse().unwrap();
        Self { sim: Simulator::new(&config, OpenOptions::new().full(true)).unwrap(), config, cold: 0 }
    }

    fn restart(self, is_killed: bool) -> Self {
        let shelf = if is_killed { self.sim.abandon() } else { self.sim.close().unwrap() };
        Self { sim: Simulator::open(&self.config, shelf, OpenOptions::new().full(true)).unwrap(), ..self }
    }

    fn pause(&mut self, seconds: u64) {
        self.sim.pause(Duration::from_secs(seconds));
    }

    fn pause_until(&mut self, seconds: u64) {
        self.sim.pause(Duration::from_secs(seconds).saturating_sub(self.sim.now()));
    }

    /// Says whether it was stalled.
    fn read(&mut self, offset: u64, len: u64) -> bool {
        let done = self.sim.request(Request::Read { offset, buffer: Buffer::new(len as usize) });
        done.result.unwrap();
        done.stalled
    }

    /// Somewhere far from the last, and on another disk of a span.
    fn cold_place(&mut self) -> u64 {
        self.cold = (self.cold + 1013 * GIB) % (3600 * GIB);
        self.cold
    }

    fn read_cold(&mut self) -> bool {
        let offset = self.cold_place();
        self.read(offset, 4096)
    }

    /// Ten minutes of each extent, at 1 Mbit/s. Gives the reads that were stalled.
    fn play(&mut self, extents: &[u64]) -> usize {
        let offsets = extents.iter().flat_map(|start| (0..300).map(move |nth| start + nth * MIB / 4));
        offsets.filter(|&offset| (self.read(offset, MIB / 4), self.pause(2)).0).count()
    }

    fn spin_ups(&self) -> u64 {
        self.sim.status().disks.iter().map(|disk| disk.spin_ups).sum()
    }

    fn is_asleep(&self) -> bool {
        self.sim.status().disks[..5].iter().all(|disk| disk.power == "standby")
    }

    fn sleep(&mut self) {
        self.sim.sleep().unwrap();
        assert!(self.is_asleep());
    }
}

#[test]
fn a_film_waits_when_it_starts_and_never_again_unless_it_is_unprotected() {
    for layout in ["raid5", "span"] {
        for (limits, stalls) in [("", 1), ("protect_streams = false", 3)] {
            let mut home = Home::new(layout, limits);
            home.pause(HOUR_S);
            let extents = [(); 3].map(|()| home.cold_place());
            assert_eq!(
                (home.play(&extents), home.sim.status().counters.waits),
                (stalls, stalls as u64),
                "{layout} {limits}"
            );
            home.pause(HOUR_S);
            assert!(home.is_asleep(), "{layout} {limits}");
        }
    }
}

#[test]
fn a_warmed_film_plays_while_every_disk_sleeps() {
    let mut home = Home::new("raid5", "");
    let extents = [(); 2].map(|()| home.cold_place());
    extents.into_iter().for_each(|start| home.sim.warm(start, 75 * MIB).unwrap());
    home.pause(HOUR_S);
    assert_eq!((home.play(&extents), home.spin_ups(), home.is_asleep()), (0, 0, true));
}

#[test]
fn waits_keep_to_their_limit_even_across_restarts() {
    for (layout, limit) in [("raid5", 3), ("span", 3), ("span", 0)] {
        let (mut home, mut waits) = (Home::new(layout, &format!("waits_per_day = {limit}")), 0);
        for hour in 0..7 {
            home.pause(3 * HOUR_S);
            waits += u32::from(home.read_cold());
            home = if hour % 2 == 1 { home.restart(false) } else { home };
        }
        assert!(waits <= limit && (waits > 0) == (limit > 0), "{layout}: {waits} of {limit}");
    }
}

#[test]
fn a_bad_hour_does_not_keep_the_disks_up_for_the_rest_of_the_day() {
    let mut home = Home::new("raid5", "");
    for _ in 0..30 {
        home.read_cold();
        home.pause(120);
    }
    assert!(home.sim.status().counters.waits <= 8);
    for _ in 0..10 {
        home.pause(HOUR_S);
        assert!(home.is_asleep());
        home.read_cold();
    }
}

#[test]
fn disks_are_ready_in_the_hours_that_the_user_names() {
    let mut home = Home::new("span", "ready_hours = '18:00-23:00'");
    for (hour, waits) in [(12, true), (18, false), (22, false), (24, true)] {
        home.pause_until(hour * HOUR_S);
        assert_eq!(home.read_cold(), waits, "at {hour}");
    }
}

#[test]
fn busy_hours_are_learned_and_outlast_a_restart() {
    let (mut home, mut first_waits) = (Home::new("raid5", ""), Vec::new());
    for day in 0..3 {
        home.pause_until(9 * HOUR_S + if day == 1 { 24 * HOUR_S } else { 0 });
        first_waits.push(home.read_cold());
        for _ in 0..8 {
            home.pause(300);
            home.read_cold();
        }
        home.pause(3 * HOUR_S);
        assert!(home.is_asleep());
        if day == 1 {
            home.pause_until(48 * HOUR_S);
            home = home.restart(false);
        }
    }
    assert_eq!(first_waits, [true, true, false]);
}

#[test]
fn read_ahead_keeps_to_its_ration() {
    let mut home = Home::new("raid5", "read_ahead_per_day = '100MiB'");
    let extents = [(); 3].map(|()| home.cold_place());
    assert_eq!(home.play(&extents), 0);
    assert!((50 * MIB..=100 * MIB).contains(&home.sim.status().counters.prefetched_bytes));
}

#[test]
fn the_flash_cache_outlives_a_crash_but_for_what_has_changed() {
    let mut home = Home::new("raid5", "read_ahead_per_day = 0");
    home.sim.write_durably_at(&[1; 4096], GIB).unwrap();
    home.sim.drain().unwrap();
    home.read(0, MIB);
    home.pause(5);
    // The crash comes before the index has heard of this.
    home.sim.write_durably_at(&[2; 4096], GIB).unwrap();
    home.sim.drain().unwrap();
    let (mut home, mut bytes) = (home.restart(true), [0; 4096]);
    home.sleep();
    assert!(!home.read(0, MIB) && home.spin_ups() == 0);
    home.sim.read_at(&mut bytes, GIB).unwrap();
    assert_eq!(bytes, [2; 4096]);
}

#[test]
fn a_long_listing_wakes_nothing_although_its_read_ahead_is_not_marked() {
    let mut home = Home::new("raid5", "");
    let pieces = || (0..64).map(|nth| GIB + nth * MIB / 8);
    for offset in pieces() {
        let request = Request::Write { offset, buffer: Buffer::new(128 << 10), fua: true };
        home.sim.request(Request::Metadata(request.into())).result.unwrap();
    }
    home.pause(HOUR_S);
    home.sleep();
    let before = home.spin_ups();
    for offset in pieces() {
        assert!(!home.read(offset, MIB / 8));
        home.pause(1);
    }
    assert_eq!((home.spin_ups(), home.is_asleep()), (before, true));
}

#[test]
fn pins_and_metadata_outlast_a_flood_of_data_and_a_crash() {
    let mut home = Home::new("raid5", "");
    home.sim.pin(0, 2 * MIB).unwrap();
    home.sim.write_at(&[3; 2 << 20], 0).unwrap();
    for request in [
        Request::Read { offset: GIB, buffer: Buffer::new(4096) },
        Request::Write { offset: 2 * GIB, buffer: [4; 512][..].into(), fua: false },
    ] {
        home.sim.request(Request::Metadata(request.into())).result.unwrap();
    }
    home.sim.drain().unwrap();
    for nth in 0..4 {
        home.sim.warm((10 + nth) * GIB, 600 * MIB).unwrap();
    }
    let (mut home, mut bytes) = (home.restart(true), vec![0; 2 << 20]);
    home.pause(5);
    home.sleep();
    home.sim.read_at(&mut bytes, 0).unwrap();
    assert!(
        bytes == [3; 2 << 20] && !home.read(GIB, 4096) && !home.read(2 * GIB, 4096) && home.spin_ups() == 0
    );
    assert!(home.read(10 * GIB, 4096));
    assert_eq!(home.sim.pin(GIB, GIB).unwrap_err().kind(), ErrorKind::NoRoomInCache);
    home.sim.unpin(MIB, GIB).unwrap();
    assert_eq!(home.sim.status().flash_cache.pinned_bytes, MIB);
}

#[test]
fn a_wake_names_the_read_behind_it() {
    let (mut home, mut events) = (Home::new("span", ""), Vec::new());
    home.sleep();
    home.read(GIB, 8192);
    home.sim.take_events(&mut events);
    let wake = events.iter().find(|event| event.kind == EventKind::Waking(WakeCause::Read)).unwrap();
    assert_eq!(wake.culprit.map(|request| (request.offset, request.len)), Some((GIB, 8192)));
}

#[test]
fn a_span_takes_a_large_file_without_reading_the_disks_that_it_writes() {
    let mut home = Home::new("span", "");
    for nth in 0..600 {
        home.sim.write_at(&[5; 1 << 20], nth * MIB).unwrap();
    }
    home.sim.drain().unwrap();
    let reads = Vec::from_iter(home.sim.status().disks.iter().map(|disk| disk.reads));
    assert!(4 * reads[0].max(reads[4]) < reads[1].min(reads[2]).min(reads[3]), "{reads:?}");
}

#[test]
fn a_reader_of_what_was_just_written_wakes_nothing() {
    for (pause_s, limits) in [(60, ""), (1, "protect_streams = false")] {
        let mut home = Home::new("raid5", limits);
        home.sim.write_durably_at(&[1; 16 << 20], GIB).unwrap();
        home.pause(HOUR_S);
        for nth in 0..256 {
            assert!(!home.read(GIB + nth * 65536, 65536));
            home.pause(pause_s);
        }
        assert_eq!((home.spin_ups(), home.is_asleep()), (0, true), "{limits}");
    }
}
