//! Counts stretches in SQL. Those that begin alike share their first joins.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::NAME;
use crate::model::counting::{CountingPlan, LinkSql, Part, Statement, aliased, is_set};
use crate::model::{LinkId, Schema};

/// The rows at the top of some links that have a descendant at their bottom.
pub fn part(links: &[LinkId]) -> Part {
    Part::new(NAME, links)
}

/// Has each of `stretches` counted, with all that it begins with.
pub fn plan(plan: &mut CountingPlan, stretches: &BTreeSet<Vec<LinkId>>) {
    let climber = Climber { tables: plan.tables, schema: plan.schema, stretches };
    for link in stretches.iter().map(|links| links[0]).dedup() {
        let (statement, parents) = plan.parents(link);
        climber.climb(statement, &[link], &parents);
    }
}

struct Climber<'a> {
    tables: &'a dyn LinkSql,
    schema: &'a Schema,
    stretches: &'a BTreeSet<Vec<LinkId>>,
}

impl Climber<'_> {
    /// Counts `path` and every stretch that continues it, from the step that holds the keys at its top.
    fn climb(&self, statement: &mut Statement, path: &[LinkId], reached: &str) {
        let Climber { tables, schema, stretches } = *self;
        statement.count(part(path), &[], reached);
        let longer = stretches.range(path.to_vec()..).take_while(|links| links.starts_with(path));
        let onward = longer.filter_map(|links| links.get(path.len()).copied()).dedup().collect_vec();
        if onward.is_empty() {
            return;
        }
        let last = path[path.len() - 1];
        let table = schema.links[last].parent;
        statement.cost += (1 + onward.len() as u64) * tables.weight(table);
        let rows = statement.step(format!(
            "select {} from {reached} r join {} p on {}",
            onward.iter().flat_map(|&link| tables.value(link, "p")).join(", "),
            tables.rows(table, &onward, Some(last)),
            tables.compare(last, &tables.named(last, "r.k"), "=", &tables.named(last, "p.k")),
        ));
        for link in onward {
            let (value, path) = (tables.value(link, "c"), [path, &[link]].concat());
            let (keys, set) = (aliased(&value, "k"), is_set(&value));
            let above = statement.step(format!("select distinct {keys} from {rows} c where {set}"));
            self.climb(statement, &path, &above);
        }
    }
}
