//! Numbers and dates as people type them.

use std::time::Duration;

use jiff::civil::DateTime;

/// Where PostgreSQL's times begin.
pub const EPOCH: DateTime = jiff::civil::datetime(2000, 1, 1, 0, 0, 0, 0);
/// No budget or timeout is longer than a day.
const MAX_SECONDS: f64 = 86_400.0;

/// A number such as `2.5`, `1e6`, `1_000`, `250k` or `1M`.
fn number(text: &str) -> Option<f64> {
    let text = text.trim().replace('_', "").to_lowercase();
    let units = [("k", "e3"), ("m", "e6"), ("b", "e9"), ("g", "e9"), ("%", "e-2")];
    // An exponent keeps 1.1k exact, where a product would not.
    let scaled =
        units.iter().find_map(|(unit, power)| Some(format!("{}{power}", text.strip_suffix(unit)?.trim())));
    scaled.unwrap_or(text).parse().ok()
}

/// A number that may have an `x` before or after it.
pub fn parse_factor(text: &str) -> Result<f64, String> {
    number(text.trim().trim_matches(['x', 'X', '×']))
        .ok_or_else(|| format!("`{text}` is no factor; write one such as 2.5, 10x or 0.1"))
}

/// A whole number of rows.
pub fn parse_count(text: &str) -> Option<u64> {
    let is_whole = |count: &f64| *count >= 0.0 && count.fract() == 0.0 && !text.contains('%');
    number(text).filter(is_whole).map(|count| count as u64)
}

/// A time such as `250ms` or `1.5 s`. A bare number has the unit `plain`.
pub fn parse_duration(text: &str, plain: &str) -> Result<Duration, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let seconds_per_unit = match if unit.is_empty() { plain } else { unit } {
        "us" | "µs" => 1e-6,
        "ms" => 1e-3,
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        _ => f64::NAN,
    };
    let seconds = number.trim().parse::<f64>().unwrap_or(f64::NAN) * seconds_per_unit;
    if seconds > 0.0 && seconds <= MAX_SECONDS {
        return Ok(Duration::from_secs_f64(seconds));
    }
    Err("write a time above 0 and up to a day, such as 100ms, 2s or 5min".into())
}

/// A year, a month, a day, or a time that is in UTC unless it has an offset; in microseconds since [`EPOCH`].
pub fn parse_time(text: &str) -> Result<i64, String> {
    let iso = in_full(text.trim())?;
    let time = match iso.parse::<jiff::Timestamp>() {
        Ok(instant) => Ok(jiff::tz::Offset::UTC.to_datetime(instant)),
        Err(_) => iso.parse::<DateTime>(),
    };
    let time = time.map_err(|_| format!("`{text}` is no date; write it as 2030-12-31"))?;
    Ok(time.duration_since(EPOCH).as_micros() as i64)
}

/// Fills in the month, the day and the zeros that a date leaves out.
fn in_full(text: &str) -> Result<String, String> {
    let (date, time) = text.split_at(text.find([' ', 'T', 't']).unwrap_or(text.len()));
    let parts: Vec<&str> = date.split(['-', '/', '.']).collect();
    if !parts.iter().all(|part| part.parse::<u16>().is_ok()) {
        return Ok(text.into());
    }
    match parts[..] {
        [year] if year.len() == 4 => Ok(format!("{year}-01-01{time}")),
        [year, month] if year.len() == 4 => Ok(format!("{year}-{month:0>2}-01{time}")),
        [year, month, day] if year.len() == 4 => Ok(format!("{year}-{month:0>2}-{day:0>2}{time}")),
        [_, _, _] => Err(format!(
            "`{text}` is ambiguous, since countries order days and months differently; write the year first, as in 2030-12-31"
        )),
        _ => Ok(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_type_them() {
        for text in ["1500", "1500ms", " 1.5 S", "0.025min"] {
            assert_eq!(parse_duration(text, "ms"), Ok(Duration::from_millis(1500)), "{text}");
        }
        for text in ["0", "-1s", "fast", "5 parsecs", "1e99", "inf"] {
            assert!(parse_duration(text, "ms").is_err(), "{text}");
        }
    }

    #[test]
    fn factors_and_counts_have_their_usual_forms() {
        for (text, factor) in [("10x", 10.0), ("x2.5", 2.5), ("1_000", 1e3), ("1e6", 1e6), ("10%", 0.1)] {
            assert_eq!(parse_factor(text), Ok(factor));
        }
        for (text, count) in [("1M", 1_000_000), ("1e6", 1_000_000), (" 400", 400), ("1.1k", 1100)] {
            assert_eq!(parse_count(text), Some(count));
        }
        assert!(parse_factor("2,5").is_err() && parse_factor("x").is_err());
        assert_eq!(["1.5", "-1", "100%", "inf", ""].map(parse_count), [None; 5]);
    }

    #[test]
    fn dates_may_be_short_but_not_ambiguous() {
        for (text, full) in [
            ("2027-1-5", "2027-01-05"),
            ("2027/01/05", "2027-01-05"),
            ("2027-01", "2027-01-01"),
            ("2027", "2027-01-01"),
            ("2027-1-5 12:00+02:00", "2027-01-05T10:00"),
        ] {
            assert_eq!(parse_time(text).unwrap(), parse_time(full).unwrap());
        }
        assert_eq!(crate::text::time(parse_time("9999-12-31").unwrap()), "9999-12-31 00:00:00");
        assert!(parse_time("01/05/2027").unwrap_err().contains("ambiguous"));
        assert!(parse_time("2027-13").unwrap_err().contains("no date"));
    }
}
