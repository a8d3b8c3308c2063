//! Reads and writes a time in whatever form its column has. Times are microseconds since 2000-01-01.

use std::sync::LazyLock;

use jiff::civil::Date;
use jiff::fmt::strtime::BrokenDownTime;
use regex::{Captures, Regex};

use super::leaves::Shape;
use super::wire;
use crate::catalog::{Column, Notation, Times};
use crate::model::DAY;
use crate::model::calendar::{day_of, start_of};

const SECOND: i64 = 1_000_000;
/// The seconds from 1970 to 2000.
const EPOCH: i128 = 946_684_800;
/// Other numbers in a column of epoch times stand for "not yet" or "never". These are the years 1980 to 2200.
const EPOCH_SECONDS: std::ops::Range<i128> = 315_532_800..7_258_118_400;

/// What may follow a date: hours, minutes, seconds, their fraction, and the sign, hours and minutes of a zone.
static CLOCK: LazyLock<Regex> = LazyLock::new(|| {
    let time = r"[T ]?([01][0-9]|2[0-3])(?::?([0-5][0-9])(?::?([0-5][0-9])(?:\.([0-9]+))?)?)?";
    let zone = r" ?(?:Z|UTC|GMT|([+-])([01][0-9])(?::?([0-5][0-9]))?(?: [A-Z]+)?)";
    Regex::new(&format!("^{time}(?:{zone})?$")).expect("the pattern is valid")
});

impl Notation {
    pub fn read(&self, text: &str) -> Option<i64> {
        match self {
            &Notation::Epoch(digits) => {
                let unit = 10i128.pow(digits);
                let whole: i128 = text.split('.').next()?.parse().ok()?;
                let since_2000 = || (whole - EPOCH * unit) * i128::from(SECOND);
                EPOCH_SECONDS.contains(&(whole / unit)).then(|| since_2000().div_euclid(unit) as i64)
            }
            Notation::Date(pattern) => {
                let (day, rest) = read_date(pattern, text)?;
                if rest.is_empty() {
                    return Some(start_of(day));
                }
                let clock = CLOCK.captures(rest)?;
                let seconds = 3600 * field(&clock, 1) + 60 * field(&clock, 2) + field(&clock, 3);
                let fraction =
                    clock.get(4).map_or(Ok(0), |digits| format!("{:0<6.6}", digits.as_str()).parse());
                Some(start_of(day) + seconds * SECOND + fraction.ok()? - zone(&clock))
            }
        }
    }

    /// `time` with the precision and the zone of the text `like`.
    pub fn write(&self, time: i64, like: &str) -> Option<String> {
        match self {
            &Notation::Epoch(digits) => {
                let unit = 10i128.pow(digits);
                let (whole, fraction) = like.split_at(like.find('.').unwrap_or(like.len()));
                // Nanoseconds are finer than a time, and stay as they are.
                let finer = whole.parse::<i128>().ok()? % (unit / i128::from(SECOND)).max(1);
                let since_2000 = (i128::from(time) * unit).div_euclid(SECOND.into());
                Some(format!("{}{fraction}", since_2000 + EPOCH * unit + finer))
            }
            Notation::Date(pattern) => {
                let rest = read_date(pattern, like)?.1;
                if rest.is_empty() {
                    return date_text(pattern, time);
                }
                let clock = CLOCK.captures(rest)?;
                let local = time + zone(&clock);
                let seconds = local.rem_euclid(DAY) / SECOND;
                let two_digits = [seconds / 3600, seconds / 60 % 60, seconds % 60].map(|n| format!("{n:02}"));
                let fraction = format!("{:06}", local.rem_euclid(SECOND));
                let mut rest = rest.to_owned();
                for (old, new) in clock.iter().skip(1).zip(two_digits.iter().chain([&fraction])) {
                    let Some(old) = old else { break };
                    let length = old.len().min(new.len());
                    rest.replace_range(old.start()..old.start() + length, &new[..length]);
                }
                Some(date_text(pattern, local)? + &rest)
            }
        }
    }
}

/// The date with which a text begins, and what follows it.
fn read_date<'a>(pattern: &str, text: &'a str) -> Option<(Date, &'a str)> {
    let (read, length) = BrokenDownTime::parse_prefix(pattern, text).ok()?;
    let day = Date::new(read.year()?, read.month().unwrap_or(1), read.day().unwrap_or(1)).ok()?;
    let (date, rest) = text.split_at_checked(length)?;
    // The parser also takes `202411` for the first of January.
    (day.strftime(pattern).to_string() == date).then_some((day, rest))
}

fn field(clock: &Captures, number: usize) -> i64 {
    clock.get(number).and_then(|digits| digits.as_str().parse().ok()).unwrap_or(0)
}

/// How far a time's zone is ahead of UTC.
fn zone(clock: &Captures) -> i64 {
    let sign = if clock.get(5).is_some_and(|sign| sign.as_str() == "-") { -1 } else { 1 };
    sign * (3600 * field(clock, 6) + 60 * field(clock, 7)) * SECOND
}

/// The day of a time in a `strftime` pattern.
pub fn date_text(pattern: &str, time: i64) -> Option<String> {
    Some(day_of(time)?.strftime(pattern).to_string())
}

/// The time that a value is. Of a document, that is its first kind of time.
pub fn read(column: &Column, value: &[u8]) -> Option<i64> {
    let (path, form) = match &column.times {
        Times::None | Times::Part(_) => return wire::number(&column.wire_type, value),
        Times::Whole(form) => (&[][..], form),
        Times::Inside(places) => (&places[0].0[..], &places[0].1),
    };
    let mut time = None;
    _ = Shape::of(column).with_documents().each_leaf(value, |leaf| {
        if time.is_none() && leaf.path == path && !leaf.is_member_name {
            time = form.notation.read(leaf.text);
        }
    });
    time
}

/// The value that stands for `time` in a column of which [`Column::is_time`] is true.
pub fn value(column: &Column, time: i64) -> Option<Vec<u8>> {
    let Times::Whole(form) = &column.times else {
        let mut field = Vec::new();
        wire::put_number(&mut field, &column.wire_type, time);
        return Some(field.split_off(4));
    };
    from_text(column, &form.notation.write(time, &form.example)?)
}

/// A time as SQL would be given it for a column, unless the column's type or form has no room for it.
pub fn fitting_text(column: &Column, time: i64) -> Option<String> {
    match &column.times {
        Times::None => Some(crate::text::time(time)),
        Times::Part(part) => date_text(&part.pattern, time + part.zone),
        Times::Whole(form) => {
            let text = form.notation.write(time, &form.example)?;
            (read(column, &value(column, time)?)? == form.notation.read(&text)?).then_some(text)
        }
        Times::Inside(_) => None,
    }
}

/// The bytes of a number or a text.
pub fn from_text(column: &Column, text: &str) -> Option<Vec<u8>> {
    let Shape::Scalar(scalar) = Shape::of(column) else { return None };
    scalar.encode(text, &[])
}

/// The value with `change` applied to each time that it holds in another form than a date's or a timestamp's.
/// Nothing if it holds none.
pub fn changed(column: &Column, value: &[u8], change: impl Fn(i64) -> i64) -> Option<Vec<u8>> {
    // Documents have rare members, which no sample shows. In this form a time speaks for itself.
    static ISO: LazyLock<Notation> = LazyLock::new(|| Notation::Date("%Y-%m-%d".into()));
    let notation = |path: &[String]| match &column.times {
        Times::Whole(form) => Some(&form.notation),
        Times::Inside(places) => {
            Some(places.iter().find(|place| place.0 == path).map_or(&*ISO, |place| &place.1.notation))
        }
        Times::None | Times::Part(_) => None,
    };
    let rewritten = Shape::of(column).with_documents().rewrite(value, &mut |leaf| {
        let Some(notation) = notation(leaf.path).filter(|_| !leaf.is_member_name) else { return Ok(None) };
        Ok(notation.read(leaf.text).and_then(|time| notation.write(change(time), leaf.text)))
    });
    rewritten.ok()?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_keeps_its_form_when_it_moves() {
        let date = |pattern: &str| Notation::Date(pattern.into());
        for (notation, old, new) in [
            (Notation::Epoch(0), "1709078400.25", "1709254800.25"),
            (Notation::Epoch(9), "1709078400000000007", "1709254800000000007"),
            (date("%Y%m%d"), "20240228", "20240301"),
            (date("%Y%m%d"), "20240228235959", "20240302005959"),
            (date("%Y-%m-%d"), "2024-02-28T23:30:00.1234567-05:00", "2024-03-02T00:30:00.1234567-05:00"),
            (date("%-m/%-d/%Y"), "2/28/2024 09:15", "3/1/2024 10:15"),
        ] {
            let later = notation.read(old).unwrap() + 2 * DAY + 3600 * SECOND;
            assert_eq!(notation.write(later, old).unwrap(), new);
        }
        assert_eq!(date("%Y-%m-%d").read("2000-01-01 02:00+02"), Some(0));
        assert_eq!(date("%Y%m%d").read("202411"), None);
        assert_eq!(Notation::Epoch(0).read("0"), None);
    }
}
