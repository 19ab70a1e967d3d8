//! Splits a table's row into cells, whichever separator and quoting it was saved with.

use std::ops::Deref;

/// Cells past these are not looked at.
pub const MAX_FIELDS: usize = 24;

/// Every table format has at least this many columns.
pub const MIN_FIELDS: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

/// A row's cells, trimmed and unquoted, without the empty ones at its end.
pub struct Fields<'a> {
    cells: [&'a str; MAX_FIELDS],
    count: usize,
}

impl<'a> Deref for Fields<'a> {
    type Target = [&'a str];

    fn deref(&self) -> &Self::Target {
        &self.cells[..self.count]
    }
}

impl Separator {
    /// The separator that makes a whole row of `line`, or else the most of one. The comma comes after the
    /// semicolon and the tab because, where they separate, it may be a decimal point.
    pub fn of(line: &str) -> Self {
        let cells = |separator: &Self| separator.split(line).iter().filter(|cell| !cell.is_empty()).count();
        [Self::Byte(b';'), Self::Byte(b'\t'), Self::Byte(b','), Self::Blanks]
            .into_iter()
            .min_by_key(|separator| MIN_FIELDS.saturating_sub(cells(separator)))
            .unwrap_or(Self::Blanks)
    }

    pub fn split(self, line: &str) -> Fields<'_> {
        let mut fields = Fields { cells: [""; MAX_FIELDS], count: 0 };
        let mut rest = line;
        for index in 0..MAX_FIELDS {
            let (cell, after) = self.first_cell(rest);
            if !cell.is_empty() {
                fields.cells[index] = cell;
                fields.count = index + 1;
            }
            let Some(after) = after else { break };
            rest = after;
        }
        fields
    }

    /// The first cell of `text`, and what follows its separator.
    #[inline]
    fn first_cell(self, text: &str) -> (&str, Option<&str>) {
        let is_padding = |byte| byte == b' ' || (byte == b'\t' && self == Self::Blanks);
        let text = &text[text.bytes().take_while(|byte| is_padding(*byte)).count()..];
        let quoted = text.strip_prefix('"').and_then(|inner| inner.split_once('"'));
        let tail = quoted.map_or(text, |(_, tail)| tail);
        let end = match self {
            Self::Byte(separator) => tail.bytes().position(|byte| byte == separator),
            Self::Blanks => tail.bytes().position(is_padding),
        };
        let (bare, after) = end.map_or((tail, None), |end| (&tail[..end], Some(&tail[end + 1..])));
        let cell = match quoted {
            Some((inner, _)) if bare.trim_ascii().is_empty() => inner,
            _ => &text[..text.len() - tail.len() + bare.len()],
        };
        (
            if cell.as_bytes().last().is_some_and(u8::is_ascii_alphanumeric) && quoted.is_none() {
                cell
            } else {
                cell.trim()
            },
            after,
        )
    }
}
