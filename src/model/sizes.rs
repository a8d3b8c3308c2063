//! The sizes that every feature's target has to agree with.

use std::collections::BTreeMap;

use super::{Cell, LinkId, RuleKind, Schema, Source, TableId, Targets};

/// A target's counts, which may be fractions.
pub type Cells = BTreeMap<Cell, f64>;

/// The sizes that a target is made for, beside those of the counts that it is made from.
#[derive(Clone, Debug)]
pub struct Sizes<'a> {
    pub(crate) source: &'a Source,
    /// The rows of each table, where the counts come from (0) and in the copy (1).
    pub(crate) rows: [Vec<f64>; 2],
    /// For each link, the rows that have a parent, likewise.
    pub(crate) linked: [Vec<f64>; 2],
    /// The targets that were made so far.
    pub(crate) targets: Targets,
}

impl Sizes<'_> {
    /// The source's schema.
    pub fn schema(&self) -> &Schema {
        &self.source.schema
    }

    /// The rows that a table will have.
    pub fn rows(&self, table: TableId) -> f64 {
        self.rows[1][table]
    }

    /// The factor by which a table grows.
    pub fn growth(&self, table: TableId) -> f64 {
        ratio(self.rows[1][table], self.rows[0][table])
    }

    /// The factor by which the tables grow together, lookups aside.
    pub(crate) fn total_growth(&self) -> f64 {
        let total = |rows: &[f64]| self.schema().growing_tables().map(|table| rows[table]).sum();
        ratio(total(&self.rows[1]), total(&self.rows[0]))
    }

    pub(crate) fn parent_growth(&self, link: LinkId) -> f64 {
        self.growth(self.source.schema.links[link].parent)
    }

    pub(crate) fn link_growth(&self, link: LinkId) -> f64 {
        ratio(self.linked[1][link], self.linked[0][link])
    }

    pub(crate) fn parents(&self, link: LinkId) -> f64 {
        self.rows[1][self.source.schema.links[link].parent]
    }

    /// Whether every row of the link's table has a parent.
    pub(crate) fn is_total(&self, link: LinkId) -> bool {
        self.linked[1][link] >= self.rows[1][self.source.schema.links[link].child]
    }

    /// The most rows that can share their parents on all of `links`, where a unique key limits that.
    pub(crate) fn most_sharing(&self, links: &[LinkId]) -> Option<f64> {
        let table = self.source.schema.links[links[0]].child;
        let limits = self.source.rules.iter().filter(|rule| rule.table == table).filter_map(|rule| {
            let RuleKind::Unique(unique) = &rule.kind else { return None };
            let key_links = unique
                .paths
                .iter()
                .map(|path| (path.len() == 1).then(|| path[0]))
                .collect::<Option<Vec<_>>>()?;
            let others = key_links.iter().filter(|link| !links.contains(link));
            let is_plain = unique.classes.is_empty() && !unique.per_copy;
            (is_plain && others.clone().all(|&link| self.is_total(link)))
                .then(|| others.map(|&link| self.parents(link)).product::<f64>())
        });
        limits.reduce(f64::min)
    }
}

/// Growth from nothing counts as none.
fn ratio(to: f64, from: f64) -> f64 {
    if from > 0.0 { to / from } else { 1.0 }
}

/// Adds `count` to the whole vectors around a fractional one, so that their mean is that vector.
pub fn spread(cells: &mut Cells, vector: &[f64], count: f64) {
    let mut cuts: Vec<f64> = vector.iter().map(|n| (n + 1e-9).fract()).filter(|&cut| cut > 1e-6).collect();
    cuts.extend([0.0, 1.0]);
    cuts.sort_by(f64::total_cmp);
    for range in cuts.windows(2).filter(|range| range[1] > range[0]) {
        let middle = (range[0] + range[1]) / 2.0;
        let cell: Vec<u32> = vector.iter().map(|n| (n + 1.0 - middle) as u32).collect();
        if cell.iter().any(|&n| n > 0) && count > 0.0 {
            *cells.entry(Cell(cell)).or_default() += count * (range[1] - range[0]);
        }
    }
}
