//! Finds each row's parent on a link.

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, WireType};
use crate::config::Mask;
use crate::model::{NO_VALUE, NULL, Row};
use crate::spool::wire;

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
    orphans_among(catalog, scan, link, |_| true)
}

/// The same for the values whose digests are wanted.
pub fn orphans_among(
    catalog: &Catalog,
    scan: &Scan,
    link: &Link,
    is_wanted: impl Fn(i64) -> bool,
) -> (usize, usize) {
    let (parents, applies) = (resolve(catalog, scan, link), applies(catalog, scan, link));
    let is_set = |value: i64| value != NO_VALUE && is_wanted(value);
    let set =
        (0..parents.len()).filter(|&row| applies(row) && is_set(scan[link.child].of(&link.columns, row)));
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
