//! Rows that an application cannot do without: its first administrator, and rows that are alone of their kind, such as
//! the anonymous user or the default list.

use anyhow::Result;
use itertools::Itertools;

use super::evidence::{Evidence, MAX_CATEGORIES};
use super::sql::is_among;
use crate::analysis::finding::{At, CopyTables, Finding, Invariant, Need};
use crate::analysis::names;
use crate::catalog::{Column, ColumnId, Table, WireType};
use crate::model::{NO_VALUE, Row, Rule, RuleKind, TableId, UniqueRule};
use crate::spool::wire;
use crate::sql::ident;

/// In a smaller table, any kind may have one row.
const LEAST_ROWS: usize = 20;
/// The rows that an application is installed with have keys that are among so many first ones.
const INSTALLED: usize = 10;

/// Some row has each of these values in a column. Where they are `single`, no second one has.
#[derive(Debug)]
struct Present {
    at: At,
    texts: Vec<String>,
    single: bool,
}

/// The value with which a column marks an administrator: a flag such as `is_superuser`, or the name `admin`.
fn administrator_mark(column: &Column) -> Option<&'static str> {
    match &column.wire_type {
        WireType::Bool if names::is_administrator(&column.name) => Some("true"),
        wire_type if wire_type.is_integer() && names::is_administrator(&column.name) => Some("1"),
        WireType::Text | WireType::Label if names::is_login_or_role(&column.name) => Some("admin"),
        _ => None,
    }
}

/// Conditions on `c` that find a table's administrators, whom a sample would miss.
pub fn administrator_conditions(table: &Table) -> Vec<String> {
    let may_have_some =
        |column: &&Column| names::is_people(&table.name) || names::is_administrator(&column.name);
    let condition = |column: &Column| Some(condition(column, administrator_mark(column)?));
    table.columns.iter().filter(may_have_some).filter_map(condition).collect()
}

fn condition(column: &Column, text: &str) -> String {
    is_among(&format!("c.{}", ident(&column.name)), [&text.to_owned()])
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let columns = (0..evidence.table(table).columns.len()).filter(|_| evidence.grows(table));
    Ok(columns
        .filter_map(|column| {
            administrator(evidence, (table, column)).or_else(|| alone(evidence, (table, column)))
        })
        .collect())
}

fn administrator(evidence: &Evidence, at: At) -> Option<Finding> {
    let column = evidence.column(at);
    let text = administrator_mark(column)?;
    let mark = wire::digest(column, Some(&wire::parse(&column.wire_type, text)?));
    let row = evidence.scan[at.0].columns[at.1].iter().position(|&value| value == mark)?;
    let name = format!("some {} is {text}", evidence.catalog.column_name(at.0, at.1));
    Some(finding(evidence, name, Present { at, texts: vec![text.into()], single: false }, &[row]))
}

/// A rare kind may have one row by chance, so it must also be a default, or among the first rows that were made.
fn alone(evidence: &Evidence, at: At) -> Option<Finding> {
    let (table, column, digest) = (evidence.table(at.0), evidence.column(at), &evidence.scan[at.0]);
    let is_flag = column.wire_type == WireType::Bool && names::is_built_in(&column.name);
    let is_kind = names::is_own_kind(&column.name) || names::is_built_in(&column.name);
    let values = &digest.columns[at.1];
    let known = evidence.categories(at, MAX_CATEGORIES).filter(|_| is_kind && values.len() >= LEAST_ROWS)?;
    let key: Option<ColumnId> = table.columns.iter().position(|column| column.sequence_max.is_some());
    let is_installed =
        |row: usize| key.is_some_and(|key| (1..=INSTALLED as i64).contains(&digest.columns[key][row]));
    let only_row = |(&value, text): (&i64, &String)| {
        let row = values.iter().positions(|&other| other == value).exactly_one().ok()?;
        (is_flag && value == 1 || is_installed(row)).then(|| (row, text.clone()))
    };
    let (rows, texts): (Vec<usize>, Vec<String>) = known.iter().filter_map(only_row).unzip();
    if rows.is_empty() {
        return None;
    }
    let name = format!("one row has {} {}", evidence.catalog.column_name(at.0, at.1), texts.join(", one "));
    let classes = (0..values.len()).map(|row| if rows.contains(&row) { values[row] } else { NO_VALUE });
    let once = RuleKind::Unique(UniqueRule { classes: classes.collect(), ..UniqueRule::default() });
    let rules = vec![Rule::found(&name, at.0, once)];
    Some(Finding { rules, ..finding(evidence, name, Present { at, texts, single: true }, &rows) })
}

fn finding(evidence: &Evidence, name: String, present: Present, rows: &[usize]) -> Finding {
    let (table, column) = (present.at.0, evidence.column(present.at));
    Finding {
        reads: vec![present.at],
        kept_rows: rows.iter().map(|&row| (table, row as Row)).collect(),
        needs: present.texts.iter().map(|text| Need::Row(table, condition(column, text))).collect(),
        ..Finding::new(name, table, rows.len() as u32, present)
    }
}

impl Invariant for Present {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let rows = format!("count(*) filter (where {})", is_among(&tables.name("c", self.at), &self.texts));
        let operator = if self.single { "<>" } else { "<" };
        Some(tables.over_table(self.at.0, &format!("({rows} {operator} {})::int", self.texts.len())))
    }
}
