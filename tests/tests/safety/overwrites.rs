//! Stripes that are being overwritten in place.

use spindown::faults::{Chore, Mishap};

use super::*;

const LEN: usize = 4 << 20;

#[test]
fn a_disk_that_dies_while_its_neighbour_is_overwritten_still_reads_right() {
    let mut config = array("always-on", "span", FLASH);
    config.cache_bytes = 0;
    let mut simulator = create(&config);
    let second_disk = simulator.capacity() / 3;
    write(&mut simulator, 0, LEN, 1);
    write(&mut simulator, second_disk, LEN, 2);
    let mut before = simulator.close().unwrap();
    before.seed_faults(1);
    for milliseconds in (0..).step_by(4) {
        let mut simulator = open(&config, before.clone());
        write(&mut simulator, second_disk, LEN, 3);
        simulator.begin(1, Chore::Drain);
        let mut done = Vec::new();
        simulator.wait(Some(simulator.now() + Duration::from_millis(milliseconds)), &mut done);
        if !done.is_empty() {
            return;
        }
        simulator.shelf().inject(0, Mishap::Die(0));
        simulator.submit(2, Request::Read { offset: 0, buffer: Buffer::new(LEN) });
        while done.len() < 2 {
            simulator.wait(None, &mut done);
        }
        assert!(done.iter().all(|done| done.result.is_ok()), "after {milliseconds} ms");
        assert!(done.iter().flat_map(|done| done.buffer.as_deref()).flatten().all(|&byte| byte == 1));
        assert!(holds(&mut simulator, second_disk, LEN, 3) && simulator.lost(0, 1).is_empty());
    }
}
