//! Round numbers for the charts' axes.

/// The least of 1, 2 or 5 times a power of ten that divides `span` into at most `parts`.
pub fn step(span: f64, parts: f64) -> f64 {
    let rough = (span / parts).max(1e-9);
    let power = 10f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|step| *step >= rough).unwrap_or(10.0 * power)
}

/// 0 and each multiple of `step` up to `end`.
pub fn ticks(end: f64, step: f64) -> impl Iterator<Item = f64> {
    (0..=(end / step + 1e-9) as u32).map(move |count| f64::from(count) * step)
}

/// A tick's value, without the noise of binary fractions.
pub fn label(value: f64) -> String {
    format!("{value:.6}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// The ticks of a time axis, in seconds and in words.
pub fn times(seconds: f64) -> impl Iterator<Item = (f64, String)> {
    let units = [("d", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0)];
    let (name, unit) = units.into_iter().find(|(_, unit)| seconds >= 3.0 * unit).unwrap_or(("ms", 1e-3));
    ticks(seconds / unit, step(seconds / unit, 12.5))
        .map(move |at| (at * unit, format!("{} {name}", label(at))))
}

#[cfg(test)]
mod tests {
    #[test]
    fn time_is_told_in_a_unit_that_suits_it() {
        let labels = |seconds| Vec::from_iter(super::times(seconds).map(|(_, label)| label)).join(", ");
        assert_eq!(labels(576_557.0), "0 d, 1 d, 2 d, 3 d, 4 d, 5 d, 6 d");
        assert_eq!(labels(3.2), "0 s, 0.5 s, 1 s, 1.5 s, 2 s, 2.5 s, 3 s");
        assert_eq!(labels(0.0), "0 ms");
    }
}
