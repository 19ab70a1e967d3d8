//! More losses than an array survives.

use spindown::faults::{Chore, Mishap};

use super::*;

const BLOCK: usize = 4096;

/// The journal may have a stripe's new parity, and that is as good as the parity disk for that stripe.
#[test]
fn accepting_a_loss_keeps_what_a_rescue_reads_at_every_step_of_a_destage() {
    let text =
        format!("[[group]]\nlayout = 'span'\ndisks = 4\ndisk_size = '16MiB'\n[log]\nsize = '1MiB'\n{FLASH}");
    let config: ArrayConfig = text.parse().unwrap();
    let mut simulator = create(&config);
    let second_disk = simulator.capacity() / 3;
    write(&mut simulator, 0, BLOCK, 1);
    write(&mut simulator, second_disk, BLOCK, 2);
    let mut before = simulator.close().unwrap();
    before.seed_faults(1);
    let mut rescued = 0;
    for operations in 0.. {
        let mut simulator = open(&config, before.clone());
        simulator.shelf().crash_after(operations);
        simulator.submit(0, Request::Write { offset: second_disk, buffer: [3; 512][..].into(), fua: true });
        simulator.wait(None, &mut Vec::new());
        simulator.begin(1, Chore::Drain);
        simulator.wait(None, &mut Vec::new());
        let mut shelf = simulator.abandon();
        if !shelf.has_crashed() {
            break;
        }
        shelf.crash_after(u64::MAX);
        [0, 3].into_iter().for_each(|disk| shelf.inject(disk, Mishap::Die(0)));
        let mut rescue = Simulator::open(&config, shelf.clone(), OpenOptions::new().read_only(true)).unwrap();
        if !holds(&mut rescue, 0, BLOCK, 1) {
            continue;
        }
        rescued += 1;
        shelf.renew_device(0);
        let mut simulator = Simulator::open(&config, shelf, OpenOptions::new().accepting("d0")).unwrap();
        simulator.replace("d3").unwrap();
        simulator.wait_for_rebuild().unwrap();
        assert!(holds(&mut simulator, 0, BLOCK, 1), "after {operations} operations");
        assert!(simulator.lost(0, 1).iter().all(|lost| lost.start >= BLOCK as u64));
    }
    assert!(rescued > 0, "the journal never had the parity");
}
