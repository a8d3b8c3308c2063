//! Numbers and tables as people read them.

use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;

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
