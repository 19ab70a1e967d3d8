//! The top of the command line: the options that every subcommand shares.

use clap::Parser;

use crate::commands::Command;
use crate::output::OutputFormat;

/// A RAID engine that lets disks sleep.
#[derive(Debug, Parser)]
#[command(name = "spindown", version, after_help = "Exit status: 0 done, 1 failed, 2 bad usage or input.")]
pub struct Cli {
    /// How results are printed. Notes and progress always go to standard error
    #[arg(long, global = true, value_enum, ignore_case = true, default_value_t, value_name = "FORMAT")]
    pub output_format: OutputFormat,

    #[command(subcommand)]
    pub command: Command,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_options_clash() {
        super::Cli::command().debug_assert();
    }
}
