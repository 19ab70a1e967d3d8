//! The report with the keys and units of fio's JSON.

use std::collections::VecDeque;

use serde_json::{Map, Value, json};

use super::{Entry, HEADINGS, Report, Total, VERSION, date, milliseconds};
use crate::lab::job::control::Steadiness;
use crate::lab::job::parse::Setting;
use crate::lab::job::parse::options::Reporting;
use crate::lab::job::parse::value::{MICROSECOND, SECOND};
use crate::lab::job::stats::{Latencies, Traffic};

impl Report<'_> {
    /// An object, to which the caller may add keys. `bins` adds the count of every latency, as `json+` does.
    pub fn json(&self, bins: bool) -> Value {
        let mut document = json!({
            "fio version": VERSION,
            "timestamp": self.time.as_secs(),
            "timestamp_ms": self.time.as_millis() as u64,
            "time": date(self.time.as_secs()),
            "global options": settings(&self.plan.globals),
        });
        document["jobs"] = self.entries.iter().map(|entry| self.job(entry, bins)).collect();
        document
    }

    fn job(&self, entry: &Entry, bins: bool) -> Value {
        let Entry { job, stats, jobs } = entry;
        let (reporting, target) = (&job.options.reporting, &job.options.control.target);
        let mut object = json!({
            "jobname": job.name,
            "groupid": job.group,
            "error": entry.errno(),
            "eta": 0,
            "elapsed": (stats.runtime / *jobs as u64).div_ceil(SECOND),
            "job options": settings(&job.settings),
        });
        for (heading, traffic) in entry.headings() {
            let mut figures = direction(&traffic, &self.totals[job.group][heading], reporting);
            for (key, wanted) in
                [("clat_ns", reporting.clat_percentiles), ("lat_ns", reporting.lat_percentiles)]
            {
                if bins && wanted && traffic.requests() > 0 {
                    figures[key]["bins"] = counts(&traffic.latencies);
                }
            }
            object[HEADINGS[heading]] = figures;
        }
        // Requests are submitted and reaped singly, which fio counts under "4", its bucket for 1 to 4.
        let batches = json!({ "0": 0.0, "4": 100.0, "8": 0.0, "16": 0.0, "32": 0.0, "64": 0.0, ">=64": 0.0 });
        let [nanoseconds, microseconds, millis] = entry.latency_shares().map(Value::from_iter);
        let rest = json!({
            "sync": {
                "total_ios": stats.flushes.moments.count,
                "lat_ns": latencies(&stats.flushes, &reporting.percentiles),
            },
            "job_runtime": milliseconds(stats.runtime),
            "usr_cpu": self.usage.user_percent,
            "sys_cpu": self.usage.system_percent,
            "ctx": self.usage.context_switches,
            "majf": self.usage.major_faults,
            "minf": self.usage.minor_faults,
            "iodepth_level": Value::from_iter(entry.depth_shares()),
            "iodepth_submit": batches,
            "iodepth_complete": batches,
            "latency_ns": nanoseconds,
            "latency_us": microseconds,
            "latency_ms": millis,
            "latency_depth": stats.found_depth.unwrap_or(job.options.requests.depth),
            "latency_target": target.latency,
            "latency_percentile": target.percentile,
            "latency_window": target.window / MICROSECOND,
        });
        for (key, value) in rest.as_object().into_iter().flatten() {
            object[key] = value.clone();
        }
        if bins && stats.flushes.moments.count > 0 {
            object["sync"]["lat_ns"]["bins"] = counts(&stats.flushes);
        }
        if stats.errors > 0 {
            object["total_err"] = stats.errors.into();
            object["first_error"] = entry.errno().into();
        }
        if let Some(steadiness) = &stats.steadiness {
            object["steadystate"] = steady_state(steadiness);
        }
        if let Some(description) = &job.options.description {
            object["desc"] = description.as_str().into();
        }
        object
    }
}

fn steady_state(steadiness: &Steadiness) -> Value {
    let Steadiness { criterion, iops, bytes_per_second, .. } = steadiness;
    let whole = |samples: &VecDeque<f64>| Vec::from_iter(samples.iter().map(|sample| sample.round() as u64));
    json!({
        "ss": criterion.to_string(),
        "duration": steadiness.duration / SECOND,
        "attained": u8::from(steadiness.attained),
        "criterion": format!("{:.6}{}", steadiness.value, criterion.unit()),
        "max_deviation": steadiness.deviation,
        "slope": steadiness.slope,
        "data": {
            "bw_mean": Steadiness::mean(bytes_per_second).round() as u64,
            "iops_mean": Steadiness::mean(iops).round() as u64,
            "iops": whole(iops),
            "bw": whole(bytes_per_second),
        },
    })
}

fn settings(settings: &[Setting]) -> Map<String, Value> {
    settings.iter().map(|setting| (setting.option.name.to_owned(), setting.value.as_str().into())).collect()
}

fn direction(traffic: &Traffic, total: &Total, reporting: &Reporting) -> Value {
    let bytes_per_second = traffic.per_second(traffic.bytes) as u64;
    let percentiles = |wanted| if wanted { reporting.percentiles.as_slice() } else { &[] };
    let Traffic { kib_per_second: bandwidth, iops, .. } = traffic;
    json!({
        "io_bytes": traffic.bytes,
        "io_kbytes": traffic.bytes / 1024,
        "bw_bytes": bytes_per_second,
        "bw": bytes_per_second / 1024,
        "iops": traffic.per_second(traffic.requests()),
        "runtime": milliseconds(traffic.runtime),
        "total_ios": traffic.requests(),
        "short_ios": 0,
        "drop_ios": 0,
        "slat_ns": latencies(&Latencies::default(), &[]),
        "clat_ns": latencies(&traffic.latencies, percentiles(reporting.clat_percentiles)),
        "lat_ns": latencies(&traffic.latencies, percentiles(reporting.lat_percentiles)),
        "bw_min": bandwidth.min,
        "bw_max": bandwidth.max,
        "bw_agg": total.share(traffic),
        "bw_mean": bandwidth.mean,
        "bw_dev": bandwidth.deviation,
        "bw_samples": bandwidth.count,
        "iops_min": iops.min,
        "iops_max": iops.max,
        "iops_mean": iops.mean,
        "iops_stddev": iops.deviation,
        "iops_samples": iops.count,
    })
}

fn counts(latencies: &Latencies) -> Value {
    latencies.counts().map(|(latency, count)| (latency.to_string(), count)).collect()
}

fn latencies(latencies: &Latencies, percentiles: &[f64]) -> Value {
    let moments = &latencies.moments;
    let mut object = json!({
        "min": moments.min,
        "max": moments.max,
        "mean": moments.mean(),
        "stddev": moments.deviation(),
        "N": moments.count,
    });
    if moments.count > 0 && !percentiles.is_empty() {
        object["percentile"] =
            percentiles.iter().map(|at| (format!("{at:.6}"), latencies.percentile(*at))).collect();
    }
    object
}
