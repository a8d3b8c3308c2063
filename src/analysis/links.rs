//! Finds each row's parent on a link.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;
use rustc_hash::{FxBuildHasher, FxHashMap};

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
    let keys = link.columns.iter().zip(&link.keys).map(|(&own, &key)| (key, as_text(own, key))).collect_vec();
    let key = |row: Row| {
        let parts = keys.iter().map(|&(key, as_text)| match parents.columns[key][row as usize] {
            number if number != NO_VALUE && as_text => wire::hash(number.to_string().as_bytes()),
            digest => digest,
        });
        parts.reduce(wire::combine).filter(|&digest| digest != NO_VALUE)
    };
    let rows = KeyIndex::of(parents.rows, key);
    let applies = applies(catalog, scan, link);
    let parent = |row| if applies(row) { rows.get(children.of(&link.columns, row)) } else { NULL };
    (0..children.rows as usize).into_par_iter().with_min_len(1 << 16).map(parent).collect()
}

/// The first row that has each key.
enum KeyIndex {
    /// For keys that are counted up, by their distance from the least. Neighbours stay neighbours here.
    Counted {
        least: i64,
        rows: Vec<Row>,
    },
    Hashed(FxHashMap<i64, Row>),
}

impl KeyIndex {
    fn of(rows: u32, key: impl Fn(Row) -> Option<i64>) -> KeyIndex {
        let keyed = (0..rows).rev().filter_map(|row| Some((key(row)?, row)));
        let (least, greatest) = keyed.clone().map(|(key, _)| key).minmax().into_option().unwrap_or_default();
        if greatest.abs_diff(least) > 8 * u64::from(rows) {
            let mut index = FxHashMap::with_capacity_and_hasher(rows as usize, FxBuildHasher);
            index.extend(keyed);
            return KeyIndex::Hashed(index);
        }
        let mut rows = vec![NULL; greatest.abs_diff(least) as usize + 1];
        keyed.for_each(|(key, row)| rows[key.abs_diff(least) as usize] = row);
        KeyIndex::Counted { least, rows }
    }

    #[inline]
    fn get(&self, key: i64) -> Row {
        let row = match self {
            KeyIndex::Counted { least, rows } => rows.get(key.wrapping_sub(*least) as usize),
            KeyIndex::Hashed(rows) => rows.get(&key),
        };
        row.copied().unwrap_or(NULL)
    }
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::cases(128))]
        #[test]
        fn a_key_leads_to_its_first_row_however_far_apart_the_keys_are(
            keys in prop::collection::vec(prop::option::of(-6..6i64), 0..12),
            step in prop::sample::select(vec![1, 1000, i64::MAX / 8]),
        ) {
            let index = KeyIndex::of(keys.len() as u32, |row| Some(keys[row as usize]? * step));
            for key in -8..8 {
                let expected = keys.iter().position(|&own| own == Some(key)).map_or(NULL, |row| row as Row);
                prop_assert_eq!(index.get(key * step), expected);
            }
            prop_assert_eq!(index.get(NO_VALUE), NULL);
        }
    }
}
