//! The `spindown` command: parses the command line, runs one subcommand and turns its result into an
//! exit status. Nothing else in the binary ends the process.

mod account;
mod admin;
mod array;
mod bill;
mod calendar;
mod calibration;
mod checkup;
mod cli;
mod commands;
mod compare;
mod drive;
mod driver;
mod error;
mod files;
mod html;
mod interrupt;
mod job;
mod losses;
mod metering;
mod output;
mod progress;
mod replay;
mod report_file;
mod scratch;
mod space_text;
mod status_text;
mod table;
mod target;
mod text;
mod trace;

use std::process::ExitCode;

fn main() -> ExitCode {
    match cli::Cli::read().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::diagnose("error", &error);
            error.exit_code()
        }
    }
}
