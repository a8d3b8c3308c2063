//! A point on the growth of a database: its size, and when it gets there.

use std::cmp::Ordering;

use itertools::Itertools;
use serde::{Serialize, Serializer};

use crate::text;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Moment {
    /// The rows over today's.
    pub size: f64,
    pub rows: u64,
    /// The time of the last row, in microseconds since 2000. None for a schema without times.
    #[serde(serialize_with = "as_date")]
    pub until: Option<i64>,
}

pub fn as_date<S: Serializer>(time: &Option<i64>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(text::date).serialize(serializer)
}

impl Moment {
    /// The moment at `share` of the way to `later`, in rows. A share above 1 lies beyond it.
    pub fn towards(self, later: Moment, share: f64) -> Moment {
        let between = |from: f64, to: f64| from + share * (to - from);
        Moment {
            size: between(self.size, later.size),
            rows: between(self.rows as f64, later.rows as f64) as u64,
            until: self.until.zip(later.until).map(|(from, to)| between(from as f64, to as f64) as i64),
        }
    }

    /// The moment at a time, on the line through some steps. Past the last it goes on as before. None without dates.
    pub fn at_date(steps: &[Moment], time: i64) -> Option<Moment> {
        let dated = steps.iter().filter_map(|step| Some((step, step.until?))).tuple_windows();
        let ((early, from), (late, to)) = dated.find_or_last(|(_, (_, to))| *to >= time)?;
        let share = (time - from).max(0) as f64 / (to - from).max(1) as f64;
        Some(early.towards(*late, share))
    }

    /// By date where both have one, since purges can make a later database smaller.
    pub fn order(&self, other: &Moment) -> Ordering {
        let by_date = self.until.zip(other.until).map_or(Ordering::Equal, |(own, other)| own.cmp(&other));
        by_date.then(self.size.total_cmp(&other.size))
    }

    pub fn is_today(&self) -> bool {
        self.size == 1.0
    }

    /// Such as `2.5×`.
    pub fn size_text(&self) -> String {
        format!("{}×", text::number((self.size * 100.0).round() / 100.0))
    }

    /// Its date, or else its size.
    pub fn brief(&self) -> String {
        match self.until {
            Some(until) if !self.is_today() => text::date(until),
            _ => self.words(),
        }
    }

    /// Such as `2027-03-01 (2.5×)`.
    pub fn words(&self) -> String {
        match self.until {
            _ if self.is_today() => "today".into(),
            Some(until) => format!("{} ({})", text::date(until), self.size_text()),
            None => self.size_text(),
        }
    }
}
