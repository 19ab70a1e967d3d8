//! Any program that prints readings. It may keep printing, or print once and exit to be run again.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Stdio};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::wire::MAX_REPLY_BYTES;
use super::{Common, Kind, Parsed, Recipe, Section, distinct, label, reading};
use crate::meter::{Input, MACHINE, Meter, MeterError, Scan, Setup, wording};

pub(super) const KIND: Kind = Kind {
    name: "command",
    keys: &["command", "timeout"],
    channel_keys: &["quantity"],
    reads_volts: false,
    parse,
};

/// How often a program that has closed its output is checked for its exit.
const EXIT_POLL: Duration = Duration::from_millis(2);
/// The least time that the rest of a reading may follow its first line.
const MIN_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Settings {
    arguments: Vec<String>,
    /// For each input, in lower case: the words before its value, or its column's number.
    labels: Vec<String>,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let arguments = match top.list("command")? {
        Some(arguments) => arguments,
        None => top
            .get("command", "a shell command, or a list of a program and its arguments", |line| {
                Some(["/bin/sh", "-c", line].map(str::to_owned).to_vec())
            })?
            .unwrap_or_default(),
    };
    if arguments.is_empty() {
        return Err(
            top.error("command", "`command` is missing; add a line like command = [\"./read-watts\"]")
        );
    }
    Ok(Box::new(Settings { arguments, labels: distinct(channels, MACHINE.to_owned(), label)? }))
}

impl Recipe for Settings {
    fn open(&self, common: Common) -> Result<Box<dyn Meter>, MeterError> {
        Ok(Box::new(Command { settings: self.clone(), common, run: None }))
    }
}

/// What a line says of each input. A line of numbers alone is columns; in any other, a value follows its label.
fn parse_line(line: &str, labels: &[String]) -> Vec<Option<f64>> {
    let line = line.trim().to_lowercase();
    let fields: Vec<_> = match [';', ',', '\t'].into_iter().find(|&separator| line.contains(separator)) {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().filter(|word| *word != "w").collect(),
    };
    let columns: Option<Vec<f64>> = fields.into_iter().map(reading).collect();
    let value = |(index, label): (usize, &String)| match (&columns, label.parse::<usize>()) {
        (Some(columns), Ok(number)) => columns.get(number.checked_sub(1)?).copied(),
        // With more columns than channels, the first might as well be a time.
        (Some(columns), Err(_)) => (columns.len() == labels.len()).then(|| columns[index]),
        (None, Err(_)) if !line.starts_with('#') => labelled(&line, label),
        (None, _) => None,
    };
    labels.iter().enumerate().map(value).collect()
}

fn labelled(line: &str, label: &str) -> Option<f64> {
    let is_filler = |c: char| c.is_whitespace() || "=:,|\"'".contains(c);
    line.match_indices(label).find_map(|(start, _)| {
        let rest = line[start + label.len()..].strip_prefix(is_filler)?.trim_start_matches(is_filler);
        let word =
            rest.split(|c| is_filler(c) || ";}]".contains(c)).next().filter(|word| !word.is_empty())?;
        reading(word).filter(|_| !line[..start].ends_with(|c: char| c.is_alphanumeric() || "_-.".contains(c)))
    })
}

/// What the program has printed since the last reading. Its size does not depend on how much that was.
#[derive(Default)]
struct Inbox {
    /// For each input, the sum and the count of its values.
    totals: Vec<(f64, u32)>,
    /// When the first and the last of them came.
    arrivals: Option<(Instant, Instant)>,
    open_pipes: u8,
    unused_line: String,
    last_error_line: String,
}

impl Inbox {
    fn receive(&mut self, line: &str, values: &[Option<f64>], inputs: &[Input]) {
        if values.iter().all(Option::is_none) {
            self.unused_line = wording::excerpt(line);
            return;
        }
        for ((total, value), input) in self.totals.iter_mut().zip(values).zip(inputs) {
            let Some(value) = *value else { continue };
            // A bad value spoils its whole interval, instead of vanishing in the mean.
            let is_bad = |value: f64| value.is_nan() || input.is_overload(value);
            *total = match *total {
                (held, 1) if is_bad(held) => (held, 1),
                _ if input.counter || is_bad(value) => (value, 1),
                (sum, count) => (sum + value, count.saturating_add(1)),
            };
        }
        let now = Instant::now();
        self.arrivals = Some((self.arrivals.map_or(now, |(first, _)| first), now));
    }
}

#[derive(Default)]
struct Mail {
    inbox: Mutex<Inbox>,
    changed: Condvar,
}

impl Mail {
    fn wait_while(
        &self,
        timeout: Duration,
        condition: impl FnMut(&mut Inbox) -> bool,
    ) -> MutexGuard<'_, Inbox> {
        self.changed
            .wait_timeout_while(self.lock(), timeout, condition)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    fn lock(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands each line of `pipe` to `deliver` as it comes, on a thread that ends with the pipe.
    fn collect(
        self: &Arc<Self>,
        pipe: Option<impl Read + Send + 'static>,
        deliver: impl Fn(&mut Inbox, &str) + Send + 'static,
    ) -> io::Result<()> {
        let mut reader = BufReader::new(pipe.ok_or(io::ErrorKind::BrokenPipe)?);
        let mail = Arc::clone(self);
        let work = move || {
            let mut line = Vec::new();
            while let Ok(length @ 1..) = reader.by_ref().take(MAX_REPLY_BYTES).read_until(b'\n', &mut line) {
                if length as u64 == MAX_REPLY_BYTES && !line.ends_with(b"\n") {
                    let _ = reader.skip_until(b'\n');
                } else if !line.trim_ascii().is_empty() {
                    deliver(&mut mail.lock(), &String::from_utf8_lossy(&line));
                    mail.changed.notify_all();
                }
                line.clear();
            }
            mail.lock().open_pipes -= 1;
            mail.changed.notify_all();
        };
        thread::Builder::new().name("meter-pipe".to_owned()).spawn(work).map(drop)
    }
}

/// One run of the program, which ends with this value.
struct Run {
    child: Child,
    mail: Arc<Mail>,
}

impl Run {
    /// Whether the program has ended. If it ended badly, that is an error.
    fn ended(&mut self, timeout: Duration) -> io::Result<bool> {
        if self.mail.lock().open_pipes > 0 {
            return Ok(false);
        }
        let start = Instant::now();
        while start.elapsed() < timeout {
            match self.child.try_wait()? {
                Some(status) if status.success() => return Ok(true),
                Some(status) => return Err(self.failure(&format!("it ended with {status}"))),
                None => thread::sleep(EXIT_POLL),
            }
        }
        Err(self.failure("it closed its output but did not exit"))
    }

    fn failure(&self, what: &str) -> io::Error {
        let inbox = self.mail.lock();
        io::Error::other(match (inbox.last_error_line.as_str(), inbox.unused_line.as_str()) {
            ("", "") => what.to_owned(),
            ("", line) => format!("{what}; no channel's `id` matches its line `{line}`"),
            (line, _) => format!("{what}; it said `{line}`"),
        })
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        // While the child is unreaped or a pipe is held, the group's number cannot have gone to another.
        if self.mail.lock().open_pipes > 0 || matches!(self.child.try_wait(), Ok(None)) {
            // SAFETY: no memory is involved, and the group is the one that the child was started in.
            unsafe { libc::killpg(self.child.id().cast_signed(), libc::SIGKILL) };
            let _ = self.child.wait();
        }
    }
}

struct Command {
    settings: Settings,
    common: Common,
    run: Option<Run>,
}

impl Command {
    fn start(&self) -> io::Result<Run> {
        let Settings { arguments, labels } = self.settings.clone();
        let program = &arguments[0];
        let child = process::Command::new(if program.contains('/') {
            self.common.folder.join(program)
        } else {
            program.into()
        })
        .args(&arguments[1..])
        .current_dir(&self.common.folder)
        // A decimal comma would be read as two columns.
        .env("LC_ALL", "C")
        .env("PYTHONUNBUFFERED", "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .map_err(|error| io::Error::other(format!("cannot run `{program}`: {error}")))?;
        let mut run = Run { child, mail: Arc::default() };
        *run.mail.lock() = Inbox { totals: vec![(0.0, 0); labels.len()], open_pipes: 2, ..Inbox::default() };
        let inputs = self.common.inputs.clone();
        run.mail.collect(run.child.stdout.take(), move |inbox, line| {
            inbox.receive(line, &parse_line(line, &labels), &inputs);
        })?;
        run.mail
            .collect(run.child.stderr.take(), |inbox, line| inbox.last_error_line = wording::excerpt(line))?;
        Ok(run)
    }

    /// A run that has printed a reading: the one that is going, or else a new one.
    fn run_with_reading(&mut self) -> io::Result<Run> {
        let timeout = self.common.timeout;
        let is_new = self.run.is_none();
        let mut run = self.run.take().map_or_else(|| self.start(), Ok)?;
        let is_silent = |inbox: &mut Inbox| inbox.open_pipes > 0 && inbox.arrivals.is_none();
        if run.mail.wait_while(timeout, is_silent).arrivals.is_some() {
            Ok(run)
        } else if !run.ended(timeout)? {
            Err(run.failure(&format!("no reading within {timeout:?}; does it flush each line?")))
        } else if is_new {
            Err(run.failure("it printed no reading"))
        } else {
            self.run_with_reading()
        }
    }

    fn scan(&mut self, origin: Instant) -> io::Result<Scan> {
        let run = self.run_with_reading()?;
        // Other channels may follow on lines of their own.
        let patience =
            self.common.setup().interval.clamp(MIN_PATIENCE, self.common.timeout.max(MIN_PATIENCE));
        let is_partial =
            |inbox: &mut Inbox| inbox.open_pipes > 0 && inbox.totals.iter().any(|total| total.1 == 0);
        let mut inbox = run.mail.wait_while(patience, is_partial);
        let (first, last) = inbox.arrivals.take().unwrap_or((origin, origin));
        // A mean belongs to the middle of its lines, and a counter's value to the last.
        let at = if self.common.inputs.iter().any(|input| input.counter) {
            last
        } else {
            first + (last - first) / 2
        };
        let values =
            inbox.totals.iter_mut().map(std::mem::take).map(|(sum, count)| sum / f64::from(count)).collect();
        drop(inbox);
        self.run = Some(run);
        Ok(Scan { at: at.saturating_duration_since(origin), values })
    }
}

impl Meter for Command {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        self.scan(origin)
            .map(|scan| vec![scan])
            .map_err(|error| MeterError::device("the meter's command", error))
    }
}
