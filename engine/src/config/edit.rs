//! Edits to a TOML document that find keys in any letter case, and leave each comment beside its item.

use spindown_text::toml::fold;
use toml_edit::{Array, DocumentMut, Item, RawString, Table, TableLike, Value};

/// What `table` has under the folded `key`.
pub(super) fn entry<'a>(table: &'a mut dyn TableLike, key: &str) -> Option<&'a mut Item> {
    table.iter_mut().find(|(name, _)| fold(name.get()) == key).map(|(_, item)| item)
}

/// The tables under the folded `key`, in the order of the text.
pub(super) fn tables<'a>(document: &'a mut DocumentMut, key: &str) -> Vec<&'a mut dyn TableLike> {
    let mut found: Vec<(Option<isize>, &mut dyn TableLike)> = Vec::new();
    for (_, item) in document.iter_mut().filter(|(name, _)| fold(name.get()) == key) {
        match item {
            Item::ArrayOfTables(all) => found.extend(all.iter_mut().map(|it| (it.position(), it as _))),
            Item::Value(Value::Array(all)) => {
                found.extend(all.iter_mut().filter_map(Value::as_inline_table_mut).map(|it| (None, it as _)));
            }
            only => found.extend(only.as_table_like_mut().map(|it| (None, it))),
        }
    }
    found.sort_by_key(|(position, _)| *position);
    found.into_iter().map(|(_, table)| table).collect()
}

/// The one table under `key`. A new one goes at the very end, so that it adopts no line that is commented out.
pub(super) fn table<'a>(document: &'a mut DocumentMut, key: &str) -> &'a mut dyn TableLike {
    if tables(document, key).is_empty() {
        let (mut new, above) = (Table::new(), text_of(Some(document.trailing())));
        new.decor_mut().set_prefix(if above.trim().is_empty() {
            "\n".into()
        } else {
            above.trim_end().to_owned() + "\n\n"
        });
        new.set_position(Some(isize::MAX));
        document.set_trailing("");
        document.insert(key, Item::Table(new));
    }
    tables(document, key).swap_remove(0)
}

/// The items of a list. Any other value is its own only item.
pub(super) fn values(item: Option<&mut Item>) -> Vec<&mut Value> {
    match item.and_then(Item::as_value_mut) {
        Some(Value::Array(items)) => items.iter_mut().collect(),
        only => only.into_iter().collect(),
    }
}

/// Puts `new` in the place of `old`, between the same spaces and comments.
pub(super) fn replace(old: &mut Value, mut new: Value) {
    *new.decor_mut() = old.decor().clone();
    *old = new;
}

pub(super) fn set(table: &mut dyn TableLike, key: &str, new: Value) {
    match entry(table, key).and_then(Item::as_value_mut) {
        Some(old) => replace(old, new),
        None => drop(table.insert(key, Item::Value(new))),
    }
}

/// The list under `key`. A lone value gets brackets, and a missing key an empty list.
pub(super) fn list<'a>(table: &'a mut dyn TableLike, key: &str) -> &'a mut Array {
    let present = entry(table, key).and_then(|item| item.as_value().cloned());
    if !present.as_ref().is_some_and(Value::is_array) {
        set(table, key, Value::from_iter(present.map(|only| only.decorated("", ""))));
    }
    let list = entry(table, key).and_then(Item::as_array_mut).expect("it has just been made a list");
    // With no last comma, what follows the last item belongs to that. Here it always belongs to the list.
    if let Some(last) = list.len().checked_sub(1).filter(|_| !list.trailing_comma())
        && let Some(last) = list.get_mut(last).map(Value::decor_mut)
    {
        let after = text_of(last.suffix());
        last.set_suffix("");
        list.set_trailing(after + &text_of(Some(list.trailing())));
    }
    list
}

/// Puts `new` at `index`. Among items that each have a line, it gets one too.
pub(super) fn insert(list: &mut Array, index: usize, new: Value) {
    let gap = gap_before(list, index);
    let (before, after) = match gap.find('\n') {
        Some(line_end) => {
            let neighbour = gap_before(list, index.min(list.len().saturating_sub(1)));
            let indentation = neighbour.rsplit('\n').next().unwrap_or_default();
            (format!("{}\n{indentation}", &gap[..line_end]), gap[line_end..].to_owned())
        }
        None if list.is_empty() => (gap.clone(), gap),
        None if index == 0 => (gap, " ".to_owned()),
        None => (" ".to_owned(), gap),
    };
    list.insert_formatted(index, new.decorated(before, ""));
    set_gap_before(list, index + 1, after);
}

/// Takes out the item at `index`, and its line unless that has a comment.
pub(super) fn remove(list: &mut Array, index: usize) {
    let (before, after) = (gap_before(list, index), gap_before(list, index + 1));
    let after = text_of(list.remove(index).decor().suffix()) + &after;
    let gap = match (before.rfind('\n'), after.find('\n')) {
        (_, Some(line_end)) if after[..line_end].contains('#') => before + after.trim_start(),
        (Some(line_start), Some(line_end)) => before[..line_start].to_owned() + &after[line_end..],
        (None, Some(_)) => after,
        (None, None) if index == list.len() => after,
        (_, None) => before,
    };
    set_gap_before(list, index, gap);
}

/// The spaces and comments before the item at `index`, or before the closing bracket. They start with the
/// comment that stands beside the item before.
fn gap_before(list: &Array, index: usize) -> String {
    text_of(list.get(index).map_or(Some(list.trailing()), |item| item.decor().prefix()))
}

fn set_gap_before(list: &mut Array, index: usize, gap: String) {
    match list.get_mut(index) {
        Some(item) => item.decor_mut().set_prefix(gap),
        None => list.set_trailing(gap),
    }
}

fn text_of(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or_default().to_owned()
}
