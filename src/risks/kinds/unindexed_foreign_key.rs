//! Deleting one parent scans a whole table that is or will be large.

use itertools::Itertools;
use serde::Deserialize;

use crate::model::DAY;
use crate::risks::fix::create_index;
use crate::risks::survey::Table;
use crate::risks::{Check, Due, Fix, Found, Risk, Survey};
use crate::text;

/// A scan of so many rows takes about ten milliseconds, for each parent that is deleted.
const LARGE: f64 = 100_000.0;
/// A smaller parent that does not grow is a list of kinds or states, whose rows stay.
const SMALL_PARENT: f64 = 1000.0;
/// Where statistics this old count no delete, the application makes none.
const LONG_WATCH: i64 = 30 * DAY;

pub struct UnindexedForeignKey;

#[derive(Deserialize)]
struct ForeignKey {
    child: u32,
    parent: u32,
    columns: Vec<String>,
    /// Whether it says what becomes of the children, which shows that parents are meant to be deleted.
    cascades: bool,
    /// The share of the child's rows that no index covers, and the partitions that those are in, as SQL.
    share: f64,
    partitions: Vec<String>,
}

impl Check for UnindexedForeignKey {
    fn kind(&self) -> &'static str {
        "unindexed_foreign_key"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async {
            let keys =
                survey.ask_of_tables::<ForeignKey>(include_str!("../../../sql/risks/unindexed.sql")).await?;
            Ok(keys.iter().filter_map(|key| key.risk(survey)).collect())
        })
    }
}

impl ForeignKey {
    fn risk(&self, survey: &Survey) -> Option<Risk> {
        let (child, parent) = (survey.table(self.child)?, survey.table(self.parent)?);
        let deletes = self.sign_of_deletes(survey, child, parent)?;
        let rows = self.share * child.rows;
        let growth = child.growth(survey.last_birth()).map(|pace| pace.times(self.share));
        let due = match rows >= LARGE {
            true => Due::exactly(survey.today),
            false => growth?.due(survey.today, LARGE - rows)?,
        };
        let gain = growth.map(|pace| format!(", and {} more each day", text::number(pace.rate.round())));
        let evidence = format!(
            "No index serves this foreign key, so each row that is deleted from {} scans {}: {} rows{}.{deletes}",
            parent.label,
            child.label,
            text::count(rows as u64),
            gain.unwrap_or_default()
        );
        let columns = self.columns.iter().filter_map(|name| Some(&child.column(name)?.printed)).join(", ");
        let commands = create_index(&child.printed, &self.partitions, &format!("({columns})"));
        Some(Risk {
            kind: UnindexedForeignKey.kind(),
            object: format!("{}.{}", child.label, self.columns.join("+")),
            due,
            evidence,
            fix: Fix::new(commands, "Index the foreign key."),
        })
    }

    /// Why parents may be deleted, as a further sentence. None if they are not.
    fn sign_of_deletes(&self, survey: &Survey, child: &Table, parent: &Table) -> Option<String> {
        if parent.deleted > 0.0 {
            return Some(format!(
                " The statistics count {} such deletes.",
                text::count(parent.deleted as u64)
            ));
        }
        let grows = parent.growth(survey.last_birth()).is_some_and(|pace| pace.rate > 0.0);
        if parent.rows < SMALL_PARENT && !grows {
            return None;
        }
        if self.cascades {
            return Some(" Its ON DELETE action shows that such deletes are expected.".into());
        }
        let server = &survey.server;
        let were_watched = !server.is_standby && server.now - server.counted_since > LONG_WATCH;
        // With no sign either way, a child that is small today is too far-fetched to report.
        (!were_watched && child.rows > LARGE / 2.0).then(String::new)
    }
}
