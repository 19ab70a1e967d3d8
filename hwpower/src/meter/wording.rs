//! Pieces of messages.

use std::time::Duration;

/// The start of an outside text, fit to stand in a message.
pub(super) fn excerpt(text: &str) -> String {
    let mut characters = text.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
    let start: String = characters.by_ref().take(100).collect();
    if characters.next().is_some() { start + "…" } else { start }
}

/// "did you mean …?" if one of `known` is close to `word`, and otherwise a list of them.
pub(super) fn suggest(word: &str, known: &[impl AsRef<str>]) -> String {
    let names = Vec::from_iter(known.iter().map(|name| excerpt(name.as_ref())));
    match spindown_text::nearest(&excerpt(word), names.iter().map(String::as_str)) {
        Some(name) => format!("did you mean `{name}`?"),
        None if names.is_empty() => "there are none to choose from".to_owned(),
        None => format!("choose from {}", names[..names.len().min(24)].join(", ")),
    }
}

/// A duration in a message.
pub(super) fn show(time: Duration) -> String {
    format!("{} s", (time.as_secs_f64() * 1000.0).round() / 1000.0)
}
