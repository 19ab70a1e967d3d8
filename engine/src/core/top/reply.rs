//! What leaves the core for a client.

use crate::core::read::Copies;
use crate::{Completion, ScrubReport};

/// Whom a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub client: u64,
    pub tag: u64,
}

#[derive(Debug)]
pub struct Reply {
    pub client: u64,
    completion: Completion,
    copies: Copies,
    pub scrub: Option<Box<ScrubReport>>,
}

impl Reply {
    pub(super) fn new(token: Token, completion: Completion, copies: Copies) -> Self {
        Self { client: token.client, completion, copies, scrub: None }
    }

    /// Call it a little before [`Reply::copy`].
    pub fn prefetch(&self) {
        self.copies.prefetch();
    }

    /// Does what is left of a read's copying, which needs nothing of the core. Gives the length of the buffer.
    pub fn copy(&mut self) -> usize {
        let Some(buffer) = &mut self.completion.buffer else { return 0 };
        let end = buffer.len();
        std::mem::take(&mut self.copies).carry_out(buffer, end);
        end
    }

    pub fn finish(mut self) -> Completion {
        self.copy();
        self.completion
    }
}
