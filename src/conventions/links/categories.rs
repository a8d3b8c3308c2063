//! Which rows may be a parent, and which may have one.

use itertools::Itertools;

use super::check::has_parent;
use crate::analysis::finding::Finding;
use crate::analysis::names::is_kind;
use crate::catalog::ColumnId;
use crate::conventions::evidence::{Evidence, MAX_CATEGORIES, NO_CHANCE, TOLERANCE};
use crate::model::{LinkId, NO_VALUE, NULL, Presence, Rule, RuleKind, TableId};
use crate::sql::{ident, literal};

/// A division of a table's rows.
struct Division {
    column: ColumnId,
    name: String,
    /// The link into a lookup that it comes from, which must then stay as it is.
    link: Option<LinkId>,
    of_row: Vec<u8>,
    /// For each category, the SQL that follows the column to test for it.
    tests: Vec<String>,
}

/// The rows in whose categories some mark is all but missing.
struct Unmarked<'a> {
    rows: Vec<bool>,
    used: Vec<&'a Division>,
    sql: String,
}

impl<'a> Unmarked<'a> {
    fn of(divisions: &'a [Division], marked: &[bool], alias: &str) -> Unmarked<'a> {
        let (mut rows, mut used, mut tests) =
            (vec![false; marked.len()], Vec::new(), vec!["false".to_owned()]);
        for (division, lacks) in
            divisions.iter().filter_map(|division| Some((division, division.lacking(marked)?)))
        {
            let mut adds_rows = false;
            for (is_unmarked, &category) in rows.iter_mut().zip(&division.of_row) {
                adds_rows |= !*is_unmarked & lacks[usize::from(category)];
                *is_unmarked |= lacks[usize::from(category)];
            }
            if adds_rows {
                let own = division.tests.iter().zip(lacks).filter(|(_, lacks)| *lacks);
                tests.extend(own.map(|(test, _)| format!("{alias}.{}{test}", ident(&division.name))));
                used.push(division);
            }
        }
        Unmarked { rows, used, sql: format!("(({}) is true)", tests.join(" or ")) }
    }
}

impl Division {
    /// The categories in which `marked` rows are all but missing, if that is no chance.
    fn lacking(&self, marked: &[bool]) -> Option<[bool; 256]> {
        let mut counts = [[0u32; 2]; 256];
        for (&category, &marked) in self.of_row.iter().zip(marked) {
            counts[usize::from(category)][usize::from(marked)] += 1;
        }
        let sizes = counts.map(|[others, hits]| f64::from(others + hits));
        let hits = counts.map(|[_, hits]| f64::from(hits));
        let rate = hits.iter().sum::<f64>() / marked.len() as f64;
        let lacks: [bool; 256] = std::array::from_fn(|at: usize| hits[at] <= TOLERANCE * rate * sizes[at]);
        // A few odd rows among very many must not pass for a rule.
        let surprise = -(1.0 - rate.min(0.9)).ln();
        (0..256usize).any(|at| lacks[at] && surprise * sizes[at] >= NO_CHANCE).then_some(lacks)
    }
}

impl Evidence<'_> {
    fn divisions(&self, table: TableId) -> Vec<Division> {
        let (own, digest) = (&self.catalog.tables[table], &self.scan[table]);
        let divide = |column: usize, link: Option<LinkId>| {
            let values = &digest.columns[column];
            let mut tests = vec![" is null".to_owned()];
            let of_row = match self.categories((table, column), MAX_CATEGORIES) {
                Some(known) => {
                    tests.extend(known.values().map(|text| format!("::text = {}", literal(text))));
                    // NULL is below all others.
                    let known = known.keys().copied().collect_vec();
                    values.iter().map(|value| known.partition_point(|other| other <= value) as u8).collect()
                }
                None if link.is_none() && values.contains(&NO_VALUE) => {
                    tests.push(" is not null".into());
                    values.iter().map(|&value| u8::from(value != NO_VALUE)).collect()
                }
                None => return None,
            };
            Some(Division { column, name: own.columns[column].name.clone(), link, of_row, tests })
        };
        let schema = self.data.schema();
        let to_lookups =
            schema.links_from(table).filter(|&link| schema.tables[schema.links[link].parent].lookup);
        let by_link = to_lookups.filter_map(|link| {
            divide(*self.catalog.links[link].columns.iter().exactly_one().ok()?, Some(link))
        });
        // A row's category is its template's, which a computed value or a position among siblings need not be.
        let is_stable = |&&column: &&usize| {
            let (at, described) = ((table, column), &own.columns[column]);
            let is_position =
                described.wire_type.is_integer() && !is_kind(&described.name) && self.is_in_key(at);
            self.is_fixed(at) || !self.is_written(at) && !is_position
        };
        by_link
            .chain(self.plain[table].iter().filter(is_stable).filter_map(|&column| divide(column, None)))
            .collect()
    }

    pub(super) fn by_category(&self, link: LinkId) -> Vec<Finding> {
        let (own, mut found) = (&self.data.schema().links[link], Vec::new());
        let mut add =
            |wording: &str, kind: RuleKind, condition: String, used: Vec<&Division>, table: TableId| {
                let name =
                    format!("{wording} {}", used.iter().map(|division| &division.name).unique().join(", "));
                let Some(rule) = (!used.is_empty()).then(|| self.test(name, own.child, kind, 1)).flatten()
                else {
                    return;
                };
                let freeze = |link| Rule::found(&rule.name, table, RuleKind::Frozen { link });
                let frozen = used.iter().filter_map(|division| division.link.map(freeze)).collect_vec();
                let mut finding = super::finding(self, Rule { condition: Some(condition), ..rule });
                finding.rules.extend(frozen);
                finding.reads = used.iter().map(|division| (table, division.column)).collect();
                found.push(finding);
            };

        if self.data.schema().grows(link) {
            let is_parent =
                (0..self.data.values(link)).map(|parent| self.data.degree(link, parent) > 0).collect_vec();
            let divisions = self.divisions(own.parent);
            let Unmarked { rows, used, sql } = Unmarked::of(&divisions, &is_parent, "p");
            let kind =
                RuleKind::MayBeParent { link, allowed: rows.into_iter().map(|lacks| !lacks).collect() };
            add(&format!("{} points only at rows of some", own.name), kind, sql, used, own.parent);
        }
        if own.optional {
            let divisions = self
                .divisions(own.child)
                .into_iter()
                .filter(|division| division.link != Some(link))
                .collect_vec();
            let [never, always] = [true, false].map(|set| {
                Unmarked::of(
                    &divisions,
                    &self.data.column(link).iter().map(|&parent| (parent != NULL) == set).collect_vec(),
                    "c",
                )
            });
            let presence = never.rows.iter().zip(&always.rows).map(|lacks| match lacks {
                (true, false) => Presence::Never,
                (false, true) => Presence::Always,
                _ => Presence::Free,
            });
            let (kind, set) = (
                RuleKind::MayHaveParent { link, presence: presence.collect() },
                has_parent(self.catalog, link),
            );
            let condition = format!("{0} <> {1} and {0} = {set}", never.sql, always.sql);
            add(
                &format!("whether {} is set depends on", own.name),
                kind,
                condition,
                [never.used, always.used].concat(),
                own.child,
            );
        }
        found
    }

    /// Two optional links of which each row has exactly one.
    pub(super) fn either_or(&self, links: &[LinkId]) -> Vec<Rule> {
        let is_mixed = |&&link: &&LinkId| {
            let (linked, rows) = (self.data.source.linked(link) as f64, self.data.column(link).len() as f64);
            self.data.schema().links[link].optional
                && linked.min(rows - linked) >= NO_CHANCE.max(2.0 * TOLERANCE * rows)
        };
        let pairs = links.iter().filter(is_mixed).copied().collect_vec().into_iter().permutations(2);
        let rule = |pair: Vec<LinkId>| {
            let presence = self
                .data
                .column(pair[1])
                .iter()
                .map(|&other| if other == NULL { Presence::Always } else { Presence::Never });
            let name = format!("{} is set where {} is not", self.link_name(pair[0]), self.link_name(pair[1]));
            let kind = RuleKind::MayHaveParent { link: pair[0], presence: presence.collect() };
            let condition = Some(format!(
                "{} = {}",
                has_parent(self.catalog, pair[0]),
                has_parent(self.catalog, pair[1])
            ));
            Some(Rule { condition, ..self.test(name, self.data.schema().links[pair[0]].child, kind, 1)? })
        };
        pairs.filter_map(rule).collect()
    }
}
