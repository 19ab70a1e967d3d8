//! Copying into flash what may be read soon: what lies ahead of the [`sequential`](super::sequential) readers, and
//! [what lies around](super::read_around) misses. Both keep to one quota of flash writes.

use std::ops::Range;
use std::time::Duration;

use super::ladder::{DAY_S, STALL, delay, shortest_stalling_gap};
use super::memory::Words;
use super::quota::Quota;
use super::read_around::ReadAround;
use super::sequential::Client;
use super::{Auto, shape};
use crate::{ArrayInfo, Context, DiskModel, Order, View};

/// Pieces are small enough that the flash holds this many.
const LEAST_PIECES: u64 = 128;
const LEAST_PIECE_BYTES: u64 = 1 << 20;
/// A line of the flash cache.
const LINE_BYTES: u64 = 64 << 10;
/// A reader is never read ahead of by more than this part of the flash.
const READERS_IN_FLASH: u64 = 16;
/// More is fetched when what is left would last for fewer than this many wakes.
const LEAD_WAKES: f64 = 4.0;
/// A reader at more than this share of one disk's rate would leave the disks no rest.
const FASTEST_SHARE: f64 = 0.25;

pub(super) struct ReadAhead {
    /// What is ordered at once. 0 if nothing is read ahead.
    piece_bytes: u64,
    /// In units of [`LINE_BYTES`].
    quota: Quota,
    pub around: ReadAround,
}

fn slowest_wake(model: &DiskModel) -> Duration {
    model.modes.iter().map(delay).max().unwrap_or_default().max(STALL)
}

fn lines(bytes: u64) -> u32 {
    u32::try_from(bytes.div_ceil(LINE_BYTES)).unwrap_or(u32::MAX)
}

impl ReadAhead {
    pub fn new(array: &ArrayInfo) -> Self {
        let (flash_bytes, model) =
            (array.flash_cache_bytes, array.disks.first().map(|disk| disk.model.clone()).unwrap_or_default());
        // A piece takes one disk an eighth of a wake to read, which is little beside that wake.
        let suited = ((model.bytes_per_s * slowest_wake(&model).as_secs_f64() / 8.0) as u64)
            .min(flash_bytes / LEAST_PIECES);
        let piece_bytes = 1 << suited.max(LEAST_PIECE_BYTES).ilog2();
        // It buys long gaps. They are of little use if no reader may stop, and a burst could queue behind it.
        let is_useful = array.limits.stall_share > 0.0
            && !shape::solid_flash(array).is_empty()
            && flash_bytes >= 4 * piece_bytes;
        let still_up = shortest_stalling_gap(&model).min(Duration::from_secs_f64(DAY_S));
        Self {
            piece_bytes: if is_useful { piece_bytes } else { 0 },
            quota: Quota::new(lines(array.limits.read_ahead_per_day.unwrap_or(flash_bytes))),
            around: ReadAround::new(piece_bytes, flash_bytes, still_up),
        }
    }

    pub fn is_on(&self) -> bool {
        self.piece_bytes > 0
    }

    /// A read missed at `offset` in `extent`. Returns whether more is wanted for it.
    pub fn miss(&mut self, view: &dyn View, offset: u64, extent: &Range<u64>) -> bool {
        let quota_bytes = || u64::from(self.quota.left(view.local_time())) * LINE_BYTES;
        self.is_on() && self.around.miss(view.now(), offset, extent, quota_bytes)
    }

    fn can_afford(&self, view: &dyn View, bytes: &Range<u64>) -> bool {
        self.quota.left(view.local_time()) >= lines(bytes.end - bytes.start)
    }

    fn order(&mut self, cx: &mut Context<'_>, bytes: Range<u64>) {
        self.quota.spend(cx.local_time(), lines(bytes.end - bytes.start));
        cx.order(Order::Prefetch(bytes));
    }

    /// The next piece for `reader`, which is to be read ahead of up to `reach`. Only one that is needed within
    /// `lead_bytes` is worth a wake.
    fn piece_for(
        &self,
        view: &dyn View,
        reader: &mut Client,
        reach: u64,
        lead_bytes: u64,
        is_up: bool,
    ) -> Option<Range<u64>> {
        // What is read from the disks is copied to flash. So this client reads what has just been written, from the log.
        if !view.in_flash(reader.next - 1) {
            return None;
        }
        let step = (self.piece_bytes / 16).min(lead_bytes).max(LINE_BYTES);
        reader.ahead = reader.ahead.max(reader.next);
        while reader.ahead < reach && view.in_flash(reader.ahead) && view.in_flash(reader.ahead + step - 1) {
            reader.ahead += step;
        }
        let left = reader.ahead - reader.next;
        let is_low = reader.is_filling || left < reach.saturating_sub(reader.next) / 2;
        reader.is_filling =
            reader.ahead < reach && (left < lead_bytes && !reader.is_trickle() || is_up && is_low);
        let piece = reader.ahead..reach.min(reader.ahead.saturating_add(self.piece_bytes));
        Some(piece).filter(|piece| reader.is_filling && self.can_afford(view, piece))
    }

    pub fn write(&self, words: &mut Vec<u32>) {
        self.quota.write(words);
        words.push((self.around.regions.size() >> 12) as u32);
    }

    pub fn read(&mut self, words: &mut Words<'_>) {
        self.quota.read(words);
        self.around.regions.set_size(u64::from(words.take()) << 12);
    }
}

impl Auto {
    /// Orders the next piece, if the disks have time for it. Returns whether one is left waiting.
    pub(super) fn order_read_ahead(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.read_ahead.is_on() {
            return false;
        }
        // The end of what has been ordered brings on a review.
        if cx.prefetch_backlog_bytes() > 0 || self.order_for_a_reader(cx) {
            return true;
        }
        while let Some(bytes) = self.read_ahead.around.peek() {
            let bank = &self.banks[self.places.bank_at(bytes.start)];
            let is_possible =
                bank.sound_asleep(&**cx, &self.array).is_empty() && self.read_ahead.can_afford(&**cx, &bytes);
            if is_possible && !bank.has_time(&**cx) {
                return true;
            } else if is_possible && self.read_ahead.around.take() {
                self.read_ahead.order(cx, bytes);
                break;
            }
            self.read_ahead.around.skip();
        }
        false
    }

    /// Each rest should last as long as the budget of its mode allows for: an hour, with 24 spin-ups a day.
    fn order_for_a_reader(&mut self, cx: &mut Context<'_>) -> bool {
        let limits = self.array.limits;
        let rests_per_day = if self.is_ready { limits.unloads_per_day / 2 } else { limits.spin_ups_per_day };
        let horizon_s = DAY_S / f64::from(rests_per_day.max(1));
        for (reader, likely_end) in self.readers.steady(cx.now()) {
            let bank = &self.banks[self.places.bank_at(reader.next)];
            let (model, bytes_per_s) = (bank.model(&self.array), reader.bytes_per_s());
            if bytes_per_s > FASTEST_SHARE * model.bytes_per_s || !bank.has_time(&**cx) {
                continue;
            }
            let lead_bytes = (bytes_per_s * LEAD_WAKES * slowest_wake(model).as_secs_f64()) as u64;
            let most =
                ((bytes_per_s * horizon_s) as u64).min(self.array.flash_cache_bytes / READERS_IN_FLASH);
            let reach = (reader.next + most).min(likely_end).min(self.places.extent_at(reader.next).end);
            let is_up = bank.sound_asleep(&**cx, &self.array).is_empty();
            if let Some(piece) = self.read_ahead.piece_for(&**cx, reader, reach, lead_bytes, is_up) {
                (reader.ahead, reader.is_filling) = (piece.end, piece.end < reach);
                self.read_ahead.order(cx, piece);
                return true;
            }
        }
        false
    }
}
