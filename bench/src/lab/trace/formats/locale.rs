//! Thousands separators. `1.500` is one and a half in one country and 1,500 in the next, but a file keeps to one
//! country, so its first number that can be read in only one way decides for the rest.

use std::borrow::Cow;

use crate::lab::trace::number::GROUP_MARKS;

#[derive(Default)]
pub struct Locale {
    /// The point or the comma.
    decimal_mark: Option<char>,
}

impl Locale {
    /// A time without its thousands separators. While nothing says otherwise, a single mark is a decimal one.
    pub fn time<'a>(&mut self, text: &'a str) -> Cow<'a, str> {
        let plain = self.ungrouped(text, |_| false);
        self.decimal_mark =
            self.decimal_mark.or_else(|| plain.chars().find(|mark| matches!(mark, '.' | ',')));
        plain
    }

    /// A count without them. It has no fraction, so only one such as `512.000` can be in doubt.
    pub fn count<'a>(&mut self, text: &'a str) -> Cow<'a, str> {
        self.ungrouped(text, |group| group != "000")
    }

    /// `is_no_fraction` judges the three digits after a number's only mark.
    fn ungrouped<'a>(&mut self, text: &'a str, is_no_fraction: fn(&str) -> bool) -> Cow<'a, str> {
        let lead = text.bytes().take(4).take_while(u8::is_ascii_digit).count();
        let mark = text[lead..].chars().next().filter(|mark| GROUP_MARKS.contains(mark));
        let Some(mark) = mark.filter(|&mark| self.decimal_mark != Some(mark)) else { return text.into() };
        let whole = text.split(|other| other != mark && matches!(other, '.' | ',')).next().unwrap_or(text);
        let groups = Vec::from_iter(whole.split(mark).skip(1));
        // India writes 1,04,85,760.
        let is_group =
            |group: &&str| (2..=3).contains(&group.len()) && group.bytes().all(|it| it.is_ascii_digit());
        let is_grouped = (1..=3).contains(&lead)
            && !text.starts_with('0')
            && groups.iter().all(is_group)
            && groups.last().is_some_and(|last| last.len() == 3);
        let decimal_mark = match mark {
            '.' => Some(','),
            ',' => Some('.'),
            _ => None,
        };
        let is_lone = decimal_mark.is_some() && groups.len() == 1 && whole == text;
        if !is_grouped || is_lone && self.decimal_mark.is_none() && !is_no_fraction(groups[0]) {
            return text.into();
        }
        self.decimal_mark = self.decimal_mark.or(decimal_mark);
        text.replace(mark, "").into()
    }
}
