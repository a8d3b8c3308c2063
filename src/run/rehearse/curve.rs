//! The sizes and dates between today and the size that was asked for.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::error::{Usage, explain};
use crate::history::replay::{Periods, Timeline};
use crate::model::Source;
use crate::plan::future::Forecast;
use crate::run::{Growth, Request, Until};
use crate::workload::moment::Moment;

/// The rate at the end is at least this share of today's, as in the scaler.
const LEAST_END_RATE: f64 = 0.3;

type TableRows = BTreeMap<String, u64>;

pub struct Curve {
    goal: Request,
    /// The rows of the growing tables today.
    today: TableRows,
    /// Their rows at the goal over those of today. With `--until` alone it is 1, since the trend decides.
    factor: f64,
    history: Option<History>,
    /// Why the copies get no dates, if the schema is the reason.
    pub without_dates: Option<String>,
}

struct History {
    last: i64,
    /// The date that was asked for.
    end: Option<i64>,
    /// A short time, and the rows that each growing table gets in it at today's rate.
    window: i64,
    new_rows: TableRows,
}

impl Curve {
    /// Grows in time wherever the source has a history, unless the request rules that out.
    pub fn new(source: &Source, request: &Request) -> Result<Curve> {
        let mut goal = request.clone();
        let mut history = None;
        let mut without_dates = None;
        match Timeline::of(source) {
            _ if request.until.is_none()
                && (request.growth == Some(Growth::Proportional) || request.other_scaler().is_some()) => {}
            Ok(timeline) => {
                goal.growth = goal.growth.or(Some(Growth::History));
                history = Some(History::of(source, &timeline, request.end(timeline.last)?));
            }
            Err(error) if request.is_by_history() || request.until.is_some() => return Err(error),
            Err(error) => without_dates = Some(explain(&error)),
        }

        let today = of_growing_tables(source, |table| source.rows[table].into());
        let at_goal: f64 = today.iter().map(|(table, &rows)| rows_at_goal(request, table, rows)).sum();
        let factor = at_goal / today.values().sum::<u64>().max(1) as f64;
        ensure!(
            factor > 1.0 || request.until.is_some() && factor == 1.0,
            Usage(
                "a rehearsal needs more rows than the source has; give a larger size, such as --factor 5"
                    .into()
            )
        );
        Ok(Curve { goal, today, factor, history, without_dates })
    }

    /// The time of the source's last row.
    pub fn today(&self) -> Option<i64> {
        self.history.as_ref().map(|history| history.last)
    }

    /// The request for the copy at `way`, which is 0 today and 1 at the goal.
    pub fn request_at(&self, way: f64) -> Request {
        if way >= 1.0 {
            return self.goal.clone();
        }
        let share = self.share_of_new_rows(way);
        let between = |today: f64, goal: f64| today + share * (goal - today);
        let is_sized = |table: &String| self.goal.targets.is_some() || self.goal.rows.contains_key(table);
        let rows = self.today.iter().filter(|(table, _)| is_sized(table)).map(|(table, &rows)| {
            (table.clone(), between(rows as f64, rows_at_goal(&self.goal, table, rows)).round() as u64)
        });
        let until = self.history.as_ref().and_then(|history| {
            Some(Until::At(history.last + ((history.end? - history.last) as f64 * way) as i64))
        });
        Request {
            factor: self
                .goal
                .factor
                .filter(|_| self.goal.targets.is_none())
                .map(|factor| between(1.0, factor)),
            rows: rows.collect(),
            until,
            // A profile's features belong to its own size.
            targets: None,
            keep: self.goal.lookups().map(<[String]>::to_vec),
            report: false,
            ..self.goal.clone()
        }
    }

    /// With a date, steps are equally long, and the rate is a straight line from today's. Without, each step
    /// multiplies the rows by the same number.
    pub fn share_of_new_rows(&self, way: f64) -> f64 {
        let Some(History { last, end: Some(end), window, new_rows }) = &self.history else {
            return (self.factor.powf(way) - 1.0) / (self.factor - 1.0);
        };
        let at_todays_rate = new_rows.values().sum::<u64>() as f64 * (end - last) as f64 / *window as f64;
        let wanted = (self.factor - 1.0) * self.today.values().sum::<u64>() as f64;
        let end_rate = (2.0 * wanted / at_todays_rate.max(1.0) - 1.0).max(LEAST_END_RATE);
        way * (2.0 + (end_rate - 1.0) * way) / (1.0 + end_rate)
    }

    /// A moment shortly after `today`, by the trend. It gives keys a rate where no larger copy could be made.
    pub fn soon(&self, today: Moment) -> Option<(Moment, TableRows)> {
        let history = self.history.as_ref()?;
        let rows = today.rows + history.new_rows.values().sum::<u64>();
        let moment = Moment {
            size: rows as f64 / today.rows as f64,
            rows,
            until: Some(history.last + history.window),
        };
        Some((
            moment,
            self.today.iter().map(|(table, rows)| (table.clone(), rows + history.new_rows[table])).collect(),
        ))
    }
}

impl History {
    fn of(source: &Source, timeline: &Timeline, end: Option<i64>) -> History {
        let period = Periods::new(timeline, vec![false; source.rows.len()]).length;
        let window = period / 4;
        let new_rows = Forecast::new(timeline, period).new_rows(timeline.last + window);
        let new_rows = of_growing_tables(source, |table| new_rows[table].round() as u64);
        History { last: timeline.last, end, window, new_rows }
    }
}

fn of_growing_tables(source: &Source, rows: impl Fn(usize) -> u64) -> TableRows {
    let growing = source.schema.tables.iter().enumerate().filter(|(_, table)| !table.lookup);
    growing.map(|(id, table)| (table.name.clone(), rows(id))).collect()
}

fn rows_at_goal(request: &Request, table: &str, today: u64) -> f64 {
    let of_profile = request.targets.as_ref().and_then(|profile| profile.rows.get(table).copied());
    let by_factor = of_profile.unwrap_or(today) as f64 * request.factor.unwrap_or(1.0);
    request.rows.get(table).map_or(by_factor, |&rows| rows as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn curve(history: Option<History>) -> Curve {
        let goal = Request { factor: Some(9.0), rows: [("a".into(), 900)].into(), ..Request::default() };
        Curve {
            goal,
            today: [("a".into(), 100), ("b".into(), 100)].into(),
            factor: 9.0,
            history,
            without_dates: None,
        }
    }

    #[test]
    fn without_a_date_each_step_multiplies_the_rows() {
        let halfway = curve(None).request_at(0.5);
        assert_eq!(halfway.factor, Some(3.0));
        assert_eq!(halfway.rows, [("a".into(), 300)].into());
    }

    #[test]
    fn at_a_steady_rate_half_the_time_brings_half_the_rows() {
        let history =
            History { last: 1000, end: Some(2600), window: 100, new_rows: [("a".into(), 100)].into() };
        let halfway = curve(Some(history)).request_at(0.5);
        assert_eq!(halfway.factor, Some(5.0));
        assert_eq!(halfway.until, Some(Until::At(1800)));
    }
}
