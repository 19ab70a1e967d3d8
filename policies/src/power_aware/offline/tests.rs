use std::collections::BTreeSet;

use super::*;
use crate::power_aware::writes::Kind;
use crate::testing::{dice, jbod, read};

/// The misses and the idle energy of `outcomes`, which must be possible with the array's cache.
fn account(array: &ArrayInfo, future: &[FutureAccess], outcomes: &[Outcome], cost: IdleCost) -> (usize, f64) {
    let (dpm, mut cache) = (Dpm::new(&array.disks[0].model), BTreeSet::new());
    let (mut last_misses, mut misses, mut joules) = (vec![Duration::ZERO; array.disks.len()], 0, 0.0);
    assert_eq!(outcomes.len(), future.len());
    for (&FutureAccess { time, access }, &outcome) in future.iter().zip(outcomes) {
        assert_eq!(cache.insert(access.block), outcome != Outcome::Hit);
        if let Outcome::Miss(victim) = outcome {
            assert!(victim.is_none_or(|victim| cache.remove(&victim)) && cache.len() <= array.cache_blocks);
            joules +=
                cost(&dpm, time - std::mem::replace(&mut last_misses[access.block.disk().index()], time)).0;
            misses += 1;
        }
    }
    let end = future.last().unwrap().time;
    (misses, joules + last_misses.iter().map(|&last| cost(&dpm, end - last).0).sum::<f64>())
}

fn random_trace(seed: u64, length: usize, rows: u64) -> Vec<FutureAccess> {
    let (mut roll, mut time) = (dice(seed), 0.0);
    let next = |_| {
        time += [0.5, 1.0, 2.0, 40.0][roll(4) as usize];
        read(time, usize::from(roll(3) == 0), roll(rows))
    };
    (0..length).map(next).collect()
}

#[test]
fn belady_is_not_energy_optimal() {
    // Block 0 is needed last, so Belady evicts it and wakes the disk for it. Missing 1 and 2 instead
    // costs more misses, but while the disk still spins.
    let rows = [(0.0, 0), (1.0, 1), (2.0, 2), (3.0, 1), (4.0, 2), (100.0, 0), (200.0, 0)];
    let (array, future) = (jbod(1, 2), rows.map(|(time, row)| read(time, 0, row)));
    for cost in [Dpm::practical as IdleCost, Dpm::oracle] {
        let belady = account(&array, &future, &greedy::belady(&array, &future), cost);
        let opg = account(&array, &future, &greedy::opg(&array, &future, cost, Joules(0.0)), cost);
        let optimal = account(&array, &future, &optimal::solve(&array, &future, cost).unwrap(), cost);
        assert_eq!((belady.0, optimal.0), (4, 5));
        assert!(optimal.1 + 50.0 < belady.1, "{optimal:?} against {belady:?}");
        assert_eq!(opg, optimal);
    }
}

#[test]
fn nothing_beats_the_dynamic_program_on_energy_or_belady_on_misses() {
    let (array, mut totals) = (jbod(2, 3), [0.0; 2]);
    for (seed, cost) in (0..60).zip([Dpm::practical as IdleCost, Dpm::oracle].into_iter().cycle()) {
        let future = random_trace(seed, 18, 3);
        let measure = |outcomes: Vec<Outcome>| account(&array, &future, &outcomes, cost);
        let optimal = measure(optimal::solve(&array, &future, cost).unwrap());
        let belady = measure(greedy::belady(&array, &future));
        let opg = measure(greedy::opg(&array, &future, cost, Joules(1.0)));
        assert!(optimal.1 <= belady.1.min(opg.1) + 1e-6 && belady.0 <= optimal.0.min(opg.0), "seed {seed}");
        totals = [totals[0] + opg.1, totals[1] + belady.1];
    }
    assert!(totals[0] < totals[1], "{totals:?}");
}

#[test]
fn opg_with_a_large_eta_is_belady() {
    let (array, future) = (jbod(2, 20), random_trace(7, 2000, 40));
    assert_eq!(greedy::opg(&array, &future, Dpm::practical, Joules(1e6)), greedy::belady(&array, &future));
}

#[test]
fn the_dynamic_program_gives_up_on_a_large_input() {
    assert_eq!(optimal::solve(&jbod(2, 200), &random_trace(1, 2000, 400), Dpm::oracle), None);
}

#[test]
fn online_algorithms_keep_within_the_cache() {
    let future = random_trace(3, 5000, 60);
    let cases = [
        ("lru", "base", "arc"),
        ("pa-lru", "base", "arc"),
        ("pa-lru", "epoch", "60s"),
        ("pb-lru", "epoch_requests", "50"),
    ];
    for ((name, key, value), capacity) in cases.into_iter().flat_map(|case| [(case, 2), (case, 37)]) {
        let params = [("replacement", name), (key, value)]
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .into();
        let array = jbod(2, capacity);
        let params = Reader::new("oracle", &params);
        let writes = Writes::new(&array, &params, Kind::Through).unwrap();
        let script = Script::chosen(&array, &params, &future, &writes).unwrap();
        let outcomes = Vec::from_iter(script.lines.iter().map(|&(_, outcome)| outcome));
        assert!(account(&array, &future, &outcomes, Dpm::oracle).0 < future.len(), "{name}");
    }
}
