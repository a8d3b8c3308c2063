//! The rule that a table has a row for each row of some kinds in the table that it extends, and for no other.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::trees::found;
use crate::analysis::names::is_kind;
use crate::catalog::ColumnId;
use crate::conventions::evidence::Evidence;
use crate::model::{NO_VALUE, Rule, RuleKind, TableId};
use crate::sql::literal;

/// Without a telling name, a column must divide so many rows on either side to count as their kind.
const LEAST_OF_KIND: usize = 12;

/// A column of the extended table, or of one that this extends in turn.
struct KindColumn {
    /// How many base links it is above the extended table.
    level: usize,
    table: TableId,
    column: ColumnId,
    /// By row of the extended table.
    values: Vec<i64>,
}

impl Evidence<'_> {
    pub(super) fn subtype(&self, table: TableId) -> Option<Rule> {
        let catalog = &self.catalog;
        let link = catalog.base_link(table).filter(|&link| self.data.schema().grows(link))?;
        let base = catalog.links[link].parent;
        let is_extended =
            self.data.source.degrees(link).into_iter().map(|children| children > 0).collect_vec();
        let extended = is_extended.iter().filter(|&&is| is).count();
        if extended == 0 || extended != self.data.rows(table) as usize {
            return None;
        }
        let (whose, condition) = if extended == is_extended.len() {
            (extended >= LEAST_OF_KIND).then(|| (catalog.tables[base].label.clone(), "true".into()))?
        } else {
            let kind = self.kind_column(base, &is_extended)?;
            (
                format!("some {}", catalog.column_name(kind.table, kind.column)),
                self.kind_sql(&kind, &is_extended),
            )
        };
        let name = format!("{} has a row for each of {whose}", catalog.tables[table].label);
        Some(Rule { condition: Some(condition), ..found(name, table, RuleKind::Subtype { link }, extended) })
    }

    /// The column that decides which rows of `base` are extended; rather one that is called a kind.
    fn kind_column(&self, base: TableId, is_extended: &[bool]) -> Option<KindColumn> {
        let catalog = &self.catalog;
        let extended = is_extended.iter().filter(|&&is| is).count();
        let needs_name = extended.min(is_extended.len() - extended) < LEAST_OF_KIND;
        let is_named = |kind: &KindColumn| is_kind(&catalog.tables[kind.table].columns[kind.column].name);
        let decides = |kind: &KindColumn| {
            let mut seen = FxHashMap::default();
            kind.values.iter().zip(is_extended).all(|(value, is)| *seen.entry(value).or_insert(is) == is)
        };
        let path = &catalog.base_links(base);
        let of_level = |level: usize| {
            let table = path[..level].last().map_or(base, |&link| catalog.links[link].parent);
            let has_few_values = move |&column: &ColumnId| {
                let known = self.scan[table].dictionaries[column].as_ref();
                // A link into a growing table has other values in a copy.
                let mut links =
                    self.data.schema().links_from(table).filter(|&link| self.data.schema().grows(link));
                known.is_some_and(|kinds| 2 * kinds.len() <= is_extended.len())
                    && !links.any(|link| catalog.links[link].columns.contains(&column))
            };
            (0..catalog.tables[table].columns.len()).filter(has_few_values).map(move |column| {
                let rows = (0..self.data.rows(base)).map(|row| self.follow(&path[..level], row));
                let values = rows
                    .map(|row| row.map_or(NO_VALUE, |row| self.scan[table].columns[column][row as usize]));
                KindColumn { level, table, column, values: values.collect() }
            })
        };
        let deciding = (0..=path.len()).flat_map(of_level).filter(decides);
        deciding.filter(|kind| is_named(kind) || !needs_name).min_by_key(|kind| !is_named(kind))
    }

    /// SQL that is true where a row is of an extended kind. It is `p0`, and the rows that it extends are `p1` and so on.
    fn kind_sql(&self, kind: &KindColumn, is_extended: &[bool]) -> String {
        let of_extended = kind.values.iter().zip(is_extended).filter(|(_, is)| **is).map(|(&value, _)| value);
        let of_extended = of_extended.unique().collect_vec();
        let texts = self.scan[kind.table].dictionaries[kind.column].iter().flatten();
        let listed = texts.filter(|(value, _)| of_extended.contains(value)).map(|(_, text)| literal(text));
        let column = format!("p{}.{}", kind.level, self.quoted(kind.table, kind.column));
        format!(
            "case when {column} is null then {} else {column}::text = any (array[{}]::text[]) end",
            of_extended.contains(&NO_VALUE),
            listed.format(", "),
        )
    }
}
