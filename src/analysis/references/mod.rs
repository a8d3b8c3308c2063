//! Finds the references that no foreign key declares, by their names and their values.

mod dangling;
mod guess;
mod mentions;
pub mod natural;
pub mod nested_sets;
mod polymorphic;
pub mod trees;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

pub use self::dangling::Dangling;
use self::guess::{Candidate, Guess, Keys};
use super::names::{self, is_table_of, snake};
use super::sample::Sample;
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Origin, Reference, Unfollowed, WireType};
use crate::config::Config;
use crate::model::TableId;
use crate::spool::embedded::Container;
use crate::spool::{Spool, wire};

/// Adds to the catalog the links and references that the rows bear out, and notes the doubtful ones. `sizes` are the
/// tables' rows in the source, which are more than the scan's where that is of a sample.
pub fn find(catalog: &mut Catalog, scan: &Scan, spool: &Spool, sizes: &[u64], config: &Config) -> Result<()> {
    let keys = Keys::of_all(catalog, scan, sizes);
    let samples: Vec<Sample> =
        (0..scan.len()).into_par_iter().map(|table| Sample::of(spool, table)).collect::<Result<_>>()?;
    for (table, sample) in samples.iter().enumerate() {
        if catalog.tables[table].outside {
            continue;
        }
        let mut finder = Finder { catalog, scan, config, keys: &keys, table, sample };
        for column in 0..finder.catalog.tables[table].columns.len() {
            finder.look_at(column);
        }
        trees::add(catalog, scan, spool, table, sample)?;
    }
    natural::add(catalog, scan);
    catalog.unfollowed.extend(mentions::find(catalog, scan, &samples));
    let is_wanted = |origin: Origin, name: &String| origin != Origin::Found || !config.ignore.contains(name);
    catalog.links.retain(|link| is_wanted(link.origin, &link.name));
    catalog.references.retain(|reference| is_wanted(reference.origin, &reference.name));
    catalog.unfollowed.retain(|doubtful| !config.ignore.contains(&doubtful.name));
    Ok(())
}

/// For a line of the config. A JSON string is a TOML string on one line.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The work on one table.
struct Finder<'a> {
    catalog: &'a mut Catalog,
    scan: &'a Scan,
    config: &'a Config,
    keys: &'a [Keys],
    table: TableId,
    sample: &'a Sample,
}

impl Finder<'_> {
    fn look_at(&mut self, column: ColumnId) {
        let described = &self.catalog.tables[self.table].columns[column];
        let is_ignored = self.config.ignore.contains(&self.catalog.column_name(self.table, column));
        if is_ignored || described.generated.is_some() {
            return;
        }
        match Container::of(described) {
            Some(container) => self.look_inside(column, &container),
            None if self.is_explained(column) => {}
            None => self.look_at_plain(column),
        }
    }

    /// Whether a column is the table's own key, or a link gives it its value in every row.
    fn is_explained(&self, column: ColumnId) -> bool {
        let table = &self.catalog.tables[self.table];
        let name = snake(&table.columns[column].name);
        let names_another = names::referent(&name).is_some_and(|thing| !is_table_of(&table.name, thing));
        let is_own_key = table.primary_key() == Some(vec![column]) && !names_another;
        let always_fills = |link: &Link| {
            link.columns.len() == 1 || link.columns.iter().all(|&column| table.columns[column].not_null)
        };
        let mut links = self.catalog.links.iter().filter(|link| link.child == self.table);
        // Values alone are no reason to give a column of a link a second parent.
        let is_unnamed = names::referent(&name).is_none();
        is_own_key || links.any(|link| link.columns.contains(&column) && (is_unnamed || always_fills(link)))
    }

    fn look_at_plain(&mut self, column: ColumnId) {
        let typed = polymorphic::links(self.catalog, self.scan, self.table, column);
        if !typed.is_empty() {
            return typed.into_iter().for_each(|link| self.catalog.add_link(link));
        }
        let table = &self.catalog.tables[self.table];
        let described = &table.columns[column];
        let wire_type = &described.wire_type;
        if !wire_type.is_integer()
            && !matches!(wire_type, WireType::Text | WireType::Uuid | WireType::Numeric)
        {
            return;
        }
        let candidate = Candidate {
            table: self.table,
            name: snake(&described.name),
            texts: self.sample.values(column).filter_map(|(_, value)| wire::text(wire_type, value)).collect(),
            is_unique: table.is_key(&[column]),
            has_type_column: polymorphic::type_column(table, column).is_some(),
        };
        match candidate.guess(self.catalog, self.keys) {
            Guess::Sure(keys) => {
                let link =
                    Link::new(Origin::Found, (self.table, vec![column]), (keys.table, vec![keys.column]));
                self.catalog.add_link(link);
            }
            Guess::Doubtful(keys) => {
                self.doubt(self.catalog.column_name(self.table, column), column, &[], keys.table)
            }
            Guess::None => {}
        }
    }

    fn look_inside(&mut self, column: ColumnId, container: &Container) {
        let mut by_path = BTreeMap::<Vec<String>, Vec<String>>::new();
        for inner in self.sample.values(column).flat_map(|(_, value)| container.contents(value)) {
            by_path.entry(inner.path).or_default().push(inner.text);
        }
        let column_name = self.catalog.tables[self.table].columns[column].name.clone();
        for (path, texts) in by_path {
            let name = self.catalog.embedded_name(self.table, column, &path);
            if self.catalog.references.iter().any(|known| known.name == name) {
                continue;
            }
            let words = match &path[..] {
                [] => snake(&column_name),
                [.., holder, id] if id == "id" => format!("{}_id", snake(holder)),
                [.., member] => snake(member),
            };
            let candidate =
                Candidate { table: self.table, name: words, texts, is_unique: false, has_type_column: false };
            match candidate.guess(self.catalog, self.keys) {
                Guess::Sure(&Keys { table: parent, column: key, .. }) => {
                    let origin = Origin::Found;
                    self.catalog.references.push(Reference {
                        name,
                        child: self.table,
                        column,
                        path,
                        parent,
                        key,
                        origin,
                    });
                }
                Guess::Doubtful(keys) => self.doubt(name, column, &path, keys.table),
                Guess::None => {}
            }
        }
    }

    fn doubt(&mut self, name: String, column: ColumnId, path: &[String], parent: TableId) {
        let table = &self.catalog.tables[self.table];
        let parent = quoted(&self.catalog.tables[parent].label);
        let mut entries = vec![
            format!("table = {}", quoted(&table.label)),
            format!("columns = [{}]", quoted(&table.columns[column].name)),
        ];
        if !path.is_empty() {
            entries.push(format!("member = [{}]", path.iter().map(|name| quoted(name)).join(", ")));
        }
        entries.push(match polymorphic::type_column(table, column) {
            Some(types) => {
                let known = self.scan[self.table].dictionaries[types].iter().flat_map(BTreeMap::values);
                let parents = known.take(3).map(|value| format!("{} = {parent}", quoted(value))).join(", ");
                format!("type_column = {}, parents = {{ {parents} }}", quoted(&table.columns[types].name))
            }
            None => format!("parent = {parent}"),
        });
        let config = format!("links = [{{ {} }}]", entries.join(", "));
        self.catalog.unfollowed.push(Unfollowed { name, config });
    }
}
