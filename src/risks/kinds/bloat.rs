//! Dead rows outrun autovacuum, and every scan wades through them.

use serde::Deserialize;

use crate::model::DAY;
use crate::risks::pace::{Pace, days};
use crate::risks::survey::Holder;
use crate::risks::{Check, Due, Fix, Found, Risk, Survey};
use crate::text;

/// A table is bloated with as many dead rows as live ones, and at least so many.
const LEAST_DEAD: f64 = 10_000.0;
/// Autovacuum is outrun when there are so many times the dead rows at which it starts.
const OUTRUN: f64 = 10.0;
/// A table that was vacuumed this recently, without autovacuum, is looked after by a schedule.
const SCHEDULE: i64 = 8 * DAY;
/// A transaction that is older in time, or in transactions where its time is hidden, is no ordinary one.
const LONG_TIME: i64 = DAY / 24;
const LONG_AGE: f64 = 10_000.0;
/// Without counts of dead rows, a table is bloated at so many times the room that its rows need, and so many bytes.
const SWOLLEN: (f64, f64) = (3.0, 8e6);

pub struct Bloat;

/// A table or partition.
#[derive(Deserialize)]
struct Relation {
    oid: u32,
    printed: String,
    live: f64,
    dead: f64,
    is_off_here: bool,
    is_off_everywhere: bool,
    /// The dead rows at which autovacuum starts.
    threshold: f64,
    vacuumed: Option<i64>,
    autovacuums: u64,
    bytes: f64,
    needed_bytes: Option<f64>,
}

enum Cause<'a> {
    Held(&'a Holder),
    Off,
    Outrun,
}

impl Check for Bloat {
    fn kind(&self) -> &'static str {
        "bloat"
    }

    fn gist(&self) -> &'static str {
        "fills with dead rows"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async {
            if survey.server.is_standby {
                survey.cannot_see(
                    "bloat",
                    "only the primary counts dead rows; run the checkup there too",
                    None,
                );
            }
            let all =
                survey.ask_of_tables::<Relation>(include_str!("../../../sql/risks/dead_rows.sql")).await?;
            Ok(all.iter().filter_map(|relation| relation.risk(survey)).collect())
        })
    }
}

impl Relation {
    fn risk(&self, survey: &Survey) -> Option<Risk> {
        let cause = self.cause(survey)?;
        let (due, state) = match self.needed_bytes.filter(|_| survey.server.is_standby) {
            Some(needed) => {
                let [own, fresh] = [self.bytes, needed].map(|bytes| text::bytes(bytes as u64));
                let is_swollen = self.bytes > (SWOLLEN.0 * needed).max(SWOLLEN.1);
                (is_swollen.then(|| Due::exactly(survey.today))?, format!("takes {own} for {fresh} of rows"))
            }
            None => {
                let [dead, live] = [self.dead, self.live].map(|rows| text::count(rows as u64));
                (self.due(survey, &cause)?, format!("has {dead} dead rows for {live} live ones"))
            }
        };
        let (why, fix) = self.explain(&cause);
        Some(Risk {
            kind: Bloat.kind(),
            object: survey.table(self.oid)?.label.clone(),
            due,
            evidence: format!("{} {state}, and {why}.", self.printed),
            fix,
        })
    }

    /// Why its dead rows will stay. Without a cause they are those of one large change, and are about to go.
    fn cause<'a>(&self, survey: &'a Survey) -> Option<Cause<'a>> {
        let is_in_the_way = |holder: &&Holder| match holder.since {
            Some(since) => {
                let outlasted_vacuum = self.vacuumed > Some(since) && self.dead >= self.bloated_at();
                outlasted_vacuum || survey.server.now - since > LONG_TIME
            }
            None => holder.age > LONG_AGE,
        };
        let holder = survey.holders.iter().filter(|holder| holder.holds_rows).find(is_in_the_way);
        let is_outrun = self.dead > OUTRUN * self.threshold.max(LEAST_DEAD) && self.autovacuums >= 2;
        let starts_too_late = self.threshold > self.dead && self.dead > 2.0 * self.bloated_at();
        match holder {
            Some(holder) => Some(Cause::Held(holder)),
            None if self.is_off_here || self.is_off_everywhere => Some(Cause::Off),
            None if is_outrun || starts_too_late => Some(Cause::Outrun),
            None => {
                if self.dead >= self.bloated_at()
                    && survey.holders.iter().any(|holder| holder.since.is_none())
                {
                    let grant = format!("GRANT pg_read_all_stats TO {};", survey.server.role);
                    survey.cannot_see(
                        "bloat",
                        "the role may not see how long transactions are open",
                        Some(grant),
                    );
                }
                None
            }
        }
    }

    fn bloated_at(&self) -> f64 {
        self.live.max(LEAST_DEAD)
    }

    fn due(&self, survey: &Survey, cause: &Cause) -> Option<Due> {
        if self.dead >= self.bloated_at() {
            return Some(Due::exactly(survey.today));
        }
        let now = survey.server.now;
        let (since, least_time) = match cause {
            Cause::Held(holder) => (holder.since?, DAY),
            Cause::Off => (self.vacuumed.unwrap_or(survey.server.counted_since), SCHEDULE),
            Cause::Outrun => return None,
        };
        if now - since < least_time || self.dead < self.threshold.max(LEAST_DEAD / 10.0) {
            return None;
        }
        Pace::rough([self.dead / days(now - since)])?.due(survey.today, self.bloated_at() - self.dead)
    }

    fn explain(&self, cause: &Cause) -> (String, Fix) {
        let name = &self.printed;
        let (why, mut commands, advice) = match cause {
            Cause::Held(holder) => (
                format!("{} keeps VACUUM from removing them", holder.what),
                vec![holder.release.clone()],
                "End it, once you know that nothing needs it, and vacuum the table.",
            ),
            Cause::Off => {
                let here = self.is_off_here.then(|| format!("ALTER TABLE {name} RESET (autovacuum_enabled)"));
                let everywhere =
                    ["ALTER SYSTEM SET autovacuum = on", "SELECT pg_reload_conf()"].map(String::from);
                let everywhere = everywhere.into_iter().filter(|_| self.is_off_everywhere);
                let place = if self.is_off_everywhere { "the server" } else { "it" };
                let commands = here.into_iter().chain(everywhere).collect();
                (
                    format!("autovacuum is off for {place}"),
                    commands,
                    "Turn autovacuum on, and vacuum the table.",
                )
            }
            Cause::Outrun => (
                format!(
                    "autovacuum, which starts at {}, does not keep up",
                    text::count(self.threshold as u64)
                ),
                vec![format!(
                    "ALTER TABLE {name} SET (autovacuum_vacuum_threshold = 1000, autovacuum_vacuum_scale_factor = 0.02, \
                     autovacuum_vacuum_cost_delay = 0)"
                )],
                "Let autovacuum start sooner and work at full speed on it.",
            ),
        };
        commands.push(format!("VACUUM (ANALYZE) {name}"));
        (why, Fix::new(commands, format!("{advice} Only VACUUM FULL or pg_repack gives the disk back.")))
    }
}
