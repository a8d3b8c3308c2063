//! Columns that point at one of the row's own children or grandchildren, or hold the time of the latest.

use itertools::Itertools;

use super::{ChosenChild, Derived, Finder, Formula, Pick, Route};
use crate::analysis::names::is_last;
use crate::catalog::ColumnId;
use crate::model::{LinkId, NO_VALUE, NULL, Row, TableId};

/// Fewer rows than this prove nothing.
const LEAST: usize = 10;

impl Finder<'_> {
    pub(super) fn chosen_children(&self, table: TableId) -> Vec<Derived> {
        let schema = &self.source.schema;
        let routes = itertools::chain(self.routes_into(table), self.longer_routes_into(table)).collect_vec();
        let pointer = |link: LinkId| {
            let mut leading_back = routes.iter().filter(|route| route.from == schema.links[link].parent);
            self.chosen(link, leading_back.find_map(|route| self.pointer(link, route))?)
        };
        let times = routes.iter().flat_map(|route| self.latest_times(route));
        schema.links_from(table).filter_map(pointer).chain(times).collect()
    }

    /// For each row at the route's end, the child that `pick` takes by `order`.
    fn picked(&self, route: &Route, order: &[ColumnId], pick: Pick) -> Vec<Option<Row>> {
        let rank =
            |row: Row| order.iter().map(move |&column| self.scan[route.from].columns[column][row as usize]);
        let mut picked = vec![None; self.source.rows[route.to] as usize];
        for child in 0..self.source.rows[route.from] {
            if let Some(parent) = route.in_source(self.source, child) {
                let best = &mut picked[parent as usize];
                if best.is_none_or(|best| pick.prefers(rank(child).cmp(rank(best)))) {
                    *best = Some(child);
                }
            }
        }
        picked
    }

    /// The rows that have a link, each with the row that it points at.
    fn pointed(&self, link: LinkId) -> impl Iterator<Item = (Row, Row)> + Clone {
        (0..).zip(self.source.fields[link].iter().copied()).filter(|&(_, child)| child != NULL)
    }

    /// That a link points at one of the rows from which `route` leads back.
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
        let pointed = self.pointed(link);
        let is_checked = table.conditions().any(|(_, condition)| condition.columns.contains(&column));
        if is_shared
            || is_checked
            || table.primary_key() == Some(vec![column])
            || pointed.clone().count() < LEAST
        {
            return None;
        }
        let by_key = self.scan[route.from].numbers[key].then_some(key);
        let order = self.analysis.time_columns[route.from].into_iter().chain(by_key).collect();
        let any =
            ChosenChild { route: route.clone(), order, value: key, pointer: Some(link), pick: Pick::Any };
        let is_own = pointed.map(|(row, child)| route.in_source(self.source, child) == Some(row));
        let words = format!(" is one of its own {}", self.route_name(route));
        self.judged((described.child, column), words, Formula::Child(any), is_own)
    }

    /// The formula of a link that points at one of its `own` rows: the latest or the earliest of them, if it is that.
    fn chosen(&self, link: LinkId, own: Derived) -> Option<Derived> {
        let Formula::Child(any @ ChosenChild { route, .. }) = &own.formula else { return None };
        let has_siblings =
            route.paths.iter().flatten().any(|&link| self.source.degrees(link).iter().any(|&n| n > 1));
        let by_key = Vec::from_iter(any.order.last().copied().filter(|&last| last == any.value));
        let orders = [&any.order, &by_key].into_iter().filter(|order| has_siblings && !order.is_empty());
        let picks = [(Pick::Latest, "latest"), (Pick::Earliest, "earliest")];
        let exact = picks.into_iter().cartesian_product(orders).find_map(|((pick, word), order)| {
            let picked = self.picked(route, order, pick);
            let verdicts = self.pointed(link).map(|(row, child)| picked[row as usize] == Some(child));
            let formula = Formula::Child(ChosenChild { order: order.clone(), pick, ..any.clone() });
            let words = format!(" is the {word} of its {}", self.route_name(route));
            self.judged((own.table, own.column), words, formula, verdicts)
        });
        // Over one plain link, a rule keeps the child with its parent, and leaves tools the choice among them.
        let has_rule = matches!(&route.paths[..], [path] if path.len() == 1);
        exact.or((!has_rule).then_some(own))
    }

    /// Such as `last_comment_at`.
    fn latest_times(&self, route: &Route) -> Vec<Derived> {
        let Some(time) = self.analysis.time_columns[route.from] else { return Vec::new() };
        let wire_type = &self.table(route.from).columns[time].wire_type;
        // Most tables have many routes from grandchildren, so there a name must speak too.
        let is_direct = !self.skips_a_generation(route);
        let is_alike = |&&column: &&ColumnId| {
            let described = &self.table(route.to).columns[column];
            described.wire_type == *wire_type
                && (is_direct || is_last(&described.name))
                && self.analysis.time_columns[route.to] != Some(column)
        };
        let columns = self.plain[route.to].iter().filter(is_alike).collect_vec();
        if columns.is_empty() {
            return Vec::new();
        }
        let latest = self.picked(route, &[time], Pick::Latest);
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
                pick: Pick::Latest,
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
