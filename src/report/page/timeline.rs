//! The geometry of a rehearsal's timeline. Places are percentages of its width.

use itertools::Itertools;

use crate::report::rehearsal::{Rehearsal, Subject, Trouble};
use crate::text;
use crate::workload::moment::Moment;

/// The most troubles on the first screen.
const MAX_LANES: usize = 7;
/// The most statements of a migration that are shown although they are no trouble.
const MAX_HARMLESS: usize = 3;
/// The most steps that are labelled.
const MAX_TICKS: usize = 5;
/// What starts at the last step still gets a piece of bar after it.
const LAST_STEP_AT: f64 = 92.0;

pub struct Timeline {
    pub ticks: Vec<Tick>,
    pub lanes: Vec<Lane>,
    /// What the lanes leave out, or that there are none.
    pub remark: String,
}

pub struct Tick {
    pub place: f64,
    pub date: String,
    pub size: String,
}

pub struct Lane {
    pub subject: String,
    /// The number of the section that tells more.
    pub section: usize,
    pub when: String,
    pub text: String,
    pub slow_from: Option<f64>,
    pub broken_from: Option<f64>,
}

impl Timeline {
    /// `section_of` gives the number of the section that tells more.
    pub fn new(rehearsal: &Rehearsal, section_of: impl Fn(Subject) -> usize) -> Timeline {
        let place = |moment| (LAST_STEP_AT * Timeline::place(rehearsal, moment)).round();
        let tick = |moment: Moment| Tick {
            place: place(moment),
            date: moment.until.map(text::date).unwrap_or_default(),
            size: if moment.is_today() { "today".into() } else { moment.size_text() },
        };
        let lane = |trouble: Trouble| Lane {
            section: section_of(trouble.subject),
            slow_from: trouble.at.map(place),
            broken_from: trouble.breaks_at.map(place),
            subject: trouble.name,
            when: trouble.when,
            text: trouble.text,
        };
        let troubles = rehearsal.troubles();
        let remark = match troubles.len() {
            0 => "Nothing that was measured breaks within these steps.".into(),
            1..=MAX_LANES => String::new(),
            count => format!("{} more are marked below.", count - MAX_LANES),
        };
        // What breaks outright is never the one that is left out.
        let gravest =
            troubles.into_iter().enumerate().sorted_by_key(|(_, trouble)| trouble.breaks_at.is_none());
        let shown = gravest.take(MAX_LANES).sorted_by_key(|(rank, _)| *rank);
        // A migration is on the timeline even if it hurts nobody, with the statements that take longest.
        let harmless = rehearsal.migration_over_time().filter(|own| own.at.is_none());
        let harmless = harmless.sorted_by(|a, b| b.ms.total_cmp(&a.ms)).take(MAX_HARMLESS);
        let labelled = rehearsal.steps.iter().step_by(rehearsal.steps.len().div_ceil(MAX_TICKS));
        Timeline {
            ticks: labelled.map(|step| tick(step.moment)).collect(),
            lanes: shown.map(|(_, trouble)| trouble).chain(harmless).map(lane).collect(),
            remark,
        }
    }

    /// From 0 today to 1 at the last step: by date, or by the logarithm of the size where there are no dates.
    pub fn place(rehearsal: &Rehearsal, moment: Moment) -> f64 {
        let along = |moment: Moment| moment.until.map_or(moment.size.ln(), |until| until as f64);
        let start = along(rehearsal.steps[0].moment);
        let length = along(rehearsal.end()) - start;
        if length > 0.0 { ((along(moment) - start) / length).clamp(0.0, 1.0) } else { 0.0 }
    }
}
