//! The rules as they apply to the source's own rows.

use rayon::prelude::*;

use super::evaluate::{Links, Parent, verdict};
use crate::model::{LinkId, NO_VALUE, NULL, Row, Rule, Source, TableId};

impl Links for Source {
    type Row = Row;

    #[inline]
    fn source(&self) -> &Source {
        self
    }

    #[inline]
    fn parent(&self, link: LinkId, row: Row) -> Parent<Row> {
        match self.fields[link][row as usize] {
            NULL => Parent::Null,
            parent => Parent::Row(parent),
        }
    }

    #[inline]
    fn template(&self, _: TableId, row: Row) -> usize {
        row as usize
    }

    #[inline]
    fn birth(&self, table: TableId, row: Row) -> Option<i64> {
        self.births_of(table).get(row as usize).copied().filter(|&time| time != NO_VALUE)
    }

    fn has_lower_key(&self, _: TableId, [a, b]: [Row; 2], keys: &[i64], _: bool) -> bool {
        (keys[a as usize], a) < (keys[b as usize], b)
    }

    #[inline]
    fn number(&self, row: Row) -> u64 {
        u64::from(row) + 1
    }

    fn copy_number(&self, _: TableId, _: Row) -> u64 {
        0
    }
}

/// How many of the chosen source rows break a rule, and of how many it says something.
pub fn broken_in_source(source: &Source, rule: &Rule, is_chosen: impl Fn(Row) -> bool + Sync) -> (u32, u32) {
    let rows =
        (0..source.rows[rule.table]).into_par_iter().with_min_len(1 << 16).filter(|&row| is_chosen(row));
    let counts = rows.map(|row| verdict(source, rule, row).map_or((0, 0), |breaks| (u32::from(breaks), 1)));
    counts.reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1))
}
