//! Numbers and tables as people read them.

mod typed;

use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;

use self::typed::EPOCH;
pub use self::typed::{parse_count, parse_duration, parse_factor, parse_time};

/// A whole number with commas between its thousands.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).join(",")
}

/// A number with about three significant digits, or all of its whole part.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if size >= 1e15 || size != 0.0 && size < 1e-4 || !size.is_finite() {
        format!("{value:.2e}")
    } else if size >= 100.0 || size.fract() == 0.0 {
        format!("{}{}", if value < 0.0 { "-" } else { "" }, count(size.round() as u64))
    } else {
        let fixed = format!("{value:.*}", (2.0 - size.log10().floor()) as usize);
        fixed.trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

/// A time, in UTC.
pub fn time(microseconds: i64) -> String {
    let time = EPOCH.checked_add(jiff::SignedDuration::from_micros(microseconds));
    time.map_or_else(|_| "infinity".into(), |time| time.strftime("%F %T").to_string())
}

/// A size such as `512MB` or `2 GiB`. As in PostgreSQL, both kinds of unit are powers of 1024.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let power =
        ["", "k", "m", "g", "t"].iter().position(|prefix| *prefix == unit.trim_end_matches(['b', 'i']));
    let size = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024f64.powi(power as i32));
    size.filter(|&size| size >= 1.0)
        .map(|size| size as u64)
        .ok_or_else(|| format!("`{text}` is no size; write one such as 512MB or 2GB"))
}

/// The day of a time, in UTC.
pub fn date(microseconds: i64) -> String {
    time(microseconds).split(' ').next().unwrap_or_default().into()
}

/// Milliseconds, in the unit that suits them.
pub fn duration(ms: f64) -> String {
    match ms {
        120_000.0.. => format!("{} min", number(ms / 60_000.0)),
        1000.0.. => format!("{} s", number(ms / 1000.0)),
        1.0.. => format!("{} ms", number(ms)),
        _ => format!("{} ms", number((ms * 1000.0).round() / 1000.0)),
    }
}

/// A regular expression that is written in the program.
pub fn pattern(text: &str) -> regex::Regex {
    regex::Regex::new(text).expect("the pattern is valid")
}

/// At most so many letters of `text`, with an ellipsis for the rest.
pub fn shortened(text: &str, letters: usize) -> String {
    if text.chars().count() <= letters {
        text.into()
    } else {
        text.chars().take(letters - 1).chain(['…']).collect()
    }
}

pub fn bytes(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// A table without borders. `align` has an `l` or an `r` for each column.
pub fn table(header: &[&str], align: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header.iter().map(|name| printable(name)));
    table.add_rows(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect_vec()));
    for (column, side) in table.column_iter_mut().zip(align.chars()) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if side == 'r' { CellAlignment::Right } else { CellAlignment::Left });
    }
    table.trim_fmt()
}

/// `text` without the control characters that would move a terminal's cursor.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_or_their_whole_part() {
        let check = |value, expected| assert_eq!(number(value), expected);
        check(0.0, "0");
        check(2.5, "2.5");
        check(10.001, "10");
        check(0.012345, "0.0123");
        check(-1234567.8, "-1,234,568");
        check(1e20, "1.00e20");
    }
}
