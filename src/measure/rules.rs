//! How often a copy breaks the rules that were found in its source, computed in SQL.

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use serde::Serialize;

use super::{Tables, read_whole};
use crate::analysis::Analysis;
use crate::catalog::WireType;
use crate::connect::Pool;
use crate::model::{LinkId, Rule, RuleKind};
use crate::sql::{ident, literal};

#[derive(Debug, Serialize)]
pub struct RuleComparison {
    pub rule: String,
    /// The share of rows that break it, in the source and in the copy.
    pub broken: [f64; 2],
}

/// `names` are the copy's tables. Whether a self link has a cycle is not measured.
pub async fn compare(pool: &Pool, analysis: &Analysis, names: &[String]) -> Result<Vec<RuleComparison>> {
    let (catalog, tables) = (&analysis.catalog, Tables::on(pool, &analysis.catalog, names).await?);
    let share = |broken: u32, of: u32| f64::from(broken) / f64::from(of.max(1));
    let rules = analysis
        .source
        .rules
        .iter()
        .filter_map(|rule| Some((&rule.name, share(rule.broken, rule.of), statement(tables, rule)?)));
    let counters = analysis.counters.iter().map(|counter| {
        let link = &catalog.links[counter.link];
        let (child, parent) = (&catalog.tables[link.child], &catalog.tables[link.parent]);
        let columns = link.columns.iter().chain(link.when.iter().map(|when| &when.0)).map(|&column| ident(&child.columns[column].name)).join(", ");
        let count = ident(&parent.columns[counter.column].name);
        let sql = format!(
            "select avg((coalesce(p.{count}, 0) <> coalesce(c.\"aspect children\", 0))::int) from {} p \
             left join (select {columns}, count(*) as \"aspect children\" from {} t group by {columns}) c on {}",
            tables.joinable(link.parent, &count),
            tables.joinable(link.child, ""),
            joins(tables, counter.link, "c", "p"),
        );
        (&counter.name, share(counter.broken, analysis.source.rows[link.parent]), sql)
    });
    let measure = |(rule, source, sql): (&String, f64, String)| {
        let rule = rule.clone();
        async move {
            let rows = read_whole(pool, &sql)
                .await
                .with_context(|| format!("cannot measure the rule \"{rule}\""))?;
            anyhow::Ok(RuleComparison { rule, broken: [source, rows[0].get(0).unwrap_or("0").parse()?] })
        }
    };
    stream::iter(rules.chain(counters).map(measure).collect_vec())
        .buffered(pool.max_size())
        .try_collect()
        .await
}

fn joins(tables: Tables, link: LinkId, child: &str, parent: &str) -> String {
    let link = &tables.catalog.links[link];
    let (own, keys) =
        (&tables.catalog.tables[link.child].columns, &tables.catalog.tables[link.parent].columns);
    let equal = link.columns.iter().zip(&link.keys).map(|(&column, &key)| {
        let cast = if own[column].wire_type == WireType::Text && keys[key].wire_type != WireType::Text {
            "::text"
        } else {
            ""
        };
        format!("{child}.{} = {parent}.{}{cast}", ident(&own[column].name), ident(&keys[key].name))
    });
    equal
        .chain(link.when.iter().map(|(column, value)| {
            format!("{child}.{}::text = {}", ident(&own[*column].name), literal(value))
        }))
        .join(" and ")
}

fn statement(tables: Tables, rule: &Rule) -> Option<String> {
    let (links, own) = (&tables.catalog.links, rule.condition.as_deref().unwrap_or(""));
    let join = |kind: &str, link: LinkId, child: &str, parent: &str| {
        format!(
            " {kind} {} {parent} on {}",
            tables.joinable(links[link].parent, own),
            joins(tables, link, child, parent)
        )
    };
    let (condition, from) = match (&rule.kind, &rule.condition) {
        (RuleKind::MayHaveParent { .. }, Some(condition)) => (condition.clone(), String::new()),
        (kind, Some(condition)) => {
            (condition.clone(), join("join", *kind.paths().concat().first()?, "c", "p"))
        }
        (RuleKind::SameRow { left, right } | RuleKind::Compare { left, right, .. }, None) => {
            let (last, mut from) = (&links[*right.last().or(left.last())?], String::new());
            let [a, b] = [("l", left), ("r", right)].map(|(side, path)| {
                let end = path.iter().enumerate().fold("c".to_owned(), |child, (step, &link)| {
                    from += &join(
                        if step == 0 { "join" } else { "left join" },
                        link,
                        &child,
                        &format!("{side}{step}"),
                    );
                    format!("{side}{step}")
                });
                last.keys
                    .iter()
                    .map(|&key| {
                        format!("{end}.{}", ident(&tables.catalog.tables[last.parent].columns[key].name))
                    })
                    .join(", ")
            });
            (
                format!(
                    "({a}) is {}distinct from ({b})",
                    if matches!(rule.kind, RuleKind::Compare { .. }) { "not " } else { "" }
                ),
                from,
            )
        }
        _ => return None,
    };
    let rows = if from.is_empty() { tables.relation(rule.table) } else { tables.joinable(rule.table, own) };
    Some(format!("select avg((({condition}) is true)::int) from {rows} c{from}"))
}
