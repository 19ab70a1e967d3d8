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
    let detached = spindown_server::detach(&args.array.overrides.load(&args.array.file)?)?;
    output.result(&json!({ "detached": detached }), || match &detached {
        Some(device) => format!("Removed {}, and failed its I/O. Unmount what was on it.", device.display()),
        None => "The array has no block device.".to_owned(),
    })
}
