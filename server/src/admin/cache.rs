//! Warming, pinning and unpinning ranges of the volume.

use serde::{Deserialize, Serialize};
use spindown::{Pending, Request};

use crate::{Error, Result};

/// Each takes a few MiB of memory while it is copied.
const MOST_IN_FLIGHT: usize = 4;

/// What is to be done about some ranges in the flash cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Caching {
    /// As [`Volume::warm`](spindown::Volume::warm).
    Warm,
    /// As [`Volume::pin`](spindown::Volume::pin).
    Pin,
    /// As [`Volume::unpin`](spindown::Volume::unpin).
    Unpin,
}

impl Caching {
    pub(super) fn carry_out(self, ranges: &[(u64, u64)], submit: impl Fn(Request) -> Pending) -> Result<()> {
        let request = |&(offset, len): &(u64, u64)| match self {
            Self::Warm => Request::Warm { offset, len },
            Self::Pin => Request::Pin { offset, len },
            Self::Unpin => Request::Unpin { offset, len },
        };
        for some in ranges.chunks(MOST_IN_FLIGHT) {
            for pending in Vec::from_iter(some.iter().map(|range| submit(request(range)))) {
                match pending.wait().result {
                    Err(error @ spindown::Error::OutOfRange { .. }) => {
                        return Err(Error::Input(error.to_string()));
                    }
                    result => result?,
                }
            }
        }
        Ok(())
    }
}
