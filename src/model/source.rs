//! The source as the scalers see it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Life, LinkId, NULL, Row, Rule, RuleKind, Schema, TableId};

/// A day, in the microseconds that times are counted in.
pub const DAY: i64 = 86_400_000_000;

/// NULL in a list of times or value digests.
pub const NO_VALUE: i64 = i64::MIN;

/// The links of every source row, with rows numbered in physical order.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub schema: Schema,
    /// The number of rows of each table.
    pub rows: Vec<u32>,
    /// For each field and row: the parent's row, the value's number, or `NULL`.
    pub fields: Vec<Vec<u32>>,
    /// For each table that has a time column, when each row was made, in microseconds since 2000-01-01.
    pub births: Vec<Option<Arc<[i64]>>>,
    /// For each table and row, the orders of magnitude of some of its numbers; empty where it has none.
    pub traits: Vec<Vec<[u8; 4]>>,
    pub rules: Vec<Rule>,
    /// How each table's rows change, end and go; empty unless the source is carried on in time.
    pub lives: Vec<Life>,
    /// Rows that an application needs, such as an administrator. They stay in any copy, though their links may change.
    pub kept_rows: Vec<(TableId, Row)>,
    /// The rows that stay in any copy, with their links.
    pub pinned: BTreeSet<(TableId, Row)>,
}

impl Source {
    /// The number of children of each parent.
    pub fn degrees(&self, link: LinkId) -> Vec<u32> {
        let mut degrees = vec![0; self.rows[self.schema.links[link].parent] as usize];
        self.fields[link].iter().filter(|&&parent| parent != NULL).for_each(|&p| degrees[p as usize] += 1);
        degrees
    }

    /// Whether each parent has a child.
    pub fn have_children(&self, link: LinkId) -> Vec<bool> {
        let mut have = vec![false; self.rows[self.schema.links[link].parent] as usize];
        self.fields[link].iter().filter(|&&parent| parent != NULL).for_each(|&p| have[p as usize] = true);
        have
    }

    /// When each of a table's rows was made; empty where it has no time column.
    #[inline]
    pub fn births_of(&self, table: TableId) -> &[i64] {
        self.births[table].as_deref().unwrap_or_default()
    }

    /// How unlike two rows' numbers are; a factor of two in one of them counts 2.
    #[inline]
    pub fn distance(&self, table: TableId, a: usize, b: usize) -> u32 {
        let traits = self.traits[table].get(a).zip(self.traits[table].get(b));
        traits.map_or(0, |(a, b)| a.iter().zip(b).map(|(a, b)| u32::from(a.abs_diff(*b))).sum())
    }

    /// Rows are of one class if their `nth` number is within about a factor of four.
    pub fn class(&self, table: TableId, row: usize, nth: usize) -> u8 {
        self.traits[table].get(row).map_or(0, |traits| traits[nth] / 4)
    }

    /// Whether only rows that were siblings in the source may be siblings on a link.
    pub fn keeps_families(&self, link: LinkId) -> bool {
        self.rules.iter().any(|rule| matches!(rule.kind, RuleKind::Family { link: own } if own == link))
    }

    /// The rows that a copy has exactly once, such as a tree's only root.
    pub fn single_rows(&self, table: TableId) -> Vec<Row> {
        let found = self.rules.iter().filter(|rule| rule.table == table && !rule.declared);
        let classes = found.filter_map(|rule| match &rule.kind {
            RuleKind::Unique(unique) if unique.paths.is_empty() && !unique.per_copy => Some(&unique.classes),
            _ => None,
        });
        classes
            .flat_map(|classes| (0..).zip(classes))
            .filter(|(_, class)| **class != NO_VALUE)
            .map(|(row, _)| row)
            .collect()
    }

    /// The rows that no copy goes without: the single ones, a root of each tree, the kept ones, and those that
    /// lookups point at.
    pub fn needed_rows(&self, table: TableId) -> Vec<Row> {
        let schema = &self.schema;
        let from_lookups =
            schema.links_into(table).filter(|&link| schema.tables[schema.links[link].child].lookup);
        let pointed = from_lookups.flat_map(|link| &self.fields[link]).copied().filter(|&row| row != NULL);
        let roots = self.rules.iter().filter_map(|rule| match rule.kind {
            RuleKind::Acyclic { link } if rule.table == table => {
                self.fields[link].iter().position(|&parent| parent == NULL).map(|root| root as Row)
            }
            _ => None,
        });
        let kept = self.kept_rows.iter().filter(|row| row.0 == table).map(|row| row.1);
        BTreeSet::from_iter(itertools::chain!(pointed, roots, kept, self.single_rows(table)))
            .into_iter()
            .collect()
    }

    /// For each of a table's rows that is a part of its parent, the link to that. The list is empty where none is.
    pub fn part_links(&self, table: TableId) -> Vec<Option<LinkId>> {
        let mut links = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.table == table) {
            if let RuleKind::Parts { link, rows } = &rule.kind {
                links.resize(rows.len(), None);
                for (own, _) in links.iter_mut().zip(rows).filter(|(_, is_part)| **is_part) {
                    own.get_or_insert(*link);
                }
            }
        }
        links
    }

    /// The links by which a table extends some kinds of another's rows.
    pub fn subtypes(&self) -> impl Iterator<Item = LinkId> + '_ {
        self.rules.iter().filter_map(|rule| match rule.kind {
            RuleKind::Subtype { link } => Some(link),
            _ => None,
        })
    }

    /// Whether a subtype's table extends every row of its base, and so is only a further part of it.
    pub fn extends_all(&self, link: LinkId) -> bool {
        self.fields[link].len() == self.rows[self.schema.links[link].parent] as usize
    }

    /// The tables that extend some of a table's rows, also through one that extends all, each with those rows,
    /// ascending. No row is in two of them.
    pub fn kinds(&self, table: TableId) -> Vec<(TableId, Vec<Row>)> {
        let mut taken = BTreeSet::new();
        let mut kinds = Vec::new();
        for (extension, rows) in self.extensions(table, &[]) {
            let rows = BTreeSet::from_iter(rows);
            if taken.is_disjoint(&rows) {
                taken.extend(&rows);
                kinds.push((extension, rows.into_iter().collect()));
            }
        }
        kinds
    }

    /// `passed` are the links that led here, since two tables may extend each other.
    fn extensions(&self, table: TableId, passed: &[LinkId]) -> Vec<(TableId, Vec<Row>)> {
        let mut found = Vec::new();
        for link in
            self.subtypes().filter(|link| self.schema.links[*link].parent == table && !passed.contains(link))
        {
            let (child, bases) = (self.schema.links[link].child, &self.fields[link]);
            if !self.extends_all(link) {
                found.push((child, bases.clone()));
                continue;
            }
            for (extension, rows) in self.extensions(child, &[passed, &[link]].concat()) {
                found.push((extension, rows.into_iter().map(|row| bases[row as usize]).collect()));
            }
        }
        found
    }

    /// The number of rows that have a parent.
    pub fn linked(&self, link: LinkId) -> usize {
        self.fields[link].iter().filter(|&&parent| parent != NULL).count()
    }

    /// How many steps each row is from its root along a self link, unless the link has a cycle. A row
    /// that points at itself is a root.
    pub fn depths(&self, link: LinkId) -> Option<Vec<u32>> {
        const OPEN: u32 = NULL - 1;
        let parents = &self.fields[link];
        let (mut depths, mut trail) = (vec![NULL; parents.len()], Vec::new());
        for mut row in 0..parents.len() {
            while depths[row] == NULL {
                if parents[row] == NULL || parents[row] as usize == row {
                    depths[row] = 0;
                } else {
                    depths[row] = OPEN;
                    trail.push(row);
                    row = parents[row] as usize;
                }
            }
            if depths[row] == OPEN {
                return None;
            }
            (depths[row] + 1..).zip(trail.drain(..).rev()).for_each(|(depth, row)| depths[row] = depth);
        }
        Some(depths)
    }
}
