//! The statements that count features in a database, planned so that work which instances share is done once.
//!
//! Every statement returns rows of (part, cell, count). Keys are grouped column by column: PostgreSQL
//! folds the halves of a bigint together before hashing it, which makes packed pairs slower.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Counts, LinkId, Schema, SqlTables, TableId};

/// One expression for each column of a key.
pub type Key = Vec<String>;

/// SQL for rows with the values of their links, whatever kind of key a link has.
pub trait LinkSql: SqlTables {
    /// A guess at the work of reading a table.
    fn weight(&self, table: TableId) -> u64;

    /// Names for the columns that hold a key of `link`, such as `r.u_0, r.u_1` for the stem `r.u`.
    fn named(&self, link: LinkId, stem: &str) -> Key;

    /// A subquery over `table` that has the value of each of `links`, and as `k` the key that `from` points at. Rows
    /// that have none of the links may be missing.
    fn rows(&self, table: TableId, links: &[LinkId], from: Option<LinkId>) -> String;

    /// Compares two values of `link`'s key with `operator`.
    fn compare(&self, link: LinkId, left: &[String], operator: &str, right: &[String]) -> String;

    /// The value of `link` in the [`LinkSql::rows`] called `alias`.
    fn value(&self, link: LinkId, alias: &str) -> Key {
        self.named(link, &format!("{alias}.l{link}"))
    }
}

/// Names what some rows of a statement count: a kind, and the links or instance that they are about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part(String, Vec<usize>);

/// What the statements gave.
#[derive(Default)]
pub struct Counted(pub BTreeMap<Part, Counts>);

#[derive(Default)]
pub struct Statement {
    with: Vec<String>,
    selects: Vec<String>,
    pub parts: Vec<Part>,
    /// A guess at the work, to run the longest statements first.
    pub cost: u64,
}

pub struct CountingPlan<'a> {
    pub tables: &'a dyn LinkSql,
    pub schema: &'a Schema,
    pub statements: Vec<Statement>,
    /// The statement and the step of [`CountingPlan::parents`], for each link that has them.
    parents: BTreeMap<LinkId, (usize, String)>,
}

impl Part {
    pub fn new(kind: &str, about: &[usize]) -> Part {
        Part(kind.into(), about.into())
    }

    pub fn rows(table: TableId) -> Part {
        Part::new("rows of a table", &[table])
    }
}

impl Counted {
    pub fn total(&self, part: &Part) -> u64 {
        self.0[part].values().sum()
    }
}

impl<'a> CountingPlan<'a> {
    pub fn new(tables: &'a dyn LinkSql, schema: &'a Schema) -> CountingPlan<'a> {
        CountingPlan { tables, schema, statements: Vec::new(), parents: BTreeMap::new() }
    }

    pub fn add(&mut self, cost: u64) -> &mut Statement {
        let position = self.statements.len();
        self.statements.push(Statement { cost, ..Statement::default() });
        &mut self.statements[position]
    }

    pub fn counts(&self, part: &Part) -> bool {
        self.statements.iter().any(|statement| statement.parts.contains(part))
    }

    /// The statement that reads a link, and its step with each parent's key `k` and its number of children `n`.
    pub fn parents(&mut self, link: LinkId) -> (&mut Statement, String) {
        if !self.parents.contains_key(&link) {
            let (tables, child) = (self.tables, self.schema.links[link].child);
            let value = tables.value(link, "c");
            let step = self.add(3 * tables.weight(child)).step(format!(
                "select {}, count(*) as n from {} c where {} group by {}",
                aliased(&value, "k"),
                tables.rows(child, &[link], None),
                is_set(&value),
                value.join(", "),
            ));
            self.parents.insert(link, (self.statements.len() - 1, step));
        }
        let (statement, step) = self.parents[&link].clone();
        (&mut self.statements[statement], step)
    }
}

impl Statement {
    /// Adds a step. PostgreSQL keeps the rows of one that is read twice, and inlines any other.
    pub fn step(&mut self, select: String) -> String {
        let name = format!("s{}", self.with.len());
        self.with.push(format!("{name} as ({select})"));
        name
    }

    /// Adds a part that counts the rows of `from`, by `cell` if that has any columns.
    pub fn count(&mut self, part: Part, cell: &[String], from: &str) {
        let number = self.parts.len();
        self.selects.push(match cell.join(", ") {
            cell if cell.is_empty() => format!("select {number}, '0', count(*) from {from}"),
            cell => format!("select {number}, concat_ws(',', {cell}), count(*) from {from} group by {cell}"),
        });
        self.parts.push(part);
    }

    /// Adds a part from a query whose rows have a cell and a count.
    pub fn add_up(&mut self, part: Part, query: &str) {
        let (number, query) = (self.parts.len(), query.trim_end().trim_end_matches(';'));
        self.selects.push(format!(
            "select {number}, cell::text, sum(n)::bigint from ({query}\n) counted (cell, n) group by 2 having sum(n) > 0"
        ));
        self.parts.push(part);
    }

    pub fn sql(&self) -> String {
        let with = if self.with.is_empty() { "" } else { "with " };
        format!("{with}{}\n{}", self.with.join(",\n"), self.selects.join("\nunion all "))
    }
}

/// A select list that calls the parts of `key` `stem_0`, `stem_1` and so on.
pub fn aliased(key: &[String], stem: &str) -> String {
    key.iter().enumerate().map(|(n, part)| format!("{part} as {stem}_{n}")).join(", ")
}

/// A key with a NULL in any column points at nothing.
pub fn is_set(key: &[String]) -> String {
    key.iter().map(|part| format!("{part} is not null")).join(" and ")
}
