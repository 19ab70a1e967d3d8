//! What an array does while idle, and what it remembers from one opening to the next.

use spindown::policies::{NAMES, knows_the_future};

use super::*;

const DAY: u64 = 24 * 3600;

fn operations(simulator: &Simulator) -> Vec<u64> {
    simulator.status().disks.iter().map(|disk| disk.reads + disk.writes + disk.flushes).collect()
}

#[test]
fn an_idle_array_makes_no_io_under_any_policy() {
    for policy in NAMES.iter().filter(|name| !knows_the_future(name)) {
        let groups = [("raid5", ""), ("raid5", "gears = [2, 4]"), ("raid10", "")];
        let configs =
            groups.map(|(layout, gears)| array(policy, layout, &format!("{gears}\n{FLASH}\n{NVRAM}")));
        let mut suited = 0;
        for mut simulator in
            configs.iter().filter_map(|config| Simulator::new(config, OpenOptions::new()).ok())
        {
            pause(&mut simulator, 7 * DAY);
            assert!(operations(&simulator).iter().all(|&count| count == 0), "{policy} works on a new array");
            write(&mut simulator, 4096, 300 << 10, 1);
            assert!(holds(&mut simulator, 0, 4096, 0));
            // What was written may still go home.
            pause(&mut simulator, 2 * DAY);
            let before = operations(&simulator);
            pause(&mut simulator, 7 * DAY);
            assert_eq!(operations(&simulator), before, "{policy} works while idle");
            suited += 1;
        }
        assert!(suited > 0, "{policy} runs on none of the arrays");
    }
}

#[test]
fn a_spent_wear_budget_stays_spent_across_restarts() {
    let config = array("timer", "raid5", "model = '36z15'\n[limits]\nspin_ups_per_day = 3");
    let spin_ups = |simulator: &mut Simulator, naps: u32| {
        for _ in 0..naps {
            simulator.sleep().unwrap();
            simulator.wake().unwrap();
            pause(simulator, 1);
        }
        simulator.status().disks[0].spin_ups
    };
    let mut simulator = create(&config);
    assert_eq!(spin_ups(&mut simulator, 2), 2);
    let mut simulator = open(&config, simulator.abandon());
    assert_eq!(spin_ups(&mut simulator, 5), 1, "a crash gives back no spin-ups");
    let mut simulator = open(&config, simulator.close().unwrap());
    assert_eq!(spin_ups(&mut simulator, 5), 0, "nor does a clean close");
    pause(&mut simulator, DAY + 3600);
    assert_eq!(spin_ups(&mut simulator, 5), 3);
}

#[test]
fn the_flash_cache_survives_a_clean_restart_and_no_other_policy() {
    let (cached, plain) = (array("ssd-cache", "raid5", FLASH), array("always-on", "raid5", FLASH));
    let mut simulator = create(&cached);
    write(&mut simulator, 0, 256 << 10, 1);
    simulator.drain().unwrap();
    assert!(holds(&mut simulator, 0, 256 << 10, 1));

    let mut simulator = open(&cached, simulator.close().unwrap());
    assert!(holds(&mut simulator, 0, 256 << 10, 1));
    assert_eq!(simulator.status().counters.flash_hits, 64);

    let mut simulator = open(&plain, simulator.close().unwrap());
    write(&mut simulator, 0, 256 << 10, 2);
    let mut simulator = open(&cached, simulator.close().unwrap());
    assert!(holds(&mut simulator, 0, 256 << 10, 2));
}
