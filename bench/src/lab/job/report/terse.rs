//! The report as fio's terse output: for each job, one line of fields in fixed places.

use super::{Entry, HEADINGS, Report, Total, VERSION, milliseconds};
use crate::common::table::printable;
use crate::lab::job::limits::MAX_PERCENTILES;
use crate::lab::job::parse::control::Fault;
use crate::lab::job::parse::options::Reporting;
use crate::lab::job::parse::value::MICROSECOND;
use crate::lab::job::stats::{Moments, Traffic};

impl Report<'_> {
    /// `version` is from 2 to 5. Version 3 leaves out trims, and version 5 adds the sampled rates.
    pub fn terse(&self, version: u8) -> String {
        self.entries.iter().map(|entry| self.line(entry, version)).collect()
    }

    fn line(&self, entry: &Entry, version: u8) -> String {
        let Entry { job, stats, .. } = entry;
        let (reporting, usage) = (&job.options.reporting, &self.usage);
        let mut fields = vec![version.to_string()];
        fields.extend((version > 2).then(|| VERSION.to_owned()));
        fields.extend([as_field(&job.name), job.group.to_string(), entry.errno().to_string()]);

        for (heading, traffic) in
            entry.headings().filter(|(heading, _)| version != 3 || HEADINGS[*heading] != "trim")
        {
            direction(&traffic, &self.totals[job.group][heading], reporting, version, &mut fields);
        }

        fields.extend([usage.user_percent, usage.system_percent].map(|share| format!("{share:.6}%")));
        fields
            .extend([usage.context_switches, usage.major_faults, usage.minor_faults].map(|n| n.to_string()));
        fields.extend(entry.depth_shares().map(|(_, share)| format!("{share:.1}%")));
        let [nanoseconds, mut microseconds, millis] = entry.latency_shares();
        microseconds[0].1 += nanoseconds.iter().map(|(_, share)| share).sum::<f64>();
        fields.extend(microseconds.iter().chain(&millis).map(|(_, share)| format!("{share:.2}%")));

        if Fault::ALL.into_iter().any(|fault| job.options.control.survives(fault)) {
            fields.extend([stats.errors.to_string(), entry.errno().to_string()]);
        }
        let description = job.options.description.as_deref().map(as_field);
        let opening = if version == 2 { "\n;" } else { ";" };
        format!(
            "{}{}\n",
            fields.join(";"),
            description.map(|text| opening.to_owned() + &text).unwrap_or_default()
        )
    }
}

/// The user's text, unable to shift the fields after it.
fn as_field(text: &str) -> String {
    printable(text).replace(';', ",")
}

fn direction(traffic: &Traffic, total: &Total, reporting: &Reporting, version: u8, fields: &mut Vec<String>) {
    let Traffic { bytes, latencies, kib_per_second: bandwidth, iops, .. } = traffic;
    let rates = [bytes / 1024, traffic.requests()].map(|amount| traffic.per_second(amount) as u64);
    fields.extend([bytes / 1024, rates[0], rates[1], milliseconds(traffic.runtime)].map(|n| n.to_string()));
    fields.extend([&Moments::default(), &latencies.moments].map(in_microseconds));
    let shown = reporting.clat_percentiles || reporting.lat_percentiles;
    fields.extend((0..MAX_PERCENTILES).map(
        |index| match reporting.percentiles.get(index).filter(|_| shown) {
            Some(at) => format!("{at:.6}%={}", latencies.percentile(*at) / MICROSECOND),
            None => "0%=0".to_owned(),
        },
    ));
    fields.push(in_microseconds(&latencies.moments));
    fields.push(format!("{};{};{:.6}%", bandwidth.min, bandwidth.max, total.share(traffic)));
    fields.push(format!("{:.6};{:.6}", bandwidth.mean, bandwidth.deviation));
    if version == 5 {
        fields.extend([bandwidth.count, iops.min, iops.max].map(|n| n.to_string()));
        fields.push(format!("{:.6};{:.6};{}", iops.mean, iops.deviation, iops.count));
    }
}

fn in_microseconds(moments: &Moments) -> String {
    let [mean, deviation] = [moments.mean(), moments.deviation()].map(|nanos| nanos / MICROSECOND as f64);
    format!("{};{};{mean:.6};{deviation:.6}", moments.min / MICROSECOND, moments.max / MICROSECOND)
}
