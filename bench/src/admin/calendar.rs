//! Local dates and times.

/// `seconds` since 1970, as in `2026-03-14 21:05:09`.
pub fn local(seconds: f64) -> String {
    let time = seconds as libc::time_t;
    // SAFETY: a `tm` is plain numbers and a pointer that may be null, and both arguments outlive the call.
    let it = unsafe {
        let mut local = std::mem::zeroed::<libc::tm>();
        libc::localtime_r(&raw const time, &raw mut local);
        local
    };
    let (year, month) = (i64::from(it.tm_year) + 1900, it.tm_mon + 1);
    format!("{year:04}-{month:02}-{:02} {:02}:{:02}:{:02}", it.tm_mday, it.tm_hour, it.tm_min, it.tm_sec)
}
