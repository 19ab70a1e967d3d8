//! The top of the command line: the options that every subcommand shares.

use std::ffi::OsString;

use clap::{CommandFactory, Parser};

use crate::commands::Command;
use crate::error::{Error, Result};
use crate::job;
use crate::output::{Output, OutputFormat};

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

impl Cli {
    /// Reads the process's arguments. Those of `run` may be spelt as for fio.
    pub fn read() -> Self {
        let mut words: Vec<OsString> = std::env::args_os().collect();
        let command = Self::command();
        let named = (1..words.len()).find(|at| command.find_subcommand(&words[*at]).is_some());
        if let Some(at) = named.filter(|at| words[*at] == "run") {
            let own = words.split_off(at + 1);
            words.extend(job::respell(own));
        }
        Self::parse_from(words)
    }

    pub fn run(self) -> Result<()> {
        let formats = match (&self.command, self.output_format.as_slice()) {
            (Command::Run(args), formats) => args.report.formats(formats),
            (_, []) => vec![OutputFormat::Normal],
            (_, [OutputFormat::Normal | OutputFormat::Json]) => self.output_format,
            _ => {
                return Err(Error::input(
                    "--output-format: give normal or json; only `run` has terse, json+ and lists of formats",
                ));
            }
        };
        self.command.run(&Output::new(formats))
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
