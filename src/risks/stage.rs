//! One step of a rehearsal as the checks and the advice see it: its copy, and what the workload did there.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;
use tokio_postgres::types::Json;
use tokio_postgres::{Client, Error};

use super::survey::{ForeignKey, Survey, Table};
use crate::workload::control::Control;
use crate::workload::kind::Kind;
use crate::workload::measurement::{Measurement, Status, measure};
use crate::workload::moment::Moment;
use crate::workload::parameters::{Binding, Values};
use crate::workload::sending::Sender;
use crate::workload::session::{Session, Site};
use crate::workload::unit::Statement;
use crate::workload::{BoundUnit, Limits, Unit};

/// A unit that takes longer is not run once more for its locks or its rows.
const QUICK_MS: f64 = 1000.0;

pub struct Stage<'a> {
    pub site: &'a Site,
    pub moment: Moment,
    /// By table: its rows here, and how many times today's those are.
    pub rows: BTreeMap<String, (u64, f64)>,
    /// Those that ran or timed out.
    pub cases: Vec<Case>,
    pub limits: Limits,
    pub budget_ms: f64,
    pub clients: Option<usize>,
}

/// A unit with one set of values.
pub struct Case {
    pub unit: Unit,
    pub binding: Binding,
    pub values: Values,
    /// Whether those are the busiest values, and not the typical ones.
    pub is_busiest: bool,
    pub measured: Measurement,
    pub locked: Vec<Locked>,
}

/// A table, partition, view or index that a unit locks.
#[derive(Debug, Deserialize)]
pub struct Locked {
    /// As a plan calls it.
    pub name: String,
    /// The table that it is or belongs to, as SQL.
    pub table: String,
    pub is_index: bool,
    pub is_partial: bool,
    pub is_written: bool,
    pub bytes: u64,
}

impl Stage<'_> {
    /// Adds the units as they were measured here, and sees what each of them locks.
    pub async fn add_cases<'b>(
        &mut self,
        measured: impl Iterator<Item = (&'b BoundUnit, &'b Values, &'b Measurement)>,
    ) -> Result<()> {
        for (bound, values, measured) in measured.filter(|(.., own)| own.status <= Status::TimedOut) {
            let mut case = Case {
                unit: bound.unit.clone(),
                binding: bound.binding.clone(),
                values: values.clone(),
                is_busiest: *values != bound.binding.typical(),
                measured: measured.clone(),
                locked: Vec::new(),
            };
            let session = Session::open(self.site).await?;
            let locked = session.attempt(&case.unit, self.limits.timeout, async |client| {
                // Planning takes the same locks, but for those of triggers.
                match case.is_quick() {
                    true => run(client, self.site, &case.unit, values).await?,
                    false => _ = plans(client, self.site, &case.unit, values).await?,
                }
                client.query(include_str!("../../sql/risks/locked.sql"), &[]).await
            });
            let rows = locked.await?.unwrap_or_default();
            case.locked = rows.iter().map(|row| row.try_get(0).map(|Json(locked)| locked)).try_collect()?;
            session.close().await?;
            self.cases.push(case);
        }
        Ok(())
    }

    /// One case for each unit.
    pub fn typical_cases(&self) -> impl Iterator<Item = &Case> {
        self.cases.iter().filter(|case| !case.is_busiest)
    }

    /// EXPLAIN's JSON of each query of a unit, without running it. None if the server refuses one.
    pub async fn plans(
        &self,
        session: &Session<'_>,
        unit: &Unit,
        values: &Values,
    ) -> Result<Option<Vec<Value>>> {
        let plans = async |client: &Client| plans(client, self.site, unit, values).await;
        Ok(session.attempt(unit, self.limits.timeout, plans).await?.ok())
    }

    /// Measures `unit` with a case's values, for its work more than for its time.
    pub async fn measure(&self, session: &Session<'_>, unit: &Unit, case: &Case) -> Result<Measurement> {
        let timeout = patience(case.ms()).min(self.limits.timeout);
        let limits = Limits { runs: 1, timeout, keeps_rows: false, ..self.limits };
        measure(session, unit, &case.values, limits, None).await
    }
}

impl Case {
    pub fn is_quick(&self) -> bool {
        self.measured.ms.is_some_and(|ms| ms < QUICK_MS)
    }

    pub fn writes(&self) -> bool {
        self.locked.iter().any(|locked| locked.is_written)
    }

    /// The time that it takes at least.
    pub fn ms(&self) -> f64 {
        self.measured.ms.or(self.measured.stopped_at_ms).unwrap_or(0.0)
    }

    /// The relation that a plan has under this name.
    pub fn relation(&self, name: &Value) -> Option<&Locked> {
        self.locked.iter().find(|locked| *name == locked.name)
    }

    /// The source's table that a step of a plan reads or writes.
    pub fn table_of<'a>(&self, survey: &'a Survey, node: &Value) -> Option<&'a Table> {
        let locked = self.relation(&node["Relation Name"])?;
        survey.own_tables().find(|table| table.printed == locked.table)
    }

    /// The tables that its own statements delete from, each with the rows that go, or are expected to.
    pub fn deletes<'a>(&self, survey: &'a Survey) -> Vec<(&'a Table, f64)> {
        let delete = |node: &Value| {
            let input = children(node).find(|child| child["Parent Relationship"] == "Outer")?;
            Some((
                self.table_of(survey, node)?,
                input["Actual Rows"].as_f64().or(input["Plan Rows"].as_f64())?,
            ))
        };
        let nodes = nodes(explained(&self.measured)).into_iter();
        nodes.filter(|node| node["Operation"] == "Delete").filter_map(delete).collect()
    }

    /// The foreign keys without an index that are checked when it deletes rows, and when those cascade.
    pub fn unindexed_checks<'a>(&self, survey: &'a Survey) -> Vec<&'a ForeignKey> {
        let mut emptied = self.deletes(survey).into_iter().map(|(table, _)| table.oid).collect_vec();
        loop {
            let follows = |table: &&Table| {
                let cascades = table.links.iter().any(|link| link.deletes && emptied.contains(&link.parent));
                cascades && !emptied.contains(&table.oid)
            };
            let Some(child) = survey.tables.iter().find(follows) else { break };
            emptied.push(child.oid);
        }
        survey.unindexed.iter().filter(|key| emptied.contains(&key.parent)).collect()
    }
}

/// How long to wait for a statement that usually takes `ms`. Any longer tells no more than that it has got far worse.
pub fn patience(ms: f64) -> Duration {
    Duration::from_secs_f64((15.0 * ms / 1000.0).max(1.0))
}

/// A unit's statements but for its isolation level, which cannot be set within a savepoint.
pub fn statements(unit: &Unit) -> impl Iterator<Item = &Statement> {
    unit.statements.iter().filter(|statement| Control::of(&statement.sql) != Some(Control::Mode))
}

async fn run(client: &Client, site: &Site, unit: &Unit, values: &Values) -> Result<(), Error> {
    let mut values = site.values(values);
    for statement in statements(unit) {
        send(client, site, unit, statement, &mut values).await?;
    }
    Ok(())
}

/// Runs one statement as its client would. `values` are as the site has them.
pub async fn send(
    client: &Client,
    site: &Site,
    unit: &Unit,
    statement: &Statement,
    values: &mut Values,
) -> Result<(), Error> {
    let sender = Sender::new(client, site, unit, statement, values).await?;
    sender.send(client, values).await?;
    sender.close(client).await
}

async fn plans(client: &Client, site: &Site, unit: &Unit, values: &Values) -> Result<Vec<Value>, Error> {
    let mut values = site.values(values);
    let mut plans = Vec::new();
    for statement in statements(unit) {
        let kind = Kind::of(&statement.sql);
        if matches!(kind, Kind::Read | Kind::Write) {
            let sender = Sender::new(client, site, unit, statement, &values).await?;
            let row =
                client.query_one(&format!("explain (format json) {}", sender.sql(&values)), &[]).await?;
            plans.push(row.try_get::<_, Value>(0)?[0].take());
            sender.close(client).await?;
        }
        if kind == Kind::Setting || !statement.stores.is_empty() {
            send(client, site, unit, statement, &mut values).await?;
        }
    }
    Ok(plans)
}

/// EXPLAIN's JSON of each query that was measured.
pub fn explained(measured: &Measurement) -> impl Iterator<Item = &Value> {
    let of_statements = measured.statements.iter().map(|statement| &statement.measured.explained);
    [&measured.explained].into_iter().chain(of_statements).filter(|explained| explained["Plan"].is_object())
}

pub fn children(node: &Value) -> impl Iterator<Item = &Value> {
    node["Plans"].as_array().into_iter().flatten()
}

/// The steps of some plans, each before those under it.
pub fn nodes<'a>(plans: impl IntoIterator<Item = &'a Value>) -> Vec<&'a Value> {
    fn add<'a>(node: &'a Value, all: &mut Vec<&'a Value>) {
        all.push(node);
        children(node).for_each(|child| add(child, all));
    }
    let mut all = Vec::new();
    plans.into_iter().for_each(|explained| add(&explained["Plan"], &mut all));
    all
}

/// What tells plans apart: their steps, with the tables and indexes that those read.
pub fn shape<'a>(plans: impl IntoIterator<Item = &'a Value>) -> Vec<[&'a Value; 3]> {
    let step = |node: &'a Value| ["Node Type", "Relation Name", "Index Name"].map(|key| &node[key]);
    nodes(plans).into_iter().map(step).collect()
}
