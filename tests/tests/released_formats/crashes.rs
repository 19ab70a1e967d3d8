//! Each stored array on simulated devices, with power cuts during its first opening and shortly after that.
//!
//! `SPINDOWN_SEEDS` is the number of histories for each array.

use std::time::Duration;

use fastrand::Rng;
use spindown::config::ArrayConfig;
use spindown::faults::Mishap;
use spindown::{OpenOptions, Shelf, Simulator, Storage};

use crate::contents::Contents;
use crate::stored::Stored;
use crate::{Case, assert_sound};

const SEEDS: u64 = 16;

/// Opens the array, unless it crashes after this many `operations` of its devices.
fn open(config: &ArrayConfig, mut shelf: Shelf, operations: u64) -> Result<Simulator, Box<Shelf>> {
    shelf.crash_after(operations);
    Simulator::try_open(config, shelf, OpenOptions::new()).map_err(|(error, shelf)| {
        assert!(shelf.has_crashed(), "it does not open: {error}");
        shelf
    })
}

/// Makes small writes among the stored ones, with time for background work between them, until it crashes.
fn work(mut simulator: Simulator, contents: &mut Contents, random: &mut Rng) -> Shelf {
    let (places, most) = (contents.places(), 4 << random.u32(..7));
    simulator.shelf().crash_after(random.u64(..most));
    for seed in 240..248 {
        let (offset, len) =
            (places[random.usize(..places.len())] + random.u64(..8192), random.u64(1..20_000));
        let outcome = contents.write(&mut simulator, offset, len, seed);
        simulator.pause(Duration::from_millis(1 << random.u32(..13)));
        if simulator.shelf().has_crashed() {
            break;
        }
        outcome.unwrap();
    }
    simulator.abandon()
}

/// One history of one or two power cuts. `opening` is about the number of operations that an opening takes.
/// Gives the number of openings that were cut short.
fn survive(stored: &Stored, config: &ArrayConfig, mut shelf: Shelf, opening: u64, seed: u64) -> u32 {
    let _case = Case(format!("{} with seed {seed}", stored.name));
    let (mut random, mut contents) = (Rng::with_seed(seed), stored.contents.clone());
    let (mut is_recovered, mut cut_short) = (false, 0);
    shelf.seed_faults(seed);
    for cut in 0..random.u64(1..=2) {
        // An opening reads for long, and writes at its end.
        let operations = match (seed + cut) % 4 {
            0 => random.u64(..opening),
            1 => opening - random.u64(..opening.min(48)),
            _ => u64::MAX,
        };
        shelf = match open(config, shelf, operations) {
            Ok(simulator) => {
                is_recovered = true;
                work(simulator, &mut contents, &mut random)
            }
            Err(shelf) => {
                cut_short += 1;
                *shelf
            }
        };
        shelf.cut_power();
    }
    if let Some(victim) = random.choice(stored.dispensable(is_recovered)).filter(|_| random.bool()) {
        shelf.inject(victim, if random.bool() { Mishap::Wipe } else { Mishap::Die(random.u32(..40)) });
    }
    let Ok(mut simulator) = open(config, shelf, u64::MAX) else { unreachable!("no crash is due") };
    contents.verify(&mut simulator);
    assert_sound(&mut simulator);
    cut_short
}

fn all_survive(format: u32) {
    let seeds = std::env::var("SPINDOWN_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    for stored in Stored::all(format) {
        let (_case, (config, shelf)) = (Case(stored.name.clone()), stored.to_shelf());
        let opens = |operations| open(&config, shelf.clone(), operations).is_ok();
        let mut enough = (4..).map(|power| 1 << power).find(|&operations| opens(operations)).unwrap();
        let mut step = enough / 4;
        while step >= 4 {
            enough -= if opens(enough - step) { step } else { 0 };
            step /= 2;
        }
        let cut_short: u32 =
            (0..seeds).map(|seed| survive(&stored, &config, shelf.clone(), enough, seed)).sum();
        assert!(cut_short > 0, "no crash fell within an opening");
    }
}

#[test]
fn arrays_of_format_1_survive_power_cuts_as_they_open() {
    all_survive(1);
}

#[test]
fn arrays_of_format_2_survive_power_cuts_as_they_open() {
    all_survive(2);
}
