//! Columns that point at one of the row's own children or grandchildren, or hold the time of the latest.

mod keep;

use std::cmp::Ordering;

use anyhow::Result;
use itertools::Itertools;

use super::evidence::{Evidence, LEAST_ROWS, uncomputed};
use super::routes::Route;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Writes};
use crate::analysis::names::is_last;
use crate::catalog::ColumnId;
use crate::model::{LinkId, NO_VALUE, NULL, Row, Source, TableId};

#[derive(Clone, Debug)]
struct ChosenChild {
    at: At,
    /// From the child to the row.
    route: Route,
    /// The child's columns by which the latest is the greatest.
    order: Vec<ColumnId>,
    value: ColumnId,
    /// The link that the column is, if it points at the child.
    pointer: Option<LinkId>,
    pick: Pick,
    /// The row's own column that stands in while it has no child, as its creation time may.
    fallback: Option<ColumnId>,
}

/// Which of a row's children a column is about.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Pick {
    /// Where that one is no longer the row's own, the latest stands in.
    Any,
    Earliest,
    Latest,
}

impl Pick {
    /// Whether a child takes the place of the best so far, given how it compares with that.
    fn prefers(self, order: Ordering) -> bool {
        if self == Pick::Earliest { order.is_lt() } else { order.is_ge() }
    }
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let schema = &evidence.source.schema;
    let routes =
        itertools::chain(evidence.routes_into(table), evidence.longer_routes_into(table)).collect_vec();
    let pointer = |link: LinkId| {
        let mut leading_back = routes.iter().filter(|route| route.from == schema.links[link].parent);
        let finding = evidence.chosen(link, leading_back.find_map(|route| evidence.pointer(link, route))?)?;
        let (_, column) = finding.written()?;
        Some(Finding {
            writes: Writes::Over(column),
            rules: vec![evidence.frozen(&finding.name, link)],
            ..finding
        })
    };
    let times = routes.iter().flat_map(|route| evidence.latest_times(route));
    Ok(schema.links_from(table).filter_map(pointer).chain(times).collect())
}

impl ChosenChild {
    /// For each source row, the child that it takes. `digest` gives a child's value in a column.
    fn picked(&self, source: &Source, digest: impl Fn(At, Row) -> i64) -> Vec<Option<Row>> {
        let digest = &digest;
        let rank = |row: Row| self.order.iter().map(move |&column| digest((self.route.from, column), row));
        let mut picked = vec![None; source.rows[self.route.to] as usize];
        for child in 0..source.rows[self.route.from] {
            if let Some(parent) = self.route.in_source(source, child) {
                let best = &mut picked[parent as usize];
                if best.is_none_or(|best| self.pick.prefers(rank(child).cmp(rank(best)))) {
                    *best = Some(child);
                }
            }
        }
        picked
    }

    fn judged(
        &self,
        evidence: &Evidence,
        what: &str,
        verdicts: impl Iterator<Item = bool>,
    ) -> Option<Finding> {
        let of_child = self.order.iter().chain([&self.value]).map(|&column| (self.route.from, column));
        let reads = of_child.chain(self.fallback.map(|column| (self.at.0, column))).collect();
        let words = format!(" is {what} {}", evidence.route_name(&self.route));
        evidence.judged(self.at, words, reads, self.clone(), verdicts)
    }
}

impl Evidence<'_> {
    fn picked(&self, chosen: &ChosenChild) -> Vec<Option<Row>> {
        chosen.picked(self.source, |(table, column), row| self.scan[table].columns[column][row as usize])
    }

    /// The rows that have a link, each with the row that it points at.
    fn pointed(&self, link: LinkId) -> impl Iterator<Item = (Row, Row)> + Clone {
        (0..).zip(self.source.fields[link].iter().copied()).filter(|&(_, child)| child != NULL)
    }

    /// That a link points at one of the rows from which `route` leads back.
    fn pointer(&self, link: LinkId, route: &Route) -> Option<(ChosenChild, Finding)> {
        let described = &self.catalog.links[link];
        let (&[column], &[key], None) = (&described.columns[..], &described.keys[..], &described.when) else {
            return None;
        };
        let table = self.table(described.child);
        let is_shared = self
            .catalog
            .links
            .iter()
            .filter(|other| other.child == described.child && other.columns.contains(&column))
            .count()
            > 1;
        let pointed = self.pointed(link);
        let is_checked = table.conditions().any(|(_, condition)| condition.columns.contains(&column));
        if is_shared
            || is_checked
            || table.primary_key() == Some(vec![column])
            || pointed.clone().count() < LEAST_ROWS
        {
            return None;
        }
        let by_key = self.scan[route.from].numbers[key].then_some(key);
        let order = self.analysis.time_columns[route.from].into_iter().chain(by_key).collect();
        let (at, pointer) = ((described.child, column), Some(link));
        let any = ChosenChild {
            at,
            route: route.clone(),
            order,
            value: key,
            pointer,
            pick: Pick::Any,
            fallback: None,
        };
        let is_own = pointed.map(|(row, child)| route.in_source(self.source, child) == Some(row));
        any.judged(self, "one of its own", is_own).map(|finding| (any, finding))
    }

    /// The formula of a link that points at one of its `own` rows: the latest or the earliest of them, if it is that.
    fn chosen(&self, link: LinkId, (any, own): (ChosenChild, Finding)) -> Option<Finding> {
        let route = &any.route;
        let has_siblings =
            route.paths.iter().flatten().any(|&link| self.source.degrees(link).iter().any(|&n| n > 1));
        let by_key = Vec::from_iter(any.order.last().copied().filter(|&last| last == any.value));
        let orders = [&any.order, &by_key].into_iter().filter(|order| has_siblings && !order.is_empty());
        let picks = [(Pick::Latest, "latest"), (Pick::Earliest, "earliest")];
        let exact = picks.into_iter().cartesian_product(orders).find_map(|((pick, word), order)| {
            let chosen = ChosenChild { order: order.clone(), pick, ..any.clone() };
            let picked = self.picked(&chosen);
            let verdicts = self.pointed(link).map(|(row, child)| picked[row as usize] == Some(child));
            chosen.judged(self, &format!("the {word} of its"), verdicts)
        });
        // Over one plain link, a rule keeps the child with its parent, and leaves tools the choice among them.
        let has_rule = matches!(&route.paths[..], [path] if path.len() == 1);
        exact.or((!has_rule).then_some(own))
    }

    /// Such as `last_comment_at`.
    fn latest_times(&self, route: &Route) -> Vec<Finding> {
        let Some(time) = self.analysis.time_columns[route.from] else { return Vec::new() };
        let wire_type = &self.table(route.from).columns[time].wire_type;
        // Most tables have many routes from grandchildren, so there a name must speak too.
        let is_direct = !self.skips_a_generation(route);
        let is_alike = |&&column: &&ColumnId| {
            let described = &self.table(route.to).columns[column];
            described.wire_type == *wire_type
                && described.is_time()
                && (is_direct || is_last(&described.name))
                && self.analysis.time_columns[route.to] != Some(column)
        };
        let columns = self.plain[route.to].iter().filter(is_alike).collect_vec();
        if columns.is_empty() {
            return Vec::new();
        }
        let (at, order, pick) = ((route.to, *columns[0]), vec![time], Pick::Latest);
        let of_any =
            ChosenChild { at, route: route.clone(), order, value: time, pointer: None, pick, fallback: None };
        let latest = self.picked(&of_any);
        let holds_latest = |&column: &ColumnId| {
            let (at, own) = ((route.to, column), &self.scan[route.to].columns[column]);
            let pairs = own.iter().zip(&latest);
            let pairs = pairs.filter_map(|(&own, &child)| {
                Some((own, self.scan[route.from].columns[time][child? as usize]))
            });
            let is_alike = |&birth: &ColumnId| self.column((route.to, birth)).wire_type == *wire_type;
            let fallback = self.analysis.time_columns[route.to].filter(is_alike);
            let verdicts = pairs.clone().map(|(own, of_child)| own == of_child && own != NO_VALUE);
            let chosen = ChosenChild { at, fallback, ..of_any.clone() };
            let finding = chosen.judged(self, "the time of the latest of its", verdicts)?;
            pairs.map(|pair| pair.0).unique().nth(LEAST_ROWS - 1)?;
            Some(if self.takes_from(at, i64::MIN) {
                Finding { reads_children: true, ..finding }
            } else {
                uncomputed(finding)
            })
        };
        columns.into_iter().filter_map(holds_latest).collect()
    }
}

impl Invariant for ChosenChild {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let route = &self.route;
        let keys = tables.identity(*route.paths[0].last()?);
        let pairs = tables.reach(
            route,
            &[&self.order[..], &[self.value]].concat(),
            &[&[self.at.1], &keys[..]].concat(),
        )?;
        let value = tables.name("r", (route.from, self.value));
        let parent = (1..=keys.len()).map(|n| format!("\"aspect {n}\"")).join(", ");
        let direction = if self.pick == Pick::Earliest { "nulls first" } else { "desc nulls last" };
        let order = self
            .order
            .iter()
            .map(|&column| format!(", {} {direction}", tables.name("r", (route.from, column))));
        let candidates = match self.pick {
            Pick::Any => pairs,
            _ => format!(
                "(select distinct on ({parent}) * from {pairs} r order by {parent}{})",
                order.format("")
            ),
        };
        if self.pointer.is_none() {
            return Some(format!(
                "select avg(({value} is distinct from \"aspect 0\")::int) from {candidates} r"
            ));
        }
        Some(format!(
            "select 1 - (select count(*) from {candidates} r where {value}::text = \"aspect 0\"::text)::float8 \
             / nullif((select count({}) from {} p), 0)",
            tables.name("p", self.at),
            tables.relation(self.at.0),
        ))
    }

    fn column(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(Some(Box::new(keep::Choices::new(copy, self))))
    }
}
