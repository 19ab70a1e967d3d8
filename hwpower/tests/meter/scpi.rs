use std::collections::VecDeque;
use std::ffi::CStr;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, Mutex};

use spindown_hwpower::Meter;

use crate::support::{assert_says, eventually, listen, open, read};

enum Fault {
    /// Sends these bytes in place of the reading.
    Says(String),
    /// Answers only when the next command arrives, with a value that is wrong by then.
    Late,
    HangsUp,
}

/// A scanner on which channel 101 reads 0.01 V, 102 reads 0.02 V and so on.
#[derive(Clone, Default)]
struct Scanner {
    faults: Arc<Mutex<VecDeque<Fault>>>,
    heard: Arc<Mutex<Vec<String>>>,
}

impl Scanner {
    fn serve<S>(&self, stream: &S)
    where
        for<'a> &'a S: Read + Write,
    {
        let (mut list, mut with_channels, mut late) = (Vec::<u32>::new(), false, false);
        for line in BufReader::new(stream).lines().map_while(Result::ok) {
            self.heard.lock().unwrap().push(line.clone());
            let mut reply = String::from(if std::mem::take(&mut late) { "+9.0E+00,101\r\n" } else { "" });
            match line
                .trim_start_matches('\x03')
                .split_once(' ')
                .unwrap_or((line.trim_start_matches('\x03'), ""))
            {
                ("CONF:VOLT:DC", _) => (list, with_channels) = (Vec::new(), false),
                ("ROUT:SCAN", ids) => {
                    list =
                        ids.trim_matches(['(', '@', ')']).split(',').map(|id| id.parse().unwrap()).collect();
                    list.sort_unstable();
                }
                ("FORM:READ:CHAN", "ON") => with_channels = true,
                ("*IDN?", _) => reply += "ACME,SCANNER,0,1.0\r\n",
                ("READ?", _) => match self.faults.lock().unwrap().pop_front() {
                    Some(Fault::Says(text)) => reply += &text,
                    Some(Fault::Late) => late = true,
                    Some(Fault::HangsUp) => return drop({ stream }.write_all(b"+1.0E-02,101,+2.0")),
                    None if with_channels => {
                        let pairs: Vec<_> =
                            list.iter().map(|id| format!("+{}.000E-02,{id}", id - 100)).collect();
                        reply += &(pairs.join(",") + "\r\n");
                    }
                    None => reply += "+5.000E-02\r\n",
                },
                _ => {}
            }
            let _ = { stream }.write_all(reply.as_bytes());
        }
    }

    fn fault(&self, fault: Fault) {
        self.faults.lock().unwrap().push_back(fault);
    }

    fn on_tcp(&self) -> String {
        let scanner = self.clone();
        listen(move |stream| scanner.serve(&stream)).to_string()
    }

    /// The path of a pseudo-terminal, and a handle that keeps it up between the meter's connections.
    fn on_serial_port(&self) -> (String, File) {
        let open =
            |path| File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path).unwrap();
        let master = open("/dev/ptmx");
        let mut name = [0u8; 64];
        // SAFETY: the descriptor is open, and the buffer is as long as is claimed.
        let status = unsafe {
            libc::unlockpt(master.as_raw_fd())
                | libc::ptsname_r(master.as_raw_fd(), name.as_mut_ptr().cast(), name.len())
        };
        assert_eq!(status, 0);
        let path = CStr::from_bytes_until_nul(&name).unwrap().to_str().unwrap();
        let (scanner, port) = (self.clone(), open(path));
        std::thread::spawn(move || scanner.serve(&master));
        (path.to_owned(), port)
    }
}

fn two_rails(address: &str, keys: &str) -> Box<dyn Meter> {
    open(&format!(
        "kind = 'scpi'\naddress = '{address}'\n{keys}\n\
         [[channel]]\nname = 'd0'\nid = 102\nrail_volts = 5\nshunt_ohms = 0.1\n\
         [[channel]]\nname = 'd0'\nid = 101\nrail_volts = 12\nshunt_ohms = 0.1"
    ))
}

#[test]
fn the_scanner_is_configured_once_in_the_order_that_sticks_and_read_by_channel() {
    let scanner = Scanner::default();
    let mut meter = two_rails(&scanner.on_tcp(), "range_volts = 0.1\nsetup = ['VOLT:DC:NPLC 1']");
    assert_eq!([read(&mut meter).unwrap(), read(&mut meter).unwrap()], ["1 1.2"; 2]);
    let expected = [
        "CONF:VOLT:DC 0.1,(@102,101)",
        "VOLT:DC:NPLC 1",
        "ROUT:SCAN (@102,101)",
        "FORM:READ:CHAN ON",
        "READ?",
        "READ?",
    ];
    assert_eq!(*scanner.heard.lock().unwrap(), expected);
}

#[test]
fn a_multimeter_without_a_scanner_needs_no_id() {
    let address = Scanner::default().on_tcp();
    let mut meter = open(&format!("kind='scpi'\naddress='{address}'\n[[channel]]\nname='d0'\nscale=120"));
    assert_eq!(read(&mut meter).unwrap(), "6");
}

#[test]
fn other_makes_words_units_and_absent_channels_are_understood() {
    let scanner = Scanner::default();
    let mut meter = two_rails(&scanner.on_tcp(), "");
    for (reply, values) in [
        ("NAN,101,INF,102\n", "inf NaN"),
        ("+1.0E-02 VDC,101,+2.0E-02 VDC,102\n", "1 1.2"),
        ("+1E-2,101\n", "NaN 1.2"),
    ] {
        scanner.fault(Fault::Says(reply.into()));
        assert_eq!(read(&mut meter).unwrap(), values);
    }
}

#[test]
fn a_bad_reply_is_an_error_and_the_next_reading_configures_anew() {
    let scanner = Scanner::default();
    let mut meter = two_rails(&scanner.on_tcp(), "");
    for (fault, message) in [
        (Fault::Says("-113,\"Undefined header\"\n".into()), "Undefined header"),
        (Fault::Says("+1.0E-02,+2.0E-02\n".into()), "no reading of these channels"),
        (Fault::Says("1".repeat(70_000)), "longer than the limit"),
        (Fault::HangsUp, "closed the connection"),
    ] {
        scanner.fault(fault);
        assert_says(read(&mut meter).unwrap_err(), message);
        assert_eq!(read(&mut meter).unwrap(), "1 1.2");
    }
}

#[test]
fn a_late_reply_never_answers_the_next_query_on_either_line() {
    for serial in [false, true] {
        let scanner = Scanner::default();
        let port = serial.then(|| scanner.on_serial_port());
        let address = port.as_ref().map_or_else(|| scanner.on_tcp(), |port| port.0.clone());
        let mut meter = two_rails(&address, "timeout = '200ms'\nbaud = 9600");
        assert_eq!(eventually(|| read(&mut meter).ok()), "1 1.2");
        scanner.fault(Fault::Late);
        assert_says(read(&mut meter).unwrap_err(), "no answer within 200ms");
        assert_eq!(eventually(|| read(&mut meter).ok()), "1 1.2");
    }
}

#[test]
fn a_file_named_as_a_serial_port_is_not_written_to() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert_says(read(&mut two_rails(file.path().to_str().unwrap(), "")).unwrap_err(), "not a serial port");
    assert_eq!(file.as_file().metadata().unwrap().len(), 0);
}
