//! Which link gives each key column its value, and what must hold where links share a column.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::ConstraintPlan;
use crate::analysis::Analysis;
use crate::analysis::scan::Scan;
use crate::catalog::ColumnId;
use crate::model::{LinkId, Path, Rule, RuleKind, TableId};
use crate::rows::{ColumnStrategy, Strategies};

/// The links that give a column its value.
pub fn providers(strategies: &Strategies, table: TableId, column: ColumnId) -> &[(LinkId, ColumnId)] {
    match &strategies.columns[table][column] {
        ColumnStrategy::Link(providers) => providers,
        _ => &[],
    }
}

/// The path to the column in which a column's value begins, and that column.
pub fn origin(
    analysis: &Analysis,
    strategies: &Strategies,
    mut at: (TableId, ColumnId),
) -> (Path, (TableId, ColumnId)) {
    let mut path = Path::new();
    while let Some(&(link, key)) = providers(strategies, at.0, at.1).first() {
        path.push(link);
        at = (analysis.catalog.links[link].parent, key);
    }
    (path, at)
}

/// A link that uses a column, and the key that it takes the value from.
type Use = ((TableId, ColumnId), LinkId, ColumnId);

/// Gives every link's columns their strategies, and adds the rules for shared ones.
pub fn assign(analysis: &Analysis, scan: &Scan, plan: &mut ConstraintPlan) -> Result<()> {
    let catalog = &analysis.catalog;
    let preferred = (0..catalog.links.len()).sorted_by_key(|&link| {
        (analysis.source.schema.links[link].optional, catalog.links[link].columns.len())
    });
    let mut uses: Vec<Use> = Vec::new();
    for id in preferred {
        check_not_generated(analysis, id)?;
        let link = &catalog.links[id];
        for (&column, &key) in link.columns.iter().zip(&link.keys) {
            uses.push(((link.child, column), id, key));
            if !leads_to(analysis, &plan.strategies, (link.parent, key), (link.child, column)) {
                let providers = [providers(&plan.strategies, link.child, column), &[(id, key)]].concat();
                plan.strategies.columns[link.child][column] = ColumnStrategy::Link(providers);
            }
        }
    }
    uses.sort_by_key(|used| used.0);
    for of_column in uses.chunk_by(|a, b| a.0 == b.0) {
        keep_shared(analysis, scan, of_column, plan);
    }
    Ok(())
}

fn check_not_generated(analysis: &Analysis, link: LinkId) -> Result<()> {
    let catalog = &analysis.catalog;
    let link = &catalog.links[link];
    let any_generated = |table: TableId, columns: &[ColumnId]| {
        columns.iter().any(|&column| catalog.tables[table].columns[column].generated.is_some())
    };
    let is_generated = any_generated(link.child, &link.columns) || any_generated(link.parent, &link.keys);
    ensure!(
        !is_generated || analysis.source.schema.tables[link.parent].lookup,
        "the link {} uses a generated column, which cannot be given new keys; add `{}` to --keep",
        link.name,
        catalog.tables[link.parent].label
    );
    Ok(())
}

/// All the ways in which one column gets a value must give the same one.
fn keep_shared(analysis: &Analysis, scan: &Scan, uses: &[Use], plan: &mut ConstraintPlan) {
    let catalog = &analysis.catalog;
    let (table, column) = uses[0].0;
    let mut ways = Vec::new();
    if providers(&plan.strategies, table, column).is_empty() {
        ways.push((Path::new(), (table, column)));
    }
    for &(_, link, key) in uses.iter().filter(|used| catalog.links[used.1].when.is_none()) {
        let (path, end) = origin(analysis, &plan.strategies, (catalog.links[link].parent, key));
        ways.push(([&[link], &path[..]].concat(), end));
    }
    let name = format!("the links that share {}", catalog.column_name(table, column));
    let values = |(table, column): (TableId, ColumnId)| scan[table].columns[column].clone();
    for [(left, a), (right, b)] in ways.into_iter().array_combinations() {
        let kind = if a == b && catalog.tables[a.0].is_key(&[a.1]) {
            RuleKind::SameRow { left, right }
        } else {
            plan.compared.extend([a, b]);
            RuleKind::SameValue { left, right, left_values: values(a), right_values: values(b) }
        };
        plan.rules.push(Rule::declared(&name, table, kind));
    }
}

fn leads_to(
    analysis: &Analysis,
    strategies: &Strategies,
    from: (TableId, ColumnId),
    to: (TableId, ColumnId),
) -> bool {
    let next = |&(link, key): &(LinkId, ColumnId)| (analysis.catalog.links[link].parent, key);
    from == to
        || providers(strategies, from.0, from.1)
            .iter()
            .any(|provider| leads_to(analysis, strategies, next(provider), to))
}
