//! What a candidate's name says about its parent.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::candidate::Candidate;
use super::guess::Clue;
use super::keys::key_column;
use crate::analysis::names::{self, singular, snake};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, Column, ColumnId, Table, WireType};
use crate::model::TableId;

/// A name that does not say that it is a reference, such as `country`, may as well hold plain values.
const UNMARKED: f64 = 2.5;
/// The weight of a name that is a table's.
const EXACT: f64 = 6.0;
const SHORTEST_FORM: usize = 3;

/// The tables by what their rows are called. Words are in the singular, and joined without a separator.
#[derive(Default)]
pub struct TableNames {
    words: Vec<Vec<String>>,
    /// By each ending of their words: the tables, with how many words come before that ending.
    by_ending: FxHashMap<String, Vec<(TableId, usize)>>,
    /// By each ending of a value such as `IssuePriority` in a type column: the kinds of row that have it.
    kinds: FxHashMap<String, Vec<Kind>>,
    /// By the name of their key, where that is not just `id`.
    by_key: FxHashMap<String, Vec<TableId>>,
    /// The tables of people, and whether each is called one of users.
    people: Vec<(TableId, bool)>,
}

/// The rows of a table that have one value in a type column.
#[derive(Clone, Copy)]
pub struct Kind {
    pub table: TableId,
    pub column: ColumnId,
    pub digest: i64,
}

fn words(name: &str) -> Vec<String> {
    snake(name).split('_').filter(|word| !word.is_empty()).map(singular).collect()
}

/// Whether a table only pairs the things that its name ends in with others, as `team_users` does.
fn is_pairing(table: &Table, own_words: &[String]) -> bool {
    let [_, .., last] = own_words else { return false };
    let points_at_last = |(at, column): (ColumnId, &Column)| {
        let name = snake(&column.name);
        let is_called_so = names::referent(&name).is_some_and(|thing| words(thing) == [last.as_str()]);
        let is_person = names::is_people(last) && ["uid", "user_id", "userid"].contains(&name.as_str());
        (is_called_so || is_person) && !table.is_key(&[at]) && column.wire_type != WireType::Bool
    };
    table.columns.iter().enumerate().any(points_at_last)
}

impl TableNames {
    pub fn of(catalog: &Catalog, scan: &Scan) -> TableNames {
        let mut known = TableNames::default();
        for (id, table) in catalog.tables.iter().enumerate() {
            let own = words(&table.name);
            let is_pairing = is_pairing(table, &own);
            for start in 0..if is_pairing { 1 } else { own.len() } {
                known.by_ending.entry(own[start..].concat()).or_default().push((id, start));
            }
            if names::is_people(&table.name) && !is_pairing {
                known.people.push((id, names::is_users(&table.name)));
            }
            let key = key_column(table).map(|key| snake(&table.columns[key].name));
            if let Some(key) = key.filter(|key| !names::is_generic_key(key)) {
                known.by_key.entry(key).or_default().push(id);
            }
            known.words.push(own);
            for (column, described) in table.columns.iter().enumerate() {
                let is_text = matches!(described.wire_type, WireType::Text | WireType::Label);
                let is_type = is_text && names::is_own_kind(&described.name);
                for (&digest, text) in scan[id].dictionaries[column].iter().flatten().filter(|_| is_type) {
                    let kind = words(text);
                    for start in 0..kind.len() {
                        let kinds = known.kinds.entry(kind[start..].concat()).or_default();
                        kinds.push(Kind { table: id, column, digest });
                    }
                }
            }
        }
        known
    }

    /// The words for the thing that a candidate names.
    fn thing(candidate: &Candidate) -> Vec<String> {
        words(names::referent(&candidate.name).unwrap_or(&candidate.name))
    }

    /// The kinds of row that a candidate is called after.
    pub fn kinds(&self, candidate: &Candidate) -> &[Kind] {
        self.kinds.get(&Self::thing(candidate).concat()).map_or(&[], Vec::as_slice)
    }

    /// For each table that the name has something to do with, the best reason.
    pub fn clues(&self, candidate: &Candidate) -> FxHashMap<TableId, Clue> {
        let thing = Self::thing(candidate);
        let mut found = Vec::new();
        if thing.is_empty() || !candidate.is_marked() && names::is_measure(&candidate.name) {
            return FxHashMap::default();
        }
        self.by_words(candidate, &thing, &mut found);
        let is_exact = found.iter().any(|(table, clue)| *table != candidate.table && clue.weight >= EXACT);
        if !candidate.is_marked() {
            found.retain(|(table, clue)| *table != candidate.table && clue.weight > UNMARKED + 1.5);
            found.iter_mut().for_each(|(_, clue)| clue.weight -= UNMARKED);
        } else if !is_exact {
            self.by_short_form(&thing, &mut found);
        }
        let keyed =
            self.by_key.get(&candidate.name).into_iter().flatten().filter(|&&table| table != candidate.table);
        let weight = if candidate.is_marked() { 4.5 } else { EXACT - UNMARKED };
        found.extend(keyed.map(|&table| (table, Clue::new(weight, "it has the name of the key"))));
        self.by_role(candidate, &mut found);
        // `assigned_to` only ends as `reports_to` does.
        let is_relative = names::is_relative(&thing[thing.len() - 1]) && !names::is_role(&candidate.name);
        if (is_relative || names::is_origin(&candidate.name)) && candidate.when.is_none() {
            let weight = if candidate.is_marked() { 4.5 } else { 2.5 };
            found.push((candidate.table, Clue::new(weight, "its name is that of a relative")));
        }
        // Of a table's clues, the last one stays.
        found.into_iter().sorted_by(|a, b| a.1.weight.total_cmp(&b.1.weight)).collect()
    }

    fn by_words(&self, candidate: &Candidate, thing: &[String], found: &mut Vec<(TableId, Clue)>) {
        let (child, is_marked) = (candidate.table, candidate.is_marked());
        for [start, end] in (0..=thing.len()).array_combinations() {
            let part = thing[start..end].concat();
            let is_at_end = thing[end..].iter().all(|word| names::is_direction(word));
            for &(table, before) in self.by_ending.get(&part).into_iter().flatten() {
                // As in `wp_posts` and `wp_comments`, or in `tickets` and `ticket_states`.
                let shares_prefix = before > 0 && self.words[child].starts_with(&self.words[table][..before]);
                let is_whole = start == 0 && end == thing.len();
                let weight = match (is_at_end, before) {
                    // `user_type_id` is no user.
                    (false, _) => 1.5,
                    // `follow.follow_id` may be anything.
                    (true, _) if table == child && is_whole => 3.0,
                    (true, 0) => EXACT,
                    (true, _) if shares_prefix && is_marked => EXACT - 0.25,
                    // Many tables have their own types or states, and many have no table for them.
                    (true, _) if names::is_vocabulary(&part) => 3.0,
                    (true, _) => 3.75,
                };
                // The more of the name a table explains, the better.
                let left_out = if is_whole { 0.0 } else { 1.0 + 0.25 * start as f64 };
                found.push((table, Clue::new(weight - left_out.min(weight - 1.0), "its name")));
            }
        }
    }

    /// Such as `repo` for `repositories`, `msg` for `messages` and `status` for `shop_orderstatus`.
    fn by_short_form(&self, thing: &[String], found: &mut Vec<(TableId, Clue)>) {
        let short = &thing[thing.len() - 1];
        for (table, words) in self.words.iter().enumerate() {
            let Some(long) = words.last().filter(|long| *long != short) else { continue };
            let mut letters = long.chars();
            let is_within = short.chars().all(|letter| letters.any(|other| other == letter));
            let has_vowels = short.chars().skip(1).any(|letter| "aeiou".contains(letter));
            let starts_alike = short.chars().next() == long.chars().next();
            let weight = match short.len() {
                ..SHORTEST_FORM if long.starts_with(short) => 2.0,
                ..SHORTEST_FORM => continue,
                _ if long.starts_with(short) => 4.25,
                _ if is_within && starts_alike && !has_vowels => 3.5,
                _ if long.ends_with(short) => 2.5,
                _ => continue,
            };
            // `repo` is rather `repository` than `team_repository`.
            let further_words = if words.len() > 1 { 1.0 } else { 0.0 };
            found.push((table, Clue::new(weight - further_words, "a short form of the table's name")));
        }
    }

    /// An author or an assignee is a row of the table of users, or else of another table of people.
    fn by_role(&self, candidate: &Candidate, found: &mut Vec<(TableId, Clue)>) {
        let weight = match &candidate.name {
            name if names::is_role(name) => 4.75,
            name if names::referent(name).is_some_and(names::may_be_role) => 2.25,
            _ => return,
        };
        let rank = |&(table, is_users): &(TableId, bool)| (!is_users, self.words[table].len());
        let best = self.people.iter().map(rank).min();
        for person in &self.people {
            let weight = if Some(rank(person)) == best { weight } else { weight - 2.25 };
            found.push((person.0, Clue::new(weight, "its name is a person's role")));
        }
    }
}
