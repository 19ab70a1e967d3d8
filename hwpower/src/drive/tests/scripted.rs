//! A drive that follows the standards closely enough to be commanded, and misbehaves on request.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::drive::PowerState::{self, Active, IdleA, IdleB, IdleC, Standby, Stopped};
use crate::drive::{Drive, DriveError, DriveOptions, Reply, Transport};

pub const SECTORS: u64 = 35_156_656_128;

pub fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

fn fixed_sense(key: u8, asc: u8, ascq: u8) -> [u8; 18] {
    [0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, asc, ascq, 0, 0, 0, 0]
}

pub fn sense(key: u8, asc: u8, ascq: u8) -> Reply {
    Reply::check_condition(&fixed_sense(key, asc, ascq))
}

/// Where a translator puts the ATA registers.
#[derive(Clone, Copy, Debug, Default)]
pub enum Layout {
    #[default]
    Descriptor,
    Fixed,
    OldLibata,
}

#[derive(Default)]
pub struct Disk {
    pub is_ata: bool,
    pub usb: bool,
    pub solid_state: bool,
    pub layout: Layout,
    pub epc_supported: bool,
    pub epc_enabled: bool,
    /// SCSI power conditions, and the page that lists them.
    pub conditions: bool,
    /// Operation codes that the device rejects, and that the kernel forbids.
    pub rejected: Vec<u8>,
    pub forbidden: Vec<u8>,
    /// How many more media commands are answered from the cache.
    pub cache_hits: u32,
    pub spin_up: Duration,
    /// Until this time, a start is answered with NOT READY and this qualifier of ASC 04.
    pub withheld: (Duration, u8),
    /// A start returns at once, and the drive says 04/01 until it spins.
    pub starts_in_background: bool,
    /// Replies that take the place of the next commands' own.
    pub script: VecDeque<io::Result<Reply>>,
    /// The key, code and qualifier in the data of the next REQUEST SENSE.
    pub reported: Option<(u8, u8, u8)>,
    /// `None` is active.
    pub resting: Option<PowerState>,
    pub timers_off: bool,
    /// The drive's own timers for idle_b and standby_z run.
    pub has_timers: bool,
    pub apm_level: Option<u16>,
    /// The kernel has suspended the drive, and resumes it for any command.
    pub suspended: bool,
    /// Whether it expects to fail, if it keeps track of its health.
    pub failing: Option<bool>,
    pub write_cache: bool,
    /// The host passes on no flush.
    pub write_through: bool,
    /// The tenths of a second for which it retries a read and a write, if it has SCT Error Recovery Control.
    pub retries: Option<[u16; 2]>,
    pub syncs: u32,
    pub clock: Duration,
    pub ready_at: Duration,
    pub sent: Vec<Vec<u8>>,
}

impl Disk {
    pub fn sata() -> Self {
        Self { is_ata: true, ..Self::default() }
    }

    pub fn epc() -> Self {
        Self { epc_supported: true, epc_enabled: true, ..Self::sata() }
    }

    pub fn sas() -> Self {
        Self { conditions: true, ..Self::default() }
    }

    pub fn try_open(self, options: &DriveOptions) -> (Result<Drive, DriveError>, Handle) {
        let handle = Handle(Arc::new(Mutex::new(self)), Instant::now());
        (Drive::with_transport(Box::new(handle.clone()), "d0", options), handle)
    }

    pub fn open_with(self, change: impl FnOnce(&mut DriveOptions)) -> (Drive, Handle) {
        let mut options = DriveOptions::default();
        change(&mut options);
        let (drive, handle) = self.try_open(&options);
        (drive.unwrap(), handle)
    }

    pub fn open(self) -> (Drive, Handle) {
        self.open_with(|_| ())
    }

    pub fn state(&self) -> PowerState {
        self.resting.unwrap_or(Active)
    }

    fn start(&mut self) {
        if self.resting.take().is_some_and(PowerState::is_spun_down) {
            self.ready_at = self.clock + self.spin_up;
        }
        if !self.starts_in_background {
            self.clock = self.clock.max(self.ready_at);
        }
    }

    fn read_media(&mut self) {
        match self.cache_hits.checked_sub(1) {
            Some(left) => self.cache_hits = left,
            None => self.start(),
        }
    }

    fn identity(&self) -> Vec<u8> {
        let mut words = [0u16; 256];
        for (at, text) in [(10, format!("{:>20}", "ZR5A")), (27, format!("{:40}", "Scripted 18\x1bTB"))] {
            for (word, pair) in words[at..].iter_mut().zip(text.as_bytes().chunks(2)) {
                *word = u16::from_be_bytes([pair[0], pair[1]]);
            }
        }
        words[60..62].copy_from_slice(&[0xffff, 0x0fff]);
        words[83] = 0x4408;
        (words[86], words[91]) = self.apm_level.map_or((0, 0), |level| (8, level));
        (words[85], words[87]) = (u16::from(self.write_cache) << 5, 0x4000);
        words[206] = if self.retries.is_some() { 0x3d } else { 0x35 };
        words[100..103].copy_from_slice(&[0, 16, 32].map(|shift| (SECTORS >> shift) as u16));
        words[119] = 0x4000 | u16::from(self.epc_supported) << 7;
        words[120] = 0x4000 | u16::from(self.epc_enabled) << 7;
        words[217] = if self.solid_state { 1 } else { 7200 };
        words.iter().flat_map(|word| word.to_le_bytes()).collect()
    }

    fn registers(&self, error: u8, count: u8) -> Reply {
        let (key, ascq, status) = if error == 0 { (1, 0x1d, 0x50) } else { (0xb, 0, 0x51) };
        Reply::check_condition(&match self.layout {
            Layout::Descriptor => {
                vec![
                    0x72, key, 0, ascq, 0, 0, 0, 14, 9, 12, 0, error, 0, count, 0, 0, 0, 0, 0, 0, 0x40,
                    status,
                ]
            }
            Layout::Fixed => vec![0xf0, 0, key, error, status, 0x40, count, 10, 0, 0, 0, 0, 0, ascq],
            Layout::OldLibata => vec![0x70, 0, key, 0, 0, 0, 0, 10, error, status, 0x40, count, 0, ascq],
        })
    }

    /// Data for a command that succeeded with some, or else the whole reply.
    fn ata(&mut self, command: u8, feature: u8, count: u8) -> Result<Vec<u8>, Reply> {
        let counts = [(Active, 0xff), (IdleA, 0x81), (IdleB, 0x82), (IdleC, 0x83), (Standby, 0)];
        match command {
            0xe5 => return Err(self.registers(0, counts.iter().find(|c| c.0 == self.state()).unwrap().1)),
            0xe0 => self.resting = Some(Standby),
            0xe1 => self.resting = Some(IdleA),
            0xef if feature == 0x4a && self.epc_enabled => {
                self.resting = Some(counts.iter().find(|c| c.1 == count).unwrap().0);
            }
            0x40 | 0x42 => self.read_media(),
            // Like the worst real drives, this one spins up for whatever it may.
            0xe7 | 0xea => self.start(),
            0xec => {
                self.start();
                return Ok(self.identity());
            }
            0xb0 if self.failing.is_some() => {
                self.start();
                return self.smart(feature);
            }
            0x2f if self.epc_supported => {
                self.start();
                let mut log = vec![0; 1024];
                for (offset, tenths) in [(0, 0), (64, 4), (128, 50), (960, 150)] {
                    (log[offset + 1], log[offset + 16]) = (0x80, tenths);
                }
                for (offset, tenths) in [(0, 1u32), (64, 1200), (960, 9000)] {
                    log[offset + 1] |= u8::from(self.has_timers) << 2;
                    log[offset + 12..][..4].copy_from_slice(&tenths.to_le_bytes());
                }
                return Ok(log);
            }
            _ => return Err(self.registers(4, 0)),
        }
        Err(self.registers(0, 0))
    }

    /// It is at 41 °C, has remapped 300 sectors, and cannot read 2.
    fn smart(&self, feature: u8) -> Result<Vec<u8>, Reply> {
        if feature == 0xda {
            let mut reply = self.registers(0, 0);
            let [mid, high] = if self.failing == Some(true) { [0xf4, 0x2c] } else { [0x4f, 0xc2] };
            match self.layout {
                Layout::Descriptor => (reply.sense[17], reply.sense[19]) = (mid, high),
                Layout::Fixed => (reply.sense[10], reply.sense[11]) = (mid, high),
                Layout::OldLibata => {}
            }
            return Err(reply);
        }
        let mut data = hex(
            "10 00  05 33 00 64 64 2c 01 07 00 00 00 00  c2 22 00 29 35 29 00 12 00 35 00 00  c5 12 00 64 64 02",
        );
        data.resize(511, 0);
        data.push(data.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte)));
        Ok(data)
    }

    fn inquiry(&self, page: Option<u8>) -> Result<Vec<u8>, Reply> {
        let body = match page {
            None => {
                let vendor = if self.is_ata && !self.usb { "ATA" } else { "ACME" };
                return Ok(format!("\0\0\x06\x02\x1f\0\0\0{vendor:8}{:16}0001", "Spinner").into_bytes());
            }
            Some(_) if self.usb => panic!("USB bridges hang when asked for vital product data"),
            Some(0x00) if self.conditions => hex("00 80 8a b1"),
            Some(0x00) => hex("00 80 89 b1"),
            Some(0x80) => b"  S3R1AL".to_vec(),
            Some(0x89) if self.is_ata => [vec![0; 56], self.identity()].concat(),
            Some(0x8a) if self.conditions => hex("03 07 4e 20 3a 98 13 88 00 00 01 90 0f a0"),
            Some(0xb1) => hex(if self.solid_state { "00 01" } else { "1c 20" }),
            Some(_) => return Err(sense(5, 0x24, 0)),
        };
        let [high, low] = (body.len() as u16).to_be_bytes();
        Ok([vec![0, page.unwrap(), high, low], body].concat())
    }

    fn start_stop(&mut self, modifier: u8, condition: u8) -> Result<(), Reply> {
        match condition {
            0x10.. if !self.conditions => return Err(sense(5, 0x24, 0)),
            0x01 | 0x10 if self.clock < self.withheld.0 => return Err(sense(2, 4, self.withheld.1)),
            0x10 if self.state() == Stopped => return Err(sense(2, 4, 2)),
            0x00 => self.resting = Some(if self.is_ata { Standby } else { Stopped }),
            // A translator starts its disk by reading sector 0.
            0x01 if self.is_ata => {}
            0x01 | 0x10 => self.start(),
            0x20 => self.resting = Some([IdleA, IdleB, IdleC][usize::from(modifier)]),
            0x30 => self.resting = Some(Standby),
            _ => assert_eq!(condition, 0x70),
        }
        self.timers_off = matches!(condition, 0x10 | 0x20 | 0x30);
        Ok(())
    }

    fn answer(&mut self, cdb: &[u8]) -> Result<Vec<u8>, Reply> {
        match cdb[0] {
            code if self.rejected.contains(&code) => return Err(sense(5, 0x20, 0)),
            0x12 => return self.inquiry((cdb[1] == 1).then_some(cdb[2])),
            0x03 => {
                if let Some((key, asc, ascq)) = self.reported.take() {
                    return Ok(fixed_sense(key, asc, ascq).to_vec());
                }
                let ascq = match self.state() {
                    IdleA => 3,
                    IdleB => 6,
                    IdleC => 8,
                    Standby if !self.is_ata => 4,
                    _ => return Ok(fixed_sense(0, 0, 0).to_vec()),
                };
                return Ok(fixed_sense(0, 0x5e, ascq).to_vec());
            }
            0x1b => self.start_stop(cdb[3], cdb[4])?,
            _ if self.state() == Stopped => return Err(sense(2, 4, 2)),
            _ if self.clock < self.ready_at => return Err(sense(2, 4, 1)),
            0x85 if self.is_ata => return self.ata(cdb[14], cdb[4], cdb[6]),
            0xa1 if self.is_ata => return self.ata(cdb[9], cdb[3], cdb[4]),
            0x5a if self.conditions => {
                self.start();
                let enabled = if self.has_timers { "07" } else { "02" };
                return Ok(hex(&format!(
                    "00 2e 00 00 00 00 00 00 9a 26 00 {enabled} 00 00 00 01 00 00 23 28 00 00 04 b0 00 00 17 70 00 00 00 00"
                )));
            }
            0x4d if self.failing == Some(true) && cdb[2] == 0x6f => {
                return Ok(hex("2f 00 00 07 00 00 03 03 5d 10 29"));
            }
            0x4d if self.failing == Some(false) && cdb[2] == 0x6f => {
                return Ok(hex("2f 00 00 07 00 00 03 03 00 00 ff"));
            }
            0x4d if self.failing.is_some() && cdb[2] == 0x4d => {
                return Ok(hex("0d 00 00 06 00 00 03 02 00 29"));
            }
            0x25 => return Ok(hex("ff ff ff ff 00 00 02 00")),
            0x2f => self.read_media(),
            0x00 | 0x35 => {}
            _ => return Err(sense(5, 0x20, 0)),
        }
        Ok(Vec::new())
    }
}

/// The transport, and the test's view of the disk behind it.
#[derive(Clone)]
pub struct Handle(Arc<Mutex<Disk>>, Instant);

impl Handle {
    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.lock().unwrap()
    }

    pub fn script(&self, replies: impl IntoIterator<Item = Reply>) {
        self.disk().script.extend(replies.into_iter().map(Ok));
    }

    /// The command blocks that `action` sent.
    pub fn sent_by<T>(&self, action: impl FnOnce() -> Result<T, DriveError>) -> Vec<Vec<u8>> {
        self.disk().sent.clear();
        action().unwrap();
        self.disk().sent.clone()
    }
}

impl Transport for Handle {
    fn execute(&mut self, cdb: &[u8], data: &mut [u8], timeout: Duration) -> io::Result<Reply> {
        let mut disk = self.disk();
        assert!(timeout >= disk.spin_up, "a command that times out resets the drive");
        disk.sent.push(cdb.to_vec());
        if std::mem::take(&mut disk.suspended) {
            disk.start();
        }
        if disk.forbidden.contains(&cdb[0]) {
            return Err(io::Error::from_raw_os_error(libc::EPERM));
        }
        if let Some(reply) = disk.script.pop_front() {
            return reply;
        }
        Ok(disk.answer(cdb).map_or_else(
            |reply| reply,
            |answer| Reply::good(data.iter_mut().zip(answer).map(|(place, byte)| *place = byte).count()),
        ))
    }

    fn send(&mut self, cdb: &[u8], data: &[u8], _: Duration) -> io::Result<Reply> {
        let forms =
            ["85 0a 06 00 d6 00 01 00 e0 00 4f 00 c2 40 b0 00", "a1 0a 06 d6 01 e0 4f c2 40 b0 00 00"];
        assert!(forms.map(hex).contains(&cdb.to_vec()) && data.len() == 512, "{cdb:02x?}");
        let [3, 0, 1, 0, timer @ 1..=2, 0, low, high] = data[..8] else { panic!("this may erase the disk") };
        self.disk().retries.as_mut().unwrap()[usize::from(timer) - 1] = u16::from_le_bytes([low, high]);
        Ok(Reply::good(data.len()))
    }

    fn drops_flushes(&self) -> bool {
        self.disk().write_through
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk().syncs += 1;
        Ok(())
    }

    fn is_usb(&self) -> bool {
        self.disk().usb
    }

    fn is_suspended(&self) -> bool {
        self.disk().suspended
    }

    fn now(&self) -> Instant {
        self.1 + self.disk().clock
    }

    fn pause(&mut self, duration: Duration) {
        self.disk().clock += duration;
    }
}

/// A drive's modes, with their recovery times in milliseconds.
pub fn modes(drive: &Drive) -> Vec<(PowerState, Option<u128>)> {
    drive.probe().modes.iter().map(|mode| (mode.state, mode.recovery.map(|time| time.as_millis()))).collect()
}
