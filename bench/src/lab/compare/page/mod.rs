//! The comparison as one web page.

mod scatter;
mod timeline;

use super::{Comparison, KEY, Standing};
use crate::common::figures::listed;
use crate::common::html::{self, axis, escape};
use crate::common::table::percent;

impl Comparison {
    pub fn html(&self) -> String {
        let warnings = String::from_iter(
            self.warnings.iter().map(|text| format!("<p class=warning>{}</p>\n", escape(text))),
        );
        let advice = self.advice.as_ref().map_or(String::new(), |advice| {
            format!(
                "<h2>What to buy</h2>\n{}<p>{}</p>\n",
                html::table(&advice.rows(), false),
                escape(&advice.recommendation)
            )
        });
        let floor = self.all_asleep.watts_without_flash;
        let mean = scatter::draw(&self.results, floor, "mean", |latency| latency.mean);
        let tail = scatter::draw(&self.results, floor, "99.9th percentile", |latency| latency.p99_9);
        let scale = timeline::Scale::of(&self.results);
        let timelines = String::from_iter(self.results.iter().map(|standing| section(standing, &scale)));
        let body = format!(
            "<p>{workload}. Array: {array}.</p>\n{warnings}{table}\
             <p>{limit}</p>\n<p class=faint>{KEY}</p>\n{skipped}{advice}\
             <h2>Energy against latency</h2>\n<p class=faint>Lower and further left is better.</p>\n\
             <div class=pair>\n{mean}{tail}</div>\n\
             <h2>Power and disk states over time</h2>\n{legend}{timelines}",
            workload = self.workload(),
            array = escape(&self.array),
            table = html::table(&self.rows(), true),
            limit = self.limit(),
            skipped = self.skipped_list(),
            legend = timeline::legend(&self.results),
        );
        html::page(&self.trace, &body)
    }

    fn skipped_list(&self) -> String {
        if self.skipped.is_empty() {
            return String::new();
        }
        let items =
            self.skipped.iter().map(|item| format!("<li>{}: {}</li>", item.policy, escape(&item.reason)));
        let items = String::from_iter(items);
        format!(
            "<details class=faint><summary>Policies that this array cannot run</summary><ul>{items}</ul></details>\n"
        )
    }
}

fn section(standing: &Standing, scale: &timeline::Scale) -> String {
    let (policy, account) = (escape(standing.policy()), &standing.outcome.account);
    format!(
        "<h3 id='{policy}'>{policy} <span>{:.1} W, {} saved, {} requests stalled; wakes: {}</span></h3>\n{}",
        standing.watts,
        percent(standing.saving),
        standing.outcome.stalled_requests,
        listed(&account.wakes),
        timeline::draw(standing, scale),
    )
}
