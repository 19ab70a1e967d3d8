//! Changes that `--set KEY=VALUE` makes to an array file's tree before it is read.

use spindown_text::Place;
use spindown_text::toml::{Node, Table, Value, fold};

use super::ConfigError;

/// The parts of the longest keys, `group.0.model` and `policy.timer.timeout`.
const MAX_KEY_PARTS: usize = 3;

/// Sets the dotted `key` to `value`, or removes it if `value` is empty.
pub(super) fn apply(root: &mut Node, key: &str, value: &str) -> Result<(), ConfigError> {
    let wrong = |cause: String| ConfigError::new(key, cause).at(Place::Override);
    let path = match fold(key).as_str() {
        "policy" => vec!["array", "policy"],
        "cache" => vec!["array", "cache"],
        _ => key.split('.').map(str::trim).collect(),
    };
    if path.len() > MAX_KEY_PARTS || path.contains(&"") {
        return Err(wrong("a key looks like limits.stall_share or group.0.model".to_owned()));
    }
    let is_list = matches!(fold(path[path.len() - 1]).as_str(), "disks" | "gears");
    let value = if value.trim().is_empty() { Value::Unset } else { parse(value.trim(), is_list) };
    set(root, &path, &value).map_err(wrong)
}

fn node(name: &str, value: Value) -> Node {
    Node { name: name.to_owned(), place: Place::Override, value }
}

/// Reads a value as TOML would, except that quotes are optional, and brackets too if it `is_list`.
fn parse(text: &str, is_list: bool) -> Value {
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let items: Vec<String> = match (text.parse(), bracketed) {
        (Ok(toml_edit::Value::String(text)), _) => return Value::Text(text.into_value()),
        (Ok(toml_edit::Value::Integer(_) | toml_edit::Value::Float(_)), _) => {
            return Value::Literal(text.to_owned());
        }
        (Ok(toml_edit::Value::Array(items)), _) => {
            items.into_iter().map(|item| item.decorated("", "").to_string()).collect()
        }
        (_, Some(inner)) => inner.split(',').map(str::to_owned).collect(),
        _ if is_list && text.contains(',') => text.split(',').map(str::to_owned).collect(),
        _ => return Value::Text(text.to_owned()),
    };
    let item = |text: &str| match text.trim() {
        // No key takes a list of lists, so the reader will refuse this whatever it holds.
        nested if nested.starts_with('[') => Value::List(Vec::new()),
        text => parse(text, false),
    };
    Value::List(items.iter().map(|text| node("", item(text))).collect())
}

fn set(parent: &mut Node, path: &[&str], value: &Value) -> Result<(), String> {
    let (Value::Table(table), [name, rest @ ..]) = (&mut parent.value, path) else {
        return Err(format!("`{}` has no keys of its own", parent.name));
    };
    if rest.is_empty() {
        table.insert(fold(name), node(name, value.clone()));
        return Ok(());
    }
    let child = table.entry(fold(name)).or_insert_with(|| node(name, Value::Unset));
    if matches!(child.value, Value::Unset) {
        child.value = Value::Table(Table::new());
    }
    if fold(name) == "group" { set_in_groups(child, rest, value) } else { set(child, rest, value) }
}

/// Sets a key in the group that `path` starts with, or in all of them.
fn set_in_groups(groups: &mut Node, path: &[&str], value: &Value) -> Result<(), String> {
    let groups = match groups {
        Node { value: Value::List(groups), .. } => groups.as_mut_slice(),
        only => std::slice::from_mut(only),
    };
    let Ok(index) = path[0].parse::<usize>() else {
        return groups.iter_mut().try_for_each(|group| set(group, path, value));
    };
    let count = groups.len();
    match groups.get_mut(index) {
        None => Err(format!("there is no group {index}; the array has {count}, numbered from 0")),
        Some(_) if path.len() == 1 => Err(format!("name one of its keys, such as group.{index}.model")),
        Some(group) => set(group, &path[1..], value),
    }
}
