//! Finds each row's parent, and the links that no foreign key declares.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::names::{is_table_of, snake};
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Origin, WireType};
use crate::config::{Config, Mask};
use crate::model::{NO_VALUE, NULL, Row, TableId};
use crate::spool::wire;

/// The share of a column's values that must be keys of the table that its name suggests.
const MATCHING: f64 = 0.98;

/// The parent of each row. A value that no parent has counts as NULL.
pub fn resolve(catalog: &Catalog, scan: &Scan, link: &Link) -> Vec<Row> {
    let (children, parents) = (&scan[link.child], &scan[link.parent]);
    // Django keeps a number in a text column.
    let as_text = |own: ColumnId, key: ColumnId| {
        catalog.tables[link.child].columns[own].wire_type == WireType::Text && parents.numbers[key]
    };
    let key = |row: Row| {
        let parts = link.columns.iter().zip(&link.keys).map(|(&own, &key)| {
            match parents.columns[key][row as usize] {
                number if number != NO_VALUE && as_text(own, key) => {
                    wire::hash(number.to_string().as_bytes())
                }
                digest => digest,
            }
        });
        parts.reduce(wire::combine).filter(|&digest| digest != NO_VALUE)
    };
    let rows: FxHashMap<i64, Row> =
        (0..parents.rows).rev().filter_map(|row| Some((key(row)?, row))).collect();
    let applies = applies(catalog, scan, link);
    let parent = |row| rows.get(&children.of(&link.columns, row)).copied().filter(|_| applies(row));
    (0..children.rows as usize).map(|row| parent(row).unwrap_or(NULL)).collect()
}

/// Whether a row is of a polymorphic link's type.
fn applies<'a>(catalog: &Catalog, scan: &'a Scan, link: &Link) -> impl Fn(usize) -> bool + use<'a> {
    let wanted = link.when.as_ref().map(|(at, text)| {
        let column = &catalog.tables[link.child].columns[*at];
        (
            &scan[link.child].columns[*at],
            wire::parse(&column.wire_type, text).map(|bytes| wire::digest(column, Some(&bytes))),
        )
    });
    move |row| wanted.is_none_or(|(types, wanted)| Some(types[row]) == wanted)
}

/// The rows that have a value for a link but no parent, and all that have a value.
pub fn orphans(catalog: &Catalog, scan: &Scan, link: &Link) -> (usize, usize) {
    let (parents, applies) = (resolve(catalog, scan, link), applies(catalog, scan, link));
    let set =
        (0..parents.len()).filter(|&row| applies(row) && scan[link.child].of(&link.columns, row) != NO_VALUE);
    set.fold((0, 0), |(orphans, all), row| (orphans + usize::from(parents[row] == NULL), all + 1))
}

/// Sets the links into tables that are left `empty` to NULL, by masking them so. Fails where a row needs its parent.
pub fn cut_off(catalog: &mut Catalog, scan: &Scan, empty: &[bool]) -> Result<()> {
    for (id, link) in catalog.links.clone().iter().enumerate().filter(|(_, link)| empty[link.parent]) {
        if orphans(catalog, scan, link).1 == 0 {
            continue;
        }
        let (free, child) = (catalog.free_columns(id), &catalog.tables[link.child]);
        let is_checked = child
            .checks
            .iter()
            .any(|check| free.iter().any(|column| child.inputs(&check.expression).contains(column)));
        ensure!(
            !free.is_empty() && !is_checked,
            "`{0}` needs rows in `{1}`; add `{0}` to --empty, or take `{1}` out",
            child.label,
            catalog.tables[link.parent].label
        );
        free.into_iter()
            .for_each(|column| catalog.tables[link.child].columns[column].mask = Some(Mask::Null));
    }
    Ok(())
}

/// Adds the links that names suggest and the rows bear out.
pub fn find(catalog: &mut Catalog, scan: &Scan, config: &Config) {
    let columns = catalog
        .tables
        .iter()
        .enumerate()
        .flat_map(|(id, table)| (0..table.columns.len()).map(move |c| (id, c)));
    for (child, column) in columns.collect_vec() {
        let table = &catalog.tables[child];
        let name = snake(&table.columns[column].name);
        let Some(thing) = ["_id", "_uuid", "id"].iter().find_map(|ending| name.strip_suffix(ending)) else {
            continue;
        };
        let is_linked = |link: &Link| {
            let is_required = || link.columns.iter().all(|&column| table.columns[column].not_null);
            link.child == child
                && link.columns.contains(&column)
                && (link.columns.len() == 1 || is_required())
        };
        let is_own_key = table.primary_key() == Some(vec![column])
            && (thing.is_empty() || is_table_of(&table.name, thing));
        let is_ignored = config.ignore.contains(&catalog.column_name(child, column));
        if is_own_key
            || is_ignored
            || table.outside
            || table.columns[column].generated.is_some()
            || catalog.links.iter().any(is_linked)
        {
            continue;
        }
        let link = |parent: TableId, when: Option<(ColumnId, String)>| {
            let keys = catalog.tables[parent].primary_key().filter(|keys| keys.len() == 1)?;
            let (own, key) =
                (&table.columns[column].wire_type, &catalog.tables[parent].columns[keys[0]].wire_type);
            let is_alike = own == key || own.is_integer() && key.is_integer() || *own == WireType::Text;
            let link = Link { when, ..Link::new(Origin::Found, (child, vec![column]), (parent, keys)) };
            let (orphans, all) = if is_alike { orphans(catalog, scan, &link) } else { (0, 0) };
            (all > 0 && (all - orphans) as f64 >= MATCHING * all as f64).then_some(link)
        };
        let found = match polymorphic(catalog, scan, child, thing) {
            Some(parents) => {
                parents.into_iter().filter_map(|(when, parent)| link(parent, Some(when))).collect_vec()
            }
            None => suggested(catalog, child, &name, thing)
                .into_iter()
                .find_map(|parent| link(parent, None))
                .into_iter()
                .collect(),
        };
        found.into_iter().for_each(|link| catalog.add_link(link));
    }
    catalog.links.retain(|link| link.origin != Origin::Found || !config.ignore.contains(&link.name));
}

/// The tables named by the thing or its last words, then those that a column of the same name points at.
fn suggested(catalog: &Catalog, child: TableId, column: &str, thing: &str) -> Vec<TableId> {
    let endings = std::iter::successors(Some(thing), |rest| Some(rest.split_once('_')?.1));
    let by_name = endings
        .flat_map(|ending| catalog.tables.iter().positions(move |table| is_table_of(&table.name, ending)));
    let namesakes =
        catalog.links.iter().filter(|link| snake(&catalog.tables[link.child].names(&link.columns)) == column);
    let namesakes =
        namesakes.filter(|link| link.child != link.parent && link.when.is_none()).map(|link| link.parent);
    (thing == "parent").then_some(child).into_iter().chain(by_name).chain(namesakes).unique().collect()
}

/// The parent for each value of a type column beside the column, as Rails and Django write them.
fn polymorphic(
    catalog: &Catalog,
    scan: &Scan,
    child: TableId,
    thing: &str,
) -> Option<Vec<((ColumnId, String), TableId)>> {
    let column =
        |name: &str| catalog.tables[child].columns.iter().position(|column| snake(&column.name) == name);
    if let Some(types) = column(&format!("{thing}_type")) {
        let parent = |class: &String| {
            let names = [snake(&class.replace("::", "_")), snake(class.rsplit([':', '\\', '.']).next()?)];
            let parent = names
                .iter()
                .find_map(|name| catalog.tables.iter().position(|table| is_table_of(&table.name, name)))?;
            Some(((types, class.clone()), parent))
        };
        let parents = scan[child].dictionaries[types].as_ref()?.values().filter_map(parent).collect_vec();
        return (!parents.is_empty()).then_some(parents);
    }
    let types = column("content_type_id").filter(|_| thing == "object")?;
    let registry = catalog.tables.iter().position(|table| table.name == "django_content_type")?;
    let [id, app, model] = ["id", "app_label", "model"].map(|name| catalog.tables[registry].column(name));
    let (id, named) = (id?, [app?, model?]);
    let parents = catalog.tables.iter().enumerate().flat_map(|(parent, table)| {
        table.name.match_indices('_').filter_map(move |(at, _)| {
            let digest = wire::combine(
                wire::hash(&table.name.as_bytes()[..at]),
                wire::hash(&table.name.as_bytes()[at + 1..]),
            );
            let row =
                (0..scan[registry].rows as usize).find(|&row| scan[registry].of(&named, row) == digest)?;
            Some(((types, scan[registry].columns[id][row].to_string()), parent))
        })
    });
    Some(parents.collect())
}
