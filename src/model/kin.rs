//! A source's links seen from both ends.

use std::sync::OnceLock;

use super::children::Children;
use super::{LinkId, Row, Schema, Source, TableId};

/// Unlike a [`Dataset`](super::Dataset) it copies nothing, and lists a link's children only once they are asked for.
pub struct Kin<'a> {
    pub source: &'a Source,
    degrees: Vec<OnceLock<Vec<u32>>>,
    children: Vec<OnceLock<Children>>,
}

impl<'a> Kin<'a> {
    pub fn of(source: &'a Source) -> Kin<'a> {
        let links = source.schema.links.len();
        Kin { source, degrees: vec![OnceLock::new(); links], children: vec![OnceLock::new(); links] }
    }

    pub fn schema(&self) -> &'a Schema {
        &self.source.schema
    }

    pub fn rows(&self, table: TableId) -> u32 {
        self.source.rows[table]
    }

    /// The rows of a link's parent table.
    pub fn values(&self, link: LinkId) -> u32 {
        self.rows(self.schema().links[link].parent)
    }

    /// Each row's parent, or `NULL`.
    pub fn column(&self, link: LinkId) -> &'a [Row] {
        &self.source.fields[link]
    }

    #[inline]
    pub fn get(&self, link: LinkId, row: Row) -> Row {
        self.source.fields[link][row as usize]
    }

    #[inline]
    pub fn degrees(&self, link: LinkId) -> &[u32] {
        self.degrees[link].get_or_init(|| self.source.degrees(link))
    }

    #[inline]
    pub fn degree(&self, link: LinkId, parent: Row) -> u32 {
        self.degrees(link).get(parent as usize).copied().unwrap_or(0)
    }

    #[inline]
    pub fn children(&self, link: LinkId, parent: Row) -> &[Row] {
        self.children[link].get_or_init(|| Children::of(self.column(link), self.values(link))).get(parent)
    }

    /// The children of a few parents, without listing those of all.
    pub fn families(&self, link: LinkId, parents: &[Row]) -> Vec<Vec<Row>> {
        let mut is_chosen = vec![false; self.values(link) as usize];
        parents.iter().for_each(|&parent| is_chosen[parent as usize] = true);
        let mut families = vec![Vec::new(); parents.len()];
        for (row, parent) in
            (0..).zip(self.column(link)).filter(|child| is_chosen.get(*child.1 as usize) == Some(&true))
        {
            parents.iter().position(|own| own == parent).into_iter().for_each(|at| families[at].push(row));
        }
        families
    }
}
