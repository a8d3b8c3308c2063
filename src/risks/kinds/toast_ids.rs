//! A table nears four billion large values. Each needs a free 32-bit id, and the search for one stalls inserts.

use serde::Deserialize;

use crate::risks::{Check, Due, Fix, Found, Risk, Survey};
use crate::text;

const IDS: f64 = 4_294_967_296.0;
/// Long runs of used ids make inserts crawl before the last is gone.
const USABLE: f64 = 0.9 * IDS;

pub struct ToastIds;

/// A table or partition with a large TOAST table.
#[derive(Deserialize)]
struct Toasted {
    oid: u32,
    printed: String,
    chunks: f64,
    /// Its rows times the columns that may hold a large value.
    places: Option<f64>,
    /// Whether it is part of a range, so that it stops growing when the next partition takes over.
    is_in_range: bool,
}

impl Check for ToastIds {
    fn kind(&self) -> &'static str {
        "toast_ids"
    }

    fn gist(&self) -> &'static str {
        "runs out of ids for large values"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async {
            let all = survey.ask_of_tables::<Toasted>(include_str!("../../../sql/risks/toast.sql")).await?;
            Ok(all.iter().filter_map(|toasted| toasted.risk(survey)).collect())
        })
    }
}

impl Toasted {
    fn risk(&self, survey: &Survey) -> Option<Risk> {
        let table = survey.table(self.oid)?;
        let values = self.chunks.min(self.places.unwrap_or(f64::MAX));
        let growth = table.growth(survey.last_birth()).filter(|_| !self.is_in_range);
        let pace = growth.map(|pace| pace.times(values / table.rows.max(1.0)));
        let due = match pace {
            _ if values >= USABLE => Due::exactly(survey.today),
            Some(pace) => pace.due(survey.today, USABLE - values)?,
            None => (values > IDS / 2.0).then(Due::default)?,
        };
        let rate = pace.map(|pace| format!(" It gains about {} a day.", text::number(pace.rate)));
        let evidence = format!(
            "{} holds up to {} large values in {} chunks, and has {} ids for them.{}",
            self.printed,
            text::count(values as u64),
            text::count(self.chunks as u64),
            text::count(IDS as u64),
            rate.unwrap_or_default()
        );
        let advice =
            "Partition the table, since each partition has ids of its own, or delete old large values.";
        Some(Risk {
            kind: ToastIds.kind(),
            object: table.label.clone(),
            due,
            evidence,
            fix: Fix::new([], advice),
        })
    }
}
