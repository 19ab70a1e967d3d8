//! Some hours of each day.

use std::fmt;
use std::str::FromStr;

const DAY_MINUTES: u32 = 24 * 60;

/// Hours of each day, written like `01:00-06:00`. They may go past midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DailyHours {
    start_minute: u32,
    end_minute: u32,
}

impl DailyHours {
    /// Whether the minute that begins `minute` minutes after midnight is in it.
    pub fn contains(self, minute: u32) -> bool {
        let since_start =
            |minute: u32| (minute % DAY_MINUTES + DAY_MINUTES - self.start_minute) % DAY_MINUTES;
        since_start(minute) <= since_start(self.end_minute + DAY_MINUTES - 1)
    }
}

impl FromStr for DailyHours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes)).filter(|&all| minutes < 60 && all <= DAY_MINUTES)
        };
        match text.split_once(['-', '–']).and_then(|(start, end)| minute(start).zip(minute(end))) {
            Some((start, end)) if start != end => {
                Ok(Self { start_minute: start % DAY_MINUTES, end_minute: end })
            }
            _ => Err(format!("`{text}` is not a range of hours; write one like 01:00-06:00")),
        }
    }
}

impl fmt::Display for DailyHours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { start_minute: start, end_minute: end } = self;
        write!(f, "{:02}:{:02}-{:02}:{:02}", start / 60, start % 60, end / 60, end % 60)
    }
}
