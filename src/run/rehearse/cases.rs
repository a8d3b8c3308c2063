//! The workload's units with their measurements at each size so far.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use itertools::Itertools;

use crate::progress::Progress;
use crate::report::rehearsal::{CaseReport, StatementReport};
use crate::workload::kind::{Exits, Kind};
use crate::workload::measurement::{Measurement, Status, measure};
use crate::workload::moment::Moment;
use crate::workload::parameters::Values;
use crate::workload::series::{Point, Series};
use crate::workload::session::{Session, Site};
use crate::workload::unit::Command;
use crate::workload::{BoundUnit, Limits, bind_all, caveats};

/// A step's copy, as far as measuring needs to know it.
pub struct StepCopy {
    pub site: Site,
    pub moment: Moment,
    pub table_rows: BTreeMap<String, u64>,
}

#[derive(Clone, Copy)]
pub enum Round<'a> {
    /// The workload as it is, at one of the steps.
    Plain,
    /// The same after the commands of `--try`, which are undone at the end.
    Tried(&'a [Command]),
    /// The same on a copy that the migration has run on.
    Migrated,
    /// Only the units that have a cliff around this size.
    Probe,
}

/// One unit with one set of values.
struct Case {
    /// Its place among the units.
    unit: usize,
    values: Values,
    /// For a unit that runs only after the migration, since only then can its values be found.
    values_when_migrated: Option<Values>,
    plain: Series,
    tried: Series,
    migrated: Series,
}

impl Case {
    fn latest(&self) -> Option<&Measurement> {
        self.plain.steps().last().map(|point| &point.measured)
    }
}

#[derive(Default)]
pub struct Cases {
    units: Vec<BoundUnit>,
    /// Reads come before writes, which leave dead rows behind. A unit's typical values come before its busiest.
    cases: Vec<Case>,
}

impl Cases {
    pub fn new(mut units: Vec<BoundUnit>) -> Cases {
        let mut cases = Vec::new();
        let mut names = BTreeSet::new();
        for (at, bound) in units.iter_mut().enumerate() {
            let others = (2..).map(|nth| format!("{} ({nth})", bound.unit.name));
            let free =
                [bound.unit.name.clone()].into_iter().chain(others).find(|name| names.insert(name.clone()));
            bound.unit.name = free.expect("numbers do not end");
            for values in [Some(bound.binding.typical()), bound.binding.busiest()].into_iter().flatten() {
                let [plain, tried, migrated] = Default::default();
                cases.push(Case { unit: at, values, values_when_migrated: None, plain, tried, migrated });
            }
        }
        cases.sort_by_key(|case| units[case.unit].may_write());
        Cases { units, cases }
    }

    pub fn is_empty(&self) -> bool {
        self.cases.is_empty()
    }

    /// Each unit with each set of its values, and its measurement at the latest step. Typical values come first.
    pub fn latest(&self) -> impl Iterator<Item = (&BoundUnit, &Values, &Measurement)> {
        self.cases.iter().filter_map(|case| Some((&self.units[case.unit], &case.values, case.latest()?)))
    }

    pub async fn run(
        &mut self,
        copy: &StepCopy,
        round: Round<'_>,
        limits: Limits,
        progress: &Progress,
    ) -> Result<()> {
        let what = match round {
            Round::Tried(_) => "trying the fix",
            Round::Migrated => "running the workload after the migration",
            Round::Plain | Round::Probe => "running the workload",
        };
        progress.begin(what, self.cases.len() as u64);
        let mut session = Session::open(&copy.site).await?;
        if let Round::Tried(fix) = round {
            for command in fix {
                apply(&mut session, command)
                    .await
                    .with_context(|| format!("--try fails at `{}`", command.sql))?;
            }
        }
        let is_around = |(before, after): (Moment, Moment)| {
            before.order(&copy.moment).is_lt() && copy.moment.order(&after).is_lt()
        };
        for case in &mut self.cases {
            progress.advance(1);
            let (series, values) = match round {
                Round::Probe if !case.plain.cliff().is_some_and(is_around) => continue,
                Round::Plain | Round::Probe => (&mut case.plain, &case.values),
                Round::Tried(_) => (&mut case.tried, &case.values),
                Round::Migrated => {
                    (&mut case.migrated, case.values_when_migrated.as_ref().unwrap_or(&case.values))
                }
            };
            let BoundUnit { unit, skipped, .. } = &self.units[case.unit];
            let measured = match skipped {
                Some(reason) => Measurement::skipped(reason),
                None => measure(&session, unit, values, limits, series.before(copy.moment)).await?,
            };
            series.add(Point {
                moment: copy.moment,
                table_rows: copy.table_rows.clone(),
                parameters: unit.describe(&copy.site.values(values)),
                measured,
                is_probe: matches!(round, Round::Probe),
            });
            // A fix lasts only as long as its transaction.
            if !matches!(round, Round::Tried(_)) {
                session = session.swept().await?;
            }
        }
        session.swept().await?.close().await
    }

    /// Finds values on today's migrated copy for the units that failed before the migration.
    pub async fn bind_migrated(&mut self, site: &Site, exits: &Exits, progress: &Progress) -> Result<()> {
        let has_failed = |case: &&mut Case| case.latest().is_some_and(|own| own.status == Status::Failed);
        let failed = self.cases.iter_mut().filter(has_failed).collect_vec();
        let units = failed.iter().map(|case| self.units[case.unit].unit.clone()).collect();
        for (case, bound) in failed.into_iter().zip(bind_all(units, site, exits, progress).await?) {
            case.values_when_migrated = Some(bound.binding.typical());
        }
        Ok(())
    }

    /// The units that ran to their end at the latest step, and the names of the others.
    pub fn by_outcome(&self) -> (Vec<&BoundUnit>, Vec<String>) {
        let typical = self.latest().unique_by(|(bound, ..)| &bound.unit.name);
        typical.partition_map(|(bound, _, measured)| match measured.status {
            Status::Ran => itertools::Either::Left(bound),
            _ => itertools::Either::Right(bound.unit.name.clone()),
        })
    }

    /// The sizes on either side of the cliff that is least narrowed down.
    pub fn widest_cliff(&self) -> Option<(Moment, Moment)> {
        let width = |(before, after): &(Moment, Moment)| after.size / before.size;
        self.cases.iter().filter_map(|case| case.plain.cliff()).max_by(|a, b| width(a).total_cmp(&width(b)))
    }

    pub fn caveats(&self) -> Vec<String> {
        caveats(&self.units)
    }

    /// In the order of the workload. `budget_ms` is for the units without one of their own.
    pub fn reports(&self, budget_ms: f64) -> Vec<StatementReport> {
        let report = |(at, bound): (usize, &BoundUnit)| {
            let budget_ms = bound.unit.budget.map_or(budget_ms, |own| 1000.0 * own.as_secs_f64());
            let own = self.cases.iter().filter(|case| case.unit == at);
            let mut own =
                own.map(|case| CaseReport::new(&case.plain, &case.tried, &case.migrated, budget_ms));
            let typical = own.next().expect("each unit has a case");
            StatementReport::new(bound, budget_ms, typical, own.next())
        };
        self.units.iter().enumerate().map(report).collect()
    }
}

/// A setting that is tried must win over the role's and the script's.
async fn apply(session: &mut Session<'_>, command: &Command) -> Result<()> {
    if Kind::of(&command.sql) == Kind::Setting {
        session.overrides.push(command.sql.clone());
    }
    for command in command.expand(&session.client, session.site).await? {
        command.send(&session.client, session.site).await?;
    }
    Ok(())
}
