//! What a convention is given to look at, and the questions that several of them ask.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use super::routes::{self, Route};
use crate::analysis::Analysis;
use crate::analysis::finding::{At, Finding, Invariant, Writes};
use crate::analysis::sample::Sample;
use crate::analysis::scan::{Scan, UniqueDigest};
use crate::catalog::{Catalog, Column, ColumnId, Expression, Item, Table, Unique, WireType};
use crate::config::Config;
use crate::model::{Kin, LinkId, Rule, RuleKind, Source, TableId};
use crate::spool::Spool;
use crate::sql::ident;

/// The share of rows that may break a finding.
pub const TOLERANCE: f64 = 0.02;
/// Fewer rows than this prove nothing.
pub const LEAST_ROWS: usize = 10;
/// What has a chance of less than e to the minus this is no chance.
pub const NO_CHANCE: f64 = 12.0;
/// A column with at most this many values sorts rows into categories.
pub const MAX_CATEGORIES: usize = 16;

pub struct Evidence<'a> {
    pub analysis: &'a Analysis,
    pub catalog: &'a Catalog,
    pub source: &'a Source,
    pub scan: &'a Scan,
    pub spool: &'a Spool,
    pub config: &'a Config,
    /// The source's links, with the children of each row.
    pub data: Kin<'a>,
    /// By table.
    pub samples: Vec<Sample>,
    /// For each table, the columns that are no link, no key of one and no attribute.
    pub plain: Vec<Vec<ColumnId>>,
    /// Those from every growing table.
    pub routes: Vec<Route>,
    findings: Vec<Finding>,
    written: BTreeSet<At>,
    fixed: BTreeSet<At>,
    computed_tables: BTreeSet<TableId>,
}

impl<'a> Evidence<'a> {
    pub fn new(
        analysis: &'a Analysis,
        scan: &'a Scan,
        spool: &'a Spool,
        config: &'a Config,
    ) -> Result<Evidence<'a>> {
        let (catalog, source) = (&analysis.catalog, &*analysis.source);
        let samples = (0..scan.len()).into_par_iter().map(|table| Sample::of(spool, table));
        Ok(Evidence {
            analysis,
            catalog,
            source,
            scan,
            spool,
            config,
            data: Kin::of(source),
            samples: samples.collect::<Result<_>>()?,
            plain: plain_columns(analysis),
            routes: source.schema.growing_tables().flat_map(|table| routes::from(catalog, table)).collect(),
            findings: Vec::new(),
            written: BTreeSet::new(),
            fixed: BTreeSet::new(),
            computed_tables: BTreeSet::new(),
        })
    }

    /// Whether there is anything to find in a table.
    pub fn is_open(&self, table: TableId) -> bool {
        self.scan[table].rows > 0 && !self.computed_tables.contains(&table)
    }

    /// Takes a finding, unless an earlier one writes its column.
    pub fn add(&mut self, finding: Finding) {
        if finding.written().is_some_and(|column| !self.written.insert(column)) {
            return;
        }
        self.computed_tables.extend((finding.writes == Writes::Table).then_some(finding.table));
        self.fixed.extend(&finding.fixed);
        self.findings.push(finding);
    }

    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub fn into_findings(self) -> Vec<Finding> {
        self.findings
    }

    pub fn is_written(&self, at: At) -> bool {
        self.written.contains(&at)
    }

    pub fn is_fixed(&self, at: At) -> bool {
        self.fixed.contains(&at)
    }

    /// Whether a column is part of a unique key, be it declared or found.
    pub fn is_in_key(&self, (table, column): At) -> bool {
        let mut found = self.findings.iter().flat_map(|finding| &finding.keys);
        self.table(table).is_keyed_on(column)
            || found.any(|key| key.0 == table && key.1.columns().contains(&column))
    }

    /// The plain columns that no earlier finding writes.
    pub fn unwritten(&self, table: TableId) -> impl Iterator<Item = ColumnId> + Clone {
        self.plain[table].iter().copied().filter(move |&column| !self.is_written((table, column)))
    }

    pub fn table(&self, table: TableId) -> &'a Table {
        &self.catalog.tables[table]
    }

    pub fn column(&self, (table, column): At) -> &'a Column {
        &self.table(table).columns[column]
    }

    pub fn grows(&self, table: TableId) -> bool {
        !self.source.schema.tables[table].lookup
    }

    pub fn link_name(&self, link: LinkId) -> &'a str {
        &self.catalog.links[link].name
    }

    /// The text of each of a column's values, if it has at most so many and SQL prints them alike.
    pub fn categories(&self, at: At, most: usize) -> Option<&'a BTreeMap<i64, String>> {
        use WireType::{Bool, Label, Text, Uuid};
        let wire_type = &self.column(at).wire_type;
        let has_text = wire_type.is_integer() || matches!(wire_type, Text | Label | Bool | Uuid);
        self.scan[at.0].dictionaries[at.1].as_ref().filter(|known| has_text && known.len() <= most)
    }

    /// Whether nothing but its checks limits what a column may be set to.
    pub fn is_free(&self, at: At) -> bool {
        let (table, column) = (self.table(at.0), self.column(at));
        column.generated.is_none()
            && column.domain_checks.is_empty()
            && !table.is_keyed_on(at.1)
            && !table.partition_columns.contains(&at.1)
    }

    /// Whether a column may be set to any number from `least` on.
    pub fn takes_from(&self, at: At, least: i64) -> bool {
        self.is_free(at) && self.table(at.0).least_allowed(at.1).is_some_and(|allowed| allowed <= least)
    }

    /// A finding that a formula gives a column, however often it does. Each verdict says whether it does for one row;
    /// `words` follow the column's name.
    pub fn tallied(
        &self,
        at: At,
        words: String,
        reads: Vec<At>,
        invariant: impl Invariant + 'static,
        verdicts: impl Iterator<Item = bool>,
    ) -> Finding {
        let (broken, of) = verdicts.fold((0, 0), |(broken, of), holds| (broken + u32::from(!holds), of + 1));
        let name = format!("{}{words}", self.catalog.column_name(at.0, at.1));
        let reads = [reads, vec![at]].concat();
        Finding {
            broken,
            explains: Some(at.1),
            writes: Writes::Column(at.1),
            reads,
            ..Finding::new(name, at.0, of, invariant)
        }
    }

    /// The same, if the formula holds for nearly all rows.
    pub fn judged(
        &self,
        at: At,
        words: String,
        reads: Vec<At>,
        invariant: impl Invariant + 'static,
        verdicts: impl Iterator<Item = bool>,
    ) -> Option<Finding> {
        let finding = self.tallied(at, words, reads, invariant, verdicts);
        (finding.of > 0 && finding.broken_share() <= TOLERANCE).then_some(finding)
    }

    /// The rule that rows keep their parents on a link.
    pub fn frozen(&self, name: &str, link: LinkId) -> Rule {
        Rule::declared(name, self.catalog.links[link].child, RuleKind::Frozen { link })
    }

    /// A unique key that no index declares.
    pub fn key(&self, name: &str, table: TableId, columns: &[ColumnId]) -> (TableId, Unique, UniqueDigest) {
        let names = self.table(table).columns.iter().map(|column| column.name.as_str()).collect_vec();
        let item = |&column: &ColumnId| {
            let expression = Expression::parse(&ident(names[column]), &names);
            Item { expression, plain: true, operator: "=".into() }
        };
        let items = columns.iter().map(item).collect();
        let unique = Unique { name: name.into(), items, nulls_distinct: true, ..Unique::default() };
        (table, unique, UniqueDigest { covered: Vec::new(), items: vec![Vec::new(); columns.len()] })
    }
}

/// For a column whose constraints might refuse what its formula gives: it and its inputs stay as they are instead.
pub fn uncomputed(finding: Finding) -> Finding {
    Finding { writes: Writes::Nothing, fixed: finding.reads.clone(), ..finding }
}

/// Whether the sides of nearly all pairs are equal, though those of different pairs are not.
pub fn agree<T: PartialEq>(pairs: &[(T, T)]) -> bool {
    /// Where rows drawn at random agree this often, agreeing is no rule.
    const CHANCE: f64 = 0.9;
    let equal = pairs.iter().filter(|pair| pair.0 == pair.1).count() as f64;
    let by_chance = pairs.iter().zip(pairs.iter().cycle().skip(1)).filter(|(a, b)| a.0 == b.1).count() as f64;
    equal >= (1.0 - 4.0 * TOLERANCE) * pairs.len() as f64 && by_chance < CHANCE * pairs.len() as f64
}

fn plain_columns(analysis: &Analysis) -> Vec<Vec<ColumnId>> {
    let catalog = &analysis.catalog;
    let mut plain = catalog.tables.iter().map(|table| (0..table.columns.len()).collect_vec()).collect_vec();
    for link in &catalog.links {
        plain[link.child].retain(|column| !link.columns.contains(column));
        plain[link.parent].retain(|column| !link.keys.contains(column));
    }
    for (attribute, (column, _)) in analysis.source.schema.attributes.iter().zip(&analysis.attributes) {
        plain[attribute.table].retain(|other| other != column);
    }
    plain
}
