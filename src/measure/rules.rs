//! How often a copy breaks the rules that were found in its source, computed in SQL.

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use itertools::Itertools;
use serde::Serialize;

use super::derived::{self, exact_join, identity};
use super::{Tables, read_whole};
use crate::analysis::{Analysis, Closure};
use crate::connect::Pool;
use crate::model::{LinkId, Rule, RuleKind};
use crate::sql::ident;

#[derive(Debug, Serialize)]
pub struct RuleComparison {
    pub rule: String,
    /// The share of rows that break it, in the source and in the copy.
    pub broken: [f64; 2],
}

/// A statement that gives one number, and that number in the source.
pub struct Probe {
    pub name: String,
    pub in_source: f64,
    pub sql: String,
}

/// `names` are the copy's tables.
pub async fn compare(pool: &Pool, analysis: &Analysis, names: &[String]) -> Result<Vec<RuleComparison>> {
    let tables = Tables::on(pool, &analysis.catalog, names).await?;
    let shares = run(pool, probes(tables, analysis)).await.into_iter();
    shares.map_ok(|(rule, broken)| RuleComparison { rule, broken }).collect()
}

/// The name of each probe, with its number in the source and in the copy.
pub async fn run(pool: &Pool, probes: Vec<Probe>) -> Vec<Result<(String, [f64; 2])>> {
    let measure = |Probe { name, in_source, sql }| async move {
        let rows = read_whole(pool, &sql).await.with_context(|| format!("cannot check \"{name}\""))?;
        anyhow::Ok((name, [in_source, rows[0].get(0).unwrap_or("0").parse()?]))
    };
    stream::iter(probes.into_iter().map(measure).collect_vec()).buffered(pool.max_size()).collect().await
}

/// For each found rule, the share of rows that break it. Whether a self link has a cycle is not measured.
pub fn probes(tables: Tables, analysis: &Analysis) -> Vec<Probe> {
    let probe = |name: &String, broken: u32, of: u32, sql: Option<String>| {
        Some(Probe { name: name.clone(), in_source: f64::from(broken) / f64::from(of.max(1)), sql: sql? })
    };
    let found = analysis.source.rules.iter().filter(|rule| !rule.declared);
    let rules = found.filter_map(|rule| probe(&rule.name, rule.broken, rule.of, statement(tables, rule)));
    let counters = analysis.counters.iter().filter_map(|counter| {
        let link = &analysis.catalog.links[counter.link];
        let column = link.tree.map_or_else(|| link.columns[0], |code| code.columns()[0]);
        let count = format!("count(c.{})", ident(&analysis.catalog.tables[link.child].columns[column].name));
        let sql = derived::total(tables, counter.link, counter.column, &count, None);
        probe(&counter.name, counter.broken, analysis.source.rows[link.parent], sql)
    });
    let formulas = analysis.derived.iter();
    let formulas = formulas
        .filter_map(|found| probe(&found.name, found.broken, found.of, derived::statement(tables, found)));
    let closures = analysis.closures.iter();
    let closures = closures.filter_map(|found| probe(&found.name, 0, 0, closure(tables, found)));
    itertools::chain!(rules, counters, formulas, closures).unique_by(|probe| probe.name.clone()).collect()
}

fn statement(tables: Tables, rule: &Rule) -> Option<String> {
    match (&rule.kind, &rule.condition) {
        (RuleKind::MayHaveParent { .. }, Some(condition)) => {
            Some(share(condition, &tables.relation(rule.table), ""))
        }
        (&RuleKind::Subtype { link }, Some(is_of_kind)) => subtype(tables, link, is_of_kind),
        (kind, Some(condition)) => {
            let joins = join(tables, "join", *kind.paths().concat().first()?, ["c", "p"], condition)?;
            Some(share(condition, &tables.joinable(rule.table, &format!("{condition}{joins}")), &joins))
        }
        (RuleKind::SameRow { left, right }, None) => {
            compare_ends(tables, rule, [left, right], "is distinct from")
        }
        (RuleKind::Compare { left, right, .. }, None) => {
            compare_ends(tables, rule, [left, right], "is not distinct from")
        }
        _ => None,
    }
}

/// The share of the extended table's rows that lack their row in the extension, or have one against their kind.
fn subtype(tables: Tables, link: LinkId, is_of_kind: &str) -> Option<String> {
    let described = &tables.catalog.links[link];
    let mut joins = String::new();
    for (level, upper) in tables.catalog.base_links(described.parent).into_iter().enumerate() {
        joins += &join(
            tables,
            "left join",
            upper,
            [&format!("p{level}"), &format!("p{}", level + 1)],
            is_of_kind,
        )?;
    }
    Some(format!(
        "select avg((({is_of_kind}) <> (c.{} is not null))::int) from {} p0{joins} left join {} c on {}",
        ident(&tables.catalog.tables[described.child].columns[described.columns[0]].name),
        tables.joinable(described.parent, is_of_kind),
        tables.joinable(described.child, ""),
        exact_join(tables, link, "c", "p0")?,
    ))
}

/// The share of a tree's rows whose pairs in its closure table are not those of one line of ancestors.
fn closure(tables: Tables, closure: &Closure) -> Option<String> {
    let &Closure { ancestor, descendant, of_root, .. } = closure;
    let link = &tables.catalog.links[descendant];
    let value = |link: LinkId| tables.value(link, "c").into_iter().exactly_one().ok();
    Some(format!(
        "with pairs as (select {} as above, {} as own from {} c), \
         levels as (select own, count(*) as level from pairs group by own), \
         lines as (select own, count(*) as pairs, count(distinct level) as levels, max(level) as lowest \
             from (select p.own, coalesce(l.level, 0) as level from pairs p left join levels l on l.own = p.above) t \
             group by own) \
         select avg(coalesce(levels <> pairs or lowest <> pairs - 1 + {of_root}, {of_root} > 0)::int) \
         from {} t left join lines on own = t.k_0",
        value(ancestor)?,
        value(descendant)?,
        tables.rows(link.child, &[ancestor, descendant], None),
        tables.rows(link.parent, &[], Some(descendant)),
    ))
}

fn share(condition: &str, rows: &str, joins: &str) -> String {
    format!("select avg((({condition}) is true)::int) from {rows} c{joins}")
}

/// `needs` is SQL that names the further columns which the parent must have.
fn join(tables: Tables, kind: &str, link: LinkId, [child, parent]: [&str; 2], needs: &str) -> Option<String> {
    let condition = exact_join(tables, link, child, parent)?;
    let parents = tables.joinable(tables.catalog.links[link].parent, &format!("{needs}{condition}"));
    Some(format!(" {kind} {parents} {parent} on {condition}"))
}

/// The share of rows for which the keys at the ends of two paths compare so.
fn compare_ends(tables: Tables, rule: &Rule, paths: [&[LinkId]; 2], operator: &str) -> Option<String> {
    let last = *paths[1].last().or(paths[0].last())?;
    let columns = &tables.catalog.tables[tables.catalog.links[last].parent].columns;
    let keys = identity(tables, last).into_iter().map(|key| ident(&columns[key].name)).collect_vec();
    let of_trees = tables.catalog.links.iter().filter(|link| link.tree.is_some());
    let needs = of_trees.map(|link| tables.catalog.join_sql(link, "c", "p")).chain(keys.clone()).join(" ");
    let mut joins = String::new();
    let mut ends = Vec::new();
    for (side, path) in ["l", "r"].into_iter().zip(paths) {
        let mut alias = "c".to_owned();
        for (step, &link) in path.iter().enumerate() {
            let parent = format!("{side}{step}");
            joins +=
                &join(tables, if step == 0 { "join" } else { "left join" }, link, [&alias, &parent], &needs)?;
            alias = parent;
        }
        ends.push(format!("({})", keys.iter().map(|key| format!("{alias}.{key}")).join(", ")));
    }
    Some(share(&ends.join(&format!(" {operator} ")), &tables.joinable(rule.table, &needs), &joins))
}
