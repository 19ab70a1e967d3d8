use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use spindown_hwpower::{Meter, MeterError, MeterFile};

pub fn seconds(time: f64) -> Duration {
    Duration::from_secs_f64(time)
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-6 * expected.abs().max(1.0), "{actual} is not {expected}");
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    assert!(error.to_string().contains(words), "`{}` lacks `{words}`", error.to_string());
}

pub fn try_open(folder: &Path, text: &str) -> Result<Box<dyn Meter>, MeterError> {
    MeterFile::parse(text, &folder.join("meter.toml"))?.open()
}

pub fn open(text: &str) -> Box<dyn Meter> {
    try_open(Path::new(""), text).unwrap()
}

/// One reading of each input, scaled and printed, as in `6 NaN inf`.
pub fn read(meter: &mut Box<dyn Meter>) -> Result<String, MeterError> {
    let scan = meter.read(Instant::now())?.pop().unwrap();
    let scaled = scan.values.iter().zip(meter.setup().inputs).map(|(value, input)| value * input.scale);
    Ok(scaled.map(|value| ((value * 1e6).round() / 1e6).to_string()).collect::<Vec<_>>().join(" "))
}

/// The first thing that `attempt` gives. A loaded machine only makes it take longer.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    for _ in 0..6000 {
        if let Some(found) = attempt() {
            return found;
        }
        thread::sleep(Duration::from_millis(10));
    }
    panic!("it never happened");
}

/// Listens on loopback, and hands each connection to `serve` on a thread of its own.
pub fn listen(serve: impl Fn(TcpStream) + Clone + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream));
        }
    });
    address
}
