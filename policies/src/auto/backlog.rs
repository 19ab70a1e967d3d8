//! When the writes in the log go home.

use super::bank::Bank;
use super::ladder::delay;
use super::shape::Cover;
use crate::{ArrayInfo, Context, DiskSet, LogView, Order, View};

/// The fill at which sleeping disks are woken for a destage.
const FULL: f64 = 0.7;
/// The fill at which a destage starts in a flood, so that one half of the log empties while the other fills.
const HALF: f64 = LogView::FORCED_FILL / 2.0;
/// If no request may stall, both come this much sooner, to leave room for a flood during a wake.
const KEPT_CLEAR: f64 = 0.2;
/// The live share from which a destage rides on a wake. Below it, overwrites would waste more than is gained.
const WORTH_A_RIDE: f64 = 0.2;

/// A log with less than this share live is left for the engine to compact, which wakes no disk.
const COMPACTABLE: f64 = 0.25;
/// That needs writes so slow that they take less than this share of the log during a wake, in case it fails.
const SLOW: f64 = (1.0 - LogView::FORCED_FILL) / 2.0;

/// Whether the log must be emptied now, if it is not to be full before the disks have woken.
fn is_pressing(view: &dyn View, array: &ArrayInfo, banks: &[Bank]) -> bool {
    let log = view.log();
    let asleep = array.data_disks() - view.awake();
    let slowest = asleep.iter().filter_map(|disk| array.model(disk).modes.last()).map(delay).max();
    let turns = asleep.len().div_ceil(array.limits.parallel_wakes.max(1));
    let lead_s = 2.0 * slowest.unwrap_or_default().as_secs_f64() * turns as f64;
    let coming_bytes: f64 = banks.iter().map(|bank| bank.demand.write_bytes_per_s * lead_s).sum();
    let share = |bytes: f64| bytes / log.capacity_bytes.max(1) as f64;
    let is_flood = banks.iter().any(|bank| bank.flooded);
    let may_stall = array.limits.stall_share > 0.0;
    if may_stall && !is_flood && share(log.live_bytes as f64) < COMPACTABLE && share(coming_bytes) < SLOW {
        return false;
    }
    let watermark = if is_flood { HALF } else { FULL } - if may_stall { 0.0 } else { KEPT_CLEAR };
    log.fill >= watermark || log.fill + share(coming_bytes) >= LogView::FORCED_FILL
}

fn has_backlog(view: &dyn View, disks: DiskSet) -> bool {
    disks.iter().map(|disk| view.disk(disk)).any(|disk| disk.pending + disk.committed > 0)
}

/// Orders a destage if one is due, or at once if `urgent`. Returns whether it did.
pub(super) fn tend(cx: &mut Context<'_>, array: &ArrayInfo, banks: &mut [Bank], urgent: bool) -> bool {
    let log = cx.log();
    if cx.destaging() {
        return false;
    }
    let must = urgent || is_pressing(&**cx, array, banks);
    let is_worth_a_ride = log.live_bytes as f64 >= WORTH_A_RIDE * log.capacity_bytes as f64;
    if !must && !is_worth_a_ride && !banks.iter().any(|bank| bank.unswept) {
        return false;
    }
    let (mut home, mut replicas) = (DiskSet::EMPTY, DiskSet::EMPTY);
    for bank in banks {
        let offloads = if bank.shape.cover == Cover::Gears { bank.sleepers } else { DiskSet::EMPTY };
        let set = bank.shape.disks.first().and_then(|disk| array.set_of(disk));
        let written = (bank.shape.disks | set.map_or(DiskSet::EMPTY, |set| set.disks)) - offloads;
        let rides = is_worth_a_ride && (written - cx.awake()).is_empty() && bank.has_time(&**cx);
        if (std::mem::take(&mut bank.unswept) || must || rides) && has_backlog(&**cx, bank.shape.disks) {
            home |= written;
            replicas |= offloads;
            if must && offloads.is_empty() {
                bank.need_all(cx.now());
            }
        }
    }
    if home.is_empty() {
        return false;
    }
    cx.order(Order::Commit(home | replicas));
    cx.order(Order::WriteBack(home));
    if !replicas.is_empty() {
        cx.order(Order::Offload(replicas));
    }
    true
}
