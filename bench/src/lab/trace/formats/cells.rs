//! Splits a table's row into cells, whichever separator it was saved with.

/// A table has at least a time, an operation, an offset and a size.
const MIN_CELLS: usize = 4;

/// The comma comes last because, where the others separate, it may be a decimal point.
const DELIMITERS: [u8; 3] = *b";\t,";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    /// One of [`DELIMITERS`].
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

/// It is slow to make, so one serves for many rows.
pub struct Splitter {
    readers: [csv_core::Reader; DELIMITERS.len()],
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Default for Splitter {
    fn default() -> Self {
        let readers = DELIMITERS.map(|byte| csv_core::ReaderBuilder::new().delimiter(byte).build());
        Self { readers, text: Vec::new(), ends: Vec::new() }
    }
}

impl Splitter {
    /// The separator that makes a whole row of `line`, or else the most of one.
    pub fn separator(&mut self, line: &str) -> Separator {
        let shortfall = |separator: &Separator| {
            MIN_CELLS
                .saturating_sub(self.split(*separator, line).iter().filter(|cell| !cell.is_empty()).count())
        };
        let separators = DELIMITERS.map(Separator::Byte).into_iter().chain([Separator::Blanks]);
        separators.min_by_key(shortfall).unwrap_or(Separator::Blanks)
    }

    /// The cells of a line whose separator is not known.
    pub fn cells<'a>(&'a mut self, line: &'a str) -> Vec<&'a str> {
        let separator = self.separator(line);
        self.split(separator, line)
    }

    /// A row's cells, trimmed and unquoted, without the empty ones at its end.
    pub fn split<'a>(&'a mut self, separator: Separator, line: &'a str) -> Vec<&'a str> {
        let Some(nth) = DELIMITERS.iter().position(|&byte| separator == Separator::Byte(byte)) else {
            return line.split_ascii_whitespace().map(bare).collect();
        };
        if self.text.len() <= line.len() {
            self.text.resize(line.len() + 1, 0);
            self.ends.resize(line.len() + 1, 0);
        }
        let reader = &mut self.readers[nth];
        let (_, _, bytes, ended) = reader.read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        // No more input ends the last cell.
        let (_, _, _, last) = reader.read_record(&[], &mut self.text[bytes..], &mut self.ends[ended..]);
        reader.reset();
        let text = str::from_utf8(&self.text[..bytes]).expect("only ASCII was taken out");
        let mut start = 0;
        let cell = |&end: &usize| bare(&text[std::mem::replace(&mut start, end)..end]);
        let mut cells = Vec::from_iter(self.ends[..ended + last].iter().map(cell));
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        cells
    }
}

/// Quotes that follow a space are still on the cell.
fn bare(cell: &str) -> &str {
    match cell.as_bytes() {
        [first, .., last] if first.is_ascii_alphanumeric() && last.is_ascii_alphanumeric() => cell,
        _ => cell.trim_matches(|letter: char| letter.is_whitespace() || letter == '"'),
    }
}
