//! Makes the columns that are derived from children true of a selection's rows. A parent that came only because
//! it was needed lacks some of its children.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::derived::{ChosenChild, CountedRows, Derived, Formula};
use crate::analysis::references::trees;
use crate::analysis::scan::{Scan, scan};
use crate::analysis::{Counter, links};
use crate::catalog::{Catalog, ColumnId, NestedSet};
use crate::model::{LinkId, NULL, Row, TableId};
use crate::spool::wire::{self, Fields};
use crate::spool::{Spool, decimal};

type At = (TableId, ColumnId);

/// The columns that a survey of the source found to be derived.
#[derive(Default)]
pub struct DerivedColumns {
    pub nested_sets: Vec<(TableId, NestedSet)>,
    pub counters: Vec<Counter>,
    /// Those of children before those of their parents, and repeated values after what they repeat.
    pub formulas: Vec<Derived>,
}

impl DerivedColumns {
    pub fn names(&self) -> Vec<String> {
        let counters = self.counters.iter().map(|counter| counter.name.clone());
        counters.chain(self.formulas.iter().map(|derived| derived.name.clone())).collect()
    }

    /// Rewrites them in the spool, and brings `digests` up to date.
    pub fn recompute(&self, catalog: &Catalog, digests: &mut Scan, spool: &Spool) -> Result<()> {
        for &(table, set) in &self.nested_sets {
            Rewriter { catalog, scan: digests, spool }.close_gaps(table, set)?;
            *digests = scan(catalog, spool)?;
        }
        let rewriter = Rewriter { catalog, scan: digests, spool };
        for counter in &self.counters {
            rewriter.count(counter)?;
        }
        for derived in &self.formulas {
            let at = (derived.table, derived.column);
            match &derived.formula {
                Formula::Sum { link, factors, plus } => rewriter.sum(at, *link, factors, *plus)?,
                Formula::Count(counted) => rewriter.count_some(at, counted)?,
                Formula::Child(chosen) => rewriter.latest(at, chosen)?,
                &Formula::Repeat { link, column } => rewriter.repeat(at, link, column)?,
                _ => {}
            }
        }
        if !self.names().is_empty() {
            *digests = scan(catalog, spool)?;
        }
        Ok(())
    }
}

/// It reads links from `scan`, and all values that may have been rewritten from the spool.
struct Rewriter<'a> {
    catalog: &'a Catalog,
    scan: &'a Scan,
    spool: &'a Spool,
}

/// The value in the field that `put` writes.
fn value(put: impl FnOnce(&mut Vec<u8>)) -> Option<Vec<u8>> {
    let mut field = Vec::new();
    put(&mut field);
    Fields(&field).next()?.map(<[u8]>::to_vec)
}

impl Rewriter<'_> {
    fn parents(&self, link: LinkId) -> Result<Vec<Row>> {
        let link = &self.catalog.links[link];
        match link.tree {
            Some(code) => trees::parents(self.catalog, self.scan, self.spool, link.child, code),
            None => Ok(links::resolve(self.catalog, self.scan, link)),
        }
    }

    /// For each parent, its children.
    fn families(&self, link: LinkId) -> Result<Vec<Vec<usize>>> {
        let mut families = vec![Vec::new(); self.scan[self.catalog.links[link].parent].rows as usize];
        for (child, parent) in
            self.parents(link)?.into_iter().enumerate().filter(|&(_, parent)| parent != NULL)
        {
            families[parent as usize].push(child);
        }
        Ok(families)
    }

    fn rewrite(&self, at: At, mut new: impl FnMut(usize, Option<&[u8]>) -> Option<Vec<u8>>) -> Result<()> {
        self.spool.rewrite(at.0, &[at.1], |row, _, old| Ok(new(row, old)))
    }

    fn numbers(&self, (table, column): At) -> Result<Vec<f64>> {
        let wire_type = &self.catalog.tables[table].columns[column].wire_type;
        let values = self.spool.column(table, column)?;
        Ok(values
            .iter()
            .map(|value| value.and_then(|bytes| decimal::approximate(wire_type, bytes)).unwrap_or(0.0))
            .collect())
    }

    fn count(&self, counter: &Counter) -> Result<()> {
        let families = self.families(counter.link)?;
        self.write_counts((self.catalog.links[counter.link].parent, counter.column), |row| {
            families[row].len()
        })
    }

    fn count_some(&self, at: At, counted: &CountedRows) -> Result<()> {
        let CountedRows { route, holder, only } = counted;
        let links = route.paths.iter().flatten().chain(holder);
        let parents: BTreeMap<_, _> =
            links.map(|&link| anyhow::Ok((link, self.parents(link)?))).try_collect()?;
        let parent =
            |link: LinkId, row: Row| Some(parents[&link][row as usize]).filter(|&parent| parent != NULL);
        let digest = &self.scan[route.from];
        let passes =
            |&row: &Row| only.iter().all(|only| only.passes(digest.columns[only.column][row as usize]));
        let counts = (0..digest.rows).filter(passes).filter_map(|row| route.follow(row, parent)).counts();
        self.write_counts(at, |row| {
            let owner = holder.map_or(Some(row as Row), |link| parent(link, row as Row));
            owner.and_then(|owner| counts.get(&owner)).copied().unwrap_or(0)
        })
    }

    /// NULL may stand for 0.
    fn write_counts(&self, at: At, count: impl Fn(usize) -> usize) -> Result<()> {
        let wire_type = &self.catalog.tables[at.0].columns[at.1].wire_type;
        self.rewrite(at, |row, old| {
            let count = count(row) as i64;
            value(|field| wire::put_number(field, wire_type, count)).filter(|_| old.is_some() || count > 0)
        })
    }

    fn sum(&self, at: At, link: LinkId, factors: &[ColumnId], plus: Option<ColumnId>) -> Result<()> {
        let table = &self.catalog.tables[at.0];
        let wire_type = &table.columns[at.1].wire_type;
        let child = self.catalog.links[link].child;
        let factors: Vec<_> = factors.iter().map(|&factor| self.numbers((child, factor))).try_collect()?;
        let extras = plus.map(|plus| self.numbers((at.0, plus))).transpose()?;
        let least = table.least_allowed(at.1).map_or(f64::MIN, |least| least as f64);
        let totals = self.spool.column(at.0, at.1)?;
        let scale = totals.iter().flatten().map(|bytes| decimal::scale(wire_type, bytes)).max().unwrap_or(0);
        let unit = 10f64.powi(scale as i32);
        let families = self.families(link)?;
        self.rewrite(at, |row, old| {
            let product = |&child: &usize| factors.iter().map(|factor| factor[child]).product::<f64>();
            let sum = families[row].iter().map(product).sum::<f64>()
                + extras.as_ref().map_or(0.0, |extras| extras[row]);
            let old_sum = old.map_or(Some(0.0), |bytes| decimal::approximate(wire_type, bytes));
            let is_right = old_sum.is_none_or(|old_sum| (old_sum - sum).abs() * unit <= 0.5001);
            if is_right || sum < least {
                return old.map(<[u8]>::to_vec);
            }
            value(|field| decimal::put(field, wire_type, (sum * unit).round() as i64, scale))
        })
    }

    /// A row that is left without children keeps its value only where it may not be NULL.
    fn latest(&self, at: At, chosen: &ChosenChild) -> Result<()> {
        let families = self.families(chosen.route.paths[0][0])?;
        let values = self.spool.column(chosen.route.from, chosen.value)?;
        let children = &self.scan[chosen.route.from];
        let rank = |&&child: &&usize| {
            chosen.order.iter().map(|&column| children.columns[column][child]).collect_vec()
        };
        let is_required = self.catalog.tables[at.0].columns[at.1].not_null;
        self.rewrite(at, |row, old| {
            let latest = families[row].iter().max_by_key(rank).and_then(|&child| values.get(child));
            latest.or(old.filter(|_| is_required)).map(<[u8]>::to_vec)
        })
    }

    fn repeat(&self, at: At, link: LinkId, column: ColumnId) -> Result<()> {
        let parents = self.parents(link)?;
        let values = self.spool.column(self.catalog.links[link].parent, column)?;
        let original = |row: usize| values.get(Some(parents[row]).filter(|&parent| parent != NULL)? as usize);
        self.rewrite(at, |row, old| original(row).or(old).map(<[u8]>::to_vec))
    }

    /// Numbers a nested set anew, since the distance between a row's numbers tells how many descendants it has.
    fn close_gaps(&self, table: TableId, set: NestedSet) -> Result<()> {
        let digest = &self.scan[table];
        let columns = [set.left, set.right];
        let end = |row: usize, column: ColumnId| {
            (set.scope.map_or(0, |scope| digest.columns[scope][row]), digest.columns[column][row])
        };
        let ends = (0..digest.rows as usize).flat_map(|row| columns.map(|column| end(row, column)));
        let ends = ends.sorted_unstable().collect_vec();
        self.spool.rewrite(table, &columns, |row, side, _| {
            let own = end(row, columns[side]);
            let rank =
                ends.partition_point(|other| *other < own) - ends.partition_point(|other| other.0 < own.0);
            let wire_type = &self.catalog.tables[table].columns[columns[side]].wire_type;
            Ok(value(|field| wire::put_number(field, wire_type, set.first + rank as i64)))
        })
    }
}
