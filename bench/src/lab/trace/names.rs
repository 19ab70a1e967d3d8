//! The names of hosts or files, as numbers.

use std::collections::HashMap;

use super::record::{MAX_VOLUMES, too_many_volumes};

/// Numbers the names of hosts or files in the order in which they first appear.
#[derive(Default)]
pub struct Names {
    names: Vec<String>,
    indices: HashMap<String, u32>,
    /// The next line usually has the same name.
    last: u32,
}

impl Names {
    /// The longest path that Linux takes.
    const MAX_BYTES: usize = 4096;

    pub fn index(&mut self, name: &str) -> Result<u32, String> {
        if self.names.get(self.last as usize).is_some_and(|last| last == name) {
            return Ok(self.last);
        }
        self.last = match self.indices.get(name) {
            Some(index) => *index,
            None if self.names.len() == MAX_VOLUMES => return Err(too_many_volumes()),
            None if name.len() > Self::MAX_BYTES => {
                return Err(format!("the name is longer than the limit of {} bytes", Self::MAX_BYTES));
            }
            // Two such names could no longer be told apart.
            None if name.contains(char::REPLACEMENT_CHARACTER) => {
                return Err("the name is garbled".to_owned());
            }
            None => {
                self.indices.insert(name.to_owned(), self.names.len() as u32);
                self.names.push(name.to_owned());
                self.names.len() as u32 - 1
            }
        };
        Ok(self.last)
    }

    pub fn name(&self, index: u32) -> Option<&str> {
        self.names.get(index as usize).map(String::as_str)
    }
}
