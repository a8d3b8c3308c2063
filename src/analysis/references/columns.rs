//! Which of a table's columns, array elements and JSON members may be references.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::candidate::{Candidate, Values, is_token};
use super::keys::key_column;
use super::polymorphic;
use crate::analysis::names::{self, is_table_of, snake};
use crate::analysis::sample::{Sample, texts};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, WireType};
use crate::config::Config;
use crate::model::{NO_VALUE, TableId};
use crate::spool::embedded::Container;
use crate::spool::{Spool, wire};

pub struct Columns<'a> {
    pub scan: &'a Scan,
    pub spool: &'a Spool,
    pub config: &'a Config,
    pub table: TableId,
    pub sample: &'a Sample,
}

impl Columns<'_> {
    /// Also adds the links whose type column names their table, which need no weighing.
    pub fn candidates(&self, catalog: &mut Catalog) -> Result<Vec<Candidate>> {
        let mut candidates = Vec::new();
        for column in 0..catalog.tables[self.table].columns.len() {
            let described = &catalog.tables[self.table].columns[column];
            let is_ignored = self.config.ignore.contains(&catalog.column_name(self.table, column));
            if is_ignored || described.generated.is_some() {
                continue;
            }
            if let Some(container) = Container::of(described) {
                candidates.extend(self.inside(catalog, column, &container));
            } else if may_hold_keys(&described.wire_type) && !self.is_explained(catalog, column) {
                for link in polymorphic::links(catalog, self.scan, self.table, column) {
                    catalog.add_link(link);
                }
                candidates.extend(self.plain(catalog, column)?);
            }
        }
        Ok(candidates)
    }

    /// Whether a column is the table's own key, or a link gives it its value in every row.
    fn is_explained(&self, catalog: &Catalog, column: ColumnId) -> bool {
        let table = &catalog.tables[self.table];
        let name = snake(&table.columns[column].name);
        let names_another = names::referent(&name).is_some_and(|thing| !is_table_of(&table.name, thing));
        let has_sequence = table.columns[column].sequence_max.is_some();
        let is_own_key = key_column(table) == Some(column) && (!names_another || has_sequence);
        let always_fills = |link: &Link| {
            link.when.is_none()
                && (link.columns.len() == 1
                    || link.columns.iter().all(|&column| table.columns[column].not_null))
        };
        let mut links = catalog.links.iter().filter(|link| link.child == self.table);
        // Values alone are no reason to give a column of a link a second parent.
        let is_unnamed = names::referent(&name).is_none();
        is_own_key || links.any(|link| link.columns.contains(&column) && (is_unnamed || always_fills(link)))
    }

    /// One candidate for the column, or one for each type of row that has no link yet.
    fn plain(&self, catalog: &Catalog, column: ColumnId) -> Result<Vec<Candidate>> {
        let (table, digest) = (&catalog.tables[self.table], &self.scan[self.table]);
        let whole = Candidate::new((self.table, column), snake(&table.columns[column].name));
        let typed = catalog.links.iter().filter(|link| link.child == self.table && link.columns == [column]);
        let followed = typed.filter_map(|link| Some(&link.when.as_ref()?.1)).collect_vec();
        let types = polymorphic::type_column(table, column)
            .filter(|&types| !table.columns[types].wire_type.is_integer());
        // Rails names a row's base class, which need not be called as its table is.
        let are_classes = |known: &&BTreeMap<i64, String>| {
            !followed.is_empty() || known.values().any(|class| class.starts_with(char::is_uppercase))
        };
        let classes =
            types.and_then(|types| Some((types, digest.dictionaries[types].as_ref().filter(are_classes)?)));
        let Some((types, classes)) = classes else {
            let whole = followed.is_empty().then(|| self.with_values(catalog, whole, |_| true));
            return whole.into_iter().collect();
        };
        let open = classes.iter().filter(|(_, class)| !class.is_empty() && !followed.contains(class));
        let of_class = |(&of_type, class): (&i64, &String)| {
            let named =
                Candidate::new((self.table, column), format!("{}_id", polymorphic::bare_class(class)));
            let candidate = Candidate { when: Some((types, class.clone())), ..named };
            self.with_values(catalog, candidate, |row| digest.columns[types][row] == of_type)
        };
        open.map(of_class).collect()
    }

    fn with_values(
        &self,
        catalog: &Catalog,
        candidate: Candidate,
        is_wanted: impl Fn(usize) -> bool + Copy,
    ) -> Result<Candidate> {
        let (column, digest) = (candidate.column, &self.scan[self.table]);
        let wire_type = &catalog.tables[self.table].columns[column].wire_type;
        let digests = digest.columns[column].iter().copied().enumerate();
        let values = digests.filter(move |&(row, value)| value != NO_VALUE && is_wanted(row));
        if digest.numbers[column] {
            return Ok(Candidate { numbers: Values::of(values), ..candidate });
        }
        let sampled = self.sample.values(column).map(|(_, text)| text).filter(|text| !text.is_empty());
        let may_be_numbers = sampled.clone().all(|text| text.iter().all(u8::is_ascii_digit));
        if *wire_type == WireType::Text && candidate.is_marked() && may_be_numbers {
            let texts = texts(catalog, self.spool, self.table, column)?.into_iter().enumerate();
            let texts = texts.filter_map(|(row, text)| Some((row, text.filter(|_| is_wanted(row))?)));
            return Ok(candidate.with_texts(&texts.collect_vec()));
        }
        let empty = wire::hash(b"");
        Ok(Candidate {
            are_tokens: *wire_type == WireType::Uuid
                || sampled.clone().next().is_some() && sampled.clone().all(is_token),
            hashes: Values::of(values.filter(move |value| value.1 != empty)),
            ..candidate
        })
    }

    fn inside(&self, catalog: &Catalog, column: ColumnId, container: &Container) -> Vec<Candidate> {
        let mut by_path = BTreeMap::<Vec<String>, Vec<(usize, String)>>::new();
        for (row, value) in self.sample.values(column) {
            for inner in container.contents(value) {
                by_path.entry(inner.path).or_default().push((row, inner.text));
            }
        }
        by_path.retain(|path, _| {
            let name = catalog.embedded_name(self.table, column, path);
            catalog.references.iter().all(|known| known.name != name)
        });
        let candidate = |(path, texts): (Vec<String>, Vec<(usize, String)>)| {
            let name = match &path[..] {
                [] => snake(&catalog.tables[self.table].columns[column].name),
                [.., holder, id] if id == "id" => format!("{}_id", snake(holder)),
                [.., member] => snake(member),
            };
            let mut candidate = Candidate::new((self.table, column), name).with_texts(&texts);
            // They are those of a sample.
            candidate.numbers.is_complete = false;
            candidate.hashes.is_complete = false;
            Candidate { path: Some(path), ..candidate }
        };
        by_path.into_iter().map(candidate).collect()
    }
}

fn may_hold_keys(wire_type: &WireType) -> bool {
    wire_type.is_integer() || matches!(wire_type, WireType::Text | WireType::Uuid | WireType::Numeric)
}
