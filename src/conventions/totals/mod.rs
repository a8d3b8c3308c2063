//! A column that sums up a row's children or grandchildren: their number, their sum, or their largest number. A row
//! that differs from its formula in the source keeps that difference.

mod counts;
mod largest;
mod sums;

use anyhow::Result;
use itertools::Itertools;

use super::amounts::{self, NumberFormat, new_product, old_product};
use super::evidence::Evidence;
use super::routes::Route;
use super::sql::share;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Value};
use crate::catalog::ColumnId;
use crate::model::EndlessList;
use crate::model::{CopyRow, LinkId, NO_VALUE, NULL, Rule, RuleKind, TableId};
use crate::sql::literal;

#[derive(Clone, Debug)]
struct Total {
    at: At,
    /// From a row that is summed up to its owner.
    route: Route,
    /// From the column's row to the owner, where it is not the owner itself, as a user's profile is not.
    holder: Option<LinkId>,
    /// Whether each owner that has anything to sum up has a holder.
    needs_holder: bool,
    aggregate: Aggregate,
}

#[derive(Clone, Debug)]
enum Aggregate {
    /// Of all rows, or of those that pass.
    Count(Option<Filter>),
    /// Of one column or the product of two, plus a column of the total's own row.
    Sum { factors: Vec<ColumnId>, plus: Option<ColumnId> },
    /// A counter that hands out numbers. `ahead` is how far it is above the largest, if that is the same in all rows.
    Largest { column: ColumnId, ahead: Option<i64> },
}

/// What a row must have in one column to be counted.
#[derive(Clone, Debug)]
struct Filter {
    column: ColumnId,
    wanted: Wanted,
}

#[derive(Clone, Debug)]
enum Wanted {
    Null,
    NotNull,
    Value { digest: i64, text: String },
}

impl Filter {
    fn passes(&self, digest: i64) -> bool {
        match self.wanted {
            Wanted::Null => digest == NO_VALUE,
            Wanted::NotNull => digest != NO_VALUE,
            Wanted::Value { digest: wanted, .. } => digest == wanted,
        }
    }

    fn sql(&self, column: &str) -> String {
        match &self.wanted {
            Wanted::Null => format!("{column} is null"),
            Wanted::NotNull => format!("{column} is not null"),
            Wanted::Value { text, .. } => format!("{column}::text = {}", literal(text)),
        }
    }
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    // Where numbers have no gaps, the largest is also the count, and only the name tells which is meant.
    let (named, unnamed) = largest::find(evidence, table);
    let counts = counts::find(evidence, table);
    let found = itertools::chain!(named, counts, sums::find(evidence, table)?, unnamed);
    Ok(found
        .sorted_by_key(|finding| finding.written().is_none())
        .unique_by(|finding| finding.explains)
        .collect())
}

/// The ways in which a table's rows may hold totals: of their own children, or of those of a row that they extend.
fn holders(evidence: &Evidence, table: TableId) -> Vec<(Option<LinkId>, TableId)> {
    let links = evidence.source.schema.links_from(table).filter(|&link| evidence.catalog.is_one_to_one(link));
    let of_others = links.map(|link| (Some(link), evidence.catalog.links[link].parent));
    std::iter::once((None, table)).chain(of_others).collect()
}

/// For each row that holds a total, its owner's entry in a list.
fn by_holder<T: Copy + Default>(evidence: &Evidence, holder: Option<LinkId>, by_owner: Vec<T>) -> Vec<T> {
    let Some(holder) = holder else { return by_owner };
    let of_owner = |&owner: &u32| if owner == NULL { T::default() } else { by_owner[owner as usize] };
    evidence.source.fields[holder].iter().map(of_owner).collect()
}

impl Total {
    fn new(at: At, route: Route, holder: Option<LinkId>, aggregate: Aggregate) -> Total {
        Total { at, route, holder, needs_holder: false, aggregate }
    }

    /// The columns that it reads of the rows that it sums up.
    fn inputs(&self) -> Vec<ColumnId> {
        match &self.aggregate {
            Aggregate::Count(only) => only.iter().map(|only| only.column).collect(),
            Aggregate::Sum { factors, .. } => factors.clone(),
            &Aggregate::Largest { column, .. } => vec![column],
        }
    }

    fn plus(&self) -> Option<ColumnId> {
        if let Aggregate::Sum { plus, .. } = self.aggregate { plus } else { None }
    }

    fn rows_words(&self, evidence: &Evidence) -> String {
        let of_holder = self.holder.map(|link| format!(" of its {}", evidence.link_name(link)));
        evidence.route_name(&self.route) + &of_holder.unwrap_or_default()
    }

    /// `words` follow the column's name. Each verdict says whether it holds for one row.
    fn finding(
        mut self,
        evidence: &Evidence,
        words: String,
        verdicts: impl Iterator<Item = bool>,
    ) -> Finding {
        let inputs = self.inputs().into_iter().map(|column| (self.route.from, column));
        let reads = inputs.chain(self.plus().map(|plus| (self.at.0, plus))).collect();
        let rules = self.holder_rules(evidence);
        self.needs_holder = !rules.is_empty();
        let (at, owner) = (self.at, self.route.to);
        let finding = evidence.tallied(at, words, reads, self, verdicts);
        let rules = rules.into_iter().map(|(table, kind)| Rule::found(&finding.name, table, kind)).collect();
        Finding { owner, rules, reads_children: true, ..finding }
    }

    /// Where each owner with children has a holder, that comes with it, and the others get no children.
    fn holder_rules(&self, evidence: &Evidence) -> Vec<(TableId, RuleKind)> {
        let source = evidence.source;
        let (Some(holder), [path]) = (self.holder, &self.route.paths[..]) else { return Vec::new() };
        let allowed = source.degrees(holder).into_iter().map(|holders| holders > 0).collect_vec();
        let mut owners =
            (0..source.rows[self.route.from]).filter_map(|row| self.route.in_source(source, row));
        if path.len() > 1 || !source.schema.grows(holder) || !owners.all(|owner| allowed[owner as usize]) {
            return Vec::new();
        }
        let rows = source.fields[holder].iter().map(|&owner| owner != NULL).collect();
        vec![
            (self.at.0, RuleKind::Parts { link: holder, rows }),
            (self.route.from, RuleKind::MayBeParent { link: path[0], allowed }),
        ]
    }

    fn add(&self, total: f64, term: f64) -> f64 {
        if matches!(self.aggregate, Aggregate::Largest { .. }) { total.max(term) } else { total + term }
    }

    /// What one row adds, given its digest in a column and the product of some.
    fn term(&self, digest: impl Fn(At) -> i64, product: impl Fn(&[ColumnId]) -> f64) -> f64 {
        match &self.aggregate {
            Aggregate::Count(only) => {
                f64::from(only.iter().all(|only| only.passes(digest((self.route.from, only.column)))))
            }
            Aggregate::Sum { factors, .. } => product(factors),
            &Aggregate::Largest { column, .. } => product(&[column]),
        }
    }
}

impl Invariant for Total {
    fn counted_link(&self) -> Option<LinkId> {
        let is_plain = self.holder.is_none() && matches!(self.aggregate, Aggregate::Count(None));
        self.route.paths.iter().flatten().copied().exactly_one().ok().filter(|_| is_plain)
    }

    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let Total { at, route, .. } = self;
        let own = format!("coalesce({}, 0)", tables.name("h", *at));
        let total = "coalesce(\"aspect total\", 0)";
        let (aggregate, broken) = match &self.aggregate {
            Aggregate::Count(only) => {
                let passes = only.as_ref().map(|only| only.sql(&tables.name("r", (route.from, only.column))));
                (
                    format!("count(*) filter (where {})", passes.unwrap_or("true".into())),
                    format!("{own} <> {total}"),
                )
            }
            Aggregate::Sum { factors, plus } => {
                let extra = plus
                    .map_or("0".into(), |plus| format!("coalesce({}, 0)", tables.name("h", (at.0, plus))));
                let sum = format!("sum({})", amounts::product_sql(tables, "r", route.from, factors));
                (sum, amounts::differs_sql(&own, &format!("({total} + {extra})")))
            }
            &Aggregate::Largest { column, .. } => {
                (format!("max({})", tables.name("r", (route.from, column))), format!("{own} < {total}"))
            }
        };
        let keys = tables.identity(*route.paths[0].last()?);
        let owner = (0..keys.len()).map(|n| format!("\"aspect {n}\"")).join(", ");
        let to_owner = Route { from: at.0, to: route.to, paths: vec![Vec::from_iter(self.holder)] };
        let held = [at.1].into_iter().chain(self.plus()).collect_vec();
        Some(format!(
            "select {} from {} h {} join (select {owner}, {aggregate} as \"aspect total\" from {} r group by {owner}) t \
             using ({owner})",
            share(&broken),
            tables.reach(&to_owner, &held, &keys)?,
            if self.needs_holder { "full" } else { "left" },
            tables.reach(route, &self.inputs(), &keys)?,
        ))
    }

    fn column(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        let (source, history, route) = (copy.source(), copy.history(), &self.route);
        let mut before = vec![0.0; source.rows[route.to] as usize];
        for row in 0..source.rows[route.from] {
            let Some(owner) = route.in_source(source, row) else { continue };
            let term = self
                .term(|at| copy.old_digest(at, row), |factors| old_product(copy, route.from, factors, row));
            before[owner as usize] = self.add(before[owner as usize], term);
        }
        let mut now = EndlessList::default();
        for row in history.slots(route.from) {
            let owner = route.follow(row, |link, row| copy.parent(link, row));
            let Some(slot) = owner.and_then(|owner| history.slot(route.to, owner)) else { continue };
            let term = self
                .term(|at| copy.new_digest(at, row), |factors| new_product(copy, route.from, factors, row));
            now.set(slot, self.add(f64::from_bits(now.get(slot)), term).to_bits());
        }
        let is_sum = matches!(self.aggregate, Aggregate::Sum { plus: None, .. });
        let is_null_for_none = is_sum && copy.olds(self.at).iter().any(|value| value.is_none());
        let format = NumberFormat::of(copy, self.at);
        Ok(Some(Box::new(Totals { total: self.clone(), before, now, is_null_for_none, format })))
    }
}

/// The true total of each owner.
struct Totals {
    total: Total,
    /// By source row.
    before: Vec<f64>,
    /// By slot, the bits of a float.
    now: EndlessList,
    /// Whether the source has NULL where there is nothing to sum.
    is_null_for_none: bool,
    format: NumberFormat,
}

impl ColumnValues for Totals {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, old: Option<&[u8]>) -> Option<Value> {
        let Total { at, route, holder, aggregate, .. } = &self.total;
        let (owner, old_owner) = match *holder {
            Some(link) => (copy.parent(link, row)?, copy.source_parent(link, row.template)),
            None => (row, Some(row.template)),
        };
        // The rows of plain replicas have no slot, and keep their templates' totals.
        let own = f64::from_bits(self.now.get(copy.history().slot(route.to, owner)?));
        let of_replicas =
            self.before[owner.template as usize] * f64::from(copy.history().sharing_replicas(route.to));
        let now = if of_replicas == 0.0 { own } else { self.total.add(own, of_replicas) };
        let before = old_owner.map_or(0.0, |owner| self.before[owner as usize]);
        if now == 0.0 && self.is_null_for_none && (before != 0.0 || copy.is_of_selection()) {
            return Some(None);
        }
        let plus = self.total.plus();
        let before = before + plus.map_or(0.0, |plus| old_product(copy, at.0, &[plus], row.template));
        let now = now + plus.map_or(0.0, |plus| new_product(copy, at.0, &[plus], row));
        let drift = match aggregate {
            // A selection does not show how far off a row was.
            &Aggregate::Largest { ahead, .. } if copy.is_of_selection() => {
                ahead.filter(|_| now > 0.0)? as f64
            }
            _ if copy.is_of_selection() => 0.0,
            // The recent rows of a source, which later ones are modelled on, may be off more often than the rest.
            Aggregate::Count(_) if copy.history().is_later(row) => 0.0,
            _ => self.format.drift(copy, old, before),
        };
        let new = match aggregate {
            Aggregate::Count(_) if now != before || drift == 0.0 => {
                (now + drift).clamp(0.0, self.format.range.1 - 1.0)
            }
            // Numbers that were given out stay so, even if their rows are purged.
            Aggregate::Largest { .. }
                if copy.history().periods().is_some() && !copy.history().is_later(row) =>
            {
                now.max(before) + drift
            }
            _ => now + drift,
        };
        self.format.replace(copy, old, new)
    }
}
