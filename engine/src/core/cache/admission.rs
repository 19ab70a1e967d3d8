//! Whether a read that missed may replace a line of the flash cache.
//!
//! Scattered reads over a large volume seldom come back. Copying each would wear the flash, halve their speed and
//! push out what is of use. So copies that are not read again may overwrite the cache only once a day.

use std::time::Duration;

/// A line that serves a read pays for this many more.
const LINES_PER_HIT: f64 = 16.0;
const DAY_S: f64 = 86_400.0;

#[derive(Default)]
pub(super) struct Admission {
    /// The lines that were replaced, and that neither hits nor time have paid for.
    owed: f64,
    reckoned: Duration,
}

impl Admission {
    pub fn note_hit(&mut self) {
        self.owed = (self.owed - LINES_PER_HIT).max(0.0);
    }

    /// Counts one more line of `capacity` as replaced, if that is allowed.
    pub fn admit(&mut self, now: Duration, capacity: usize) -> bool {
        let days = now.saturating_sub(std::mem::replace(&mut self.reckoned, now)).as_secs_f64() / DAY_S;
        self.owed = (self.owed - days * capacity as f64).max(0.0);
        let is_allowed = self.owed + 1.0 <= capacity as f64;
        if is_allowed {
            self.owed += 1.0;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_cache_is_admitted_and_then_what_hits_and_time_pay_for() {
        let mut admission = Admission::default();
        let admitted = |admission: &mut Admission, hours| {
            (0..1000).filter(|_| admission.admit(Duration::from_hours(hours), 100)).count()
        };
        assert_eq!(admitted(&mut admission, 0), 100);
        admission.note_hit();
        assert_eq!([0, 6, 1000].map(|hours| admitted(&mut admission, hours)), [16, 25, 100]);
    }
}
