//! The comparison as one web page. It has no script and loads nothing: the charts are inline SVG.

mod axis;
mod scatter;
mod timeline;

use super::{Comparison, KEY, Standing};
use crate::account::listed;
use crate::table::percent;

/// `text` as it may stand in an element or in a quoted attribute.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\'' => escaped += "&#39;",
            control if control.is_control() => escaped.push('\u{fffd}'),
            plain => escaped.push(plain),
        }
    }
    escaped
}

impl Comparison {
    pub fn html(&self) -> String {
        let (trace, array) = (escape(&self.trace), escape(&self.array));
        let floor = self.all_asleep.watts_without_flash;
        let mean = scatter::draw(&self.results, floor, "mean", |latency| latency.mean);
        let tail = scatter::draw(&self.results, floor, "99.9th percentile", |latency| latency.p99_9);
        let scale = timeline::Scale::of(&self.results);
        let timelines = String::from_iter(self.results.iter().map(|standing| section(standing, &scale)));
        format!(
            "<!DOCTYPE html>\n<html lang=en>\n<meta charset=utf-8>\n\
             <meta name=viewport content='width=device-width, initial-scale=1'>\n\
             <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>Spindown: {trace}</title>\n<style>\n{style}</style>\n\
             <h1>{trace}</h1>\n<p>{workload}. Array: {array}.</p>\n\
             <div class=scroll><table>\n{table}</table></div>\n\
             <p>{limit}</p>\n<p class=faint>{KEY}</p>\n{skipped}\
             <h2>Energy against latency</h2>\n<p class=faint>Lower and further left is better.</p>\n\
             <div class=pair>\n{mean}{tail}</div>\n\
             <h2>Power and disk states over time</h2>\n{legend}{timelines}</html>\n",
            style = include_str!("style.css"),
            workload = self.workload(),
            table = self.table(),
            limit = self.limit(),
            skipped = self.skipped_list(),
            legend = timeline::legend(&self.results),
        )
    }

    fn table(&self) -> String {
        let row = |(number, cells): (usize, Vec<String>)| {
            let cells =
                cells.iter().map(|cell| escape(cell)).enumerate().map(|(column, cell)| match column {
                    _ if number == 0 => format!("<th>{cell}</th>"),
                    0 => format!("<td><a href='#{cell}'>{cell}</a></td>"),
                    _ => format!("<td>{cell}</td>"),
                });
            format!("<tr>{}</tr>\n", String::from_iter(cells))
        };
        self.rows().into_iter().enumerate().map(row).collect()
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
        account.energy.watts,
        percent(standing.saving),
        standing.outcome.stalled_requests,
        listed(&account.wakes),
        timeline::draw(standing, scale),
    )
}
