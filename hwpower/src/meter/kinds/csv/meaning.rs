//! What a recorded file's numbers stand for, where the meter file does not say.

use super::header::names_a_time;
use super::sheet::{Column, Sheet};
use crate::meter::Setup;
use crate::meter::wording::excerpt;

/// Each unit's words, and its watts or joules.
const POWER_UNITS: [(&[&str], f64); 3] =
    [(&["w", "watt", "watts"], 1.0), (&["mw", "milliwatts"], 1e-3), (&["kw", "kilowatts"], 1e3)];
const ENERGY_UNITS: [(&[&str], f64); 6] = [
    (&["j", "joule", "joules"], 1.0),
    (&["mj"], 1e-3),
    (&["uj", "\u{b5}j", "\u{3bc}j"], 1e-6),
    (&["mwh"], 3.6),
    (&["wh"], 3600.0),
    (&["kwh"], 3.6e6),
];
/// Those that the meter file's `rail_volts` and `shunt_ohms` turn into watts.
const OTHER_UNITS: [&str; 4] = ["v", "volts", "a", "amps"];

/// A column with one of these in its name is not what was drawn.
const ASIDES: [&str; 9] =
    ["returned", "exported", "reactive", "apparent", "factor", "limit", "min", "max", "peak"];
const COUNTERS: [&str; 4] = ["cumulative", "accumulated", "counter", "lifetime"];

/// Energies for each interval rise as often as they fall. So many rises for each fall, and one more, are a counter's.
const COUNTER_RISES: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    Power,
    /// The energy so far.
    Counter,
    /// The energy from this row to the next.
    IntervalEnergy,
}

impl Column {
    fn has(&self, words: &[&str]) -> bool {
        self.words.iter().any(|word| words.contains(&word.as_str()))
    }

    fn unit_among(&self, units: &[(&[&str], f64)]) -> Option<f64> {
        units.iter().find(|unit| self.has(unit.0)).map(|unit| unit.1)
    }

    fn is_power(&self) -> bool {
        !self.is_energy() && (self.unit_among(&POWER_UNITS).is_some() || self.has(&["power"]))
    }

    fn is_energy(&self) -> bool {
        self.unit_among(&ENERGY_UNITS).is_some()
            || self.has(&["energy"]) && self.unit_among(&POWER_UNITS).is_none()
    }

    /// The watts or the joules that its unit is. `is_stated` says that the meter file has given its quantity.
    pub fn scale(&self, is_stated: bool) -> Result<f64, String> {
        let is_plain =
            super::cells::words(&self.unit).iter().all(|word| OTHER_UNITS.contains(&word.as_str()));
        let unit = self.unit_among(&ENERGY_UNITS).or(self.unit_among(&POWER_UNITS));
        unit.or((is_plain && (is_stated || !self.is_energy())).then_some(1.0)).ok_or_else(|| {
            format!(
                "the unit of `{}` is unknown; give its [[channel]] a `scale`, to watts or joules",
                excerpt(&self.name)
            )
        })
    }

    pub fn quantity(&self) -> Result<Quantity, String> {
        if !self.is_energy() {
            return Ok(Quantity::Power);
        }
        let values = Vec::from_iter(self.values.iter().filter(|value| value.is_finite()));
        let count =
            |is: fn(&f64, &f64) -> bool| values.windows(2).filter(|pair| is(pair[0], pair[1])).count();
        let (rises, falls) = (count(f64::lt), count(f64::gt));
        let starts_from_zero = values.first() == Some(&&0.0) && rises > 1 && falls == 0;
        if self.has(&COUNTERS) || starts_from_zero || rises >= COUNTER_RISES * (falls + 1) {
            Ok(Quantity::Counter)
        } else if values.len() > 1 && rises <= 2 * falls {
            Ok(Quantity::IntervalEnergy)
        } else {
            Err(format!(
                "`{}` may be a counter or the energy of each interval; give its [[channel]] quantity = \"energy\" or \
                 \"interval-energy\"",
                excerpt(&self.name)
            ))
        }
    }
}

impl Sheet {
    /// The columns of power, or else those of energy, or else all that hold numbers.
    pub fn readings(&self) -> Vec<usize> {
        let holds_numbers = |&at: &usize| {
            let column = &self.columns[at];
            let is_remark = column.flaw.is_some() && !column.has_digits;
            at != self.header.time && !column.name.is_empty() && !names_a_time(&column.name) && !is_remark
        };
        let all = Vec::from_iter((self.first_usable()..self.columns.len()).filter(holds_numbers));
        let those = |is: fn(&Column) -> bool| {
            Vec::from_iter(
                all.iter().copied().filter(|&at| is(&self.columns[at]) && !self.columns[at].has(&ASIDES)),
            )
        };
        [those(Column::is_power), those(Column::is_energy)]
            .into_iter()
            .find(|found| !found.is_empty())
            .unwrap_or(all)
    }

    /// Whether the header says that a row was written only when a value changed.
    pub fn says_on_change(&self) -> bool {
        self.first_usable() > 0 || self.columns[self.header.time].has(&["changed", "updated"])
    }

    /// Whether the rows look so: these `columns` never repeat, and the rows keep no beat and often fall silent. A
    /// logger that fails now and then keeps its beat in between.
    pub fn seems_on_change(&self, columns: &[usize]) -> bool {
        let Some(usual) = self.usual_step() else { return false };
        let (silence, usual) = (Setup::new(Vec::new(), usual).max_gap.as_secs_f64(), usual.as_secs_f64());
        let repeats = |row: usize| {
            columns.iter().all(|&at| self.columns[at].values[row - 1] == self.columns[at].values[row])
        };
        let off_beat = self.steps().filter(|step| (step - usual).abs() > usual / 4.0).count();
        3 * off_beat >= self.times.len()
            && self.steps().filter(|&step| step > silence).count() > 1
            && !(1..self.times.len()).any(repeats)
    }
}
