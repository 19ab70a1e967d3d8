//! `spindown report`: what an array has used and saved.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use spindown::policies::units::parse_duration;

use crate::admin::array::ArrayArgs;
use crate::admin::bill::Bill;
use crate::common::error::Result;
use crate::common::output::Output;
use crate::common::report_file::{ReportFile, keep_apart};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// How far back to look
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_duration)]
    since: Duration,

    /// What a kWh costs, in any currency
    #[arg(long, value_name = "PRICE", value_parser = price)]
    price: Option<f64>,

    /// Also write the report as one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn price(text: &str) -> std::result::Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|price| (0.0..=1e9).contains(price))
        .ok_or("give a number like 0.30, with no currency")
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let config = args.array.overrides.load(&args.array.file)?;
    keep_apart(&args.html, config.paths().chain([&args.array.file]))?;
    let page = args.html.as_deref().map(ReportFile::open).transpose()?;
    let bill = Bill::new(args.array.file.display().to_string(), &args.array.usage(args.since)?, args.price);
    output.result(&bill, || bill.text())?;
    page.map_or(Ok(()), |page| page.write(|mut file| file.write_all(bill.html().as_bytes())))
}
