//! Finds the rules that no constraint declares: what is true of at least 98% of the rows, and not by chance.

mod categories;
mod closures;
mod paths;
mod repeats;
mod structure;
mod subtypes;

use std::sync::Arc;

use anyhow::{Result, bail};
use itertools::Itertools;
use rayon::prelude::*;

pub use self::closures::Closure;
pub(super) use self::paths::agree;
pub use self::repeats::Repeat;
use super::Analysis;
use super::derived::{self, Derived, Formula};
use super::names::{is_count, is_table_of, snake};
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::Config;
use crate::error::unknown;
use crate::model::{Dataset, LinkId, NO_VALUE, Rule, RuleKind, TableId};
use crate::rules::count_broken;
use crate::spool::Spool;

/// The share of rows that may break a rule.
pub(super) const TOLERANCE: f64 = 0.02;

/// A column that holds the number of a row's children on a link. A copy's row is as far off the true
/// number as the row that it is modelled on.
#[derive(Clone, Debug)]
pub struct Counter {
    pub name: String,
    pub link: LinkId,
    /// In the link's parent table.
    pub column: ColumnId,
    pub broken: u32,
}

impl Counter {
    /// How many of `values` are not the number of children.
    pub fn count_broken(values: &[i64], degrees: &[u32]) -> u32 {
        values
            .iter()
            .zip(degrees)
            .filter(|&(&value, &n)| value != i64::from(n) && (value, n) != (NO_VALUE, 0))
            .count() as u32
    }
}

struct Finder<'a> {
    analysis: &'a Analysis,
    scan: &'a Scan,
    data: Dataset,
    /// For each table, the columns that are plain data: no key, link, counter or attribute.
    plain: Vec<Vec<ColumnId>>,
}

pub fn find(analysis: &mut Analysis, scan: &Scan, spool: &Spool, config: &Config) -> Result<()> {
    let catalog = &analysis.catalog;
    let mut plain = plain_columns(analysis);
    let mut counters = counters(analysis, scan, &plain);
    let take = |plain: &mut [Vec<ColumnId>], counter: &Counter| {
        plain[catalog.links[counter.link].parent].retain(|&column| column != counter.column);
    };
    for counter in counters.iter().filter(|counter| counter.broken == 0) {
        take(&mut plain, counter);
    }
    let mut derived = derived::find(analysis, scan, spool, &plain)?;
    choose_between(catalog, &mut counters, &mut derived);
    for counter in &counters {
        take(&mut plain, counter);
    }
    let is_stable = |found: &&Derived| matches!(found.formula, Formula::Repeat { .. }) || !found.is_computed;
    for found in derived.iter().filter(|found| !is_stable(found)) {
        plain[found.table].retain(|&column| column != found.column);
    }

    let finder = Finder { analysis, scan, data: Dataset::of_source(&analysis.source), plain };
    let schema = &analysis.source.schema;
    let growing = (0..schema.tables.len()).into_par_iter().filter(|&table| !schema.tables[table].lookup);
    let mut rules: Vec<Rule> = growing.flat_map_iter(|table| finder.of_table(table)).collect();
    let self_links = (0..schema.links.len())
        .filter(|&link| schema.grows(link) && schema.links[link].child == schema.links[link].parent);
    let mut repeats = finder.guarded_repeats(&derived);
    repeats.extend(self_links.flat_map(|link| finder.kept_in_tree(link)));
    rules.extend(repeats.iter().map(|(_, rule)| rule.clone()));
    drop(finder);
    let mut closures = closures::find(&analysis.source);

    let names = itertools::chain!(
        rules.iter().map(|rule| &*rule.name),
        counters.iter().map(|counter| &*counter.name),
        derived.iter().map(|found| &*found.name),
        closures.iter().map(|closure| &*closure.name),
    );
    check_ignored(analysis, config, &names.collect_vec())?;
    rules.retain(|rule| !config.ignore.contains(&rule.name));
    repeats.retain(|(_, rule)| !config.ignore.contains(&rule.name));
    counters.retain(|counter| !config.ignore.contains(&counter.name));
    derived.retain(|found| !config.ignore.contains(&found.name));
    closures.retain(|closure| !config.ignore.contains(&closure.name));
    // A number that a formula explains, such as a nested set's `tree_id`, is no reference.
    let explained = derived.iter().filter(|found| !matches!(found.formula, Formula::Member { .. }));
    let explained =
        explained.map(|found| analysis.catalog.column_name(found.table, found.column)).collect_vec();
    analysis.catalog.unfollowed.retain(|doubtful| !explained.contains(&doubtful.name));
    analysis.repeats = repeats.into_iter().map(|(repeat, _)| repeat).collect();
    analysis.counters = counters;
    analysis.derived = derived;
    analysis.closures = closures;
    Arc::make_mut(&mut analysis.source).rules = rules;
    Ok(())
}

/// A counter that seems to have drifted may be a formula's, such as the count of the children that are not deleted.
/// Whichever is right more often stays.
fn choose_between(catalog: &Catalog, counters: &mut Vec<Counter>, derived: &mut Vec<Derived>) {
    let is_about = |counter: &Counter, found: &Derived| {
        (catalog.links[counter.link].parent, counter.column) == (found.table, found.column)
    };
    let is_better = |found: &Derived, counter: &Counter| {
        found.is_computed && matches!(found.formula, Formula::Count(_)) && found.broken < counter.broken
    };
    counters
        .retain(|counter| !derived.iter().any(|found| is_about(counter, found) && is_better(found, counter)));
    derived.retain(|found| !counters.iter().any(|counter| is_about(counter, found)));
}

/// For each table, the columns that are no link, no key of one and no attribute.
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

/// Refuses a misspelt column in the config's `ignore`. A rule may go unfound because a link is turned off, or because
/// the rows have changed, so that is only a warning.
fn check_ignored(analysis: &Analysis, config: &Config, found: &[&str]) -> Result<()> {
    let is_column = |name: &str| analysis.catalog.column(name.split('[').next().unwrap_or(name)).is_some();
    for name in config.ignore.iter().filter(|name| !found.contains(&name.as_str()) && !is_column(name)) {
        let problem = format!(
            "in the config's `ignore`: {}",
            unknown("found link or rule", name, found.iter().copied())
        );
        if !name.contains(' ') {
            bail!(problem);
        }
        tracing::warn!("{problem}");
    }
    Ok(())
}

fn counters(analysis: &Analysis, scan: &Scan, plain: &[Vec<ColumnId>]) -> Vec<Counter> {
    let (source, mut counters) = (&analysis.source, Vec::new());
    for (link, own) in
        source.schema.links.iter().enumerate().filter(|(_, link)| !source.schema.tables[link.child].lookup)
    {
        let (table, degrees) = (&analysis.catalog.tables[own.parent], source.degrees(link));
        let (with_children, kinds) =
            (degrees.iter().filter(|&&n| n > 0).count(), degrees.iter().unique().take(3).count());
        for &column in &plain[own.parent] {
            let (values, name) = (&scan[own.parent].columns[column], &table.columns[column].name);
            let may_be_any_count = table.least_allowed(column).is_some_and(|least| least <= 0);
            let is_integer =
                table.columns[column].wire_type.is_integer() && table.columns[column].generated.is_none();
            if !is_integer || table.is_keyed_on(column) || !may_be_any_count || kinds < 3 && !is_count(name) {
                continue;
            }
            let broken = Counter::count_broken(values, &degrees);
            // A counter that is called one may have drifted further; it must not drift more in the copy.
            if !is_count(name) && f64::from(broken) > TOLERANCE * values.len() as f64 {
                continue;
            }
            let children = &analysis.catalog.tables[own.child].name;
            let names_children = snake(name).split('_').any(|word| is_table_of(children, word));
            let most_broken = with_children.div_ceil(if names_children { 2 } else { 4 });
            if (broken as usize) < most_broken {
                let name = format!("{}.{name} counts {}", table.label, own.name);
                counters.push(Counter { name, link, column, broken });
            }
        }
    }
    counters.sort_by_key(|counter| counter.broken);
    counters
        .into_iter()
        .unique_by(|counter| (source.schema.links[counter.link].parent, counter.column))
        .collect()
}

impl Finder<'_> {
    fn of_table(&self, table: TableId) -> Vec<Rule> {
        let source = &self.analysis.source;
        let links = source.schema.links_from(table).filter(|&link| source.linked(link) > 0).collect_vec();
        let of_link =
            |&link: &LinkId| itertools::chain!(self.not_older(link), self.tree(link), self.by_category(link));
        let of_links = links.iter().flat_map(of_link);
        itertools::chain!(
            of_links,
            self.either_or(&links),
            self.along_paths(table, &links),
            self.subtype(table)
        )
        .collect()
    }

    fn name(&self, link: LinkId) -> &str {
        &self.data.schema().links[link].name
    }

    fn column(&self, table: TableId, column: ColumnId) -> String {
        crate::sql::ident(&self.analysis.catalog.tables[table].columns[column].name)
    }

    /// The rule, if it holds and speaks of at least `least` rows.
    fn test(&self, name: String, table: TableId, kind: RuleKind, least: u32) -> Option<Rule> {
        let mut rule = Rule { name, declared: false, broken: 0, of: 0, table, kind, condition: None };
        (rule.broken, rule.of) = count_broken(&self.data, &rule);
        (rule.of >= least && f64::from(rule.broken) <= TOLERANCE * f64::from(rule.of)).then_some(rule)
    }

    fn not_older(&self, link: LinkId) -> Option<Rule> {
        let (own, births) = (&self.data.schema().links[link], &self.data.source.births);
        let first_child = births[own.child].as_ref()?.iter().filter(|&&time| time != NO_VALUE).min()?;
        births[own.parent].as_ref()?.iter().max().filter(|&last_parent| last_parent > first_child)?;
        let is_date = |table: TableId| {
            self.analysis.time_columns[table]
                .is_some_and(|c| self.analysis.catalog.tables[table].columns[c].wire_type == WireType::Date)
        };
        let by_day = is_date(own.child) || is_date(own.parent);
        let time = |table: TableId| {
            Some(self.column(table, self.analysis.time_columns[table]?) + if by_day { "::date" } else { "" })
        };
        let condition = Some(format!("c.{} < p.{}", time(own.child)?, time(own.parent)?));
        let name = format!("a row is not older than its {}", own.name);
        Some(Rule { condition, ..self.test(name, own.child, RuleKind::NotOlder { link, by_day }, 1)? })
    }
}
