//! Which rows may be a parent, and which may have one.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Finder, TOLERANCE};
use crate::model::{LinkId, NO_VALUE, NULL, Presence, Rule, RuleKind, TableId};

/// A column with at most this many values sorts rows into categories.
const MAX_CATEGORIES: usize = 16;
/// By chance, a category would have had at least this many rows that it has none of.
const EXPECTED: f64 = 12.0;

/// A division of a table's rows.
struct Division {
    name: String,
    /// The link into a lookup that it comes from, which must then stay as it is.
    link: Option<LinkId>,
    of_row: Vec<u8>,
}

impl Division {
    /// The categories in which `marked` rows are all but missing, if that is no chance.
    fn lacking(&self, marked: &[bool]) -> Option<[bool; 256]> {
        let (mut sizes, mut hits) = ([0.0f64; 256], [0.0f64; 256]);
        for (&category, &marked) in self.of_row.iter().zip(marked) {
            sizes[category as usize] += 1.0;
            hits[category as usize] += f64::from(u8::from(marked));
        }
        let rate = hits.iter().sum::<f64>() / marked.len() as f64;
        let lacks: [bool; 256] = std::array::from_fn(|at: usize| hits[at] <= TOLERANCE * rate * sizes[at]);
        (0..256usize).any(|at| lacks[at] && rate * sizes[at] >= EXPECTED).then_some(lacks)
    }
}

impl Finder<'_> {
    fn divisions(&self, table: TableId) -> Vec<Division> {
        let (own, digest) = (&self.analysis.catalog.tables[table], &self.scan[table]);
        let divide = |column: usize, link: Option<LinkId>| {
            let (values, name) = (&digest.columns[column], own.columns[column].name.clone());
            let of_row =
                match digest.dictionaries[column].as_ref().filter(|known| known.len() <= MAX_CATEGORIES) {
                    Some(known) => {
                        let numbers: BTreeMap<i64, u8> = known.keys().copied().zip(1..).collect();
                        values.iter().map(|value| numbers.get(value).copied().unwrap_or(0)).collect()
                    }
                    None if link.is_none() && values.contains(&NO_VALUE) => {
                        values.iter().map(|&v| u8::from(v == NO_VALUE)).collect()
                    }
                    None => return None,
                };
            Some(Division { name, link, of_row })
        };
        let schema = self.data.schema();
        let to_lookups =
            schema.links_from(table).filter(|&link| schema.tables[schema.links[link].parent].lookup);
        let by_link = to_lookups.filter_map(|link| {
            divide(*self.analysis.catalog.links[link].columns.iter().exactly_one().ok()?, Some(link))
        });
        by_link.chain(self.plain[table].iter().filter_map(|&column| divide(column, None))).collect()
    }

    pub(super) fn by_category(&self, link: LinkId) -> Vec<Rule> {
        let (own, mut rules) = (&self.data.schema().links[link], Vec::new());
        let mut add = |rule: Option<Rule>, used: &[&Division], table: TableId| {
            let Some(rule) = rule.filter(|_| !used.is_empty()) else { return };
            let freeze = |link| Rule {
                broken: 0,
                of: 0,
                table,
                kind: RuleKind::Frozen { link },
                name: rule.name.clone(),
                declared: false,
            };
            rules.extend(used.iter().filter_map(|division| division.link.map(freeze)));
            rules.push(rule);
        };
        let names = |used: &[&Division]| used.iter().map(|division| &division.name).join(", ");

        if self.data.schema().grows(link) {
            let is_parent =
                (0..self.data.values(link)).map(|parent| self.data.degree(link, parent) > 0).collect_vec();
            let (divisions, mut allowed, mut used) =
                (self.divisions(own.parent), vec![true; is_parent.len()], Vec::new());
            for (division, lacks) in
                divisions.iter().filter_map(|division| Some((division, division.lacking(&is_parent)?)))
            {
                let barred = (0..allowed.len())
                    .filter(|&row| allowed[row] && lacks[division.of_row[row] as usize])
                    .collect_vec();
                used.extend((!barred.is_empty()).then_some(division));
                barred.into_iter().for_each(|row| allowed[row] = false);
            }
            let name = format!("{} points only at rows of some {}", own.name, names(&used));
            add(self.test(name, own.child, RuleKind::MayBeParent { link, allowed }, 1), &used, own.parent);
        }

        if own.optional {
            let divisions = self
                .divisions(own.child)
                .into_iter()
                .filter(|division| division.link != Some(link))
                .collect_vec();
            let (mut presence, mut used) =
                (vec![Presence::Free; self.data.column(link).len()], Vec::<&Division>::new());
            for (verdict, missing) in [(Presence::Never, true), (Presence::Always, false)] {
                let marked =
                    self.data.column(link).iter().map(|&parent| (parent != NULL) == missing).collect_vec();
                for (division, lacks) in
                    divisions.iter().filter_map(|division| Some((division, division.lacking(&marked)?)))
                {
                    let is_decided = |&row: &usize| {
                        presence[row] == Presence::Free && lacks[division.of_row[row] as usize]
                    };
                    let decided = (0..presence.len()).filter(is_decided).collect_vec();
                    if !decided.is_empty() && !used.iter().any(|&other| std::ptr::eq(other, division)) {
                        used.push(division);
                    }
                    decided.into_iter().for_each(|row| presence[row] = verdict);
                }
            }
            let name = format!("whether {} is set depends on {}", own.name, names(&used));
            add(self.test(name, own.child, RuleKind::MayHaveParent { link, presence }, 1), &used, own.child);
        }
        rules
    }

    /// Two optional links of which each row has exactly one.
    pub(super) fn either_or(&self, links: &[LinkId]) -> Vec<Rule> {
        let is_mixed = |&&link: &&LinkId| {
            let (linked, rows) = (self.data.source.linked(link) as f64, self.data.column(link).len() as f64);
            self.data.schema().links[link].optional
                && linked.min(rows - linked) >= EXPECTED.max(2.0 * TOLERANCE * rows)
        };
        let pairs = links.iter().filter(is_mixed).copied().collect_vec().into_iter().permutations(2);
        let rule = |pair: Vec<LinkId>| {
            let presence = self
                .data
                .column(pair[1])
                .iter()
                .map(|&other| if other == NULL { Presence::Always } else { Presence::Never });
            let name = format!("{} is set where {} is not", self.name(pair[0]), self.name(pair[1]));
            let kind = RuleKind::MayHaveParent { link: pair[0], presence: presence.collect() };
            self.test(name, self.data.schema().links[pair[0]].child, kind, 1)
        };
        pairs.filter_map(rule).collect()
    }
}
