//! Reading a trace on another thread, a little ahead of the replay.

use std::sync::mpsc;
use std::thread::{self, Scope};

use crate::common::error::{Error, Result};

const ITEMS_AT_ONCE: usize = 512;
const BATCHES_AHEAD: usize = 2;

/// What the iterator of `make` gives, up to its first error. The thread ends when this is dropped.
pub fn read<'scope, T: Send + 'scope, I: Iterator<Item = Result<T>>>(
    scope: &'scope Scope<'scope, '_>,
    make: impl FnOnce() -> I + Send + 'scope,
) -> Result<impl Iterator<Item = Result<T>>> {
    let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
    let produce = move || {
        let mut items = make();
        loop {
            let batch: Vec<_> = items.by_ref().take(ITEMS_AT_ONCE).collect();
            let is_last = batch.len() < ITEMS_AT_ONCE || batch.iter().any(Result::is_err);
            if sender.send(batch).is_err() || is_last {
                return;
            }
        }
    };
    thread::Builder::new().name("trace".to_owned()).spawn_scoped(scope, produce).map_err(Error::failed)?;
    Ok(batches.into_iter().flatten())
}
