//! Deleting one parent scans a whole table that is or will be large.

use crate::model::DAY;
use crate::risks::fix::{LOCK_TIMEOUT, create_index};
use crate::risks::stage::{Case, Stage};
use crate::risks::survey::{ForeignKey, Table};
use crate::risks::{Check, Due, Fix, Found, Risk, Sighting, Survey};
use crate::text;

/// A scan of so many rows takes about ten milliseconds, for each parent that is deleted.
const LARGE: f64 = 100_000.0;
/// A smaller table is as bad where one statement deletes so many parents that it scans so many rows.
const LARGE_IN_ALL: f64 = 1e6;
/// A smaller parent that does not grow is a list of kinds or states, whose rows stay.
const SMALL_PARENT: f64 = 1000.0;
/// Where statistics this old count no delete, the application makes none.
const LONG_WATCH: i64 = 30 * DAY;

pub struct UnindexedForeignKey;

impl Check for UnindexedForeignKey {
    fn kind(&self) -> &'static str {
        "unindexed_foreign_key"
    }

    fn gist(&self) -> &'static str {
        "has no index, so deleting a parent scans its table"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async { Ok(survey.unindexed.iter().filter_map(|key| key.risk(survey)).collect()) })
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async move {
            let of_case = |case: &'a Case| {
                case.unindexed_checks(survey)
                    .into_iter()
                    .filter_map(move |key| key.sighting(survey, stage, case))
            };
            Ok(stage.typical_cases().flat_map(of_case).collect())
        })
    }
}

impl ForeignKey {
    /// `case` deletes its parents.
    fn sighting(&self, survey: &Survey, stage: &Stage, case: &Case) -> Option<Sighting> {
        let (child, parent) = (survey.table(self.child)?, survey.table(self.parent)?);
        let rows = self.share * stage.rows.get(&child.label)?.0 as f64;
        let own = case.deletes(survey).into_iter().filter(|(table, _)| table.oid == parent.oid);
        let parents: f64 = own.map(|(_, rows)| rows).sum();
        let evidence = format!(
            "{}. One call of {} deletes {} such rows, and takes {}.",
            scan_in_words(child, parent, rows),
            case.unit.name,
            if parents > 1.0 { text::count(parents as u64) } else { "some".into() },
            case.measured.time_text()
        );
        let level = (rows / LARGE).max(parents * rows / LARGE_IN_ALL);
        Some(Sighting { object: self.object(child), level, evidence, fix: self.fix(child) })
    }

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
        Some(Risk {
            kind: UnindexedForeignKey.kind(),
            object: self.object(child),
            due,
            evidence: format!("{}{}.{deletes}", scan_in_words(child, parent, rows), gain.unwrap_or_default()),
            fix: self.fix(child),
        })
    }

    /// What its risk is called.
    pub fn object(&self, child: &Table) -> String {
        format!("{}.{}", child.label, self.columns.join("+"))
    }

    fn fix(&self, child: &Table) -> Fix {
        let commands =
            create_index(None, &child.printed, &self.partitions, &child.column_list(&self.columns));
        Fix::new([LOCK_TIMEOUT.into()].into_iter().chain(commands), "Index the foreign key.")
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

fn scan_in_words(child: &Table, parent: &Table, rows: f64) -> String {
    format!(
        "No index serves this foreign key, so each row that is deleted from {} scans {}: {} rows",
        parent.label,
        child.label,
        text::count(rows as u64)
    )
}
