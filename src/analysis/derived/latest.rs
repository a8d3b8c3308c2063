//! Columns that point at one of the row's own children, or hold the time of the latest.

use itertools::Itertools;

use super::{ChosenChild, Derived, Finder, Formula, Route};
use crate::catalog::ColumnId;
use crate::model::{LinkId, NO_VALUE, NULL, Row, TableId};

/// Fewer rows than this prove nothing.
const LEAST: usize = 10;

impl Finder<'_> {
    pub(super) fn chosen_children(&self, table: TableId) -> Vec<Derived> {
        let schema = &self.source.schema;
        let children = (0..schema.tables.len()).filter(|&child| !schema.tables[child].lookup);
        let routes = children.flat_map(|child| self.routes_from(child)).filter(|route| route.to == table);
        let mut found = Vec::new();
        for route in routes {
            let pointers = schema.links_from(table).filter(|&link| schema.links[link].parent == route.from);
            found.extend(pointers.filter_map(|link| self.pointer(link, &route)));
            found.extend(self.latest_times(&route));
        }
        found
    }

    /// For each row at the route's end, its child that is the greatest by `order`.
    fn latest(&self, route: &Route, order: &[ColumnId]) -> Vec<Option<Row>> {
        let rank =
            |row: Row| order.iter().map(move |&column| self.scan[route.from].columns[column][row as usize]);
        let mut latest = vec![None; self.source.rows[route.to] as usize];
        for child in 0..self.source.rows[route.from] {
            if let Some(parent) = route.in_source(self.source, child) {
                let best = &mut latest[parent as usize];
                if best.is_none_or(|best| rank(child).ge(rank(best))) {
                    *best = Some(child);
                }
            }
        }
        latest
    }

    fn pointer(&self, link: LinkId, route: &Route) -> Option<Derived> {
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
        let pointed = (0..).zip(self.source.fields[link].iter().copied()).filter(|&(_, child)| child != NULL);
        let is_checked = table.conditions().any(|(_, condition)| condition.columns.contains(&column));
        if is_shared
            || is_checked
            || table.primary_key() == Some(vec![column])
            || pointed.clone().count() < LEAST
        {
            return None;
        }
        let at = (described.child, column);
        let formula = |order: &[ColumnId], is_latest: bool| {
            let order = order.to_vec();
            Formula::Child(ChosenChild {
                route: route.clone(),
                order,
                value: key,
                pointer: Some(link),
                is_latest,
            })
        };
        let by_key = Vec::from_iter(self.scan[route.from].numbers[key].then_some(key));
        let by_time = self.analysis.time_columns[route.from].into_iter().chain(by_key.clone()).collect_vec();
        let is_own = pointed.clone().map(|(row, child)| route.in_source(self.source, child) == Some(row));
        let name = self.route_name(route);
        let own = self.judged(at, format!(" is one of its own {name}"), formula(&by_time, false), is_own)?;

        let has_siblings =
            route.paths.iter().any(|path| self.source.degrees(path[0]).iter().any(|&children| children > 1));
        let as_latest = |order: &Vec<ColumnId>| {
            let latest = self.latest(route, order);
            let verdicts = pointed.clone().map(|(row, child)| latest[row as usize] == Some(child));
            self.judged(at, format!(" is the latest of its {name}"), formula(order, true), verdicts)
        };
        let latest = [&by_time, &by_key]
            .into_iter()
            .filter(|order| has_siblings && !order.is_empty())
            .find_map(as_latest);
        // Over one plain link, a rule keeps the child with its parent, and leaves tools the choice among them.
        let has_rule = matches!(&route.paths[..], [path] if path.len() == 1);
        latest.or((!has_rule).then_some(own))
    }

    /// Such as `last_comment_at`.
    fn latest_times(&self, route: &Route) -> Vec<Derived> {
        let Some(time) = self.analysis.time_columns[route.from] else { return Vec::new() };
        let wire_type = &self.table(route.from).columns[time].wire_type;
        let is_alike = |&&column: &&ColumnId| {
            self.table(route.to).columns[column].wire_type == *wire_type
                && self.analysis.time_columns[route.to] != Some(column)
        };
        let columns = self.plain[route.to].iter().filter(is_alike).collect_vec();
        if columns.is_empty() {
            return Vec::new();
        }
        let latest = self.latest(route, &[time]);
        let holds_latest = |&column: &ColumnId| {
            let pairs = self.scan[route.to].columns[column].iter().zip(&latest);
            let pairs = pairs.filter_map(|(&own, &child)| {
                Some((own, self.scan[route.from].columns[time][child? as usize]))
            });
            let chosen = ChosenChild {
                route: route.clone(),
                order: vec![time],
                value: time,
                pointer: None,
                is_latest: true,
            };
            let words = format!(" is the time of the latest of its {}", self.route_name(route));
            let verdicts = pairs.clone().map(|(own, of_child)| own == of_child && own != NO_VALUE);
            let derived = self.judged((route.to, column), words, Formula::Child(chosen), verdicts)?;
            let is_computed = self.takes_from((route.to, column), i64::MIN);
            pairs.map(|pair| pair.0).unique().nth(LEAST - 1).map(|_| Derived { is_computed, ..derived })
        };
        columns.into_iter().filter_map(holds_latest).collect()
    }
}
