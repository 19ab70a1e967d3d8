use std::collections::BTreeSet;

use super::*;
use crate::testing::{block, dice};

fn all() -> [Box<dyn Ranking>; 4] {
    [
        Box::<Recency>::default(),
        Box::<Adaptive>::default(),
        Box::<MultiQueue>::default(),
        Box::<Lirs>::default(),
    ]
}

fn hits(cache: &mut dyn Ranking, capacity: usize, rows: impl Iterator<Item = u64>) -> usize {
    let mut hits = 0;
    for block in rows.map(|row| block(0, row)) {
        if cache.contains(block) {
            hits += 1;
        } else if cache.len() == capacity {
            cache.evict();
        }
        cache.touch(block);
    }
    hits
}

#[test]
fn each_holds_exactly_what_it_was_given_and_has_not_given_up() {
    for mut cache in all() {
        let (mut held, mut roll) = (BTreeSet::new(), dice(3));
        for step in 0..30_000 {
            let block = block(0, roll(600));
            // It grows and shrinks by turns, as a class or a partition does.
            match roll(if step / 3000 % 2 == 0 { 8 } else { 3 }) {
                0 => assert!(cache.evict().map_or(held.is_empty(), |victim| held.remove(&victim))),
                1 => assert_eq!(cache.remove(block), held.remove(&block)),
                _ => {
                    cache.touch(block);
                    held.insert(block);
                }
            }
            assert_eq!((cache.len(), cache.contains(block)), (held.len(), held.contains(&block)));
        }
    }
}

#[test]
fn only_lru_loses_its_hot_blocks_to_a_scan() {
    let kept = all().map(|mut cache| {
        hits(&mut *cache, 200, (0..8).flat_map(|_| 0..50).chain(1000..1300));
        (0..50).filter(|&row| cache.contains(block(0, row))).count()
    });
    // LIRS always has a hundredth of its blocks in the cold queue.
    assert_eq!(kept, [0, 50, 50, 48]);
}

#[test]
fn lirs_keeps_most_of_a_loop_that_is_too_large_for_the_cache() {
    let laps = || (0..11).flat_map(|_| 0..250);
    assert_eq!(hits(&mut Recency::default(), 200, laps()), 0);
    assert!(hits(&mut Lirs::default(), 200, laps()) >= 10 * 195);
}

#[test]
fn each_lets_go_of_blocks_that_were_hot_once() {
    for mut cache in all() {
        hits(&mut *cache, 100, (0..200).flat_map(|_| 0..90));
        hits(&mut *cache, 100, (0..50).flat_map(|_| 1000..1090));
        assert_eq!(hits(&mut *cache, 100, 1000..1090), 90);
    }
}
