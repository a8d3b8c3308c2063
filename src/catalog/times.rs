//! The ways in which a column holds times though its type does not say so.

use serde::{Deserialize, Serialize};

use super::{Column, ColumnId, WireType};

/// What the rows of a number, text, array or JSON column show.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Times {
    /// It holds none, or its type is a time.
    #[default]
    None,
    /// Each value is a time.
    Whole(TimeForm),
    /// Some of the values within an array or a document are, by the names of the members that lead to them.
    Inside(Vec<(Vec<String>, TimeForm)>),
    /// It is a part of another time of its row, such as the year.
    Part(DatePart),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeForm {
    pub notation: Notation,
    /// One of the source's values, whose precision and zone a time gets where it replaces none.
    pub example: String,
    /// Whether nearly every row has a time, and not NULL, 0 or an empty text.
    pub is_always_set: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Notation {
    /// Seconds since 1970 with so many further digits: 3 for milliseconds.
    Epoch(u32),
    /// A date in this `strftime` pattern. A time of day and a zone may follow it.
    Date(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatePart {
    pub of: ColumnId,
    /// For `strftime`.
    pub pattern: String,
    /// How far the application's zone is ahead of UTC, in microseconds.
    pub zone: i64,
}

/// The shortest length of time that a date pattern tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DateUnit {
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

impl DateUnit {
    pub fn of(pattern: &str) -> DateUnit {
        let units = [
            ("djuwAa", DateUnit::Day),
            ("V", DateUnit::Week),
            ("mBb", DateUnit::Month),
            ("q", DateUnit::Quarter),
        ];
        let fields =
            || pattern.split('%').skip(1).filter_map(|field| field.trim_start_matches('-').chars().next());
        let finest = units.iter().find(|(letters, _)| fields().any(|field| letters.contains(field)));
        finest.map_or(DateUnit::Year, |&(_, unit)| unit)
    }
}

impl DatePart {
    /// Whether it never comes again, as a month without its year does.
    pub fn has_year(&self) -> bool {
        self.pattern.contains("%Y") || self.pattern.contains("%G")
    }
}

impl Column {
    /// Whether each value is a time, in any form.
    pub fn is_time(&self) -> bool {
        self.wire_type.is_time() || matches!(self.times, Times::Whole(_))
    }

    /// Whether a time is in its values in any way.
    pub fn tells_time(&self) -> bool {
        self.wire_type.is_time() || self.times != Times::None
    }

    /// How a value that is no date or timestamp writes its time, or its part of one.
    pub fn notation(&self) -> Option<Notation> {
        match &self.times {
            Times::Whole(form) => Some(form.notation.clone()),
            Times::Part(part) => Some(Notation::Date(part.pattern.clone())),
            Times::None | Times::Inside(_) => None,
        }
    }

    /// Whether its times are whole days or longer.
    pub fn is_date(&self) -> bool {
        let has_no_clock = |form: &TimeForm| form.step() >= crate::model::DAY;
        self.wire_type == WireType::Date || matches!(&self.times, Times::Whole(form) if has_no_clock(form))
    }

    /// SQL for the time in `value`, which is this column of some row, where PostgreSQL can read its form.
    pub fn time_sql(&self, value: &str) -> Option<String> {
        match &self.times {
            Times::None => Some(value.into()),
            Times::Whole(TimeForm { notation: Notation::Epoch(digits), .. }) => {
                Some(format!("to_timestamp(nullif(nullif({value}::text, '')::float8, 0) / 1e{digits})"))
            }
            Times::Whole(TimeForm { notation: Notation::Date(pattern), .. })
                if pattern == "%Y-%m-%d" || pattern == "%Y%m%d" && self.is_date() =>
            {
                Some(format!("nullif(nullif({value}::text, ''), '0')::timestamptz"))
            }
            _ => None,
        }
    }
}

impl TimeForm {
    /// The least step, in microseconds, that changes a value. That of months is their mean length.
    pub fn step(&self) -> i64 {
        use crate::model::DAY;
        match &self.notation {
            Notation::Epoch(digits) => 10i64.pow(6u32.saturating_sub(*digits)),
            Notation::Date(pattern) if DateUnit::of(pattern) == DateUnit::Month => DAY * 146_097 / 4800,
            Notation::Date(_) => match self.example.bytes().filter(u8::is_ascii_digit).count() {
                0..=8 => DAY,
                9..=10 => DAY / 24,
                11..=13 => 60_000_000,
                _ => 1_000_000,
            },
        }
    }
}
