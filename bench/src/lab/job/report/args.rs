//! fio's flags for the form of the report, and for where it goes.

use std::path::PathBuf;

use crate::common::output::OutputFormat;

#[derive(Debug, clap::Args)]
pub struct ReportArgs {
    /// Write the report to this file, and not to standard output
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,

    /// The same as --output-format=terse
    #[arg(long)]
    minimal: bool,

    /// Add terse lines to the other formats
    #[arg(long)]
    append_terse: bool,

    /// The version of the terse format
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..=5))]
    pub terse_version: u8,
}

impl ReportArgs {
    /// The formats to print, given those that `--output-format` lists.
    pub fn formats(&self, listed: &[OutputFormat]) -> Vec<OutputFormat> {
        let mut formats = listed.to_vec();
        formats.extend((listed.is_empty() && !self.minimal).then_some(OutputFormat::Normal));
        formats.extend((self.minimal || self.append_terse).then_some(OutputFormat::Terse));
        formats
    }
}
