//! Decides which table some values are keys of, by adding up the clues for each. A wrong link is worse than a doubtful
//! one, so a parent needs both enough weight and a lead over all others.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::candidate::Candidate;
use super::clues::{self, Reading};
use super::keys::{Fit, Keys};
use super::naming::TableNames;
use crate::analysis::names::{self, snake};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId};
use crate::model::TableId;

/// The weight from which a parent is sure, and that from which it is plausible.
const SURE: f64 = 4.0;
const PLAUSIBLE: f64 = 1.5;
/// How far a sure parent is ahead of the next.
const LEAD: f64 = 1.25;
/// From this weight on, two parents are level only if they have the same keys, and either will do.
const OVERWHELMING: f64 = 10.0;
/// The share of the values that must be keys, in a table that the name speaks for and in another. The rest may be of
/// deleted rows.
const SHARE_IF_NAMED: f64 = 0.5;
const SHARE_IF_UNNAMED: f64 = 0.9;
/// The rows of so many parents are looked at.
const SHORTLIST: usize = 8;

/// One reason for or against a parent. Weights are roughly logarithms of odds, so they add up.
#[derive(Clone, Copy)]
pub struct Clue {
    pub weight: f64,
    pub words: &'static str,
}

impl Clue {
    pub fn new(weight: f64, words: &'static str) -> Clue {
        Clue { weight, words }
    }
}

/// A table that the values may be keys of.
pub struct Parent<'a> {
    pub fit: Fit<'a>,
    clues: Vec<Clue>,
    /// Whether anything but the values speaks for it.
    pub is_named: bool,
}

impl Parent<'_> {
    fn weight(&self) -> f64 {
        self.clues.iter().map(|clue| clue.weight).sum()
    }

    /// What speaks for it, the weightiest first.
    pub fn evidence(&self) -> Vec<String> {
        let clues = self.clues.iter().filter(|clue| clue.weight > 0.0);
        clues.sorted_by(|a, b| b.weight.total_cmp(&a.weight)).map(|clue| clue.words.to_owned()).collect()
    }
}

pub enum Guess<'a> {
    Sure(Parent<'a>),
    /// The likeliest first.
    Doubtful(Vec<Parent<'a>>),
    None,
}

pub struct Weigher<'a> {
    pub catalog: &'a Catalog,
    pub scan: &'a Scan,
    pub keys: &'a [Option<Keys>],
    pub names: &'a TableNames,
    pub time_columns: &'a [Option<ColumnId>],
    /// From [`namesakes`].
    pub namesakes: FxHashMap<String, Vec<TableId>>,
}

/// The parents of the links that are known so far, by their column's name.
pub fn namesakes(catalog: &Catalog) -> FxHashMap<String, Vec<TableId>> {
    let plain = catalog.links.iter().filter(|link| link.child != link.parent && link.when.is_none());
    let named = plain.map(|link| (snake(&catalog.tables[link.child].names(&link.columns)), link.parent));
    named.unique().into_group_map().into_iter().collect()
}

impl<'a> Weigher<'a> {
    pub fn guess(&self, candidate: &Candidate) -> Guess<'a> {
        let named = self.named_tables(candidate);
        let mut parents = self.named_parents(candidate, &named);
        if !parents.iter().any(|parent| parent.fit.is_full() && parent.weight() >= SURE + 2.0) {
            parents.extend(self.other_parents(candidate, &named));
        }
        let by_weight = |a: &Parent, b: &Parent| b.weight().total_cmp(&a.weight());
        // Of tables that are level, those whose keys end where the values do are worth a look first.
        parents.sort_by(|a, b| by_weight(a, b).then(b.fit.reach().total_cmp(&a.fit.reach())));
        parents.truncate(SHORTLIST);
        if parents.len() > 1 || parents.iter().any(|parent| parent.weight() < SURE) {
            for parent in &mut parents {
                parent.clues.extend(Reading { weigher: self, candidate, fit: &parent.fit }.clues());
            }
        }
        parents.sort_by(|a, b| by_weight(a, b).then(b.fit.keys.digests.len().cmp(&a.fit.keys.digests.len())));
        self.decide(candidate, self.without_relatives(parents))
    }

    fn decide(&self, candidate: &Candidate, mut parents: Vec<Parent<'a>>) -> Guess<'a> {
        let Some(best) = parents.first().map(Parent::weight) else { return Guess::None };
        parents.retain(|parent| parent.weight() >= PLAUSIBLE && parent.weight() > best - LEAD);
        if best >= OVERWHELMING || best >= SURE && parents.len() == 1 {
            Guess::Sure(parents.swap_remove(0))
        } else if candidate.is_marked() && !parents.is_empty() {
            Guess::Doubtful(parents)
        } else {
            Guess::None
        }
    }

    /// A table that extends another has the same keys, so the two are no rivals. The base stands for both, unless the
    /// extension is likelier and has keys for as many of the values.
    fn without_relatives(&self, parents: Vec<Parent<'a>>) -> Vec<Parent<'a>> {
        let bases = |table: TableId| {
            self.catalog.base_links(table).into_iter().map(|link| self.catalog.links[link].parent)
        };
        let top = |parent: &Parent| bases(parent.fit.keys.table).next_back().unwrap_or(parent.fit.keys.table);
        let mut kept: Vec<Parent> = Vec::new();
        for parent in parents {
            let Some(relative) = kept.iter_mut().find(|other| top(other) == top(&parent)) else {
                kept.push(parent);
                continue;
            };
            let is_base = bases(relative.fit.keys.table).contains(&parent.fit.keys.table);
            let is_wider = parent.fit.hits.len() > relative.fit.hits.len();
            if is_base && (is_wider || !relative.is_named) {
                relative.fit = parent.fit;
            }
        }
        kept
    }

    /// The tables that something other than the values speaks for.
    fn named_tables(&self, candidate: &Candidate) -> FxHashMap<TableId, Vec<Clue>> {
        let mut named = self.names.clues(candidate);
        let namesakes = self.namesakes.get(&candidate.name).filter(|_| candidate.is_marked());
        for &table in namesakes.into_iter().flatten() {
            // Each table may have types or states of its own.
            let is_generic = names::referent(&candidate.name).is_some_and(names::is_vocabulary);
            let clue = Clue::new(if is_generic { 3.0 } else { 4.5 }, "a link has the same name");
            let known = named.entry(table).or_insert(clue);
            *known = if known.weight < clue.weight { clue } else { *known };
        }
        let mut named: FxHashMap<_, _> = named.into_iter().map(|(table, clue)| (table, vec![clue])).collect();
        for kind in self.names.kinds(candidate).iter().filter(|_| candidate.is_marked()) {
            named.entry(kind.table).or_default();
        }
        let joined = self.catalog.usage.joins.get(&(candidate.table, candidate.column));
        for &(table, column) in joined.into_iter().flatten().filter(|_| candidate.is_column()) {
            if self.keys[table].as_ref().is_some_and(|keys| keys.column == column) {
                named.entry(table).or_default().push(Clue::new(6.0, "the application's SQL joins them"));
            }
        }
        named
    }

    fn named_parents(&self, candidate: &Candidate, named: &FxHashMap<TableId, Vec<Clue>>) -> Vec<Parent<'a>> {
        let parent = |(&table, by_name): (&TableId, &Vec<Clue>)| {
            let weight: f64 = by_name.iter().map(|clue| clue.weight).sum();
            let is_telling = weight > SURE;
            let least_share = if is_telling { SHARE_IF_NAMED } else { SHARE_IF_UNNAMED };
            let mut parent = self.parent(candidate, self.keys[table].as_ref()?, least_share)?;
            parent.clues.extend(by_name);
            parent.is_named = true;
            let is_indexed = self.catalog.usage.indexed.contains(&(candidate.table, candidate.column));
            if is_indexed && candidate.is_column() && candidate.is_marked() {
                parent.clues.push(Clue::new(0.5, "it has an index"));
            }
            // A few small numbers in many rows are rather the constants of an application.
            let rows = candidate.values_for(parent.fit.keys).by_row.len();
            if !is_telling
                && parent.fit.keys.are_numbers
                && parent.fit.reach() < 0.1
                && rows > 5 * parent.fit.hits.len()
            {
                parent.clues.push(Clue::new(-1.5, "its values are only the first few keys"));
            }
            Some(parent)
        };
        named.iter().sorted_by_key(|named| named.0).filter_map(parent).collect()
    }

    /// The tables that only the values and the rows could speak for.
    fn other_parents(&self, candidate: &Candidate, named: &FxHashMap<TableId, Vec<Clue>>) -> Vec<Parent<'a>> {
        let may_tell = |keys: &&Keys| match candidate.values_for(keys).tally() {
            _ if named.contains_key(&keys.table) => false,
            _ if !keys.are_numbers => candidate.is_marked() || candidate.are_tokens || keys.are_uuids,
            [(least, _), .., (greatest, _)] if candidate.is_marked() => {
                keys.reach(*greatest) > 0.3 || keys.density(*least.max(&1), *greatest.max(&1)) < 0.9
            }
            _ => false,
        };
        let keys = self.keys.iter().flatten().filter(may_tell);
        keys.filter_map(|keys| self.parent(candidate, keys, SHARE_IF_UNNAMED)).collect()
    }

    fn parent(&self, candidate: &Candidate, keys: &'a Keys, least_share: f64) -> Option<Parent<'a>> {
        let (own, other) = (&self.catalog.tables[candidate.table], &self.catalog.tables[keys.table]);
        let is_long = keys.are_uuids || candidate.are_tokens;
        let values = candidate.values_for(keys);
        let fit = keys.fit(values.tally(), if is_long { SHARE_IF_NAMED } else { least_share })?;
        let names_own_row = |&(row, value): &(usize, i64)| keys.row(value) == Some(row as u32);
        let mirrors_own_key = keys.table == candidate.table && values.by_row.iter().all(names_own_row);
        if mirrors_own_key || !fit.is_full() && !fit.misses_look_deleted {
            return None;
        }
        let mut clues = clues::of_values(candidate, &fit);
        let is_called_so = names::mentions(&candidate.name, &other.name);
        if names::is_foreign_id(&candidate.name) && !is_called_so {
            clues.push(Clue::new(-2.5, "its name suggests another system's id"));
        }
        if candidate.when.is_none()
            && super::polymorphic::type_column(own, candidate.column).is_some()
            && !is_called_so
        {
            clues.push(Clue::new(-2.5, "another column may name its table"));
        }
        Some(Parent { fit, clues, is_named: false })
    }
}
