//! `spindown serve` beside nbdkit's file plugin, both with the data in RAM, under fio's nbd engine.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::tools::{MIB, Result, Run, SPINDOWN, filled_array, in_turns, run};
use crate::{Target, row};

struct Server(Child);

impl Server {
    fn start(program: &str, directory: &Path, socket: &str, arguments: &str) -> Result<Self> {
        let mut command = Command::new(program);
        command
            .current_dir(directory)
            .args(arguments.split_whitespace())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let server = Self(command.spawn().map_err(|error| format!("{program}: {error}"))?);
        for _ in 0..200 {
            std::thread::sleep(Duration::from_millis(50));
            if directory.join(socket).exists() {
                return Ok(server);
            }
        }
        Err(format!("{program} did not start").into())
    }

    /// How often its threads have gone to sleep, and so have been woken.
    fn sleeps(&self) -> Result<f64> {
        let mut total = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let status = std::fs::read_to_string(thread?.path().join("status")).unwrap_or_default();
            let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
            total += count.map_or(Ok(0.0), |count| count.trim().parse::<f64>())?;
        }
        Ok(total)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

/// The time that the machine's processors have spent waiting for I/O, and all their time.
fn cpu_ticks() -> Result<(f64, f64)> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let ticks = text
        .split_whitespace()
        .skip(1)
        .take(8)
        .map(str::parse)
        .collect::<std::result::Result<Vec<f64>, _>>()?;
    Ok((ticks[4], ticks.iter().sum()))
}

pub fn measure(directory: &Path) -> Result<()> {
    filled_array(directory)?;
    run("fio", directory, "--name=fill --filename=bare --size=256m --rw=write --bs=1m --end_fsync=1")?;
    let server = Server::start(
        SPINDOWN,
        directory,
        "ours",
        "serve array.toml --set array.cache=512MiB --socket ours",
    )?;
    let _nbdkit = Server::start("nbdkit", directory, "theirs", "--foreground --unix theirs file bare")?;
    let client = |socket: &str, job: &str| {
        run(
            "fio",
            directory,
            &format!("--name=nbd --ioengine=nbd --uri=nbd+unix:///?socket={socket} --size=256m {job}"),
        )
    };
    for socket in ["ours", "theirs"] {
        client(socket, "--rw=read --bs=1m --loops=2")?;
    }
    for (work, job, unit, key, scale) in [
        (
            "NBD, 4 KiB random read, depth 32 (nbdkit)",
            "--rw=randread --bs=4k --iodepth=32",
            "k/s",
            "iops",
            1e3,
        ),
        (
            "NBD, 1 MiB sequential read, depth 8 (nbdkit)",
            "--rw=read --bs=1m --iodepth=8",
            "MiB/s",
            "bw_bytes",
            MIB,
        ),
    ] {
        let (job, figure) = (format!("{job} --time_based --runtime=3"), |run: &Run| run.total(key) / scale);
        let runs = in_turns(figure, || client("ours", &job), || client("theirs", &job))?;
        row(work, unit, (figure(&runs.0), figure(&runs.1)), Target::AtLeast(1.0));
    }
    let (before, ticks, idle) = (server.sleeps()?, cpu_ticks()?, Duration::from_secs(10));
    std::thread::sleep(idle);
    let (waiting, all) = cpu_ticks()?;
    let iowait = 100.0 * (waiting - ticks.0) / (all - ticks.1);
    row("The machine's iowait beside an idle server (1%)", "%", (iowait, 1.0), Target::AtMost(1.0));
    let wakes = (server.sleeps()? - before).max(0.0) / idle.as_secs_f64();
    row("Thread wakes of an idle server (the limit)", "1/s", (wakes, 2.0), Target::AtMost(1.0));
    Ok(())
}
