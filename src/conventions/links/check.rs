//! SQL for the share of rows that break a rule about links. Whether a self link has a cycle is not measured.

use itertools::Itertools;

use crate::analysis::finding::{CopyTables, Invariant};
use crate::catalog::{Catalog, Origin};
use crate::model::{LinkId, Path, Rule, RuleKind, TableId};
use crate::sql::ident;

/// What SQL needs of a rule. The conditions are true where it is broken.
#[derive(Debug)]
pub enum RuleCheck {
    None,
    /// A condition on the row `c`, which may ask whether it [`has_parent`].
    OfRow(TableId, String),
    /// A condition on the row `c` and its parent `p`.
    OfPair(LinkId, String),
    /// With a condition that is true of the rows `p0` that must be extended.
    Subtype(LinkId, String),
    /// The keys at the ends of two paths compare so.
    Ends(TableId, [Path; 2], &'static str),
}

impl RuleCheck {
    pub fn of(rule: &Rule) -> RuleCheck {
        let ends = |left: &Path, right: &Path, operator| {
            RuleCheck::Ends(rule.table, [left.clone(), right.clone()], operator)
        };
        match (&rule.kind, rule.condition.clone()) {
            (RuleKind::MayHaveParent { .. }, Some(condition)) => RuleCheck::OfRow(rule.table, condition),
            (&RuleKind::Subtype { link }, Some(is_of_kind)) => RuleCheck::Subtype(link, is_of_kind),
            (kind, Some(condition)) => RuleCheck::OfPair(kind.paths().concat()[0], condition),
            (RuleKind::SameRow { left, right }, None) => ends(left, right, "is distinct from"),
            (RuleKind::Compare { left, right, .. }, None) => ends(left, right, "is not distinct from"),
            _ => RuleCheck::None,
        }
    }
}

/// The name under which [`has_parent`] has a link's parent joined.
fn parent_alias(link: LinkId) -> String {
    format!("\"parent {link}\"")
}

/// SQL that is true where the row `c` has a parent. An undeclared link may have 0 for none, or a deleted row's key.
pub fn has_parent(catalog: &Catalog, id: LinkId) -> String {
    let link = &catalog.links[id];
    match link.origin {
        Origin::Declared => format!("({})", catalog.is_set_sql(link, "c")),
        _ => format!(
            "({}.{} is not null)",
            parent_alias(id),
            ident(&catalog.tables[link.parent].columns[link.keys[0]].name)
        ),
    }
}

impl Invariant for RuleCheck {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        match self {
            RuleCheck::None => None,
            RuleCheck::OfRow(table, condition) => {
                let asked = tables.catalog().links.iter().positions(|link| link.child == *table);
                let asked = asked.filter(|&link| condition.contains(&parent_alias(link)));
                let joins: String = asked
                    .filter_map(|link| join(tables, "left join", link, ["c", &parent_alias(link)], ""))
                    .collect();
                Some(share(condition, &tables.joinable(*table, condition), &joins))
            }
            RuleCheck::OfPair(link, condition) => {
                tables.over_link(*link, &format!("avg((({condition}) is true)::int)"))
            }
            RuleCheck::Subtype(link, is_of_kind) => subtype(tables, *link, is_of_kind),
            RuleCheck::Ends(table, [left, right], operator) => {
                compare_ends(tables, *table, [left, right], operator)
            }
        }
    }
}

/// The share of the extended table's rows that lack their row in the extension, or have one against their kind.
fn subtype(tables: &dyn CopyTables, link: LinkId, is_of_kind: &str) -> Option<String> {
    let described = &tables.catalog().links[link];
    let mut joins = String::new();
    for (level, upper) in tables.catalog().base_links(described.parent).into_iter().enumerate() {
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
        ident(&tables.catalog().tables[described.child].columns[described.columns[0]].name),
        tables.joinable(described.parent, is_of_kind),
        tables.joinable(described.child, ""),
        tables.exact_join(link, "c", "p0")?,
    ))
}

fn share(condition: &str, rows: &str, joins: &str) -> String {
    format!("select avg((({condition}) is true)::int) from {rows} c{joins}")
}

/// `needs` is SQL that names the further columns which the parent must have.
fn join(
    tables: &dyn CopyTables,
    kind: &str,
    link: LinkId,
    [child, parent]: [&str; 2],
    needs: &str,
) -> Option<String> {
    let condition = tables.exact_join(link, child, parent)?;
    let parents = tables.joinable(tables.catalog().links[link].parent, &format!("{needs}{condition}"));
    Some(format!(" {kind} {parents} {parent} on {condition}"))
}

/// The share of rows for which the keys at the ends of two paths compare so.
fn compare_ends(
    tables: &dyn CopyTables,
    table: TableId,
    paths: [&[LinkId]; 2],
    operator: &str,
) -> Option<String> {
    let last = *paths[1].last().or(paths[0].last())?;
    let columns = &tables.catalog().tables[tables.catalog().links[last].parent].columns;
    let keys = tables.identity(last).into_iter().map(|key| ident(&columns[key].name)).collect_vec();
    let of_trees = tables.catalog().links.iter().filter(|link| link.tree.is_some());
    let needs = of_trees.map(|link| tables.catalog().join_sql(link, "c", "p")).chain(keys.clone()).join(" ");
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
    Some(share(&ends.join(&format!(" {operator} ")), &tables.joinable(table, &needs), &joins))
}
