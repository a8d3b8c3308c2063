//! The values that a row has at a date in the columns that age.

use super::bands::{AgeBands, AgedValue};
use super::{Lives, Subject};
use crate::model::{Life, NO_VALUE, Rise, Row, Tally, Touch};

/// From so many children on, a tally that rises with them does so in proportion. Below that, its common values matter.
const MANY_CHILDREN: u32 = 8;

/// What a row holds in a column in place of its template's value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aged {
    Null,
    Number(i64),
    Time(i64),
    /// The value of this source row.
    Like(Row),
    /// A range of times, with its end if it has one.
    Range(i64, Option<i64>),
}

pub(super) fn tally_bands(life: &Life, tally: &Tally) -> AgeBands {
    let counted = (0..).zip(&tally.values).filter(|(_, value)| **value != NO_VALUE);
    let aged = counted.filter_map(|(row, &value)| {
        let age = match tally.rise {
            Rise::WithAge { .. } => age_in_use(life, row),
            Rise::WithChildren => {
                let children = Some(life.children[row as usize]).filter(|&own| own < 2 * MANY_CHILDREN)?;
                children.min(MANY_CHILDREN).into()
            }
        };
        Some(AgedValue { age, value, row })
    });
    AgeBands::new(aged.collect())
}

/// For how long a source row has been in use: until its end, if it has had one.
fn age_in_use(life: &Life, row: Row) -> i64 {
    life.first_of(life.ends(), row).unwrap_or(life.now).saturating_sub(life.births[row as usize])
}

impl Lives {
    /// The time of an event, unless it is the template's and only moves with the row.
    pub fn event(&self, life: &Life, event: usize, subject: Subject, date: i64) -> Option<Aged> {
        let state = self.state(life, subject, date);
        let taken = &state.steps.all[..=state.current];
        let Some(step) = taken.iter().position(|step| step.stage & 1 << event != 0) else {
            // The example has the column's own way to say so, such as NULL or the year 9999.
            return (state.example != subject.template).then_some(Aged::Like(state.example));
        };
        let time = taken[step].time;
        let shown = if life.superseding.is_some() { time } else { time.min(date).max(subject.birth(life)) };
        (step >= state.steps.known || shown < time).then_some(Aged::Time(shown))
    }

    /// A tally keeps its rank among the rows of its age, or among those with as many children. `children` gives the
    /// row's at the date.
    pub fn tally(
        &self,
        life: &Life,
        at: usize,
        subject: Subject,
        date: i64,
        children: impl FnOnce() -> u64,
    ) -> Option<Aged> {
        let (tally, bands) = (&life.tallies[at], &self.tallies[at]);
        let own = Some(tally.values[subject.template as usize]).filter(|&value| value != NO_VALUE)?;
        let ranked = |value: i64, from: i64, to: i64| match (bands.band(from), bands.band(to)) {
            (from, to) if from == to => value,
            (from, to) => bands.at(to, bands.rank(from, value, subject.draw(17))).value,
        };
        let scaled = |value: i64, factor: f64| match value {
            ..=0 => value,
            _ => (value as f64 * factor + subject.draw(18)) as i64,
        };
        Some(Aged::Number(match tally.rise {
            Rise::WithAge { power } => {
                let from = age_in_use(life, subject.template);
                let to = self.end_by(life, subject, date).saturating_sub(subject.birth(life));
                let beyond = (to as f64 / bands.oldest().max(from).max(1) as f64).max(1.0).powf(power);
                let value = scaled(ranked(own, from, to), beyond);
                if to > from { value.max(own) } else { value.min(own) }
            }
            Rise::WithChildren => {
                let (from, to) = (i64::from(life.children[subject.template as usize]), children() as i64);
                let many = i64::from(MANY_CHILDREN);
                let factor = to.max(many) as f64 / from.max(many) as f64;
                match to > from {
                    true => scaled(ranked(own, from.min(many), to.min(many)), factor).max(own),
                    false => ranked(scaled(own, factor), from.min(many), to.min(many)).min(own),
                }
            }
        }))
    }

    /// When a row was last touched, apart from what its new children did. Nobody uses it after `in_use_until`.
    pub fn touch(
        &self,
        life: &Life,
        touch: &Touch,
        subject: Subject,
        date: i64,
        in_use_until: i64,
    ) -> Option<i64> {
        let birth = subject.birth(life);
        let state = touch.follows_state.then(|| self.state(life, subject, date));
        if let Some(state) = state.filter(|state| state.example != subject.template) {
            let entered = state.steps.all[state.current].time.min(date);
            let of_example = Some(touch.times[state.example as usize]).filter(|&time| time != NO_VALUE)?;
            let time = entered.saturating_add(of_example.saturating_sub(life.last_change(state.example)));
            // The state of a source row changed after the source was seen.
            let seen = if subject.shift == 0 { life.now.min(date) } else { birth };
            let latest = date.saturating_add(of_example.saturating_sub(life.now).max(0));
            return Some(time.max(seen).max(subject.floor(life)).min(latest).max(birth));
        }

        let own = Some(touch.times[subject.template as usize]).filter(|&time| time != NO_VALUE)?;
        let since =
            if touch.follows_state { life.last_change(subject.template) } else { birth - subject.shift };
        let (age, idle) = (life.now.saturating_sub(since).max(1), life.now.saturating_sub(own));
        let (since, own) = (since.saturating_add(subject.shift), own.saturating_add(subject.shift));
        let end = self.end_by(life, subject, date).min(in_use_until);
        // Later touches are those of children that are still there.
        let end = touch.children_kept.map_or(end, |kept| end.min(date - kept));
        if subject.shift > 0 && end < since.saturating_add(age) {
            return cut_short(touch, [since, own], age, end, date).map(|time| time.max(subject.floor(life)));
        }
        let Some(fading) = touch.fading.filter(|_| idle < age / 2) else { return Some(own) };
        let in_use_for = age as f64 * (1.0 - subject.draw(19)).powf(-1.0 / fading.max(1e-3));
        Some(since.saturating_add(in_use_for as i64).min(end).saturating_sub(idle).max(own))
    }

    /// The date, or the row's end if that is earlier.
    fn end_by(&self, life: &Life, subject: Subject, date: i64) -> i64 {
        self.time_of(life, subject, life.ends()).map_or(date, |end| end.min(date))
    }
}

/// The touch of a row that is in use until `end`, and so for less than the `age` of its template.
fn cut_short(touch: &Touch, [since, own]: [i64; 2], age: i64, end: i64, date: i64) -> Option<i64> {
    if touch.children_kept.is_some() && end < since {
        return None;
    }
    let ahead = own.saturating_sub(since.saturating_add(age));
    Some(match own {
        // Such as the end of the period that is paid for.
        _ if ahead > 0 => end.max(since).saturating_add(ahead),
        _ if own <= end || touch.fading.is_none() && own <= date => own,
        _ => since + ((own - since) as f64 * (end - since).max(0) as f64 / age as f64) as i64,
    })
}
