//! TOML as a tree of texts that know where they came from.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;

use toml::de::{DeTable, DeValue};

use super::ConfigError;
use super::error::Place;
use super::source::Source;

/// The longest key. Each is copied into the dotted key of everything under it.
const MAX_KEY_BYTES: usize = 128;

/// A value and its place.
#[derive(Clone, Debug)]
pub(super) struct Node {
    /// Its key as it was spelt, or nothing in a list.
    pub name: String,
    pub place: Place,
    /// Where it lies in the source's text.
    pub span: Range<usize>,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    /// A string, without its quotes.
    Text(String),
    /// A number, a truth value or a date, as text.
    Literal(String),
    List(Vec<Node>),
    Table(Table),
    /// Removed by an override. Its key stays, so that a misspelt one is still refused.
    Unset,
}

/// Nodes by their keys, which are [`fold`]ed.
pub(super) type Table = BTreeMap<String, Node>;

/// The spelling under which keys and names are compared.
pub(super) fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

/// `text` as a TOML string, in ASCII alone if `ascii`.
pub(crate) fn quoted(text: &str, ascii: bool) -> String {
    let mut quoted = String::from('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' => quoted.extend(['\\', letter]),
            _ if letter.is_control() || (ascii && !letter.is_ascii()) => {
                write!(quoted, "\\U{:08X}", u32::from(letter)).expect("a String takes any text");
            }
            _ => quoted.push(letter),
        }
    }
    quoted + "\""
}

impl Node {
    pub fn parse(source: &Source) -> Result<Self, ConfigError> {
        let text = mended(&source.text);
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let builder = Builder { text: &text, line_ends, legacy: source.is_legacy() };
        let table = DeTable::parse(&text).map_err(|error| builder.syntax_error(&error))?;
        let root = builder.node("", 0..0, &DeValue::Table(table.into_inner()))?;
        Ok(Self { place: Place::Unknown, ..root })
    }

    /// The node under a folded key, if this is a table.
    pub fn get(&self, key: &str) -> Option<&Self> {
        if let Value::Table(table) = &self.value { table.get(key) } else { None }
    }

    /// The items of a list. Anything else is its own only item.
    pub fn items(&self) -> &[Self] {
        if let Value::List(items) = &self.value { items } else { std::slice::from_ref(self) }
    }

    /// The text of a string or a literal.
    pub fn scalar(&self) -> Option<&str> {
        if let Value::Text(text) | Value::Literal(text) = &self.value { Some(text) } else { None }
    }
}

/// `text` without the harmless habits that TOML forbids: lines that end in CR alone, a closing Ctrl-Z, `True`
/// and `FALSE`. Every offset stays as it was.
fn mended(text: &str) -> String {
    let text = text.trim_end_matches('\x1a');
    let mut mended = Vec::from_iter(text.split("\r\n").map(|part| part.replace('\r', "\n"))).join("\r\n");
    let errors = DeTable::parse_recoverable(&mended).1;
    for span in errors.iter().filter_map(toml::de::Error::span) {
        let Some(word) = mended.get_mut(span) else { continue };
        if word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false") {
            word.make_ascii_lowercase();
        }
    }
    mended
}

struct Builder<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
    legacy: bool,
}

impl Builder<'_> {
    fn line_index(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset)
    }

    fn place(&self, offset: usize) -> Place {
        Place::Line(self.line_index(offset) + 1)
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let Some(span) = error.span() else { return ConfigError::new("", error.message()) };
        let line = self.text.lines().nth(self.line_index(span.start)).unwrap_or_default();
        let code = line.split('#').next().unwrap_or_default();
        let value = code.split_once('=').map_or("", |(_, value)| value.trim());
        let hint = if code.contains(['“', '”', '‘', '’', '„']) {
            "; use straight quotes"
        } else if code.contains(|c: char| !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}')) {
            "; the line has a non-breaking or invisible space"
        } else if value.contains(char::is_alphabetic)
            && !value.contains(['"', '\''])
            && DeValue::parse(value).is_err()
        {
            "; put names, sizes and paths in quotes"
        } else {
            ""
        };
        let cause =
            format!("`{}` is not valid TOML: {}{hint}", line.trim().replace('\t', " "), error.message());
        ConfigError::new("", cause).at(self.place(span.start))
    }

    fn node(&self, name: &str, span: Range<usize>, value: &DeValue<'_>) -> Result<Node, ConfigError> {
        let place = self.place(span.start);
        let value = match value {
            DeValue::String(_) if self.legacy && !self.text[span.clone()].is_ascii() => {
                let cause = "this value has letters in an unknown code page; save the file as UTF-8";
                return Err(ConfigError::new(name, cause).at(place));
            }
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => Value::Literal(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Value::Literal(number.as_str().to_owned()),
            DeValue::Boolean(truth) => Value::Literal(truth.to_string()),
            DeValue::Datetime(date) => Value::Literal(date.to_string()),
            DeValue::Array(items) => Value::List(
                items
                    .iter()
                    .map(|item| self.node("", item.span(), item.get_ref()))
                    .collect::<Result<_, _>>()?,
            ),
            DeValue::Table(entries) => Value::Table(self.table(entries)?),
        };
        Ok(Node { name: name.to_owned(), place, span, value })
    }

    fn table(&self, entries: &DeTable<'_>) -> Result<Table, ConfigError> {
        let mut table = Table::new();
        for (key, value) in entries {
            if key.get_ref().len() > MAX_KEY_BYTES {
                let cause = format_args!("a key is longer than the limit of {MAX_KEY_BYTES} bytes");
                return Err(ConfigError::new("", cause).at(self.place(key.span().start)));
            }
            let mut node = self.node(key.get_ref(), value.span(), value.get_ref())?;
            if let Some(other) = table.remove(&fold(&node.name)) {
                node = self.joined(other, node)?;
            }
            table.insert(fold(&node.name), node);
        }
        Ok(table)
    }

    /// Joins `[[group]]` with `[[Group]]` in the order of the text. Any other key may be given only once.
    fn joined(&self, one: Node, other: Node) -> Result<Node, ConfigError> {
        let (mut first, second) = if one.span.start < other.span.start { (one, other) } else { (other, one) };
        let is_table = |item: &Node| matches!(item.value, Value::Table(_));
        match (&mut first.value, second.value) {
            (Value::List(items), Value::List(more)) if items.iter().chain(&more).all(is_table) => {
                items.extend(more);
                items.sort_by_key(|item| item.span.start);
                Ok(first)
            }
            _ => {
                let line = self.line_index(first.span.start) + 1;
                let cause = format!("it was given already, as `{}` on line {line}", first.name);
                Err(ConfigError::new(&second.name, cause).at(second.place))
            }
        }
    }
}
