//! What a real and a simulated array have in common.

use std::time::Duration;

use crate::{Buffer, Completion, Request, Result, ScrubReport, Simulator, Status, Volume};

mod sealed {
    pub trait Sealed {}
}

/// An open array, real or simulated. Code that is written against it runs on disks in service, and through
/// days of virtual time in a test.
///
/// ```
/// use std::time::Duration;
///
/// use spindown::{OpenOptions, Simulator, Storage};
///
/// fn keep_a_diary(array: &mut dyn Storage, gap: Duration) -> spindown::Result<()> {
///     for day in 0..7 {
///         array.write_durably_at(b"nothing happened", day * 4096)?;
///         array.pause(gap);
///     }
///     Ok(())
/// }
///
/// let config = "[[group]]\nlayout = 'raid5'\ndisks = 4\ndisk_size = '4TB'".parse()?;
/// let mut array = Simulator::new(&config, OpenOptions::new())?;
/// keep_a_diary(&mut array, Duration::from_secs(86_400))?;
/// assert_eq!(array.status().counters.writes, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Only this crate implements it, so that methods can be added.
pub trait Storage: sealed::Sealed {
    /// The size of the volume in bytes.
    fn capacity(&self) -> u64;

    /// The time since the array was opened, on its own clock.
    fn now(&self) -> Duration;

    /// The array at this moment.
    fn status(&self) -> Status;

    /// Lets `time` pass.
    fn pause(&mut self, time: Duration);

    /// Starts `requests` together, and waits for them all. The completions are in the same order, and are
    /// tagged with their positions.
    fn execute(&mut self, requests: Vec<Request>) -> Vec<Completion>;

    /// As [`Volume::drain`], and with its errors.
    fn drain(&mut self) -> Result<()>;

    /// As [`Volume::sleep`], and with its errors.
    fn sleep(&mut self) -> Result<()>;

    /// As [`Volume::wake`], and with its errors.
    fn wake(&mut self) -> Result<()>;

    /// As [`Volume::scrub`], and with its errors.
    fn scrub(&mut self) -> Result<ScrubReport>;

    /// As [`Volume::wait_for_rebuild`], and with its errors.
    fn wait_for_rebuild(&mut self) -> Result<()>;

    /// Carries out one request.
    fn request(&mut self, request: Request) -> Completion {
        self.execute(vec![request]).swap_remove(0)
    }

    /// As [`Volume::read_at`], and with its errors.
    fn read_at(&mut self, bytes: &mut [u8], offset: u64) -> Result<()> {
        self.request(Request::Read { offset, buffer: Buffer::scratch(bytes.len()) }).copy_to(bytes)
    }

    /// As [`Volume::write_at`], and with its errors.
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        self.request(Request::Write { offset, buffer: bytes.into(), fua: false }).result
    }

    /// As [`Volume::write_durably_at`], and with its errors.
    fn write_durably_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        self.request(Request::Write { offset, buffer: bytes.into(), fua: true }).result
    }

    /// As [`Volume::flush`], and with its errors.
    fn flush(&mut self) -> Result<()> {
        self.request(Request::Flush).result
    }

    /// As [`Volume::warm`], and with its errors.
    fn warm(&mut self, offset: u64, len: u64) -> Result<()> {
        self.request(Request::Warm { offset, len }).result
    }

    /// As [`Volume::pin`], and with its errors.
    fn pin(&mut self, offset: u64, len: u64) -> Result<()> {
        self.request(Request::Pin { offset, len }).result
    }

    /// As [`Volume::unpin`], and with its errors.
    fn unpin(&mut self, offset: u64, len: u64) -> Result<()> {
        self.request(Request::Unpin { offset, len }).result
    }

    /// As [`Volume::discard`], and with its errors.
    fn discard(&mut self, offset: u64, len: u64) -> Result<()> {
        self.request(Request::Discard { offset, len }).result
    }
}

/// The methods that both types have under the same names.
macro_rules! forward {
    () => {
        fn capacity(&self) -> u64 {
            Self::capacity(self)
        }

        fn status(&self) -> Status {
            Self::status(self)
        }

        fn drain(&mut self) -> Result<()> {
            Self::drain(self)
        }

        fn sleep(&mut self) -> Result<()> {
            Self::sleep(self)
        }

        fn wake(&mut self) -> Result<()> {
            Self::wake(self)
        }

        fn scrub(&mut self) -> Result<ScrubReport> {
            Self::scrub(self)
        }

        fn wait_for_rebuild(&mut self) -> Result<()> {
            Self::wait_for_rebuild(self)
        }
    };
}

impl sealed::Sealed for Volume {}

impl Storage for Volume {
    forward!();

    fn now(&self) -> Duration {
        self.origin().elapsed()
    }

    fn pause(&mut self, time: Duration) {
        std::thread::sleep(time);
    }

    fn execute(&mut self, requests: Vec<Request>) -> Vec<Completion> {
        let (queue, count, mut done) = (self.queue(), requests.len(), Vec::new());
        queue.submit_all((0..).zip(requests));
        while done.len() < count {
            queue.wait(None, &mut done);
        }
        done.sort_by_key(|completion| completion.tag);
        done
    }
}

impl sealed::Sealed for Simulator {}

impl Storage for Simulator {
    forward!();

    fn now(&self) -> Duration {
        Self::now(self)
    }

    fn pause(&mut self, time: Duration) {
        self.run_for(time);
    }

    fn execute(&mut self, requests: Vec<Request>) -> Vec<Completion> {
        self.run_through(requests)
    }
}
