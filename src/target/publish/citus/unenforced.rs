//! Checks by a query the constraints that Citus cannot declare.

use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use regex::Regex;
use tokio_postgres::Client;

use crate::catalog::Unique;
use crate::error::code;
use crate::source::ddl::{Phase, Statement};
use crate::sql::{NAME, unquote};
use crate::target::publish::Builder;

/// Citus's own refusals, and those that follow from a key or an index that it refused.
const REFUSALS: [&str; 6] = ["0A000", "42704", "42809", "42830", "42P01", "42P16"];

fn pattern(text: &str) -> Regex {
    let text = text.replace("NAMES", "NAME(?:, NAME)*").replace("TABLE", r"NAME\.NAME").replace("NAME", NAME);
    Regex::new(&text).expect("the pattern is valid")
}

static INDEX: LazyLock<Regex> =
    LazyLock::new(|| pattern("^CREATE UNIQUE INDEX (?<name>NAME) ON (?:ONLY )?(?<table>TABLE)"));
static CONSTRAINT: LazyLock<Regex> =
    LazyLock::new(|| pattern("^alter table (?:only )?(?<table>TABLE) add constraint (?<name>NAME) "));
static FOREIGN: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^FOREIGN KEY \((NAMES)\) REFERENCES (TABLE)\((NAMES)\)"));
static ATTACHED: LazyLock<Regex> = LazyLock::new(|| pattern("^(?:primary key|unique) using index "));

/// A constraint that the copy lacks.
pub struct Unenforced {
    name: String,
    /// A query for the rows that break it, unless the source has not validated it either.
    faults: Option<String>,
}

impl Unenforced {
    /// Fails if any row breaks it, and else returns a note for the report.
    pub async fn check(&self, client: &Client) -> Result<String> {
        let name = &self.name;
        let Some(faults) = &self.faults else {
            return Ok(format!(
                "Citus cannot declare the constraint {name}, which the source has not validated"
            ));
        };
        let counted = client.query_one(&format!("select count(*) from ({faults}) faults"), &[]).await;
        let faulty: i64 = counted.with_context(|| format!("cannot check {name}"))?.get(0);
        ensure!(
            faulty == 0,
            "{faulty} rows of the copy break {name}; give one of its columns a `new_value` in the config"
        );
        Ok(format!("Citus cannot declare the constraint {name}; a query found that it holds"))
    }
}

impl Builder<'_> {
    /// Where Citus refused the constraint that `statement` makes, says what is to be checked. Any other failure is
    /// returned.
    pub(in crate::target::publish) async fn go_without(
        &self,
        client: &Client,
        statement: &Statement,
        error: anyhow::Error,
    ) -> Result<Option<Unenforced>> {
        let is_refused =
            self.build.distribution.is_some() && code(&error).is_some_and(|c| REFUSALS.contains(&c));
        let Some(sql) = self.sql(statement).filter(|_| is_refused) else { return Err(error) };
        // The later steps of a constraint that was left out have nothing to do.
        if statement.phase == Phase::Validate || sql.starts_with("alter index ") {
            return Ok(None);
        }
        let Some(found) = INDEX.captures(&sql).or_else(|| CONSTRAINT.captures(&sql)) else {
            return Err(error);
        };
        let (name, table, definition) = (unquote(&found["name"]), &found["table"], &sql[found[0].len()..]);
        let faults = if ATTACHED.is_match(definition) {
            return Ok(None);
        } else if definition.ends_with(" NOT VALID") {
            return Ok(Some(Unenforced { name, faults: None }));
        } else if let Some(key) = FOREIGN.captures(definition) {
            // The offsets make Citus gather both sides, whatever they are distributed by.
            let (columns, parent, keys) = (&key[1], &key[2], &key[3]);
            format!(
                "(select distinct {columns} from {table} where ({columns}) is not null offset 0) \
                 except (select {keys} from {parent} offset 0)"
            )
        } else {
            let tables = self.build.generator.analysis.catalog.tables.iter();
            let mut uniques = tables.filter(|own| own.oid == statement.table).flat_map(|own| &own.uniques);
            // A partition's share of its table's key is checked with that key, and so is a key's duplicate.
            let Some(unique) = uniques.find(|unique| unique.name == name) else { return Ok(None) };
            if let Some(index) = plain_index(&sql, table, unique) {
                client
                    .batch_execute(&index)
                    .await
                    .with_context(|| format!("cannot make an index for {name}"))?;
            }
            self.clashes(table, unique)
        };
        Ok(Some(Unenforced { name, faults: Some(faults) }))
    }

    /// A query for the rows that break a unique key or an exclusion constraint.
    fn clashes(&self, table: &str, unique: &Unique) -> String {
        let items = unique.items.iter().filter(|item| item.expression.sql != "tableoid").collect_vec();
        let keys =
            items.iter().enumerate().map(|(n, item)| format!("{} as k{n}", item.expression.sql)).join(", ");
        let predicate = unique.predicate.as_ref().map_or("true", |predicate| &predicate.sql);
        let rows = self.renamer.printed(&format!("(select {keys} from {table} where {predicate} offset 0)"));
        if items.iter().all(|item| item.operator == "=") {
            let (columns, nulls_clash) =
                ((0..items.len()).map(|n| format!("k{n}")).join(", "), !unique.nulls_distinct);
            format!(
                "select 1 from {rows} k where num_nulls({columns}) = 0 or {nulls_clash} group by {columns} having count(*) > 1"
            )
        } else {
            let clash = items.iter().enumerate().map(|(n, item)| format!("a.k{n} {} b.k{n}", item.operator));
            format!(
                "with r as materialized (select row_number() over () as n, * from {rows} k) \
                 select 1 from r a join r b on a.n < b.n and {}",
                clash.format(" and ")
            )
        }
    }
}

/// An index that serves the queries which the refused key would have served.
fn plain_index(sql: &str, table: &str, unique: &Unique) -> Option<String> {
    match sql.strip_prefix("CREATE UNIQUE INDEX") {
        Some(rest) => Some(format!("CREATE INDEX{}", rest.replacen(" NULLS NOT DISTINCT", "", 1))),
        None if unique.items.iter().all(|item| item.plain && item.operator == "=") => {
            let columns = unique.items.iter().map(|item| &item.expression.sql).join(", ");
            Some(format!("create index on {table} ({columns})"))
        }
        None => None,
    }
}
