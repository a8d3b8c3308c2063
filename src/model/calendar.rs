//! Steps in time that keep calendar habits. Times are microseconds since 2000-01-01.

use jiff::ToSpan;
use jiff::civil::{Date, date};
use serde::{Deserialize, Serialize};

use super::DAY;

pub const WEEK: i64 = 7 * DAY;
/// The whole weeks of a year.
pub const YEAR: i64 = 52 * WEEK;
/// The length of an average month.
const MONTH: f64 = 30.436_875 * DAY as f64;

/// The day of the month that a column's dates keep to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MonthDay {
    /// The same number in every month, such as the first.
    Same,
    Last,
}

/// The day of a time, unless it lies outside the years -9999 to 9999.
pub fn day_of(time: i64) -> Option<Date> {
    date(2000, 1, 1).checked_add(jiff::Span::new().try_days(time.div_euclid(DAY)).ok()?).ok()
}

/// The midnight with which a day begins.
pub fn start_of(day: Date) -> i64 {
    day.duration_since(date(2000, 1, 1)).as_micros() as i64
}

/// `time` so many months later, at the same time of day.
pub fn add_months(time: i64, months: i64, habit: MonthDay) -> i64 {
    let moved = || {
        let from = day_of(time)?;
        let to = from.checked_add(months.clamp(-200_000, 200_000).months()).ok()?;
        let stays_last = habit == MonthDay::Last && from == from.last_of_month();
        Some(start_of(if stays_last { to.last_of_month() } else { to }) + time.rem_euclid(DAY))
    };
    moved().unwrap_or(time)
}

/// The whole number of months that is nearest to a length of time.
pub fn nearest_months(length: i64) -> i64 {
    (length as f64 / MONTH).round() as i64
}

/// The habit of a column, if nearly all of its times fall on one day of several months.
pub fn month_day(times: impl Iterator<Item = i64>) -> Option<MonthDay> {
    let days: Vec<Date> = times.filter_map(day_of).filter(|day| day.year() < 3000).collect();
    let holds = |test: &dyn Fn(&Date) -> bool| {
        let keeping: Vec<&Date> = days.iter().filter(|day| test(day)).collect();
        let months = itertools::Itertools::unique(keeping.iter()).take(3).count();
        months == 3 && keeping.len() * 10 >= days.len() * 9
    };
    if holds(&|day| *day == day.last_of_month()) {
        return Some(MonthDay::Last);
    }
    let middle = days.get(days.len() / 2)?.day();
    (holds(&|day| day.day() == 1) || holds(&|day| day.day() == middle)).then_some(MonthDay::Same)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn months_keep_the_first_and_the_last_day() {
        let at = |year, month, day| start_of(date(year, month, day));
        assert_eq!(add_months(at(2023, 1, 1) + 5, 13, MonthDay::Same), at(2024, 2, 1) + 5);
        assert_eq!(add_months(at(2023, 2, 28), 1, MonthDay::Same), at(2023, 3, 28));
        assert_eq!(add_months(at(2023, 2, 28), 1, MonthDay::Last), at(2023, 3, 31));

        assert_eq!(month_day((1..6).map(|month| at(2023, month, 1))), Some(MonthDay::Same));
        assert_eq!(month_day((2..7).map(|month| at(2023, month, 1) - DAY)), Some(MonthDay::Last));
        assert_eq!(month_day((0..50).map(|week| at(2023, 1, 1) + week * WEEK)), None);
        assert_eq!(month_day([at(2023, 1, 1); 9].into_iter()), None);
    }
}
