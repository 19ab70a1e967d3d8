//! The digests of the blocks on flash. They are most of the index, so RAM has only those that were used lately.
//!
//! A *sheet* is the digests of one page of the saved index. RAM has the seal with which each page was last written,
//! so a page that is read back is believed only if it is that one. A sheet stays until it has been written.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::lines::LINE;

/// One line's digests, and a bit for each that is known. The others are on flash, if anywhere.
#[derive(Clone, Copy, Default)]
pub(super) struct Known {
    pub digests: [u32; LINE],
    pub bits: u16,
}

struct Sheet {
    lines: Box<[Known]>,
    /// It has digests that no write of its page has been given.
    has_changed: bool,
    is_being_saved: bool,
    is_listed: bool,
    used: bool,
}

pub(super) struct Digests {
    lines_per_page: usize,
    most_sheets: usize,
    sheets: FxHashMap<usize, Sheet>,
    /// The sheets that could go when they were listed, oldest first.
    saved: VecDeque<usize>,
    seals: Vec<u32>,
}

impl Digests {
    pub fn new(lines_per_page: usize, bytes: u64) -> Self {
        let most_sheets =
            usize::try_from(bytes).unwrap_or(usize::MAX) / (lines_per_page * size_of::<Known>());
        Self {
            lines_per_page,
            most_sheets,
            sheets: FxHashMap::default(),
            saved: VecDeque::new(),
            seals: Vec::new(),
        }
    }

    /// The digest of the block at `position` in line `number`, if RAM has it.
    pub fn get(&mut self, number: usize, position: usize) -> Option<u32> {
        let sheet = self.sheets.get_mut(&(number / self.lines_per_page))?;
        let known = &sheet.lines[number % self.lines_per_page];
        sheet.used = true;
        (known.bits >> position & 1 == 1).then_some(known.digests[position])
    }

    /// What RAM has of the lines of `page`.
    pub fn of_page(&self, page: usize) -> &[Known] {
        self.sheets.get(&page).map_or(&[], |sheet| &sheet.lines)
    }

    fn sheet(&mut self, page: usize) -> &mut Sheet {
        self.sheets.entry(page).or_insert_with(|| Sheet {
            lines: vec![Known::default(); self.lines_per_page].into(),
            has_changed: false,
            is_being_saved: false,
            is_listed: false,
            used: false,
        })
    }

    pub fn set(&mut self, number: usize, position: usize, digest: u32) {
        let (count, line) = (self.sheets.len(), number % self.lines_per_page);
        let sheet = self.sheet(number / self.lines_per_page);
        sheet.lines[line].digests[position] = digest;
        sheet.lines[line].bits |= 1 << position;
        sheet.has_changed = true;
        if self.sheets.len() > count {
            self.trim();
        }
    }

    pub fn seal(&self, page: usize) -> Option<u32> {
        self.seals.get(page).copied()
    }

    /// Flash has `page` with this seal, or is about to get it. It has all that RAM knows.
    pub fn set_seal(&mut self, page: usize, seal: u32) {
        self.seals.resize(self.seals.len().max(page + 1), 0);
        self.seals[page] = seal;
        self.sheet(page).has_changed = false;
    }

    /// Takes from the page as flash has it whatever RAM does not know.
    pub fn merge(&mut self, page: usize, saved: &[[u32; LINE]]) {
        for (known, saved) in self.sheet(page).lines.iter_mut().zip(saved) {
            for position in (0..LINE).filter(|position| known.bits >> position & 1 == 0) {
                known.digests[position] = saved[position];
            }
            known.bits = u16::MAX;
        }
        self.list(page);
    }

    /// Keeps the sheet of `page` until [`Digests::end_saving`].
    pub fn begin_saving(&mut self, page: usize) {
        self.sheet(page).is_being_saved = true;
    }

    pub fn end_saving(&mut self, page: usize) {
        self.sheet(page).is_being_saved = false;
        self.list(page);
    }

    fn list(&mut self, page: usize) {
        if !std::mem::replace(&mut self.sheet(page).is_listed, true) {
            self.saved.push_back(page);
        }
        self.trim();
    }

    fn trim(&mut self) {
        while let Some(page) = self.saved.pop_front_if(|_| self.sheets.len() > self.most_sheets) {
            let sheet = self.sheet(page);
            if sheet.has_changed || sheet.is_being_saved {
                sheet.is_listed = false;
            } else if std::mem::take(&mut sheet.used) {
                self.saved.push_back(page);
            } else {
                self.sheets.remove(&page);
            }
        }
    }

    /// How many more sheets there are than there should be. All of them wait to be saved.
    pub fn excess(&self) -> usize {
        self.sheets.len().saturating_sub(self.most_sheets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sheet_goes_only_once_it_is_saved_and_what_comes_back_does_not_undo_a_change() {
        let mut digests = Digests::new(2, 0);
        digests.set(3, 0, 10);
        digests.begin_saving(1);
        digests.set_seal(1, 77);
        digests.set(2, 1, 11);
        digests.end_saving(1);
        assert_eq!((digests.get(3, 0), digests.get(2, 1), digests.excess()), (Some(10), Some(11), 1));

        digests.begin_saving(1);
        digests.set_seal(1, 78);
        digests.end_saving(1);
        assert_eq!((digests.get(3, 0), digests.seal(1), digests.excess()), (None, Some(78), 0));

        digests.set(3, 0, 12);
        digests.merge(1, &[[11; LINE], [10; LINE]]);
        assert_eq!((digests.get(3, 0), digests.get(2, 1)), (Some(12), Some(11)));
    }
}
