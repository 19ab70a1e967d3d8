//! Whether some rows may skip the log, whether the policy wants them to, and what they then need.

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, Purpose, WakeCause, Way, WayKind};

use super::Streams;
use crate::core::store::Stored;
use crate::core::update::{MOST_PARITIES_IN_PLACE, Overwrite};
use crate::layout::Band;

const MOST_STEP_ROWS: u64 = 1024;
/// So many steps fit the memory together.
const STEPS_IN_MEMORY: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// Data and parity are blank, so both go home together.
    Home,
    /// The data is blank and goes home. The parity covers other disks' data, and is overwritten later.
    Beside,
    /// Whole stripes that are live go to spare slots, and home later.
    Spare,
}

impl Streams {
    /// The stripes that `band` lies in.
    pub(super) fn stripes_of(&self, band: &Band) -> Band {
        let stripe = |disk| self.layout.stripe(BlockId::new(disk, band.rows.start));
        let disks =
            band.disks.iter().filter_map(stripe).fold(band.disks, |disks, stripe| disks | stripe.disks());
        Band { disks, rows: band.rows.clone() }
    }

    /// The disks that `band` changes.
    pub(super) fn written_by(&self, band: &Band) -> DiskSet {
        self.layout.with_parities(band.disks) & self.stripes_of(band).disks
    }

    /// The most rows of the disks of `band` that one intent has room for.
    pub(super) fn rows_in_intent(&self, band: &Band) -> u64 {
        (Overwrite::most_items(&self.layout) as u64 - 1) / self.written_by(band).len() as u64
    }

    /// The most rows of the disks of `band` that should be written in one step.
    pub fn rows_in_step(&self, band: &Band) -> u64 {
        let in_memory =
            self.base.settings.stream_bytes / STEPS_IN_MEMORY / BLOCK_BYTES / band.disks.len() as u64;
        let in_loans = band.disks.iter().map(|disk| self.log.most_lent_blocks(disk));
        in_loans.fold(MOST_STEP_ROWS.min(in_memory).min(self.rows_in_intent(band)), u64::min)
    }

    /// Whether nothing keeps `band` from being streamed but discards and checksums, which are soon dealt with.
    pub(super) fn is_open(&self, band: &Band) -> bool {
        let (stripes, rows) = (self.stripes_of(band), || band.rows.clone());
        let has_bytes_elsewhere = |disk: DiskId| {
            self.store.images().within(disk, rows()).any(|(_, image)| matches!(image.stored, Stored::Log(..)))
                || self.store.first_stale_home(disk, rows()).is_some()
                || band.disks.contains(disk) && self.store.pending().within(disk, rows()).next().is_some()
        };
        (stripes.disks - self.members.healthy()).is_empty()
            && !stripes.disks.iter().any(has_bytes_elsewhere)
            && !self.store.has_pins(band)
    }

    /// The way that the policy takes for `band`, unless that is the log.
    pub fn choose(&self, band: &Band) -> Option<Way> {
        if !self.is_open(band) {
            return None;
        }
        let (stripes, written, rows) = (self.stripes_of(band), self.written_by(band), || band.rows.clone());
        let is_blank = |disk: DiskId| self.homes.known_to_be_zeros(disk, rows());
        let is_discarded = |disk: DiskId| self.store.pending().zeros(disk).first_in(rows()).is_some();
        // An overwrite that is being logged goes on without seeking to checksums that would most likely say the same.
        let goes_on = |disk: DiskId| {
            let first = BlockId::new(disk, band.rows.start);
            self.homes.sum_of(first) != Some(0)
                && self
                    .store
                    .pending()
                    .first_in(disk, first.row().saturating_sub(8 * band.len())..first.row())
                    .is_some()
        };
        let is_live = |disk: DiskId| {
            is_blank(disk).map_or_else(|| goes_on(disk), |is_blank| !is_blank)
                && !is_discarded(disk)
                && self.store.images().within(disk, rows()).next().is_none()
        };
        let way = |kind, read: DiskSet| {
            let mut way = self.power.way(kind, written | read);
            (way.reads, way.contends) =
                ((read.len() as u64 * band.len()) as u32, kind == WayKind::DirectUpdate);
            way
        };
        let (parities, mut ways) = (written - band.disks, SmallVec::<[Way; 3]>::new());
        if stripes == *band {
            ways.push(way(WayKind::Home, DiskSet::EMPTY));
        } else if band.disks.iter().any(is_live) {
            return None;
        } else if parities.iter().all(|disk| is_blank(disk) == Some(true)) {
            ways.push(way(WayKind::Home, DiskSet::EMPTY));
        } else {
            let others = (stripes.disks - written).iter().filter(|&disk| is_blank(disk) != Some(true));
            ways.extend([
                way(WayKind::ComplementaryUpdate, others.collect()),
                way(WayKind::DirectUpdate, parities),
            ]);
        }
        let mut log = self.power.way(WayKind::Log, DiskSet::EMPTY);
        (log.reads, log.contends) = (u32::MAX, true);
        ways.push(log);
        let asked = self.base.setup().weigh_streams.then(|| self.base.ask(Purpose::Stream, &ways)).flatten();
        Some(ways[asked.unwrap_or_else(|| Way::cheapest(&ways))]).filter(|way| way.kind != WayKind::Log)
    }

    /// The route for `band`, whose bases are all at home, if it has one.
    pub(super) async fn route(&self, band: &Band) -> Option<Route> {
        let (is_whole, parities) = (self.stripes_of(band) == *band, self.written_by(band) - band.disks);
        // An overwrite goes on without seeking to checksums that would most likely say the same.
        let seems_live = |disk: DiskId| {
            self.homes.known_to_be_zeros(disk, band.rows.clone()) != Some(true)
                && self.homes.sum_of(BlockId::new(disk, band.rows.start)) != Some(0)
        };
        let is_overwriting = is_whole && self.room.borrow().uses_loans() && band.disks.iter().any(seems_live);
        let route = if is_overwriting || !self.are_blank(band.disks, band).await {
            is_whole.then_some(Route::Spare)?
        } else if self.are_blank(parities, band).await {
            return Some(Route::Home);
        } else {
            (parities.len() <= MOST_PARITIES_IN_PLACE).then_some(Route::Beside)?
        };
        (band.len() <= self.rows_in_intent(band)).then_some(route)
    }

    async fn are_blank(&self, disks: DiskSet, band: &Band) -> bool {
        let known = |disk: DiskId| self.homes.known_to_be_zeros(disk, band.rows.clone());
        if disks.iter().any(|disk| known(disk) == Some(false)) {
            return false;
        }
        // The disks fetch their pages side by side.
        let page = |disk| self.homes.page(BlockId::new(disk, band.rows.start), WakeCause::Write.into());
        let _pages = Vec::from_iter(disks.iter().filter(|&disk| known(disk).is_none()).map(page));
        for disk in disks {
            if !self.homes.are_zeros(disk, band.rows.clone(), WakeCause::Write.into()).await {
                return false;
            }
        }
        true
    }
}
