//! `spindown check`: one line and an exit status, for monitors.

use serde_json::json;
use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::admin::status_text;
use crate::common::error::{Error, Result};
use crate::common::output::{Output, note};
use crate::common::table::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
    /// Also run the alert command with a test message, and fail if that does
    #[arg(long)]
    test_alert: bool,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let status =
        args.array.perform(if args.test_alert { &Action::TestAlert } else { &Action::Status })?.status;
    if args.test_alert {
        note("the alert command has run");
    }
    let troubles = status.troubles();
    let redundancy = match args.array.sharing().filter(|it| it.losses_survived < it.losses_intended) {
        Some(sharing) => format!("members share a disk, so losses survived are {}", sharing.losses_survived),
        None => "fully redundant".to_owned(),
    };
    let document = json!({ "ok": troubles.is_empty(), "health": status.health, "troubles": troubles, "last_scrub": status.last_scrub });
    output.result(&document, || match troubles.is_empty() {
        true => format!("OK: {redundancy}; last scrub {}", status_text::last_scrub(&status)),
        false => printable(&format!("NOT OK: {}", troubles.join("; "))),
    })?;
    if troubles.is_empty() { Ok(()) } else { Err(Error::failed("the array needs attention")) }
}
