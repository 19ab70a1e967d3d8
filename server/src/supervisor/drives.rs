//! Alerts on what the drives say of their own health.

use std::collections::BTreeSet;

use spindown::Smart;
use spindown::config::ArrayConfig;

use crate::alerts::Alert;
use crate::service::Service;

/// A drive that was too hot must cool by this much before it can raise another alert.
const COOLING_CELSIUS: u8 = 3;

/// The drives that the user has been told of.
#[derive(Default)]
pub struct Drives {
    failing: BTreeSet<String>,
    hot: BTreeSet<String>,
}

impl Drives {
    pub fn tend(&mut self, service: &Service, config: &ArrayConfig) {
        for disk in service.volume.status().disks {
            let Some(smart) = disk.smart else { continue };
            let known = smart.bad_sectors.and_then(|count| {
                service.history.change(|facts| facts.bad_sectors.insert(disk.name.clone(), count))
            });
            for (event, message) in
                self.news(&disk.name, smart, known.unwrap_or(0), config.alerts.max_celsius)
            {
                tracing::error!("{message}");
                service.alert(Alert::new(event, &disk.name, message));
            }
        }
    }

    /// What is new in `smart`, for a drive that had `known` bad sectors.
    fn news(&mut self, name: &str, smart: Smart, known: u64, max_celsius: u8) -> Vec<(&'static str, String)> {
        let mut news = Vec::new();
        if smart.failing != Some(true) {
            self.failing.remove(name);
        } else if self.failing.insert(name.to_owned()) {
            news.push(("smart", format!("{name} expects to fail; replace it while it still works")));
        }
        if let Some(count) = smart.bad_sectors.filter(|&count| count > known) {
            news.push(("smart", format!("{name} has {count} bad sectors, and had {known}")));
        }
        match smart.celsius {
            Some(celsius) if celsius > max_celsius && self.hot.insert(name.to_owned()) => {
                news.push((
                    "temperature",
                    format!("{name} is at {celsius} °C, and the limit is {max_celsius}"),
                ));
            }
            Some(celsius) if celsius <= max_celsius.saturating_sub(COOLING_CELSIUS) => {
                self.hot.remove(name);
            }
            _ => {}
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_trouble_is_told_once_until_it_has_passed() {
        let mut drives = Drives::default();
        let mut events = |failing, celsius, bad_sectors| {
            let mut smart = Smart::default();
            (smart.failing, smart.celsius, smart.bad_sectors) =
                (Some(failing), Some(celsius), Some(bad_sectors));
            Vec::from_iter(drives.news("d0", smart, 8, 55).into_iter().map(|(event, _)| event))
        };
        assert_eq!(events(false, 55, 8), [""; 0]);
        assert_eq!(events(true, 56, 9), ["smart", "smart", "temperature"]);
        assert_eq!([events(true, 54, 8), events(true, 57, 8), events(true, 52, 8)].concat(), [""; 0]);
        assert_eq!(events(true, 56, 8), ["temperature"]);
    }
}
