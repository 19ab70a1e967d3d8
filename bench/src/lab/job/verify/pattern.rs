//! `verify_pattern` and `buffer_pattern`: bytes of the user's choice, repeated.

use std::rc::Rc;

use crate::lab::job::parse::value::Parsed;

/// The pattern is anchored to the start of the file, so overlapping writes agree on every byte.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern {
    period: usize,
    /// Whole periods, enough of them to be copied and compared at memory speed.
    repeated: Rc<[u8]>,
}

impl Pattern {
    /// Reads pieces such as `0xdead"abc"-12`. A pattern with `%o` asks for blocks that hold their offset,
    /// which self-describing blocks do, so it gives `None`.
    pub fn parse(text: &str) -> Parsed<Option<Self>> {
        let malformed =
            || "expected pieces such as 0xdeadbeef, \"text\" or -12; a file cannot be named".to_owned();
        let (mut bytes, mut rest) = (Vec::new(), text);
        while !rest.is_empty() {
            let end_of = |from: usize, wanted: fn(&char) -> bool| {
                rest[from..].find(|c| !wanted(&c)).map_or(rest.len(), |end| from + end)
            };
            let end = if rest.starts_with("%o") {
                return Ok(None);
            } else if let Some(quoted) = rest.strip_prefix('"') {
                let (inner, _) = quoted.split_once('"').ok_or_else(malformed)?;
                bytes.extend(inner.bytes());
                inner.len() + 2
            } else if rest.starts_with("0x") || rest.starts_with("0X") {
                let mut end = end_of(2, char::is_ascii_hexdigit);
                // The last zero may open the next piece.
                end -= usize::from(end > 3 && rest[end - 1..].to_ascii_lowercase().starts_with("0x"));
                for pair in rest.as_bytes()[2..end].chunks(2) {
                    bytes.push(
                        u8::from_str_radix(&String::from_utf8_lossy(pair), 16).map_err(|_| malformed())?,
                    );
                }
                end
            } else {
                let end = end_of(usize::from(rest.starts_with('-')), char::is_ascii_digit);
                let number = rest[..end].parse::<i32>().map_err(|_| malformed())?.cast_unsigned();
                let significant = (number.max(1).ilog2() / 8 + 1) as usize;
                bytes.extend(&number.to_le_bytes()[..significant]);
                end
            };
            rest = &rest[end..];
        }
        if bytes.is_empty() {
            return Err(malformed());
        }
        Ok(Some(Self {
            period: bytes.len(),
            repeated: bytes.repeat(4096usize.div_ceil(bytes.len()) + 1).into(),
        }))
    }

    /// Whole periods, beginning with the byte that belongs at `position`.
    fn from(&self, position: u64) -> &[u8] {
        &self.repeated[(position % self.period as u64) as usize..][..self.repeated.len() - self.period]
    }

    pub fn fill(&self, position: u64, data: &mut [u8]) {
        let source = self.from(position);
        for chunk in data.chunks_mut(source.len()) {
            chunk.copy_from_slice(&source[..chunk.len()]);
        }
    }

    pub fn matches(&self, position: u64, data: &[u8]) -> bool {
        let source = self.from(position);
        data.chunks(source.len()).all(|chunk| source.starts_with(chunk))
    }
}
