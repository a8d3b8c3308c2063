//! The indexes and statistics that a statement's plan suggests.

use itertools::Itertools;
use serde_json::Value;

use super::conditions::{Condition, IndexKey, Reader, Test, constants};
use crate::risks::Survey;
use crate::risks::stage::{Case, children, explained};
use crate::risks::survey::Table;
use crate::sql::tokens::{names, solid};
use crate::workload::measurement::Measurement;

/// A scan that handles fewer rows needs no help.
const FEW_ROWS: f64 = 300.0;
const MOST_KEYS: usize = 3;
const MOST_INCLUDED: usize = 3;
/// The planner has misjudged a scan that returns so many times more or fewer rows than it expected.
const MISJUDGED: f64 = 10.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    Plain,
    /// The same with the other columns that the statement names, for those that are still heavy.
    Covering,
}

pub struct Index<'a> {
    pub table: &'a Table,
    /// What follows the table's name in `CREATE INDEX`.
    pub definition: String,
    /// For its name.
    pub words: String,
    /// Whether it is meant for the checks of a foreign key, which no plan shows.
    pub is_for_checks: bool,
    /// The extension that it needs.
    pub extension: Option<&'static str>,
}

impl Index<'_> {
    pub fn is(&self, other: &Index) -> bool {
        self.table.oid == other.table.oid && self.definition == other.definition
    }

    /// Whether it has all rows, in the order of these columns first.
    pub fn leads_with(&self, columns: &[String]) -> bool {
        let list = self.table.column_list(columns);
        let rest = list.strip_suffix(')').and_then(|start| self.definition.strip_prefix(start));
        rest.is_some_and(|rest| {
            rest.starts_with([',', ')']) && !solid(rest).iter().any(|own| own.is("where"))
        })
    }
}

/// A step that reads a table, with what the steps above it want of its rows.
struct Scan<'a, 'p> {
    table: &'a Table,
    node: &'p Value,
    conditions: Vec<Condition>,
    joined_by: Vec<IndexKey>,
    /// The keys of a sort above it, each with its direction.
    order: Vec<(IndexKey, String)>,
}

pub fn indexes<'a>(survey: &'a Survey, case: &Case, measured: &Measurement, round: Round) -> Vec<Index<'a>> {
    let mut scans = scans(survey, case, measured);
    scans.retain(|scan| scan.rows() > FEW_ROWS);
    scans.sort_by(|a, b| b.rows().total_cmp(&a.rows()));
    let sql = case.unit.sql();
    let of_plan = scans.iter().flat_map(|scan| scan.indexes(&sql, round));
    let of_checks = if round == Round::Plain { of_foreign_keys(survey, case) } else { Vec::new() };
    of_checks.into_iter().chain(of_plan).collect()
}

/// For the foreign keys that are checked when the statement deletes rows.
pub fn of_foreign_keys<'a>(survey: &'a Survey, case: &Case) -> Vec<Index<'a>> {
    let indexes = case.unindexed_checks(survey).into_iter().filter_map(|key| {
        let table = survey.table(key.child)?;
        let (definition, words) = (table.column_list(&key.columns), key.columns.join("_"));
        Some(Index { table, definition, words, is_for_checks: true, extension: None })
    });
    indexes.collect()
}

/// The tables and columns, as SQL, of scans whose conditions the planner wrongly takes to be independent.
pub fn statistics<'a>(
    survey: &'a Survey,
    case: &Case,
    measured: &Measurement,
) -> Vec<(&'a Table, Vec<String>)> {
    let of_scan = |scan: Scan<'a, '_>| {
        let expected = scan.node["Plan Rows"].as_f64()?.max(1.0);
        let is_misjudged = |rows: f64| rows.max(expected) > MISJUDGED * rows.min(expected).max(1.0);
        let keys =
            scan.conditions.iter().filter(|own| own.constants.is_some()).map(|own| own.key.sql.clone());
        let keys = keys.sorted().dedup().collect_vec();
        // A statement that was stopped has only estimates.
        let is_suspect = scan.node["Actual Rows"].as_f64().is_none_or(is_misjudged);
        (is_suspect && keys.len() >= 2).then_some((scan.table, keys))
    };
    scans(survey, case, measured).into_iter().filter_map(of_scan).collect()
}

fn scans<'a, 'p>(survey: &'a Survey, case: &Case, measured: &'p Measurement) -> Vec<Scan<'a, 'p>> {
    let mut scans = Vec::new();
    let mut paths = explained(measured).map(|explained| vec![&explained["Plan"]]).collect_vec();
    while let Some(path) = paths.pop() {
        let node = path[path.len() - 1];
        paths.extend(children(node).map(|child| [&path[..], &[child]].concat()));
        let table = case.table_of(survey, node).filter(|_| node["Node Type"] != "ModifyTable");
        scans.extend(table.map(|table| Scan::new(table, &path)));
    }
    scans
}

impl<'a, 'p> Scan<'a, 'p> {
    /// `path` leads from the top of the plan to the scan.
    fn new(table: &'a Table, path: &[&'p Value]) -> Scan<'a, 'p> {
        let node = path[path.len() - 1];
        let alias = node["Alias"].as_str().unwrap_or_default();
        let own = Reader { table, alias };
        // A partition is called `t_1` in its own step, and `t` in those above.
        let of_parent =
            alias.rsplit_once('_').filter(|_| table.is_partitioned).map(|(alias, _)| Reader { table, alias });
        let readers = || [own].into_iter().chain(of_parent);
        let read = |reader: Reader, node: &Value, keys: [&str; 3]| {
            keys.iter()
                .filter_map(|key| node[key].as_str())
                .flat_map(|text| reader.conditions(text))
                .collect_vec()
        };

        let joins = path.iter().cartesian_product(readers().collect_vec());
        let joins =
            joins.flat_map(|(above, reader)| read(reader, above, ["Hash Cond", "Merge Cond", "Join Filter"]));
        let sort = path.iter().rev().find_map(|above| above["Sort Key"].as_array()).into_iter().flatten();
        let order = sort.map_while(|key| readers().find_map(|reader| reader.sort_key(key.as_str()?)));
        Scan {
            table,
            node,
            conditions: read(own, node, ["Index Cond", "Recheck Cond", "Filter"]),
            joined_by: joins.filter(|join| join.test == Test::Equal).map(|join| join.key).unique().collect(),
            order: order.take(MOST_KEYS).collect(),
        }
    }

    /// Those that it handled. Without measurements its cost stands in, of which a hundredth is one row.
    fn rows(&self) -> f64 {
        let count = |key: &str| self.node[key].as_f64().unwrap_or(0.0);
        match self.node["Actual Loops"].as_f64() {
            Some(loops) => loops * (count("Actual Rows") + count("Rows Removed by Filter")),
            None => 100.0 * count("Total Cost"),
        }
    }

    fn indexes(&self, sql: &str, round: Round) -> Vec<Index<'a>> {
        // A partial index serves only a condition that is the same in every call.
        let written = constants(&solid(sql));
        let is_fixed = |own: &&Condition| {
            let is_written =
                own.constants.as_ref().is_some_and(|all| all.iter().all(|one| written.contains(one)));
            is_written && (own.test == Test::Other || own.test == Test::Equal && self.is_state(&own.key))
        };
        let (fixed, varying): (Vec<_>, Vec<_>) = self.conditions.iter().partition(is_fixed);
        let mut indexes = self.btrees(&self.conditions.iter().collect_vec(), &[], sql, round);
        if !fixed.is_empty() {
            indexes.extend(self.btrees(&varying, &fixed, sql, round));
        }
        for Condition { key, test, .. } in self.conditions.iter().filter(|_| round == Round::Plain) {
            let definition = match test {
                Test::Prefix => format!("({} text_pattern_ops)", key.sql),
                Test::Pattern => format!("USING gin ({} gin_trgm_ops)", key.sql),
                Test::Contains => format!("USING gin ({})", key.sql),
                _ => continue,
            };
            let (words, extension) = (key.words.clone(), (*test == Test::Pattern).then_some("pg_trgm"));
            indexes.push(Index { table: self.table, definition, words, is_for_checks: false, extension });
        }
        indexes
    }

    /// Whether a key holds one of a few states. An id or an address in a statement is only an example of many.
    fn is_state(&self, key: &IndexKey) -> bool {
        let is_link = self.table.links.iter().any(|link| link.column == key.words);
        key.is_column && !is_link && self.table.column(&key.words).is_some_and(|column| column.has_few_values)
    }

    /// Equalities come first, and then one range, the order or a join's key.
    fn btrees(
        &self,
        conditions: &[&Condition],
        fixed: &[&Condition],
        sql: &str,
        round: Round,
    ) -> Vec<Index<'a>> {
        let keys_of = |test: Test| {
            conditions.iter().filter(move |own| own.test == test).map(|own| (own.key.clone(), String::new()))
        };
        let equal =
            keys_of(Test::Equal).sorted_by_key(|(key, _)| self.is_state(key)).take(MOST_KEYS).collect_vec();
        // An index is read backwards as well, so only mixed directions need to be written.
        let is_plain = self.order.iter().all(|(_, direction)| direction == "DESC");
        let order = self
            .order
            .iter()
            .map(|(key, own)| (key.clone(), if is_plain { String::new() } else { own.clone() }));
        let mut lists = vec![equal.clone(), equal.iter().cloned().chain(order).collect()];
        lists.extend(keys_of(Test::Range).map(|range| [&equal[..], &[range]].concat()));
        for key in &self.joined_by {
            let joined = [(key.clone(), String::new())];
            lists.push([&joined[..], &equal[..]].concat());
            lists.extend(
                keys_of(Test::Range).take(1).map(|range| [&joined[..], &equal[..], &[range]].concat()),
            );
        }
        if lists.iter().all(Vec::is_empty) {
            lists.extend(fixed.first().map(|own| vec![(own.key.clone(), String::new())]));
        }
        lists.into_iter().filter_map(|keys| self.btree(keys, fixed, sql, round)).collect()
    }

    fn btree(
        &self,
        keys: Vec<(IndexKey, String)>,
        fixed: &[&Condition],
        sql: &str,
        round: Round,
    ) -> Option<Index<'a>> {
        let keys = keys.into_iter().unique_by(|(key, _)| key.clone()).collect_vec();
        keys.first()?;
        let list = keys
            .iter()
            .map(|(key, direction)| format!("{} {direction}", key.sql).trim_end().to_owned())
            .join(", ");
        let mut definition = format!("({list})");
        if round == Round::Covering {
            let named = names(sql);
            let is_key = |printed: &str| keys.iter().any(|(key, _)| key.sql == printed);
            let others =
                self.table.columns.iter().filter(|own| named.contains(&own.name) && !is_key(&own.printed));
            let others = others.collect_vec();
            // A long value would be refused by the index, and its row by the table.
            if !(1..=MOST_INCLUDED).contains(&others.len())
                || others.iter().any(|column| !column.is_fixed_size)
            {
                return None;
            }
            definition += &format!(" INCLUDE ({})", others.iter().map(|column| &column.printed).join(", "));
        }
        if !fixed.is_empty() {
            definition += &format!(" WHERE {}", fixed.iter().map(|own| &own.sql).join(" AND "));
        }
        let words = keys.iter().map(|(key, _)| &key.words).join("_");
        Some(Index { table: self.table, definition, words, is_for_checks: false, extension: None })
    }
}
