//! `spindown manual`: manual pages generated from the command line's own definition.

use std::path::PathBuf;

use clap::CommandFactory;

use crate::cli::Cli;
use crate::common::error::{Error, Result};
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that gets them. It must exist
    folder: PathBuf,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let folder = args.folder.display();
    clap_mangen::generate_to(Cli::command(), &args.folder)
        .map_err(|error| Error::in_file(&folder, format_args!("cannot write the pages: {error}")))?;
    output.result(&serde_json::json!({ "folder": folder.to_string() }), || {
        format!("Wrote the manual pages to {folder}.")
    })
}
