//! The hours of the day at which the disks have been needed, over the last week.

use std::time::Duration;

use super::memory::Words;

const HOUR_S: u64 = 3600;

/// One hour of the day. Each field has a bit for each day, the last one lowest.
#[derive(Clone, Copy, Default)]
struct Hour {
    seen: u8,
    /// A request would have waited, had the disks slept whenever that pays.
    used: u8,
    /// So many would have that the day's waits could not pay for it.
    crowded: u8,
}

impl Hour {
    /// What today is taken to bring: the same as a week ago, or else as the last two days if they agree.
    fn expects(self, days: u8) -> bool {
        let (week_ago, last_two) = (1 << 6, 0b11);
        if self.seen & week_ago != 0 {
            days & week_ago != 0 && days.count_ones() > 1
        } else {
            days & last_two == last_two
        }
    }
}

#[derive(Default)]
pub(super) struct Profile {
    hours: [Hour; 24],
    /// The hour since 1970 that is being counted, and its count.
    present: Option<(u64, u32)>,
}

impl Profile {
    /// Files the hours that have ended by `time`. One with `crowd` returns or more is crowded.
    pub fn advance(&mut self, time: Duration, crowd: u32) {
        let now = time.as_secs() / HOUR_S;
        let (since, mut count) = self.present.unwrap_or((now, 0));
        for hour in since.max(now.saturating_sub(8 * 24))..now {
            let (hour, count) = (&mut self.hours[(hour % 24) as usize], std::mem::take(&mut count));
            hour.seen = hour.seen << 1 | 1;
            hour.used = hour.used << 1 | u8::from(count > 0);
            hour.crowded = hour.crowded << 1 | u8::from(count >= crowd);
        }
        self.present = Some((now, count));
    }

    /// A request needs disks that could have gone to sleep since the last one.
    pub fn note_return(&mut self) {
        if let Some((_, count)) = &mut self.present {
            *count += 1;
        }
    }

    fn at(&self, time: Duration) -> Hour {
        self.hours[(time.as_secs() / HOUR_S % 24) as usize]
    }

    pub fn is_crowded(&self, time: Duration) -> bool {
        self.at(time).expects(self.at(time).crowded)
    }

    pub fn has_crowded_hours(&self) -> bool {
        self.hours.iter().any(|hour| hour.expects(hour.crowded))
    }

    /// Whether this hour and the next usually pass with no use, and this one has so far.
    pub fn is_quiet(&self, time: Duration) -> bool {
        let is_unused = |hour: Hour| hour.expects(hour.seen & !hour.used);
        is_unused(self.at(time))
            && is_unused(self.at(time + Duration::from_secs(HOUR_S)))
            && self.present.is_none_or(|(_, count)| count <= 1)
    }

    pub fn write(&self, words: &mut Vec<u32>) {
        words.extend(self.hours.map(|hour| u32::from_le_bytes([hour.seen, hour.used, hour.crowded, 0])));
    }

    pub fn read(&mut self, words: &mut Words<'_>) {
        for hour in &mut self.hours {
            let [seen, used, crowded, _] = words.take().to_le_bytes();
            *hour = Hour { seen, used, crowded };
        }
    }
}
