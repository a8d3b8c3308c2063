//! Transaction ids, multixact ids or multixact members outrun freezing, and the server refuses to write.

use anyhow::Result;
use serde::Deserialize;
use tokio_postgres::types::Type;

use crate::model::DAY;
use crate::risks::pace::{Pace, days};
use crate::risks::survey::Holder;
use crate::risks::{Check, Fix, Found, Risk, Survey};
use crate::text;

/// The server stops three million ids short of half of their range.
const STOP_AGE: f64 = 2_147_483_647.0 - 3e6;
const MEMBERS: f64 = 4_294_967_296.0;
/// Autovacuum begins to freeze at an age that is set, and a busy server uses up to so many more before it is done.
const HEADROOM: f64 = 300e6;
/// A setting above this leaves autovacuum too little time, so an age of a billion is a risk already.
const LATEST_SAFE_START: f64 = 1.6e9;
/// No ordinary transaction lasts for so many others.
const STUCK_AGE: f64 = 100e6;
/// Fewer multixacts cannot fill the members' space, even with a thousand members each.
const FEW_MULTIXACTS: f64 = 1e6;

pub struct Wraparound;

/// Transaction ids or multixact ids.
#[derive(Deserialize)]
struct Counter {
    multixacts: bool,
    age: f64,
    database: String,
    is_here: bool,
    /// The oldest of this database, as SQL.
    table: String,
    /// The age at which autovacuum freezes a table whatever else is set, and the name of that setting.
    forced_at: f64,
    setting: String,
    /// Since the server was made.
    used: f64,
}

#[derive(Deserialize)]
struct Control {
    made: i64,
    checkpoint: i64,
    /// Used since that checkpoint.
    transactions: f64,
    multixacts: f64,
}

impl Check for Wraparound {
    fn kind(&self) -> &'static str {
        "wraparound"
    }

    fn gist(&self) -> &'static str {
        "is not frozen in time, and writes stop"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async {
            let mut risks = Vec::new();
            for counter in survey.ask::<Counter>(include_str!("../../../sql/risks/freezing.sql"), &[]).await?
            {
                risks.extend(counter.risk(survey).await?);
            }
            Ok(risks)
        })
    }
}

impl Counter {
    async fn risk(&self, survey: &Survey) -> Result<Option<Risk>> {
        let members = self.members_of_each(survey).await?;
        let limit = STOP_AGE.min(MEMBERS / members);
        let alarming_age = if self.forced_at > LATEST_SAFE_START { 1e9 } else { self.forced_at + HEADROOM };
        // From half of the members' space on, autovacuum does all that it can.
        let is_behind = self.age > alarming_age || self.age * members > 0.6 * MEMBERS;
        let is_stuck = |holder: &&Holder| {
            let is_forgotten = holder.since.is_some_and(|since| survey.server.now - since > DAY);
            holder.age > STUCK_AGE || holder.is_unattended && is_forgotten
        };
        let holder = survey.holders.iter().find(is_stuck);
        if !is_behind && (holder.is_none() || self.multixacts) {
            return Ok(None);
        }
        let pace = self.pace(survey, holder).await?;
        let due = pace.and_then(|pace| pace.due(survey.today, limit - self.age));
        if due.is_none() && !is_behind {
            return Ok(None);
        }

        let ids = if self.multixacts { "multixact id" } else { "transaction id" };
        let [age, stop] = [self.age, limit].map(|number| text::count(number as u64));
        let mut evidence = format!(
            "The oldest unfrozen {ids}, in the database {}, is {age} old, and writes stop at {stop}",
            self.database
        );
        if limit < STOP_AGE {
            evidence += &format!(", when the members are used up at {} each", text::number(members));
        }
        evidence += &match pace {
            Some(pace) => format!(". The server uses about {} a day. ", text::number(pace.rate)),
            None => ". ".into(),
        };
        evidence += &self.cause(holder);
        Ok(Some(Risk {
            kind: Wraparound.kind(),
            object: self.object(survey),
            due: due.unwrap_or_default(),
            evidence,
            fix: self.fix(holder),
        }))
    }

    async fn members_of_each(&self, survey: &Survey) -> Result<f64> {
        if !self.multixacts || self.age < FEW_MULTIXACTS {
            return Ok(1.0);
        }
        let sql = include_str!("../../../sql/risks/members.sql");
        let answer = survey.ask_one(sql, &[(&(self.age as i64), Type::INT8)]).await;
        Ok(survey.unless_refused("multixact members", answer)?.unwrap_or(1.0_f64).max(1.0))
    }

    /// From the ids used over the server's life, since its last checkpoint, and since the holder began.
    async fn pace(&self, survey: &Survey, holder: Option<&Holder>) -> Result<Option<Pace>> {
        let answer = survey.ask_one::<Control>(include_str!("../../../sql/risks/control.sql"), &[]).await;
        let control = survey.unless_refused("the rate of transactions", answer)?;
        let rate = |used: f64, since: i64, least: i64| {
            let length = survey.server.now - since;
            (length >= least).then(|| used / days(length))
        };
        // An upgrade makes a new server but keeps the ids, so the rows may know of an earlier start.
        let starts = [control.as_ref().map(|control| control.made), survey.lifetime.map(|(first, _)| first)];
        let lifelong = starts.into_iter().flatten().min().and_then(|start| rate(self.used, start, DAY));
        let recent = control.and_then(|control| {
            let used = if self.multixacts { control.multixacts } else { control.transactions };
            rate(used, control.checkpoint, DAY / 24 / 60)
        });
        let held =
            holder.filter(|_| !self.multixacts).and_then(|holder| rate(holder.age, holder.since?, DAY / 24));
        Ok(Pace::rough([lifelong, recent, held].into_iter().flatten()))
    }

    fn object(&self, survey: &Survey) -> String {
        match survey.tables.iter().find(|table| table.printed == self.table) {
            _ if !self.is_here => format!("database {}", self.database),
            Some(table) => table.label.clone(),
            None => self.table.clone(),
        }
    }

    fn cause(&self, holder: Option<&Holder>) -> String {
        let start = text::count(self.forced_at as u64);
        match holder {
            Some(holder) => format!(
                "Freezing is held back by {}, which is {} transactions old.",
                holder.what,
                text::count(holder.age as u64)
            ),
            None if self.age < self.forced_at => format!("{} puts freezing off until {start}.", self.setting),
            None => format!("Autovacuum should have frozen it at {start}, and is failing or too slow."),
        }
    }

    fn fix(&self, holder: Option<&Holder>) -> Fix {
        let mut commands = Vec::from_iter(holder.map(|holder| holder.release.clone()));
        let mut advice = holder.map_or_else(String::new, |holder| {
            format!("End {}, once you know that nothing needs it. ", holder.what)
        });
        if self.is_here {
            commands.extend([
                format!("VACUUM (INDEX_CLEANUP off, FREEZE) {}", self.table),
                "VACUUM (FREEZE)".into(),
            ]);
            advice += "Freeze the oldest table and then the rest, as a superuser on the primary.";
        } else {
            advice += &format!("Run VACUUM (FREEZE) in the database {}, as a superuser.", self.database);
        }
        if self.forced_at > LATEST_SAFE_START {
            advice += &format!(" Lower {}.", self.setting);
        }
        Fix::new(commands, advice)
    }
}
