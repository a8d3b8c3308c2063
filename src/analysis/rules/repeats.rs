//! Which repeated columns need a rule on their link. One that a copy computes needs none, unless it says which group
//! a row belongs to, as a tenant without a table does.

use itertools::Itertools;

use super::Finder;
use crate::analysis::derived::{Derived, Formula};
use crate::catalog::ColumnId;
use crate::model::{LinkId, NO_VALUE, NULL, Rule, RuleKind};

/// A column that scalers and tools keep equal to one of the row's parent, by their choice of parents.
#[derive(Clone, Debug)]
pub struct Repeat {
    pub link: LinkId,
    pub column: ColumnId,
    pub parent_column: ColumnId,
}

impl Finder<'_> {
    pub(super) fn guarded_repeats(&self, derived: &[Derived]) -> Vec<(Repeat, Rule)> {
        let mut guarded = Vec::new();
        for found in derived {
            let Formula::Repeat { link, column: parent_column } = found.formula else { continue };
            let repeat = Repeat { link, column: found.column, parent_column };
            let parent = self.analysis.catalog.links[link].parent;
            let is_time = self.analysis.catalog.tables[found.table].columns[found.column].wire_type.is_time();
            let is_group = self.scan[parent].distinct_share(parent_column) <= 0.5;
            let others = self.further_repeats(found, link);
            if !is_time && (!found.is_computed || is_group || !others.is_empty()) {
                guarded.extend(self.same_value(found.name.clone(), repeat));
                guarded.extend(others);
            }
        }
        guarded
    }

    /// The column's namesakes in the row's other parents, where it repeats those too.
    fn further_repeats(&self, found: &Derived, first: LinkId) -> Vec<(Repeat, Rule)> {
        let (catalog, schema) = (&self.analysis.catalog, self.data.schema());
        let links = schema.links_from(found.table).filter(|&link| link != first && schema.grows(link));
        links
            .filter_map(|link| {
                self.namesake(link, found.column, &catalog.column_name(found.table, found.column))
            })
            .collect()
    }

    /// A column that a self link keeps, such as the thread of a reply. No row is there to compute it from.
    pub(super) fn kept_in_tree(&self, link: LinkId) -> Vec<(Repeat, Rule)> {
        let table = self.data.schema().links[link].child;
        let name = |column: ColumnId| self.analysis.catalog.column_name(table, column);
        self.plain[table].iter().filter_map(|&column| self.namesake(link, column, &name(column))).collect()
    }

    fn namesake(&self, link: LinkId, column: ColumnId, name: &str) -> Option<(Repeat, Rule)> {
        let catalog = &self.analysis.catalog;
        let (table, parent) = (catalog.links[link].child, catalog.links[link].parent);
        let described = &catalog.tables[table].columns[column];
        let parent_column =
            catalog.tables[parent].column(&described.name).filter(|_| !described.wire_type.is_time())?;
        let pair = |row: u32| {
            let above = self.data.get(link, row);
            (above != NULL).then(|| {
                (
                    self.scan[table].columns[column][row as usize],
                    self.scan[parent].columns[parent_column][above as usize],
                )
            })
        };
        let path = [link];
        let pairs =
            self.sample(table, &path).filter_map(pair).filter(|&(a, b)| a != NO_VALUE && b != NO_VALUE);
        let name = format!("{name} is that of its {}", self.name(link));
        super::agree(&pairs.collect_vec())
            .then(|| self.same_value(name, Repeat { link, column, parent_column }))?
    }

    fn same_value(&self, name: String, repeat: Repeat) -> Option<(Repeat, Rule)> {
        let link = &self.analysis.catalog.links[repeat.link];
        let kind = RuleKind::SameValue {
            left: Vec::new(),
            right: vec![repeat.link],
            left_values: self.scan[link.child].columns[repeat.column].clone(),
            right_values: self.scan[link.parent].columns[repeat.parent_column].clone(),
        };
        let (own, original) =
            (self.column(link.child, repeat.column), self.column(link.parent, repeat.parent_column));
        let condition = Some(format!("c.{own}::text <> p.{original}::text"));
        Some((repeat, Rule { condition, ..self.test(name, link.child, kind, super::paths::LEAST)? }))
    }
}
