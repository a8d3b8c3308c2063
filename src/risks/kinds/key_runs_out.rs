//! A key, a sequence or a narrower foreign key reaches its limit, and inserts fail.

use itertools::Itertools;

use crate::risks::fix::LOCK_TIMEOUT;
use crate::risks::keys::Key;
use crate::risks::{Check, Fix, Found, Risk, Survey};
use crate::text;

/// A sequence that has used so much of its range is a risk even where nothing says how fast it rises.
const NEARLY_USED_UP: f64 = 0.5;

pub struct KeyRunsOut;

impl Check for KeyRunsOut {
    fn kind(&self) -> &'static str {
        "key_runs_out"
    }

    fn gist(&self) -> &'static str {
        "runs out of numbers"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async { Ok(survey.keys.iter().filter_map(risk).collect()) })
    }
}

pub fn risk(key: &Key) -> Option<Risk> {
    let numbers = &key.numbers;
    let is_undated = numbers.pace.is_none() && numbers.has_sequence && key.share_used() >= NEARLY_USED_UP;
    if key.due.is_none() && !is_undated {
        return None;
    }
    let rate = match numbers.pace {
        Some(pace) => format!("It uses {} a day, going by {}.", text::number(pace.rate), numbers.basis),
        None if key.is_dated_by_steps => String::new(),
        None => "Nothing says how fast it rises.".into(),
    };
    let steps = key.is_dated_by_steps.then_some("The rows that the steps add use up the rest.");
    let rate = [rate.as_str()].into_iter().chain(steps).filter(|sentence| !sentence.is_empty()).join(" ");
    let evidence = format!(
        "It stands at {}{}, which is {:.1}% of its limit of {}. {rate}",
        text::number(key.at as f64),
        if key.unknown { " or further" } else { "" },
        100.0 * key.share_used(),
        text::number(key.limit as f64)
    );
    let advice = match key.widening.is_empty() {
        true => "No integer type is wider. Find what uses up the numbers.",
        false => {
            "Give it more numbers. Changing a column's type rewrites its table and blocks all use of it, and views of \
             it must be dropped first; time that with `aspect rehearse --migration`."
        }
    };
    let timeout = key.widening.first().map(|_| LOCK_TIMEOUT.to_owned());
    Some(Risk {
        kind: KeyRunsOut.kind(),
        object: key.column.clone(),
        due: key.due.unwrap_or_default(),
        evidence,
        fix: Fix::new(timeout.into_iter().chain(key.widening.clone()), advice),
    })
}
