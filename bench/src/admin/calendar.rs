//! Local dates and times.

/// `seconds` since 1970, as in `2026-03-14 21:05:09`.
pub fn local(seconds: f64) -> String {
    let time = jiff::Timestamp::from_second(seconds as i64).unwrap_or_default();
    jiff::tz::TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}
