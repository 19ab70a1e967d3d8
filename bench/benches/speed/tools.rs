//! Running programs, and taking what they print and what they cost.

use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::Value;
use spindown::{Request, Volume};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub const SPINDOWN: &str = env!("CARGO_BIN_EXE_spindown");
pub const MIB: f64 = (1 << 20) as f64;
pub const TURNS: usize = 3;

pub struct Run {
    pub json: Value,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_bytes: f64,
    /// What it read from block devices and wrote to them.
    pub moved_bytes: f64,
}

impl Run {
    pub fn number(&self, pointer: &str) -> f64 {
        self.json.pointer(pointer).and_then(Value::as_f64).unwrap_or(f64::NAN)
    }

    /// A figure of the first job, for reads and writes together.
    pub fn total(&self, key: &str) -> f64 {
        self.number(&format!("/jobs/0/read/{key}")) + self.number(&format!("/jobs/0/write/{key}"))
    }
}

/// Runs `program` in `directory` with the words of `arguments`, which hold no path with a space.
pub fn run(program: &str, directory: &Path, arguments: &str) -> Result<Run> {
    run_with(Command::new(program).current_dir(directory).args(arguments.split_whitespace()))
}

pub fn run_with(command: &mut Command) -> Result<Run> {
    let (started, errors) = (Instant::now(), tempfile::NamedTempFile::new()?);
    command.arg("--output-format=json").stdout(Stdio::piped()).stderr(errors.reopen()?);
    let mut child = command.spawn().map_err(|error| format!("{:?}: {error}", command.get_program()))?;
    let mut output = String::new();
    child.stdout.take().ok_or("no output")?.read_to_string(&mut output)?;
    // SAFETY: `rusage` is plain numbers, for which zeros are valid.
    let (mut status, mut usage) = (0, unsafe { std::mem::zeroed::<libc::rusage>() });
    // SAFETY: both pointers are to locals, and the child is ours and has not been waited for.
    if unsafe { libc::wait4(child.id() as libc::pid_t, &raw mut status, 0, &raw mut usage) } < 0
        || status != 0
    {
        return Err(format!("{command:?} failed: {}", std::fs::read_to_string(errors.path())?).into());
    }
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Run {
        json: serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?,
        seconds: started.elapsed().as_secs_f64(),
        cpu_seconds: seconds(usage.ru_utime) + seconds(usage.ru_stime),
        peak_bytes: usage.ru_maxrss as f64 * 1024.0,
        moved_bytes: (usage.ru_inblock + usage.ru_oublock) as f64 * 512.0,
    })
}

/// Runs the two in turns, and gives each one's run with the median `figure`.
pub fn in_turns(
    figure: impl Fn(&Run) -> f64,
    mut ours: impl FnMut() -> Result<Run>,
    mut baseline: impl FnMut() -> Result<Run>,
) -> Result<(Run, Run)> {
    let turns = (0..TURNS).map(|_| Ok((ours()?, baseline()?))).collect::<Result<(Vec<_>, Vec<_>)>>()?;
    Ok((median(turns.0, &figure), median(turns.1, &figure)))
}

pub fn median<T>(mut items: Vec<T>, figure: impl Fn(&T) -> f64) -> T {
    items.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
    items.swap_remove(items.len() / 2)
}

/// Does `requests`, `depth` at a time.
pub fn keep_in_flight(volume: &Volume, depth: usize, requests: impl Iterator<Item = Request>) -> Result<()> {
    let (queue, mut requests) = (volume.queue(), requests.fuse().peekable());
    let (mut done, mut in_flight) = (Vec::new(), 0);
    loop {
        if in_flight == 0 && requests.peek().is_none() {
            return Ok(());
        }
        let batch = requests.by_ref().take(depth - in_flight).inspect(|_| in_flight += 1);
        queue.submit_and_wait(batch.map(|request| (0, request)), None, &mut done);
        in_flight -= done.len();
        done.drain(..).try_for_each(|completion| completion.result)?;
    }
}

/// Creates a RAID-5 of five files as `array.toml`, and fills its first GiB.
pub fn filled_array(directory: &Path) -> Result<()> {
    let array = "[array]\ncache = 0\n[log]\nsize = '256MiB'\n[[group]]\nlayout = 'raid5'\ndisk_size = '1GiB'\n\
                 disks = ['d0.img', 'd1.img', 'd2.img', 'd3.img', 'd4.img']\npower = 'none'\n";
    std::fs::write(directory.join("array.toml"), array)?;
    run(SPINDOWN, directory, "create array.toml")?;
    run(SPINDOWN, directory, "run --array array.toml --rw=write --bs=1m --iodepth=8 --size=1g").map(drop)
}
