//! A document as a tree of texts that know their lines.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use toml_edit::{Item, TableLike};

use super::{MAX_FILE_BYTES, document};
use crate::{FileError, Place};

/// The longest key. Each is copied into the dotted key of everything under it.
const MAX_KEY_BYTES: usize = 128;

/// A value and its place.
#[derive(Clone, Debug)]
pub struct Node {
    /// Its key as it was spelt, or nothing in a list.
    pub name: String,
    /// Where it was given.
    pub place: Place,
    /// What it holds.
    pub value: Value,
}

/// What a [`Node`] holds.
#[derive(Clone, Debug)]
pub enum Value {
    /// A string, without its quotes.
    Text(String),
    /// A number, a truth value or a date, as text.
    Literal(String),
    /// An array, of values or of tables.
    List(Vec<Node>),
    /// A table, in any of TOML's spellings.
    Table(Table),
    /// Removed by an override. Its key stays, so that a misspelt one is still refused.
    Unset,
}

/// Nodes by their keys, which are [`fold`]ed.
pub type Table = BTreeMap<String, Node>;

/// The spelling under which keys and names are compared: in lower case, with `_` for `-`.
pub fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

impl Node {
    /// The top table of the file at `path`.
    ///
    /// # Errors
    /// If it cannot be read, is larger than [`MAX_FILE_BYTES`], or is refused by [`parse`](Self::parse).
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::parse(&crate::read(path, MAX_FILE_BYTES)?).map_err(|error| error.in_file(path))
    }

    /// The top table of `text`.
    ///
    /// # Errors
    /// If it is not TOML, gives a key twice, or has a value that could not be decoded.
    pub fn parse(text: &str) -> Result<Self, FileError> {
        let document = document(text)?;
        let text = document.raw();
        let builder = Builder { text, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() };
        let table = builder.table(document.as_table())?;
        Ok(Self { name: String::new(), place: Place::Unknown, value: table })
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

struct Builder<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
}

impl Builder<'_> {
    fn place(&self, span: Option<Range<usize>>) -> Place {
        let line = |span: Range<usize>| self.line_ends.partition_point(|&end| end < span.start) + 1;
        span.map_or(Place::Unknown, |span| Place::Line(line(span)))
    }

    fn list_item(&self, span: Option<Range<usize>>, value: Value) -> Node {
        Node { name: String::new(), place: self.place(span), value }
    }

    fn item(&self, item: &Item) -> Result<Value, FileError> {
        match item {
            Item::None => Ok(Value::Unset),
            Item::Value(value) => self.value(value),
            Item::Table(table) => self.table(table),
            Item::ArrayOfTables(tables) => {
                let items = tables.iter().map(|table| Ok(self.list_item(table.span(), self.table(table)?)));
                items.collect::<Result<_, _>>().map(Value::List)
            }
        }
    }

    fn value(&self, value: &toml_edit::Value) -> Result<Value, FileError> {
        let written = value.span().map_or("", |span| &self.text[span]);
        match value {
            toml_edit::Value::String(_) if written.contains('\u{fffd}') => {
                let cause = "this value has letters in an unknown code page; save the file as UTF-8";
                Err(FileError::new("", cause).at(self.place(value.span())))
            }
            toml_edit::Value::String(text) => Ok(Value::Text(text.value().clone())),
            toml_edit::Value::Integer(number) => Ok(Value::Literal(number.value().to_string())),
            toml_edit::Value::Array(items) => {
                let items = items.iter().map(|item| Ok(self.list_item(item.span(), self.value(item)?)));
                items.collect::<Result<_, _>>().map(Value::List)
            }
            toml_edit::Value::InlineTable(table) => self.table(table),
            _ => Ok(Value::Literal(written.replace('_', ""))),
        }
    }

    fn table(&self, entries: &dyn TableLike) -> Result<Value, FileError> {
        let mut table = Table::new();
        for (name, item) in entries.iter() {
            let place = self.place(entries.key(name).and_then(toml_edit::Key::span));
            if name.len() > MAX_KEY_BYTES {
                let cause = format_args!("a key is longer than the limit of {MAX_KEY_BYTES} bytes");
                return Err(FileError::new("", cause).at(place));
            }
            let mut node = Node { name: name.to_owned(), place, value: self.item(item)? };
            if let Some(other) = table.remove(&fold(name)) {
                node = joined(other, node)?;
            }
            table.insert(fold(name), node);
        }
        Ok(Value::Table(table))
    }
}

/// Joins `[[group]]` with `[[Group]]` in the order of the text. Any other key may be given only once.
fn joined(one: Node, other: Node) -> Result<Node, FileError> {
    let (mut first, second) = if one.place <= other.place { (one, other) } else { (other, one) };
    let is_table = |item: &Node| matches!(item.value, Value::Table(_));
    match (&mut first.value, second.value) {
        (Value::List(items), Value::List(more)) if items.iter().chain(&more).all(is_table) => {
            items.extend(more);
            items.sort_by_key(|item| item.place);
            Ok(first)
        }
        _ => {
            let line = first.place.line().map(|line| format!(" on line {line}")).unwrap_or_default();
            let cause = format_args!("it was given already, as `{}`{line}", first.name);
            Err(FileError::new(&second.name, cause).at(second.place))
        }
    }
}
