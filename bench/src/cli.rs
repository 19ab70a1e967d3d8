//! The top of the command line: the options that every subcommand shares.

use std::ffi::OsString;

use clap::{CommandFactory, Parser};

use crate::common::error::{Error, Result};
use crate::common::output::{Output, OutputFormat};
use crate::{admin, completions, lab, manual};

/// A RAID engine that lets disks sleep.
#[derive(Debug, Parser)]
#[command(name = "spindown", version, after_help = "Exit status: 0 done, 1 failed, 2 bad usage or input.")]
pub struct Cli {
    /// How results are printed [default: normal]. Notes and progress always go to standard error
    #[arg(long, global = true, value_enum, ignore_case = true, value_delimiter = ',', value_name = "FORMAT")]
    output_format: Vec<OutputFormat>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Admin(admin::Command),
    #[command(flatten)]
    Lab(lab::Command),
    /// Print a completion script for a shell
    Completions(completions::Args),
    /// Write a manual page for each command
    Manual(manual::Args),
}

impl Cli {
    /// Reads the process's arguments. Those of `run` may be spelt as for fio.
    pub fn read() -> Self {
        let mut words: Vec<OsString> = std::env::args_os().collect();
        let command = Self::command();
        let named = (1..words.len()).find(|at| command.find_subcommand(&words[*at]).is_some());
        if let Some(at) = named.filter(|at| words[*at] == "run") {
            let own = words.split_off(at + 1);
            words.extend(lab::respell(own));
        }
        Self::parse_from(words)
    }

    pub fn run(self) -> Result<()> {
        let formats = match (&self.command, self.output_format.as_slice()) {
            (Command::Lab(lab::Command::Run(args)), formats) => args.report.formats(formats),
            (_, []) => vec![OutputFormat::Normal],
            (_, [OutputFormat::Normal | OutputFormat::Json]) => self.output_format,
            _ => {
                return Err(Error::input(
                    "--output-format: give normal or json; only `run` has terse, json+ and lists of formats",
                ));
            }
        };
        let output = &Output::new(formats);
        match self.command {
            Command::Admin(command) => command.run(output),
            Command::Lab(command) => command.run(output),
            Command::Completions(args) => completions::run(&args, output),
            Command::Manual(args) => manual::run(&args, output),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_options_clash() {
        Cli::command().debug_assert();
    }
}
