//! An appliance that exports its array over NBD and administers it, with no `spindown` binary.
//!
//! `cargo run --example nas [DIRECTORY]` takes commands from standard input, one on each line, until that ends.

use std::error::Error;
use std::path::{Path, PathBuf};

use spindown::Volume;
use spindown::config::ArrayConfig;
use spindown_server::{Action, Export, Replacement, Server, ServerOptions};

const ARRAY: &str = r#"
[[group]]
layout = "raid5"
disks = ["d0.img", "d1.img", "d2.img"]
disk_size = "256MiB"
"#;

fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let directory = std::env::args_os().nth(1).map_or_else(|| scratch.path().to_owned(), PathBuf::from);
    let array_file = directory.join("array.toml");
    if !array_file.exists() {
        std::fs::write(&array_file, ARRAY)?;
        Volume::create_with(&ArrayConfig::load(&array_file)?, spindown::CreateOptions::new())?;
    }

    if let Some(settled) = spindown_server::settle_replacement(&array_file)? {
        println!("{settled}");
    }
    let array = ArrayConfig::load(&array_file)?;
    spindown_server::wait_for_members(&array, || false);
    let volume = Volume::open(&array)?;
    let options = ServerOptions::new()
        .export(Export::nbd_unix(directory.join("nbd.sock")))
        .control(&array_file)
        .supervise(array)
        .metrics(directory.join("array.prom"));
    let server = Server::start(volume, options)?;
    println!("serving {} bytes on {}", server.volume().capacity(), server.addresses()[0]);

    for line in std::io::stdin().lines() {
        if let Err(error) = obey(&server, &array_file, &line?) {
            println!("error: {error}");
        }
    }
    println!("stopped, with health {}", server.stop()?.health);
    Ok(())
}

fn obey(server: &Server, array_file: &Path, line: &str) -> Result<(), Box<dyn Error>> {
    let action = match Vec::from_iter(line.split_whitespace())[..] {
        ["status"] => Action::Status,
        ["scrub"] => Action::Scrub,
        ["replace", old, new] => {
            Action::Replace(Replacement::new(array_file, old, array_file.with_file_name(new))?)
        }
        _ => return Err("the commands are status, scrub and replace OLD NEW".into()),
    };
    let outcome = server.perform(&action, |_| ())?;
    if let Some(scrub) = outcome.scrub {
        println!("{} blocks repaired, {} lost", scrub.repaired_blocks, scrub.lost_blocks);
    }
    let members = Vec::from_iter(outcome.status.disks.iter().map(|disk| disk.name.as_str()));
    println!("health {}, members {}", outcome.status.health, members.join(" "));
    Ok(())
}
