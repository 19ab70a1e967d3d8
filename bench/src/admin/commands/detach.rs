//! `spindown detach`: gives up a block device that waits for a server.

use serde_json::json;

use crate::admin::array::ArrayArgs;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let _lock = args.array.lock()?;
    let detached = spindown_server::detach_all(&args.array.overrides.load(&args.array.file)?)?;
    let names = Vec::from_iter(detached.iter().map(|device| device.display().to_string())).join(", ");
    output.result(&json!({ "detached": detached.first(), "devices": detached }), || match detached.len() {
        0 => "The array has no block device.".to_owned(),
        1 => format!("Removed {names}, and failed its I/O. Unmount what was on it."),
        _ => format!("Removed {names}, and failed their I/O. Unmount what was on them."),
    })
}
