use std::time::Duration;

use super::cache::Cache;
use super::gaps::Gaps;
use super::ladder::{Terms, break_even_s};
use super::read_around::ReadAround;
use super::stall_account::{Credit, StallAccount};
use crate::{BlockId, DiskId, DiskModel, DiskView, Joules, Limits, Mode, Order, Watts};

const GIB: u64 = 1 << 30;
const PLENTY: Credit = Credit { stalls: 1e6, burst_per_s: 0.0, ..Credit::UNLIMITED };

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn model() -> DiskModel {
    let mode = |name: &str, watts, wake_s, joules| Mode {
        name: name.to_owned(),
        watts: Watts(watts),
        wake: Duration::from_secs_f64(wake_s),
        wake_joules: Joules(joules),
        ..Mode::default()
    };
    let modes = vec![
        mode("idle_b", 6.5, 0.5, 8.0),
        mode("idle_c", 4.0, 5.0, 90.0),
        mode("standby", 1.0, 12.0, 250.0),
    ];
    DiskModel { idle_watts: Watts(8.0), modes, ..DiskModel::default() }
}

/// The gaps of these lengths, many times over.
fn gaps(lengths: &[u64]) -> Gaps {
    let (mut gaps, mut now) = (Gaps::default(), 0);
    for length in lengths.iter().cycle().take(lengths.len() * 100) {
        now += length;
        gaps.need(at(now), at(20));
    }
    gaps
}

/// The idle seconds after which the disk enters the mode called `name`, if it ever does.
fn timeout_s(name: &str, gaps: &Gaps, spin_ups_left: u32, credit: Option<Credit>) -> Option<f64> {
    let (model, disk) = (&model(), DiskView { spin_ups_left, unloads_left: 300, ..DiskView::default() });
    let ladder = Terms { model, limits: Limits::default(), disk, gaps, credit }.ladder();
    assert!(ladder.is_sorted_by(|a, b| a.idle < b.idle && a.mode < b.mode));
    ladder.iter().find(|step| model.modes[step.mode.0].name == name).map(|step| step.idle.as_secs_f64())
}

fn standby_s(gaps: &Gaps) -> f64 {
    timeout_s("standby", gaps, 24, Some(PLENTY)).unwrap()
}

#[test]
fn with_no_history_standby_comes_near_its_break_even_time() {
    let ratio = standby_s(&Gaps::default()) / break_even_s(&model(), &model().modes[2]);
    assert!((1.0..2.0).contains(&ratio), "{ratio}");
}

#[test]
fn long_gaps_are_slept_in_at_once() {
    assert!(standby_s(&gaps(&[5000])) < 2.0);
}

#[test]
fn short_gaps_are_waited_out_before_the_long_one_is_slept_in() {
    let timeout = standby_s(&gaps(&[10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 3000]));
    assert!((10.0..20.0).contains(&timeout), "{timeout}");
}

#[test]
fn a_low_budget_makes_standby_wait_longer() {
    let timeouts = [24, 12, 2].map(|left| timeout_s("standby", &Gaps::default(), left, None).unwrap());
    assert!(timeouts[0] < 100.0 && timeouts[1] > 300.0 && timeouts[2] > 3600.0, "{timeouts:?}");
}

#[test]
fn without_credit_only_a_sleeper_rests_in_a_mode_that_can_stall() {
    let (gaps, broke) = (gaps(&[5000]), Some(StallAccount::new(0.0, at(12)).credit(at(10))));
    let used = ["idle_b", "idle_c", "standby"].map(|name| timeout_s(name, &gaps, 24, broke).is_some());
    assert_eq!(used, [true, false, false]);
    assert!(timeout_s("standby", &gaps, 24, None).is_some());
}

#[test]
fn a_mode_is_ruled_out_if_a_burst_during_its_wake_would_overdraw() {
    let (gaps, credit) =
        (gaps(&[5000]), Some(Credit { stalls: 100.0, burst_per_s: 10.0, ..Credit::UNLIMITED }));
    assert_eq!(["idle_c", "standby"].map(|name| timeout_s(name, &gaps, 24, credit).is_some()), [true, false]);
}

#[test]
fn requests_earn_less_than_their_share_and_savings_fade() {
    let mut allowance = StallAccount::new(0.01, at(12));
    (0..100_000).for_each(|_| allowance.request());
    (0..100).for_each(|_| allowance.stall());
    assert!((799.0..801.0).contains(&allowance.credit(at(100)).stalls));
    assert!(allowance.credit(at(30 * 86_400)).stalls < 11.0);
}

#[test]
fn the_reserve_for_reads_fades_while_only_writes_come() {
    let mut allowance = StallAccount::new(1e-6, at(12));
    let mut reserve_at = |seconds| {
        (0..60).for_each(|_| allowance.request());
        allowance.credit(at(seconds)).burst_per_s
    };
    let reserves = Vec::from_iter((1..=600).map(|minute| reserve_at(60 * minute)));
    assert!(reserves[9] > 5.0 && reserves[599] < 0.3, "{} and {}", reserves[9], reserves[599]);
}

#[test]
fn a_burst_that_stalled_is_kept_in_reserve_long_after() {
    let mut allowance = StallAccount::new(0.01, at(12));
    (0..1200).for_each(|_| allowance.stall());
    allowance.credit(at(1));
    assert!((90.0..100.0).contains(&allowance.credit(at(7200)).burst_per_s));
}

/// The neighbourhoods fetched for a miss in each of 10,000 places, each followed by a read `bytes` on, `later_s` later.
fn neighbourhoods_fetched(bytes: u64, later_s: u64) -> usize {
    let mut read_ahead = ReadAround::new(GIB / 4, 64 * GIB, at(20));
    let fetch = |&place: &u64| {
        read_ahead.miss(at(place), place * GIB + 5000, &(0..u64::MAX), || 0);
        let neighbourhood = read_ahead.peek().filter(|_| read_ahead.take());
        assert!(neighbourhood.iter().all(|neighbourhood| neighbourhood.contains(&(place * GIB + 5000))));
        read_ahead.read(at(place + later_s), place * GIB + bytes);
        neighbourhood.is_some()
    };
    (0..10_000).filter(fetch).count()
}

#[test]
fn read_ahead_goes_on_only_while_it_saves_wakes() {
    assert_eq!(neighbourhoods_fetched(9000, 60), 10_000);
    assert!(neighbourhoods_fetched(GIB / 2, 60) < 140);
    assert!(neighbourhoods_fetched(9000, 1) < 140);
}

#[test]
fn read_ahead_stays_on_the_bank_that_missed() {
    let mut read_ahead = ReadAround::new(GIB / 4, 64 * GIB, at(20));
    read_ahead.miss(at(0), GIB + 9000, &(GIB + 4096..GIB + 16_384), || 0);
    assert_eq!(read_ahead.peek(), Some(GIB + 4096..GIB + 16_384));
}

/// The misses of a bank that cycles through 50 blocks, beside one that scans, in a cache of 100.
fn misses_beside_a_scan(miss_joules: f64) -> usize {
    let (mut cache, mut misses, mut held) = (Cache::new(100, 2), 0, 0);
    cache.weigh([1.0, miss_joules].into_iter());
    for step in 0..10_000 {
        let bank = usize::from(step % 10 == 0);
        let block = BlockId::new(DiskId::new(bank), if bank == 1 { step / 10 % 50 } else { step });
        cache.access(block, bank, |order| match order {
            Order::Keep(_) => (held, misses) = (held + 1, misses + bank),
            _ => held -= 1,
        });
        assert!(held <= 100);
    }
    misses
}

#[test]
fn blocks_whose_miss_is_dear_outlast_a_scan() {
    assert_eq!((misses_beside_a_scan(1.0), misses_beside_a_scan(100.0)), (1000, 50));
}
