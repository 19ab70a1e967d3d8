//! What the web pages share. They have no script and load nothing: their charts are inline SVG.

pub mod axis;

/// `text` as it may stand in an element or in a quoted attribute.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\'' => escaped += "&#39;",
            control if control.is_control() => escaped.push('\u{fffd}'),
            plain => escaped.push(plain),
        }
    }
    escaped
}

/// A whole page around `body`, which is HTML.
pub fn page(title: &str, body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=en>\n<meta charset=utf-8>\n\
         <meta name=viewport content='width=device-width, initial-scale=1'>\n\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Spindown: {title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n{body}</html>\n",
        title = escape(title),
        style = include_str!("style.css"),
    )
}

/// The first of `rows` has the headings. With `links`, each other row's first cell leads to the element of that name.
pub fn table(rows: &[Vec<String>], links: bool) -> String {
    let row = |(number, cells): (usize, &Vec<String>)| {
        let cells = cells.iter().map(|cell| escape(cell)).enumerate().map(|(column, cell)| match column {
            _ if number == 0 => format!("<th>{cell}</th>"),
            0 if links => format!("<td><a href='#{cell}'>{cell}</a></td>"),
            _ => format!("<td>{cell}</td>"),
        });
        format!("<tr>{}</tr>\n", String::from_iter(cells))
    };
    format!(
        "<div class=scroll><table>\n{}</table></div>\n",
        String::from_iter(rows.iter().enumerate().map(row))
    )
}
