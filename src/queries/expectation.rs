//! What a copy should answer to a query, in a form that a run can store until its report.

use std::collections::HashMap;
use std::ops::ControlFlow;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sqlparser::ast::{Ident, ObjectName, visit_relations_mut};

use super::bind::Bound;
use super::{names, parse};
use crate::catalog::Catalog;
use crate::model::query::Goal;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expectation {
    pub name: String,
    pub has_target: bool,
    sql: String,
    labels: Vec<Vec<String>>,
    /// Each aggregate as it was written, with its goal.
    pub goals: Vec<(String, Goal)>,
    /// The error of the scaler's rows.
    pub error_before: Option<f64>,
}

impl Expectation {
    /// `bound` is aimed at the whole copy.
    pub fn of(bound: &Bound) -> Expectation {
        let goals = bound.shape.aggregates.iter().zip(&bound.query.answers);
        Expectation {
            name: bound.query.name.clone(),
            has_target: bound.query.has_target,
            sql: bound.shape.measuring_sql.clone(),
            labels: bound.labels.clone(),
            goals: goals.map(|(aggregate, answer)| (aggregate.text.clone(), answer.goal.clone())).collect(),
            error_before: None,
        }
    }

    /// The query on a copy. `schemas` has the schema of each of the catalog's tables there.
    pub fn sql(&self, catalog: &Catalog, schemas: &[&str]) -> Result<String> {
        let mut query = parse::query(&self.sql)?;
        _ = visit_relations_mut(&mut query, |name| {
            if let Some(table) = names::table(catalog, name) {
                let parts = [schemas[table], &catalog.tables[table].name];
                *name = ObjectName::from(parts.map(|part| Ident::with_quote('"', part)).to_vec());
            }
            ControlFlow::<()>::Continue(())
        });
        Ok(query.to_string())
    }

    /// How many columns of the query's result are labels. The aggregates follow.
    pub fn label_columns(&self) -> usize {
        self.labels.len()
    }

    /// A function from a result row's labels to its group, if the source has that.
    pub fn group_finder(&self) -> impl Fn(&[String]) -> Option<usize> + '_ {
        let numbers: Vec<HashMap<&String, usize>> =
            self.labels.iter().map(|labels| labels.iter().zip(0..).collect()).collect();
        move |labels| {
            let mut last_first = numbers.iter().zip(labels).rev();
            last_first
                .try_fold(0, |group, (numbers, label)| Some(group * numbers.len() + numbers.get(label)?))
        }
    }
}
