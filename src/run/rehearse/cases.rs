//! The workload's statements with their measurements at each size so far.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use itertools::Itertools;

use crate::progress::Progress;
use crate::report::rehearsal::{CaseReport, StatementReport};
use crate::workload::course::{Course, Point};
use crate::workload::kind::Kind;
use crate::workload::measurement::{Measurement, Status, measure};
use crate::workload::moment::Moment;
use crate::workload::parameters::Values;
use crate::workload::session::{Session, Site};
use crate::workload::{Limits, Prepared};

/// A copy, as far as measuring needs to know it.
pub struct Scene {
    pub site: Site,
    pub moment: Moment,
    pub table_rows: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    /// The workload as it is, at one of the steps.
    Plain,
    /// The same, after the commands of `--try`.
    Tried,
    /// Only the statements that have a cliff around this size.
    Probe,
}

/// One statement with one set of values.
struct Case {
    /// Its place among the statements.
    statement: usize,
    values: Values,
    plain: Course,
    tried: Course,
}

#[derive(Default)]
pub struct Cases {
    statements: Vec<Prepared>,
    /// Reads come before writes, which leave dead rows behind. A statement's typical values come before its busiest.
    cases: Vec<Case>,
}

impl Cases {
    pub fn new(statements: Vec<Prepared>) -> Cases {
        let mut cases = Vec::new();
        for (statement, prepared) in statements.iter().enumerate() {
            for values in [Some(prepared.binding.typical()), prepared.binding.busiest()].into_iter().flatten()
            {
                cases.push(Case { statement, values, plain: Course::default(), tried: Course::default() });
            }
        }
        cases.sort_by_key(|case| Kind::of(&statements[case.statement].statement.sql()) == Kind::Write);
        Cases { statements, cases }
    }

    pub fn is_empty(&self) -> bool {
        self.cases.is_empty()
    }

    /// `fix` is run first, and undone with everything else at the end.
    pub async fn run(
        &mut self,
        scene: &Scene,
        round: Round,
        fix: &[String],
        limits: Limits,
        progress: &Progress,
    ) -> Result<()> {
        let session = Session::open(&scene.site).await?;
        let what = if round == Round::Tried { "trying the fix" } else { "running the workload" };
        progress.begin(what, self.cases.len() as u64);
        for command in fix {
            session
                .client
                .execute(command, &[])
                .await
                .with_context(|| format!("--try fails at `{command}`"))?;
        }
        let size = scene.moment.size;
        for case in &mut self.cases {
            progress.advance(1);
            let course = if round == Round::Tried { &mut case.tried } else { &mut case.plain };
            let is_around = |(before, after): (Moment, Moment)| before.size < size && size < after.size;
            if round == Round::Probe && !course.cliff().is_some_and(is_around) {
                continue;
            }
            let Prepared { statement, skipped, .. } = &self.statements[case.statement];
            let sql = scene.site.sql(&statement.sql(), &case.values);
            let measured = match skipped {
                Some(reason) => Measurement::skipped(reason),
                None => measure(&session, statement, &sql, limits, course.before(size)).await?,
            };
            course.add(Point {
                moment: scene.moment,
                table_rows: scene.table_rows.clone(),
                parameters: statement.describe(&scene.site.values(&case.values)),
                measured,
                is_probe: round == Round::Probe,
            });
        }
        session.close().await
    }

    /// The statements that ran to their end at the last step, and the names of the others.
    pub fn by_outcome(&self) -> (Vec<&Prepared>, Vec<String>) {
        let typical = self.cases.iter().unique_by(|case| case.statement);
        typical.partition_map(|case| {
            let prepared = &self.statements[case.statement];
            match case.plain.steps().last().map(|point| point.measured.status) {
                Some(Status::Ran) => itertools::Either::Left(prepared),
                _ => itertools::Either::Right(prepared.statement.name.clone()),
            }
        })
    }

    /// The sizes on either side of the cliff that is least narrowed down.
    pub fn widest_cliff(&self) -> Option<(Moment, Moment)> {
        let width = |(before, after): &(Moment, Moment)| after.size / before.size;
        self.cases.iter().filter_map(|case| case.plain.cliff()).max_by(|a, b| width(a).total_cmp(&width(b)))
    }

    /// In the order of the workload.
    pub fn reports(&self, budget_ms: f64) -> Vec<StatementReport> {
        let report = |(at, prepared): (usize, &Prepared)| {
            let mut own = self.cases.iter().filter(|case| case.statement == at);
            let mut next = || own.next().map(|case| CaseReport::new(&case.plain, &case.tried, budget_ms));
            let typical = next().expect("each statement has a case");
            StatementReport::new(&prepared.statement, typical, next())
        };
        self.statements.iter().enumerate().map(report).collect()
    }
}
