//! The date up to which a copy grows, as the user gives it.

use serde::{Deserialize, Serialize};

use crate::model::DAY;
use crate::model::calendar::{MonthDay, add_months};
use crate::text::parse_time;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Until {
    /// In microseconds since 2000-01-01.
    At(i64),
    /// So long after the source's last row.
    After { months: i64, days: i64 },
}

impl Until {
    /// A date, or a length of time such as `+2y`, `+18mo`, `+6w` or `+90 days`.
    pub fn parse(text: &str) -> Result<Until, String> {
        let Some(length) = text.trim().strip_prefix('+') else { return parse_time(text).map(Until::At) };
        let (number, unit) = length.split_at(length.find(char::is_alphabetic).unwrap_or(length.len()));
        let (months, days) = match unit.trim().to_lowercase().trim_end_matches('s') {
            "y" | "yr" | "year" => (12.0, 0.0),
            "m" | "mo" | "mon" | "month" => (1.0, 0.0),
            "w" | "week" => (0.0, 7.0),
            "d" | "day" => (0.0, 1.0),
            _ => (0.0, 0.0),
        };
        let number =
            number.trim().parse::<f64>().ok().filter(|number| (0.0..1e6).contains(number)).unwrap_or(0.0);
        let (months, days) = ((number * months).round() as i64, (number * days).round() as i64);
        if months + days == 0 {
            return Err(format!("`{text}` is no length of time; write one such as +2y, +18mo, +6w or +90d"));
        }
        Ok(Until::After { months, days })
    }

    /// `last` is the time of the source's last row.
    pub fn time(self, last: i64) -> i64 {
        match self {
            Until::At(time) => time,
            Until::After { months, days } => {
                add_months(last, months.min(12 * 5000), MonthDay::Same) + days * DAY
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_counts_from_the_last_row() {
        let last = parse_time("2024-01-31").unwrap();
        for (text, expected) in [
            ("+2y", "2026-01-31"),
            ("+1.5 Years", "2025-07-31"),
            ("+1mo", "2024-02-29"),
            ("+2w", "2024-02-14"),
        ] {
            assert_eq!(Until::parse(text).unwrap().time(last), parse_time(expected).unwrap(), "{text}");
        }
        assert!(Until::parse("+2").is_err() && Until::parse("+0d").is_err());
    }

    #[test]
    fn a_stored_date_is_a_plain_number() {
        assert_eq!(serde_json::from_str::<Until>("7").unwrap(), Until::At(7));
    }
}
