//! Carries the queries of `--match` through a run: from their text to features with targets.

use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::analysis::Analysed;
use crate::connect::Database;
use crate::error::Usage;
use crate::history::replay::Leaning;
use crate::model::query::Query;
use crate::model::{Dataset, Source};
use crate::plan::Plan;
use crate::queries::{Binder, Bound, Expectation, GivenQuery, Shape, TermValues, Unmatched, parse};
use crate::run::open::Opening;
use crate::run::{Context, Request};
use crate::source::terms;
use crate::text;
use crate::workload::Inputs;
use crate::workload::parameters::fill;

/// What the report needs to know of the queries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Matching {
    pub expected: Vec<Expectation>,
    pub unmatched: Vec<Unmatched>,
}

/// Queries whose terms the source's server has judged.
pub struct Judged<'a> {
    shapes: Vec<(&'a GivenQuery, Shape)>,
    values: TermValues,
}

/// The statements of a workload, each with the first values that it has for its parameters.
pub async fn read_queries(source: &Database, schemas: &[String], inputs: Inputs) -> Result<Vec<GivenQuery>> {
    let workload = inputs.finish(&source.read().await?, schemas).await?;
    for note in &workload.notes {
        tracing::warn!("{}", text::printable(note));
    }
    let mut queries = Vec::<GivenQuery>::new();
    for unit in &workload.units {
        let values = unit
            .given
            .iter()
            .filter_map(|(&number, values)| Some((number, values.first()?.clone())))
            .collect();
        for statement in &unit.statements {
            // The side table and the report know a query by its name.
            let mut names =
                std::iter::once(unit.name.clone()).chain((2..).map(|nth| format!("{} ({nth})", unit.name)));
            let name = names.find(|name| queries.iter().all(|other| other.name != *name)).unwrap_or_default();
            queries.push(GivenQuery { name, sql: fill(&statement.sql, &values).sql, target: unit.target });
        }
    }
    ensure!(
        !queries.is_empty(),
        Usage("--match: the workload has no query about the source's tables".into())
    );
    Ok(queries)
}

impl Matching {
    /// Takes the queries apart, and has their terms judged under the snapshot in which the rows are read.
    pub async fn judge<'a>(
        &mut self,
        context: &Context,
        request: &'a Request,
        opening: &Opening<'_>,
    ) -> Result<Judged<'a>> {
        let Opening { snapshot, catalog, .. } = opening;
        let mut shapes = Vec::new();
        for given in &request.queries {
            match shape_of(given, request, opening).await? {
                Ok(shape) => shapes.push((given, shape)),
                Err(reason) => self.leave_out(given, reason),
            }
        }
        self.check_some_left(request)?;
        if !shapes.is_empty() {
            context.progress.begin("judging the queries' filters", 1);
        }
        let terms = shapes.iter().flat_map(|(_, shape)| shape.terms()).collect();
        let values = terms::judge(snapshot, catalog, terms).await?;
        Ok(Judged { shapes, values })
    }

    /// Finds the links that the queries join along.
    pub fn bind(&mut self, request: &Request, analysed: &Analysed, judged: Judged) -> Result<Vec<Bound>> {
        if judged.shapes.is_empty() {
            return Ok(Vec::new());
        }
        let binder = Binder::new(analysed, &judged.values);
        let outcomes: Vec<_> =
            judged.shapes.par_iter().map(|(given, shape)| binder.bind(given, shape)).collect();
        let mut bound = Vec::new();
        for ((given, _), outcome) in judged.shapes.iter().zip(outcomes) {
            match outcome {
                Ok(query) => bound.push(query),
                Err(reason) => self.leave_out(given, reason.to_string()),
            }
        }
        self.check_some_left(request)?;
        Ok(bound)
    }

    /// Sets what the whole copy should answer, and gives the plan the queries with what its tweaked block should.
    pub fn aim(&mut self, bound: Vec<Bound>, plan: &mut Plan, source: &Arc<Source>) {
        let mut queries = Vec::new();
        for mut own in bound {
            // A join has about as many rows as its fastest growing table.
            let growing = own.shape.uses.iter().filter(|node| !source.schema.tables[node.table].lookup);
            let factor = growing.map(|node| plan.growth[node.table]).fold(0.0, f64::max);
            own.query.aim(factor, own.given.target);
            self.expected.push(Expectation::of(&own));
            own.query.aim(factor - f64::from(plan.replicas), own.given.target);
            queries.push(own.query);
        }
        if let Some(replay) = plan.replay.as_mut().filter(|_| !queries.is_empty()) {
            let data = Dataset::of_source(source);
            replay.leanings =
                queries.iter().filter_map(|query| Leaning::towards(query, &data, replay)).collect();
        }
        plan.queries = queries.into();
    }

    /// Notes the errors of the scaler's rows, which are the `share` of the copy that is no plain replica.
    pub fn note_errors_before(&mut self, queries: &[Query], data: &Dataset, share: f64) {
        let errors: Vec<_> = queries.par_iter().map(|query| query.error(&query.count(data).0)).collect();
        for (expected, error) in self.expected.iter_mut().zip(errors) {
            expected.error_before = Some(share * error);
        }
    }

    fn leave_out(&mut self, given: &GivenQuery, reason: String) {
        let unmatched = Unmatched { name: given.name.clone(), reason };
        tracing::warn!("{}", text::printable(&unmatched.to_string()));
        self.unmatched.push(unmatched);
    }

    fn check_some_left(&self, request: &Request) -> Result<()> {
        ensure!(
            request.queries.is_empty() || self.unmatched.len() < request.queries.len(),
            Usage(format!("--match has nothing to aim at: {}", self.unmatched.iter().take(3).join("; ")))
        );
        Ok(())
    }
}

/// A query's shape, or why it cannot be matched.
async fn shape_of(
    given: &GivenQuery,
    request: &Request,
    opening: &Opening<'_>,
) -> Result<Result<Shape, String>> {
    if request.continues() && given.target.is_none() {
        return Ok(Err("a copy of the future has no factor to aim at; give it a `-- target:` line".into()));
    }
    let shape = match parse(&given.sql, &opening.catalog) {
        Ok(shape) => shape,
        Err(reason) => return Ok(Err(reason.to_string())),
    };
    let objection = terms::objection(&opening.snapshot, &opening.catalog, &shape.measuring_sql).await?;
    Ok(objection.map_or(Ok(shape), Err))
}
