//! Blocks in the order of their last use, with every operation in constant time.

use crate::{BlockId, BlockMap};

#[derive(Clone, Copy, Default)]
struct Node {
    block: BlockId,
    older: u32,
    newer: u32,
}

/// A ring of nodes through node 0, whose `newer` is the oldest block and whose `older` is the newest.
pub(crate) struct Recency {
    nodes: Vec<Node>,
    free: Vec<u32>,
    places: BlockMap<u32>,
}

impl Default for Recency {
    fn default() -> Self {
        Self { nodes: vec![Node::default()], free: Vec::new(), places: BlockMap::default() }
    }
}

impl Recency {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn contains(&self, block: BlockId) -> bool {
        self.places.contains_key(&block)
    }

    /// Makes `block` the newest. Returns whether it was there already.
    pub fn touch(&mut self, block: BlockId) -> bool {
        let known = self.places.get(&block).copied();
        let place = match known {
            Some(place) => {
                self.unlink(place);
                place
            }
            None => {
                let place = self.free.pop().unwrap_or_else(|| {
                    self.nodes.push(Node::default());
                    self.nodes.len() as u32 - 1
                });
                self.places.insert(block, place);
                place
            }
        };
        let newest = std::mem::replace(&mut self.nodes[0].older, place);
        self.nodes[newest as usize].newer = place;
        self.nodes[place as usize] = Node { block, older: newest, newer: 0 };
        known.is_some()
    }

    pub fn oldest(&self) -> Option<BlockId> {
        let place = self.nodes[0].newer;
        (place != 0).then(|| self.nodes[place as usize].block)
    }

    pub fn pop_oldest(&mut self) -> Option<BlockId> {
        let block = self.oldest()?;
        self.remove(block);
        Some(block)
    }

    /// Returns whether `block` was there.
    pub fn remove(&mut self, block: BlockId) -> bool {
        let Some(place) = self.places.remove(&block) else { return false };
        self.unlink(place);
        self.free.push(place);
        true
    }

    fn unlink(&mut self, place: u32) {
        let Node { older, newer, .. } = self.nodes[place as usize];
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
    }
}
