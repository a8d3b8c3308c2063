//! Decides which table some values are keys of. Small whole numbers are keys of many tables by chance, so for them
//! a name or their spread must speak too.

use itertools::Itertools;

use crate::analysis::names::{self, is_table_of, snake};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::model::TableId;
use crate::spool::wire;

/// The share of the values that must be keys.
pub const NEARLY_ALL: f64 = 0.98;
/// The share that is enough where the others may be of deleted rows.
const MOST: f64 = 0.5;
/// Fewer distinct values than this say nothing by their spread.
pub const MANY: usize = 10;
/// The logarithm of a chance that counts as none.
const NO_CHANCE: f64 = -20.0;

/// The values of a primary key of one column.
pub struct Keys {
    pub table: TableId,
    pub column: ColumnId,
    are_numbers: bool,
    are_uuids: bool,
    /// Ascending.
    digests: Vec<i64>,
    /// How many keys there are for each one here; above 1 where these are a sample.
    weight: f64,
}

/// A column, the elements of an array or a JSON member.
pub struct Candidate {
    pub table: TableId,
    /// In snake case.
    pub name: String,
    /// A sample of its values.
    pub texts: Vec<String>,
    pub is_unique: bool,
    /// Whether another column seems to name the parent of each row.
    pub has_type_column: bool,
}

pub enum Guess<'a> {
    Sure(&'a Keys),
    Doubtful(&'a Keys),
    None,
}

/// How some values compare with one table's keys.
struct Fit<'a> {
    keys: &'a Keys,
    /// The share of the values that are keys.
    share: f64,
    /// The distinct values that are keys, ascending.
    hits: Vec<i64>,
    /// Whether the other values could have been keys once.
    misses_look_deleted: bool,
}

impl Keys {
    pub fn of_all(catalog: &Catalog, scan: &Scan, sizes: &[u64]) -> Vec<Keys> {
        let of_table = |table: TableId| {
            let column = catalog.tables[table].primary_key()?.into_iter().exactly_one().ok()?;
            let wire_type = &catalog.tables[table].columns[column].wire_type;
            (scan[table].rows > 0 && !wire_type.is_time()).then(|| Keys {
                table,
                column,
                are_numbers: scan[table].numbers[column],
                are_uuids: *wire_type == WireType::Uuid,
                digests: scan[table].distinct(column),
                weight: (sizes[table] as f64 / f64::from(scan[table].rows)).max(1.0),
            })
        };
        (0..scan.len()).filter_map(of_table).collect()
    }

    fn has(&self, digest: i64) -> bool {
        self.digests.binary_search(&digest).is_ok()
    }

    fn largest(&self) -> i64 {
        self.digests[self.digests.len() - 1]
    }

    fn fit(&self, texts: &[String]) -> Option<Fit<'_>> {
        let digest = |text: &String| {
            if self.are_numbers { text.parse().ok() } else { Some(wire::hash(text.as_bytes())) }
        };
        // These stand for "none" in many schemas.
        let is_blank = |text: &&String| ["", "0", "-1"].contains(&text.as_str());
        let values =
            texts.iter().filter(|text| !is_blank(text) || digest(text).is_some_and(|key| self.has(key)));
        let values: Vec<i64> = values.map(digest).collect::<Option<_>>()?;
        let (hits, misses): (Vec<i64>, Vec<i64>) = values.iter().partition(|&&value| self.has(value));
        let was_key = |value: &i64| {
            (1..=self.largest().saturating_add(self.largest() / 10 + MANY as i64)).contains(value)
        };
        (!hits.is_empty()).then(|| Fit {
            keys: self,
            share: hits.len() as f64 / values.len() as f64,
            hits: hits.into_iter().sorted_unstable().dedup().collect(),
            misses_look_deleted: !self.are_numbers || misses.iter().all(was_key),
        })
    }
}

impl Fit<'_> {
    fn is_full(&self) -> bool {
        self.share >= NEARLY_ALL
    }

    fn is_plausible(&self) -> bool {
        self.is_full() || self.share >= MOST && self.misses_look_deleted
    }

    /// Whether other values would hardly be keys by chance.
    fn is_unmistakable(&self) -> bool {
        if !self.keys.are_numbers {
            return self.keys.are_uuids && self.is_plausible() || self.is_full() && self.hits.len() >= MANY;
        }
        let (least, greatest) = (self.hits[0], self.hits[self.hits.len() - 1]);
        let up_to = |bound: i64| self.keys.digests.partition_point(|&key| key <= bound) as f64;
        let density = (up_to(greatest) - up_to(least) + 1.0) / (greatest as f64 - least as f64 + 1.0);
        self.is_full() && self.hits.len() as f64 * (density * self.keys.weight).ln() < NO_CHANCE
    }

    /// Whether the values reach about as far as the keys do.
    fn spans_keys(&self) -> bool {
        let reached = self.keys.digests.partition_point(|key| Some(key) <= self.hits.last());
        self.is_full() && self.hits.len() >= MANY && reached * 10 >= self.keys.digests.len() * 9
    }
}

/// The table that a fitting one extends, if that has keys for more of the values.
fn widest<'f, 'a>(catalog: &Catalog, fit: &'f Fit<'a>, fits: &'f [Fit<'a>]) -> &'f Fit<'a> {
    let base = catalog.base_link(fit.keys.table).map(|link| catalog.links[link].parent);
    let wider = fits.iter().find(|other| Some(other.keys.table) == base && other.hits.len() > fit.hits.len());
    wider.unwrap_or(fit)
}

impl Candidate {
    pub fn guess<'a>(&self, catalog: &Catalog, keys: &'a [Keys]) -> Guess<'a> {
        let referent = names::referent(&self.name);
        let is_role = names::is_role(&self.name);
        let named = self.named_tables(catalog, referent.unwrap_or(&self.name));
        let may_fit =
            |keys: &&Keys| referent.is_some() || is_role || keys.are_uuids || named.contains(&keys.table);
        let mut fits = keys.iter().filter(may_fit).filter_map(|keys| keys.fit(&self.texts)).collect_vec();
        // A table that extends another has the same keys, and only stands for it.
        fits.sort_by_key(|fit| {
            (!fit.is_full(), catalog.base_link(fit.keys.table).is_some(), fit.keys.digests.len())
        });
        let mut by_name = named.iter().filter_map(|&table| fits.iter().find(|fit| fit.keys.table == table));

        if referent.is_none() && !is_role {
            // Such as `country`, which may as well be a plain value.
            let is_sure =
                |fit: &&Fit| fit.keys.table != self.table && (fit.is_unmistakable() || fit.spans_keys());
            let by_uuid = || fits.iter().filter(|fit| fit.keys.are_uuids).find(is_sure);
            return by_name.find(is_sure).or_else(by_uuid).map_or(Guess::None, |fit| Guess::Sure(fit.keys));
        }
        let sure = by_name
            .clone()
            .find(|fit| fit.is_full() || fit.is_plausible() && referent.is_some())
            .or_else(|| fits.iter().find(|fit| fit.is_unmistakable() && !self.mirrors_own_key(fit)))
            .or_else(|| self.by_role(catalog, &fits))
            .or_else(|| self.by_spread(&fits));
        if let Some(fit) = sure {
            return Guess::Sure(widest(catalog, fit, &fits).keys);
        }
        let spanning = fits.iter().find(|fit| fit.spans_keys() && !self.mirrors_own_key(fit));
        let plausible = fits.iter().find(|fit| fit.is_plausible() && !self.mirrors_own_key(fit));
        by_name.next().or(spanning).or(plausible).map_or(Guess::None, |fit| Guess::Doubtful(fit.keys))
    }

    fn mirrors_own_key(&self, fit: &Fit) -> bool {
        fit.keys.table == self.table && self.is_unique
    }

    /// The tables named by the thing or its last words, then those that a column of the same name points at.
    fn named_tables(&self, catalog: &Catalog, thing: &str) -> Vec<TableId> {
        let endings = std::iter::successors(Some(thing), |rest| Some(rest.split_once('_')?.1));
        let by_name = endings.flat_map(|ending| {
            catalog.tables.iter().positions(move |table| is_table_of(&table.name, ending))
        });
        if thing == self.name {
            // A plural such as `comments` is a count.
            return by_name
                .filter(|_| !thing.ends_with('s') || self.texts.iter().any(|text| text.len() > 9))
                .collect();
        }
        let namesakes = catalog.links.iter().filter(|link| {
            let is_plain = link.child != link.parent && link.when.is_none();
            is_plain && snake(&catalog.tables[link.child].names(&link.columns)) == self.name
        });
        let own = (thing == "parent").then_some(self.table);
        itertools::chain!(own, by_name, namesakes.map(|link| link.parent)).unique().collect()
    }

    /// An author or an assignee is a row of the table of users, or of the only table of people that fits.
    fn by_role<'f, 'a>(&self, catalog: &Catalog, fits: &'f [Fit<'a>]) -> Option<&'f Fit<'a>> {
        let name = |fit: &Fit| &catalog.tables[fit.keys.table].name;
        let is_role = names::is_role(&self.name) && !self.has_type_column;
        let people = fits.iter().filter(|fit| is_role && fit.is_full() && names::is_people(name(fit)));
        let users = people.clone().filter(|fit| names::is_users(name(fit)));
        users.exactly_one().ok().or_else(|| people.exactly_one().ok())
    }

    fn by_spread<'f, 'a>(&self, fits: &'f [Fit<'a>]) -> Option<&'f Fit<'a>> {
        let only = fits.iter().filter(|fit| fit.spans_keys()).exactly_one().ok()?;
        let is_foreign = names::is_foreign_id(&self.name);
        (only.keys.table != self.table && !self.is_unique && !self.has_type_column && !is_foreign)
            .then_some(only)
    }
}
