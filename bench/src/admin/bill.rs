//! A server's record, summed up: energy, money, waits and wear.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use spindown_server::usage::{Period, Usage};

use crate::admin::calendar;
use crate::common::figures::{JOULES_PER_KWH, RATED_SPIN_UPS, RATED_UNLOADS, YEAR_S, listed, ratio};
use crate::common::html::{self, axis};
use crate::common::output::human_duration;
use crate::common::table::{self, figure, or_dash, percent, years};

const SOURCE: &str = "Energy is modelled from the disks' power states, not metered. Always on is the same disks doing the \
    same work without ever resting, and with no flash. Only the time in which the server ran is counted.";
const LEGEND: &str = "<p class='legend faint'><span><i style='background:var(--accent)'></i>used</span> \
    <span><i style='background:var(--resting)'></i>saved</span></p>\n";
/// A shorter record says little about a year.
const LEAST_FOR_A_YEAR_S: f64 = 86_400.0;
/// A longer one is shown by the day.
const MOST_BY_THE_HOUR_S: f64 = 2.0 * 86_400.0;

#[derive(Serialize)]
pub struct Bill {
    array: String,
    source: &'static str,
    seconds: f64,
    joules: f64,
    always_on_joules: f64,
    kwh: f64,
    saved_kwh: f64,
    saving: Option<f64>,
    saved_kwh_per_year: Option<f64>,
    price: Option<f64>,
    cost: Option<f64>,
    saved_cost: Option<f64>,
    waits: u64,
    spin_ups: u64,
    disks: Vec<Disk>,
    wakes: BTreeMap<String, u64>,
    /// By local hour or day.
    #[serde(skip)]
    steps: Vec<(String, Period)>,
}

#[derive(Serialize)]
struct Disk {
    name: String,
    spin_ups: u64,
    unloads: u64,
    years_to_rating: Option<f64>,
}

impl Bill {
    pub fn new(array: String, usage: &Usage, price: Option<f64>) -> Self {
        let (mut all, mut steps, mut wakes) =
            (Period::default(), Vec::<(String, Period)>::new(), BTreeMap::new());
        let span = usage
            .periods
            .back()
            .zip(usage.periods.front())
            .map_or(0.0, |(last, first)| last.start - first.start);
        for period in &usage.periods {
            let time = calendar::local(period.start);
            let step =
                if span > MOST_BY_THE_HOUR_S { time[..10].to_owned() } else { format!("{}:00", &time[..13]) };
            all.add(period);
            match steps.last_mut() {
                Some(last) if last.0 == step => last.1.add(period),
                _ => steps.push((step, period.clone())),
            }
        }
        for wake in &usage.wakes {
            *wakes.entry(wake.cause.clone()).or_default() += 1;
        }
        let (kwh, saved_kwh) =
            (all.joules / JOULES_PER_KWH, (all.always_on_joules - all.joules) / JOULES_PER_KWH);
        let in_a_year = (all.seconds >= LEAST_FOR_A_YEAR_S).then(|| YEAR_S / all.seconds);
        let disks = Vec::from_iter(all.wear.iter().map(|(name, wear)| {
            let worn = (wear.spin_ups as f64 / RATED_SPIN_UPS).max(wear.unloads as f64 / RATED_UNLOADS);
            let years_to_rating = in_a_year.and_then(|times| ratio(1.0, worn * times));
            Disk { name: name.clone(), spin_ups: wear.spin_ups, unloads: wear.unloads, years_to_rating }
        }));
        Self {
            array,
            source: "model",
            seconds: all.seconds,
            joules: all.joules,
            always_on_joules: all.always_on_joules,
            kwh,
            saved_kwh,
            saving: ratio(all.always_on_joules - all.joules, all.always_on_joules),
            saved_kwh_per_year: in_a_year.map(|times| saved_kwh * times),
            price,
            cost: price.map(|price| price * kwh),
            saved_cost: price.map(|price| price * saved_kwh),
            waits: all.waits,
            spin_ups: disks.iter().fold(0, |all, disk| all.saturating_add(disk.spin_ups)),
            disks,
            wakes,
            steps,
        }
    }

    fn summary(&self) -> Vec<Vec<String>> {
        let Some((first, _)) = self.steps.first() else {
            return vec![table::row(&[
                "Nothing is recorded for that time. A running server keeps the record.",
            ])];
        };
        let priced = |kwh: f64| {
            // Adding zero takes the sign off a sum that has been rounded to nothing.
            let worth = |price: f64| format!(", worth {:.2}", (price * kwh * 100.0).round() / 100.0 + 0.0);
            format!("{} kWh{}", figure(kwh), self.price.map_or(String::new(), worth))
        };
        let span = human_duration(Duration::try_from_secs_f64(self.seconds).unwrap_or_default());
        let mut rows = vec![
            ("served", format!("{span}, from {first} on")),
            (
                "used",
                format!(
                    "{}; {} W on average",
                    priced(self.kwh),
                    or_dash(ratio(self.joules, self.seconds), figure)
                ),
            ),
            ("always on", priced(self.kwh + self.saved_kwh)),
            ("saved", format!("{}; {}", priced(self.saved_kwh), or_dash(self.saving, percent))),
        ];
        rows.extend(
            self.saved_kwh_per_year.map(|kwh| ("in a year", format!("{} saved, at this rate", priced(kwh)))),
        );
        rows.push(("waits", self.waits.to_string()));
        rows.push((
            "wakes",
            listed(&self.wakes.iter().map(|(cause, count)| (cause.as_str(), *count)).collect()),
        ));
        rows.into_iter().map(|(label, value)| vec![label.to_owned(), value]).collect()
    }

    /// Empty if no disk was woken.
    fn wear(&self) -> Vec<Vec<String>> {
        let row = |disk: &Disk| {
            vec![
                disk.name.clone(),
                disk.spin_ups.to_string(),
                disk.unloads.to_string(),
                or_dash(disk.years_to_rating, years),
            ]
        };
        let headings =
            self.disks.first().map(|_| table::row(&["disk", "spin-ups", "head unloads", "years to rating"]));
        headings.into_iter().chain(self.disks.iter().map(row)).collect()
    }

    pub fn text(&self) -> String {
        let parts = [table::render(&self.summary(), 2), table::render(&self.wear(), 1), SOURCE.to_owned()];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
    }

    /// A bar of mean watts for each step, before what the disks would have drawn.
    fn chart(&self) -> String {
        let (left, width, height) = (40.0, 950.0, 180.0);
        let watts = |period: &Period, joules: f64| ratio(joules, period.seconds).unwrap_or(0.0);
        let most = self
            .steps
            .iter()
            .map(|(_, it)| watts(it, it.always_on_joules.max(it.joules)))
            .fold(1.0, f64::max);
        let (y, bar) =
            (|watts: f64| 10.0 + height * (1.0 - watts / most), width / self.steps.len().max(7) as f64);
        let mut svg =
            String::from("<svg viewBox='0 0 1000 215' role=img aria-label='Mean watts over time'>\n");
        for tick in axis::ticks(most, axis::step(most, 5.0)) {
            let (y, label) = (y(tick), axis::label(tick));
            svg += &format!(
                "<path class=grid d='M{left} {y:.1}h{width}'/><text class=end x=36 y={:.1}>{label} W</text>\n",
                y + 4.0
            );
        }
        for (nth, (name, it)) in self.steps.iter().enumerate() {
            let x = left + bar * nth as f64;
            for (class, watts) in [("unsaved", watts(it, it.always_on_joules)), ("dot", watts(it, it.joules))]
            {
                svg += &format!(
                    "<rect class={class} x={:.1} y={:.1} width={:.1} height={:.1}><title>{name}: {watts:.1} W, {} waits</title></rect>\n",
                    x + bar * 0.1,
                    y(watts),
                    bar * 0.8,
                    y(0.0) - y(watts),
                    it.waits
                );
            }
            if nth % self.steps.len().div_ceil(8) == 0 {
                svg += &format!("<text class=middle x={:.1} y=207>{}</text>\n", x + bar / 2.0, &name[5..]);
            }
        }
        svg + "</svg>\n"
    }

    pub fn html(&self) -> String {
        let summary = String::from_iter(self.summary().iter().flatten().enumerate().map(|(nth, cell)| {
            if nth % 2 == 0 {
                format!("<dt>{}</dt>", html::escape(cell))
            } else {
                format!("<dd>{}</dd>\n", html::escape(cell))
            }
        }));
        let mut body = format!("<dl>\n{summary}</dl>\n<p class=faint>{SOURCE}</p>\n");
        if !self.steps.is_empty() {
            body += &format!("<h2>Power</h2>\n{LEGEND}{}", self.chart());
        }
        if !self.disks.is_empty() {
            body += &format!(
                "<h2>Wear</h2>\n{}<p class=faint>Years are at this rate, against a rating of 50,000 spin-ups or 600,000 head unloads.</p>\n",
                html::table(&self.wear(), false)
            );
        }
        html::page(&self.array, &body)
    }
}
