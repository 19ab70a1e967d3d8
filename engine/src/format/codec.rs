//! Little-endian fields, one after another.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet};

#[derive(Default)]
pub(crate) struct Writer(pub Vec<u8>);

pub(crate) struct Reader<'a>(pub &'a [u8]);

macro_rules! integers {
    ($($name:ident),*) => {
        impl Writer {
            $(pub fn $name(&mut self, value: $name) -> &mut Self {
                self.bytes(&value.to_le_bytes())
            })*
        }

        impl Reader<'_> {
            $(pub fn $name(&mut self) -> Option<$name> {
                let (field, rest) = self.0.split_first_chunk()?;
                self.0 = rest;
                Some($name::from_le_bytes(*field))
            })*
        }
    };
}

integers!(u8, u16, u32, u64, u128);

impl Writer {
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// A count or a position of members, which is at most 128.
    pub fn small(&mut self, value: usize) -> &mut Self {
        self.u8(value as u8)
    }

    pub fn block(&mut self, block: BlockId) -> &mut Self {
        self.u64(block.bits())
    }

    pub fn disks(&mut self, disks: DiskSet) -> &mut Self {
        self.u128(disks.bits())
    }

    pub fn rows(&mut self, rows: &Range<u64>) -> &mut Self {
        self.u64(rows.start).u64(rows.end)
    }

    /// Copies what was written to the start of `out`, and clears the rest.
    pub fn fill(&self, out: &mut [u8]) {
        let (head, rest) = out.split_at_mut(self.0.len());
        head.copy_from_slice(&self.0);
        rest.fill(0);
    }
}

impl Reader<'_> {
    /// Passes over `magic`, which must come next.
    pub fn expect(&mut self, magic: &[u8]) -> Option<()> {
        self.0 = self.0.strip_prefix(magic)?;
        Some(())
    }

    pub fn small(&mut self) -> Option<usize> {
        self.u8().map(usize::from)
    }

    pub fn disk(&mut self) -> Option<DiskId> {
        self.small().filter(|&index| index < DiskId::LIMIT).map(DiskId::new)
    }

    pub fn block(&mut self) -> Option<BlockId> {
        let bits = self.u64().filter(|&bits| bits >> 48 < DiskId::LIMIT as u64)?;
        Some(BlockId::new(DiskId::new((bits >> 48) as usize), bits))
    }

    pub fn disks(&mut self) -> Option<DiskSet> {
        self.u128().map(DiskSet::from_bits)
    }

    pub fn rows(&mut self) -> Option<Range<u64>> {
        Some(self.u64()?..self.u64()?).filter(|rows| rows.start < rows.end)
    }

    /// `count` items. A count that the bytes do not back costs no memory.
    pub fn list<T>(&mut self, count: usize, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..count).map(|_| item(self)).collect()
    }
}
