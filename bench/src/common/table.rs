//! Tables for a terminal.

/// Lines up `rows` in columns. The first `text_columns` are flush left and the others, numbers, flush right.
/// Cells may quote users' files, so their control characters are replaced.
pub fn render(rows: &[Vec<String>], text_columns: usize) -> String {
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        widths[column] = cell.chars().count().max(widths[column]);
    }
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < text_columns { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        printable(Vec::from_iter(cells).join("  ").trim_end()) + "\n"
    };
    rows.iter().map(line).collect()
}

/// `text`, unable to command a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

pub fn row(cells: &[&str]) -> Vec<String> {
    cells.iter().map(|&cell| cell.to_owned()).collect()
}

/// A share as a percentage with one decimal, and no sign on a zero.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", (1000.0 * share).round() / 10.0 + 0.0)
}

/// A figure to about three significant digits, with all of its whole part.
pub fn figure(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    if value == 0.0 { "0".to_owned() } else { format!("{value:.decimals$}") }
}

/// `value` as `show` writes it, or a dash.
pub fn or_dash(value: Option<f64>, show: impl Fn(f64) -> String) -> String {
    value.map_or("-".to_owned(), show)
}

/// A drive's life, which nobody counts past a century.
pub fn years(years: f64) -> String {
    if years < 100.0 { format!("{years:.1}") } else { "100+".to_owned() }
}
