//! JSON members that repeat a column of their row, or of the row that it belongs to.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::finding::{At, CopyTables, Finding, Invariant, Writes};
use crate::analysis::names::snake;
use crate::catalog::{ColumnId, WireType};
use crate::conventions::evidence::{Evidence, agree};
use crate::conventions::routes::{self, Route};
use crate::model::Row;
use crate::spool::embedded::Container;
use crate::spool::wire;

/// A member needs so many different values, or it may equal a column by chance.
const LEAST_DISTINCT: usize = 5;

/// A member's values, each with its row.
type Occurrences = Vec<(usize, String)>;

/// The JSON member at `path` is the column `original` of the row that `route` leads to.
#[derive(Clone, Debug)]
pub struct Member {
    column: ColumnId,
    pub path: Vec<String>,
    pub route: Route,
    pub original: ColumnId,
}

impl Invariant for Member {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let members =
            tables.catalog().tables[self.route.from].columns[self.column].embedded_sql("r", &self.path);
        let pairs = tables.reach(&self.route, &[self.column], &[self.original])?;
        Some(format!(
            "select avg((member is distinct from original::text)::int) \
             from (select {members} as member, \"aspect 0\" as original from {pairs} r) t where member is not null"
        ))
    }
}

impl Evidence<'_> {
    /// The findings write nothing, since the members of a column are computed together.
    pub(super) fn members(&self, at: At, json: &Container) -> Result<Vec<(Member, Finding)>> {
        let (table, column) = at;
        let routes = [vec![Route::own(table)], routes::from(self.catalog, table)].concat();
        let originals: BTreeMap<_, _> = occurrences(json, self.samples[table].values(column), |_| true)
            .into_iter()
            .filter_map(|(path, values)| Some((path.clone(), self.original(&routes, &path, &values)?)))
            .collect();
        if originals.is_empty() {
            return Ok(Vec::new());
        }
        let documents = self.spool.column(table, column)?;
        let all = documents.iter().enumerate().filter_map(|(row, value)| Some((row, value?)));
        let judged = |(path, values): (Vec<String>, Occurrences)| {
            let (route, original) = originals[&path];
            let words =
                format!("[{}] repeats {}", path.join("."), self.catalog.column_name(route.to, original));
            let verdicts = self.pairs(route, original, &values).into_iter().map(|(a, b)| a == b);
            let member = Member { column, path, route: route.clone(), original };
            let finding = self.judged(at, words, Vec::new(), member.clone(), verdicts)?;
            Some((member, Finding { writes: Writes::Nothing, ..finding }))
        };
        Ok(occurrences(json, all, |path| originals.contains_key(path))
            .into_iter()
            .filter_map(judged)
            .collect())
    }

    /// The nearest column that a member repeats; of several in one table, its namesake or else the key.
    fn original<'r>(
        &self,
        routes: &'r [Route],
        path: &[String],
        values: &Occurrences,
    ) -> Option<(&'r Route, ColumnId)> {
        values.iter().map(|value| &value.1).unique().nth(LEAST_DISTINCT - 1)?;
        let name = snake(path.last()?);
        routes.iter().find_map(|route| {
            let table = self.table(route.to);
            let has_text = |&column: &ColumnId| {
                let described = &table.columns[column];
                let is_plain =
                    matches!(described.wire_type, WireType::Text | WireType::Uuid | WireType::Numeric);
                described.generated.is_none() && (is_plain || described.wire_type.is_integer())
            };
            let columns = (0..table.columns.len()).filter(has_text);
            let strangeness = |&column: &ColumnId| {
                let own = snake(&table.columns[column].name);
                (own != name && own != format!("{name}_id"), !table.is_key(&[column]))
            };
            let original = columns
                .sorted_by_key(strangeness)
                .find(|&column| agree(&self.pairs(route, column, values)))?;
            Some((route, original))
        })
    }

    /// The digest of each value, with that of the column at the route's end.
    fn pairs(&self, route: &Route, column: ColumnId, values: &Occurrences) -> Vec<(i64, i64)> {
        let described = &self.table(route.to).columns[column];
        let pair = |(row, text): &(usize, String)| {
            let original =
                self.scan[route.to].columns[column][route.in_source(self.source, *row as Row)? as usize];
            let digest = match described.wire_type {
                // A whole number is its own digest.
                WireType::Numeric => text.parse().ok(),
                _ => {
                    wire::parse(&described.wire_type, text).map(|bytes| wire::digest(described, Some(&bytes)))
                }
            };
            let digest = digest.unwrap_or_else(|| wire::hash(text.as_bytes()));
            Some((digest, original))
        };
        values.iter().filter_map(pair).collect()
    }
}

fn occurrences<'a>(
    json: &Container,
    documents: impl Iterator<Item = (usize, &'a [u8])>,
    is_wanted: impl Fn(&[String]) -> bool,
) -> BTreeMap<Vec<String>, Occurrences> {
    let mut by_path = BTreeMap::<_, Occurrences>::new();
    for (row, document) in documents {
        for inner in json.contents(document).into_iter().filter(|inner| is_wanted(&inner.path)) {
            by_path.entry(inner.path).or_default().push((row, inner.text));
        }
    }
    by_path
}
