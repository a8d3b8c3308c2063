//! Which link gives each key column its value, and what must hold where links share a column.

use anyhow::{Result, ensure};
use itertools::Itertools;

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

/// Gives every link's columns their strategies, and returns the rules for shared ones.
pub fn assign(analysis: &Analysis, scan: &Scan, strategies: &mut Strategies) -> Result<Vec<Rule>> {
    let (catalog, schema) = (&analysis.catalog, &analysis.source.schema);
    let preferred = (0..catalog.links.len())
        .sorted_by_key(|&link| (schema.links[link].optional, catalog.links[link].columns.len()));
    let mut uses = Vec::new();
    for id in preferred {
        let link = &catalog.links[id];
        for (&column, &key) in link.columns.iter().zip(&link.keys) {
            let is_generated =
                |table: TableId, column: ColumnId| catalog.tables[table].columns[column].generated.is_some();
            ensure!(
                schema.tables[link.parent].lookup
                    || !is_generated(link.child, column) && !is_generated(link.parent, key),
                "the link {} uses a generated column, which cannot be given new keys; add `{}` to --keep",
                link.name,
                catalog.tables[link.parent].label
            );
            uses.push(((link.child, column), id, key));
            if !leads_to(analysis, strategies, (link.parent, key), (link.child, column)) {
                let providers = [providers(strategies, link.child, column), &[(id, key)]].concat();
                strategies.columns[link.child][column] = ColumnStrategy::Link(providers);
            }
        }
    }

    let mut rules = Vec::new();
    for (at, uses) in uses.into_iter().sorted_by_key(|used| used.0).chunk_by(|used| used.0).into_iter() {
        let through = |(_, link, key): (_, LinkId, ColumnId)| {
            let (path, end) = origin(analysis, strategies, (catalog.links[link].parent, key));
            ([&[link], &path[..]].concat(), end)
        };
        let own = providers(strategies, at.0, at.1).is_empty().then(|| (Path::new(), at));
        let ways = own
            .into_iter()
            .chain(uses.filter(|used| catalog.links[used.1].when.is_none()).map(through))
            .collect_vec();
        for [(left, a), (right, b)] in ways.into_iter().array_combinations() {
            let values = |(table, column): (TableId, ColumnId)| scan[table].columns[column].clone();
            let kind = match a == b && catalog.tables[a.0].is_key(&[a.1]) {
                true => RuleKind::SameRow { left, right },
                false => RuleKind::SameValue { left, right, left_values: values(a), right_values: values(b) },
            };
            rules.push(Rule::declared(
                &format!("the links that share {}", catalog.column_name(at.0, at.1)),
                at.0,
                kind,
            ));
        }
    }
    Ok(rules)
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
