//! What becomes of a row: its events, the state that it is in at a date, and the values that go with that.
//!
//! A row's *stage* is the set of events that have happened to it. It has those of its template, as far as the source
//! has seen them, and then goes on as the rows did that had waited as long in the same stage. At any date it looks like
//! an *example*: a source row that has been in that stage for about as long.
//!
//! Everything is drawn from the row's own number, so its life is the same whichever date is asked for.

mod bands;
mod values;
mod waits;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use self::bands::{AgeBands, AgedValue};
pub use self::values::Aged;
use self::waits::{Wait, Waits};
use crate::model::{DAY, Events, LASTING, Life, NO_VALUE, Row};

/// A row of the copy, as far as its life depends on it.
#[derive(Clone, Copy)]
pub struct Subject {
    pub template: Row,
    /// How much later than its template it is made; 0 for a source row.
    pub shift: i64,
    pub seed: u64,
    /// In a table whose rows supersede each other: when the next row ends this one.
    pub superseded: Option<i64>,
}

/// A stage, and the time at which a row enters it.
#[derive(Clone, Copy)]
struct Step {
    time: i64,
    stage: Events,
}

/// All stages of a row, from its birth on.
struct Steps {
    all: SmallVec<[Step; 4]>,
    /// So many of the first are its template's.
    known: usize,
}

/// Where a row stands at a date.
pub struct State {
    steps: Steps,
    /// The position of its current step.
    current: usize,
    /// The source row whose state it has. That is its template if nothing differs.
    pub example: Row,
}

/// What the source's rows of one kind show of one stage.
struct Stage {
    waits: Waits,
    /// The rows that are in it, by their time in it and their phase.
    examples: AgeBands,
}

/// What is learned from one table's [`Life`].
#[derive(Default)]
pub struct Lives {
    /// By kind and stage.
    stages: FxHashMap<(u16, Events), Stage>,
    /// For each of the life's tallies.
    tallies: Vec<AgeBands>,
    date_events: Events,
}

/// A number from 0 to 1 that depends only on a seed and a number.
#[inline]
pub fn unit(seed: u64, number: u64) -> f64 {
    (xxhash_rust::xxh3::xxh3_64_with_seed(&number.to_le_bytes(), seed) >> 11) as f64 / (1u64 << 53) as f64
}

impl Subject {
    /// The purposes up to 15 are those of the steps.
    fn draw(self, purpose: usize) -> f64 {
        unit(self.seed, purpose as u64)
    }

    fn birth(self, life: &Life) -> i64 {
        life.births[self.template as usize].saturating_add(self.shift)
    }

    fn floor(self, life: &Life) -> i64 {
        life.floors.get(self.template as usize).map_or(i64::MIN, |floor| floor.saturating_add(self.shift))
    }
}

impl Lives {
    /// Waits are learned from the last `recent` microseconds, since the application may once have been another.
    pub fn new(life: &Life, recent: i64) -> Lives {
        let mut seen = FxHashMap::<(u16, Events), (Vec<Wait>, Vec<AgedValue>)>::default();
        for row in (0..life.births.len() as Row).filter(|_| life.has_stages()) {
            let steps = known_steps(life, row, 0);
            for (at, step) in steps.iter().enumerate() {
                let (waits, examples) = seen.entry((life.kind(row), step.stage)).or_default();
                let from = (life.now - recent).saturating_sub(step.time).max(0);
                let next = steps.get(at + 1);
                let to = next.map_or(life.now, |next| next.time).saturating_sub(step.time);
                waits.push(Wait { from, to, events: next.map_or(0, |next| next.stage & !step.stage) });
                if next.is_none() {
                    examples.push(AgedValue { age: to, value: life.phase(row).into(), row });
                }
            }
        }
        let stage = |(waits, examples)| Stage { waits: Waits::new(waits), examples: AgeBands::new(examples) };
        Lives {
            stages: seen.into_iter().map(|(key, seen)| (key, stage(seen))).collect(),
            tallies: life.tallies.iter().map(|tally| values::tally_bands(life, tally)).collect(),
            date_events: life.events_where(|event| event.is_date),
        }
    }

    /// When the first of some events happens to a row, if ever.
    pub fn time_of(&self, life: &Life, subject: Subject, events: Events) -> Option<i64> {
        if events == 0 {
            return None;
        }
        self.steps(life, subject).all.iter().find(|step| step.stage & events != 0).map(|step| step.time)
    }

    pub fn state(&self, life: &Life, subject: Subject, date: i64) -> State {
        let steps = self.steps(life, subject);
        let kind = life.kind(subject.template);
        // A row is superseded as soon as the next one exists, even if that starts later.
        let seen_at = if life.superseding.is_some() { i64::MAX } else { date };
        let reached = steps.all.iter().skip(1).take_while(|step| step.time <= seen_at).count();
        // No source row may be in a stage that passes quickly, and then the row is taken a step further.
        let shown = (reached..steps.all.len()).chain((0..reached).rev()).find_map(|at| {
            let examples = &self.stages.get(&(kind, steps.all[at].stage))?.examples;
            (!examples.is_empty()).then_some((at, examples))
        });
        let Some((current, examples)) = shown else {
            return State { current: steps.known - 1, steps, example: subject.template };
        };
        let Step { time, stage } = steps.all[current];
        let band = examples.band(date.saturating_sub(time));
        let draw = subject.draw(16);
        let example = match stage == life.happened(subject.template) {
            true => in_later_phase(life, subject.template, examples, band, draw),
            false => examples.at(band, draw).row,
        };
        State { steps, current, example }
    }

    /// When a row is purged, as far as that is settled at a date.
    pub fn expiry(&self, life: &Life, subject: Subject, date: i64) -> Option<i64> {
        let expiry = life.retention.as_ref()?.expiry.as_ref()?;
        let is_by_state = expiry.by.is_some_and(|column| life.states.contains(&column));
        let like = if is_by_state { self.state(life, subject, date).example } else { subject.template };
        let start = match life.events_where(|event| event.column == Some(expiry.column)) {
            0 => Some(expiry.times[subject.template as usize])
                .filter(|&time| time != NO_VALUE)?
                .saturating_add(subject.shift),
            event => self.time_of(life, subject, event)?,
        };
        start.checked_add(Some(expiry.kept[like as usize]).filter(|&kept| kept < i64::MAX)?)
    }

    fn steps(&self, life: &Life, subject: Subject) -> Steps {
        let mut all = known_steps(life, subject.template, subject.shift);
        if let Some(superseding) = &life.superseding {
            let keeps_end = subject.shift == 0
                || subject.superseded.is_none() && superseding.ends_alone[subject.template as usize];
            if !keeps_end || all.len() == 1 {
                all = smallvec![Step { time: subject.birth(life), stage: 0 }];
                all.extend(subject.superseded.map(|time| Step { time, stage: 1 }));
                return Steps { all, known: 1 };
            }
            return Steps { known: all.len(), all };
        }

        let known = all.len();
        let kind = life.kind(subject.template);
        let mut last = all[known - 1];
        let mut waited = life.now.saturating_add(subject.shift).saturating_sub(last.time).max(0);
        while let Some(stage) =
            self.stages.get(&(kind, last.stage)).filter(|stage| stage.waits.goes_on(waited))
            && let Some((wait, events)) = stage.waits.next(waited, subject.draw(all.len() - 1))
        {
            let mut time = last.time.saturating_add(wait).max(subject.floor(life));
            if events & self.date_events != 0 {
                time = time.saturating_add(DAY - 1).div_euclid(DAY) * DAY;
            }
            last = Step { time, stage: last.stage | events };
            all.push(last);
            waited = 0;
        }
        Steps { all, known }
    }
}

/// The steps that a source row has taken, so much later. The first is its birth, with what it was born with.
fn known_steps(life: &Life, row: Row, shift: i64) -> SmallVec<[Step; 4]> {
    let times = life.events.iter().map(|event| event.times[row as usize]).enumerate();
    let mut happened: SmallVec<[(usize, i64); 4]> = times.filter(|&(_, time)| time != NO_VALUE).collect();
    happened.sort_unstable_by_key(|&(_, time)| time);
    let mut steps: SmallVec<[Step; 4]> = smallvec![Step { time: life.births[row as usize], stage: 0 }];
    for (event, time) in happened {
        let last = steps.len() - 1;
        let stage = steps[last].stage | 1 << event;
        if time > steps[last].time || life.superseding.is_some() {
            steps.push(Step { time, stage });
        } else {
            steps[last].stage = stage;
        }
    }
    steps.iter().map(|step| Step { time: step.time.saturating_add(shift), ..*step }).collect()
}

/// The example of a row that is in its template's stage, at the age of `band`. It keeps its rank among the phases, so
/// it never goes back as it grows older.
fn in_later_phase(life: &Life, template: Row, examples: &AgeBands, band: usize, draw: f64) -> Row {
    let phase = life.phase(template);
    let own_band = examples.band(life.now.saturating_sub(life.last_change(template)));
    if life.phases.is_empty() || band == own_band || band > own_band && phase == LASTING {
        return template;
    }
    let example = examples.at(band, examples.rank(own_band, phase.into(), draw));
    let moves_with_age = example.value.cmp(&phase.into()) == band.cmp(&own_band);
    if moves_with_age { example.row } else { template }
}
