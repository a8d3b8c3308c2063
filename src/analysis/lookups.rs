//! Which tables keep their rows while the rest grows. docs/schemas.md states the rule.

use itertools::Itertools;

use super::names;
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Role, WireType};
use crate::model::TableId;

/// A table of settings with a default among them has at most so many rows.
const FEW_SETTINGS: u32 = 10;
/// One with a name and a value in each row has at most so many.
const NAMED_SETTINGS: u32 = 2000;
/// A list of named things that many rows point at, such as an application's roles, has at most so many.
const FEW_CHOICES: u32 = 25;

/// Whether a table is a lookup whatever `--keep` says.
pub fn is_certain(catalog: &Catalog, table: TableId) -> bool {
    let described = &catalog.tables[table];
    let points_at_others = catalog.links.iter().any(|link| link.child == table && link.parent != table);
    let is_bookkeeping = names::is_migrations(&described.name) && !points_at_others;
    described.outside || described.role == Role::Kept || is_bookkeeping && described.role != Role::Growing
}

pub fn detect(catalog: &Catalog, scan: &Scan, time_columns: &[Option<ColumnId>]) -> Vec<bool> {
    let detector = Detector { catalog, scan, time_columns };
    let tables = 0..catalog.tables.len();
    let certain = tables.clone().map(|table| is_certain(catalog, table)).collect_vec();
    let mut lookups = certain.clone();
    while let Some(table) =
        tables.clone().find(|&table| !lookups[table] && detector.is_lookup(table, &lookups))
    {
        lookups[table] = true;
    }
    // Something must be left to grow.
    if lookups.contains(&false) { lookups } else { certain }
}

struct Detector<'a> {
    catalog: &'a Catalog,
    scan: &'a Scan,
    time_columns: &'a [Option<ColumnId>],
}

impl Detector<'_> {
    fn is_lookup(&self, table: TableId, lookups: &[bool]) -> bool {
        let role = self.catalog.tables[table].role;
        if self.scan[table].rows == 0 || role == Role::Growing {
            return false;
        }
        let has_only_lookups_above = self.upward(table).all(|link| lookups[link.parent]);
        role != Role::Sized && self.is_settings(table)
            || role != Role::Sized
                && has_only_lookups_above
                && (self.is_named_settings(table) || self.is_preset(table))
            || has_only_lookups_above && (self.is_vocabulary(table) || self.is_full(table))
    }

    /// The text columns in which each row has a value of its own.
    fn distinct_texts(&self, table: TableId) -> impl Iterator<Item = &str> {
        let digest = &self.scan[table];
        let columns = self.catalog.tables[table].columns.iter().enumerate();
        let texts = columns.filter(|(_, column)| column.wire_type == WireType::Text);
        let is_distinct = move |at: ColumnId| digest.distinct(at).len() == digest.columns[at].len();
        texts.filter(move |&(at, _)| is_distinct(at)).map(|(_, column)| column.name.as_str())
    }

    /// A row for each setting, which the application looks up by its name.
    fn is_named_settings(&self, table: TableId) -> bool {
        let described = &self.catalog.tables[table];
        let is_called_so = names::is_settings(&described.name);
        let has_values = described.columns.iter().any(|column| names::is_value(&column.name));
        // It may belong to a parent that was not found.
        let has_owner = described.columns.iter().enumerate().any(|(at, column)| {
            names::snake(&column.name).ends_with("_id")
                && !described.is_key(&[at])
                && !self.catalog.is_linked(table, at)
        });
        let is_name = |column: &str| {
            is_called_so || has_values && described.columns.len() <= 5 && names::is_name(column)
        };
        let most_rows = if is_called_so { NAMED_SETTINGS } else { NAMED_SETTINGS / 10 };
        let is_parent = self.catalog.links.iter().any(|link| link.parent == table);
        self.scan[table].rows <= most_rows
            && !has_owner
            && !is_parent
            && self.distinct_texts(table).any(is_name)
    }

    /// A few named rows that came with the application, such as its default views, and that nothing uses yet.
    fn is_preset(&self, table: TableId) -> bool {
        let digest = &self.scan[table];
        let is_used = |link: &Link| link.parent == table && self.scan[link.child].rows > 0;
        let is_tiny =
            digest.rows <= FEW_SETTINGS && self.scan.iter().any(|other| other.rows / 50 >= FEW_SETTINGS);
        is_tiny
            && self.time_columns[table].is_none_or(|column| digest.is_constant(column))
            && !names::is_party(&self.catalog.tables[table].name)
            && !self.catalog.links.iter().any(is_used)
            && self.distinct_texts(table).any(names::is_name)
    }

    fn upward(&self, table: TableId) -> impl Iterator<Item = &Link> {
        self.catalog.links.iter().filter(move |link| link.child == table && link.parent != table)
    }

    /// One row, or a few of which one is the default.
    fn is_settings(&self, table: TableId) -> bool {
        let digest = &self.scan[table];
        let marks_default = |(column, described): (ColumnId, &crate::catalog::Column)| {
            let marked = digest.values(column).filter(|&value| value == 1);
            described.wire_type == WireType::Bool && names::is_default(&described.name) && marked.count() == 1
        };
        let mut columns = self.catalog.tables[table].columns.iter().enumerate();
        digest.rows == 1 || digest.rows <= FEW_SETTINGS && columns.any(marks_default)
    }

    fn is_vocabulary(&self, table: TableId) -> bool {
        let (described, rows) = (&self.catalog.tables[table], self.scan[table].rows);
        let children = self.catalog.links.iter().filter(|link| link.parent == table && link.child != table);
        let Some(largest_child) = children.map(|link| self.scan[link.child].rows).max() else { return false };
        let is_list = || rows <= FEW_CHOICES && self.distinct_texts(table).any(names::is_name);
        let is_small = (rows <= 50 && described.columns.len() <= 4 || is_list())
            && self.time_columns[table].is_none()
            && !names::is_party(&described.name);
        rows <= 1000 && names::is_vocabulary(&described.name) || is_small && largest_child / 10 >= rows
    }

    /// Whether links into lookups, enums and booleans tell the rows apart, which leaves no room to grow.
    fn is_full(&self, table: TableId) -> bool {
        let (described, digest) = (&self.catalog.tables[table], &self.scan[table]);
        let few_values =
            described.columns.iter().positions(|c| matches!(c.wire_type, WireType::Bool | WireType::Label));
        let columns =
            self.upward(table).flat_map(|link| link.columns.clone()).chain(few_values).collect_vec();
        // Such as the steps that each role may take, where only the application keeps them distinct.
        let is_matrix = || {
            let combination = |row: usize| columns.iter().map(|&at| digest.columns[at][row]).collect_vec();
            let is_plain =
                |at: ColumnId| columns.contains(&at) || described.is_key(&[at]) || digest.is_constant(at);
            self.upward(table).count() >= 2
                && (0..described.columns.len()).all(is_plain)
                && (0..digest.columns[columns[0]].len()).map(combination).all_unique()
        };
        described.is_key(&columns) || is_matrix()
    }
}
