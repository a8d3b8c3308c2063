//! Finds counts of a row's children: of all or some of them, of their children, or kept in another table.

use itertools::Itertools;

use super::{Aggregate, Filter, Total, Wanted, by_holder, holders};
use crate::analysis::finding::Finding;
use crate::analysis::names::{is_count, mentions, snake};
use crate::catalog::ColumnId;
use crate::conventions::evidence::{Evidence, MAX_CATEGORIES, TOLERANCE};
use crate::conventions::routes::Route;
use crate::model::{LinkId, NO_VALUE, Row, TableId};

/// A count must have so many different values, or it may hold by chance.
const LEAST_DISTINCT: usize = 3;

/// The rows along one route, as a table's columns might count them.
struct Counted<'a> {
    evidence: &'a Evidence<'a>,
    table: TableId,
    route: Route,
    holder: Option<LinkId>,
}

/// For each column, the count that is right most often.
pub(super) fn find(evidence: &Evidence, table: TableId) -> Vec<Finding> {
    let may_count = |&column: &ColumnId| {
        evidence.column((table, column)).wire_type.is_integer() && evidence.takes_from((table, column), 0)
    };
    let mut open = evidence.unwritten(table).filter(may_count).collect_vec();
    let name = |column: ColumnId| &evidence.column((table, column)).name;
    let mut found = Vec::new();
    for (holder, owner) in holders(evidence, table) {
        let routes = itertools::chain!(
            evidence.routes_into(owner),
            evidence.tree_routes(owner),
            evidence.longer_routes_into(owner)
        );
        // Where each order has one basket, only the name tells what `num_orders` counts.
        let is_named = |route: &Route| {
            let counted = snake(&evidence.table(route.from).name);
            counted.split('_').any(|word| open.iter().any(|&column| mentions(name(column), word)))
        };
        for route in
            routes.sorted_by_cached_key(|route| (evidence.skips_a_generation(route), !is_named(route)))
        {
            // Most tables have many routes and filters, so beyond a row's own children a name must speak too.
            let is_direct = holder.is_none() && !evidence.skips_a_generation(&route);
            let columns =
                open.iter().copied().filter(|&column| is_direct || is_count(name(column))).collect_vec();
            if columns.is_empty() {
                continue;
            }
            let counted = Counted { evidence, table, route, holder };
            let all = counted.counts(None);
            for column in columns {
                let best = counted.best(column, &all, is_direct);
                open.retain(|&other| other != column || best.as_ref().is_none_or(|best| best.broken > 0));
                found.extend(best);
            }
        }
    }
    found.sort_by_key(|finding| finding.broken);
    found
}

impl Counted<'_> {
    /// The count for each row that would hold it.
    fn counts(&self, only: Option<&Filter>) -> Vec<i64> {
        let Evidence { source, scan, data, .. } = self.evidence;
        if let (None, Ok(&link)) = (only, self.route.paths.iter().flatten().exactly_one()) {
            return by_holder(
                self.evidence,
                self.holder,
                data.degrees(link).iter().map(|&n| n.into()).collect(),
            );
        }
        let columns = &scan[self.route.from].columns;
        let passes = |&row: &Row| only.is_none_or(|only| only.passes(columns[only.column][row as usize]));
        let mut counts = vec![0; source.rows[self.route.to] as usize];
        for row in (0..source.rows[self.route.from]).filter(passes) {
            self.route.in_source(source, row).into_iter().for_each(|owner| counts[owner as usize] += 1);
        }
        by_holder(self.evidence, self.holder, counts)
    }

    /// That a column counts `all` the rows, or a part of them.
    fn best(&self, column: ColumnId, all: &[i64], is_direct: bool) -> Option<Finding> {
        let is_called_so = is_count(&self.evidence.column((self.table, column)).name);
        let of_all = self.judged(column, all, None, is_direct && is_called_so);
        let stored = self.evidence.scan[self.table].columns[column].iter();
        let too_high = stored.zip(all).filter(|&(stored, all)| stored > all).count();
        if !is_called_so
            || too_high * 10 > all.len()
            || of_all.as_ref().is_some_and(|found| found.broken == 0)
        {
            return of_all;
        }
        let of_part = |only: Filter| self.judged(column, &self.counts(Some(&only)), Some(only), false);
        let of_parts = self.filters().filter_map(of_part).take_while_inclusive(|found| found.broken > 0);
        of_all.into_iter().chain(of_parts).min_by_key(|found| found.broken)
    }

    fn filters(&self) -> impl Iterator<Item = Filter> {
        let (evidence, table) = (self.evidence, self.route.from);
        let stored = evidence.table(table).columns.iter().positions(|column| column.generated.is_none());
        stored.flat_map(move |column| {
            let known = evidence.categories((table, column), MAX_CATEGORIES).into_iter().flatten();
            let values = known.map(|(&digest, text)| Wanted::Value { digest, text: text.clone() });
            let has_nulls = evidence.scan[table].columns[column].contains(&NO_VALUE);
            let nulls = [Wanted::Null, Wanted::NotNull].into_iter().filter(move |_| has_nulls);
            nulls.chain(values).map(move |wanted| Filter { column, wanted })
        })
    }

    /// A plain counter that is called one `may_drift` much further than other formulas.
    fn judged(
        &self,
        column: ColumnId,
        counts: &[i64],
        only: Option<Filter>,
        may_drift: bool,
    ) -> Option<Finding> {
        let (evidence, at) = (self.evidence, (self.table, column));
        let pairs = evidence.scan[at.0].columns[column].iter().zip(counts);
        let verdicts = pairs.map(|(&stored, &count)| stored == count || (stored, count) == (NO_VALUE, 0));
        let broken = verdicts.clone().filter(|holds| !holds).count();
        let is_exact = broken as f64 <= TOLERANCE * counts.len() as f64;
        if !may_drift && (!is_exact || counts.iter().unique().nth(LEAST_DISTINCT - 1).is_none()) {
            return None;
        }
        // Where most rows have nothing to count, a column of zeros is nearly always right.
        let with_rows = counts.iter().filter(|&&count| count > 0).count();
        let names_rows =
            may_drift && mentions(&evidence.column(at).name, &evidence.table(self.route.from).name);
        if broken >= with_rows.div_ceil(if names_rows { 2 } else { 4 }) {
            return None;
        }
        let condition = only.as_ref().map(|Filter { column, wanted }| {
            let value = match wanted {
                Wanted::Null => "NULL",
                Wanted::NotNull => "not NULL",
                Wanted::Value { text, .. } => text,
            };
            format!(" where {} is {value}", evidence.column((self.route.from, *column)).name)
        });
        let total = Total::new(at, self.route.clone(), self.holder, Aggregate::Count(only));
        let words = format!(" counts {}{}", total.rows_words(evidence), condition.unwrap_or_default());
        Some(total.finding(evidence, words, verdicts))
    }
}
