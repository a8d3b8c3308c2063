//! What the steps do about risks: they look for them, get past those that would end the run, and seek advice.

use anyhow::Result;
use itertools::Itertools;

use super::cases::StepCopy;
use super::copies::PublishedCopy;
use super::steps::Steps;
use crate::advice::advise;
use crate::error::KeyTooSmall;
use crate::report::checkup::unknown_lines;
use crate::risks::detours;
use crate::risks::stage::Stage;
use crate::run::{Request, Until};

/// How far ahead the source's own risks are told where the steps have no dates.
const USUAL_HORIZON: Until = Until::After { months: 24, days: 0 };

impl Steps<'_> {
    /// Makes a step's copy. Each key that has too few numbers for it is first widened in today's copy.
    pub(super) async fn make_widening_keys(&mut self, way: f64, step: u32) -> Result<PublishedCopy> {
        let mut widened = Vec::new();
        loop {
            let error = match self.copies.next(&self.curve, way).await {
                Ok(copy) => return Ok(copy),
                Err(error) => error,
            };
            let column = error.downcast_ref::<KeyTooSmall>().map(|key| key.column.clone());
            let (Some(column), Some(seed)) = (column.filter(|own| !widened.contains(own)), &self.server.seed)
            else {
                return Err(error);
            };
            let seed = seed.database.connect().await?;
            self.rehearsal.notes.push(detours::widen(&self.watch.survey, &seed, &column, step).await?);
            widened.push(column);
        }
    }

    /// Call it when the workload has just been measured, and before anything is committed on the copy.
    pub(super) async fn look_for_risks<'c>(
        &mut self,
        published: &PublishedCopy,
        copy: &'c StepCopy,
    ) -> Result<Stage<'c>> {
        let today = self.rehearsal.steps.first();
        let rows = copy.table_rows.iter().map(|(table, &rows)| {
            let rows_today = today.and_then(|step| step.tables.get(table)).map_or(rows, |size| size.rows);
            (table.clone(), (rows, rows.max(1) as f64 / rows_today.max(1) as f64))
        });
        let mut stage = Stage {
            site: &copy.site,
            moment: copy.moment,
            rows: rows.collect(),
            cases: Vec::new(),
            limits: self.limits(),
            budget_ms: self.rehearsal.budget_ms,
            clients: self.options.clients,
        };
        let progress = &self.copies.progress;
        progress.begin("looking for risks", 1);
        stage.add_cases(self.cases.latest()).await?;
        self.watch.look_at_copy(&stage).await?;

        if self.rehearsal.steps.len() + 1 == self.options.steps as usize {
            let survey = &self.watch.survey;
            self.rehearsal.notes.extend(detours::made_partitions(survey, &published.client).await?);
            if self.options.advises {
                published.vacuum(&copy.site).await?;
                self.advice = Some(advise(survey, &stage, progress).await?);
            }
        }
        Ok(stage)
    }

    /// Call it once the rehearsal has its statements.
    pub(super) fn report_risks(&mut self, request: &Request) {
        let (rehearsal, survey) = (&mut self.rehearsal, &self.watch.survey);
        let mut steps = rehearsal.steps.iter().map(|step| (step.moment, step.table_rows())).collect_vec();
        if let [(today, _)] = steps[..] {
            steps.extend(self.curve.soon(today));
        }
        rehearsal.today = survey.today;
        rehearsal.deadline = self.options.fail_within.map(|length| length.time(survey.today));
        let asked = request.until.map(|until| until.time(survey.today));
        let horizon = asked.max(rehearsal.end().until).unwrap_or_else(|| USUAL_HORIZON.time(survey.today));
        let until = rehearsal.deadline.map_or(horizon, |deadline| deadline.max(horizon));
        (rehearsal.keys, rehearsal.risks) = self.watch.finish(&steps, until);

        rehearsal.notes.extend(survey.notes.take());
        let unknowns = unknown_lines(&survey.unknowns.take());
        rehearsal.notes.extend(unknowns.iter().map(|line| format!("Not checked for risks: {line}")));
        match self.advice.take() {
            Some(advice) => rehearsal.set_advice(advice),
            None if self.options.advises => {
                rehearsal.notes.push("There is no advice, since the last step was not reached.".into());
            }
            None => {}
        }
    }
}
