//! Finds the trees that have no parent column, and each row's parent in them.

use anyhow::Result;
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::nested_sets;
use crate::analysis::links::resolve;
use crate::analysis::sample::{Sample, texts};
use crate::analysis::scan::{Digest, Scan};
use crate::catalog::{Catalog, ColumnId, Link, Origin, Table, TreeCode, WireType};
use crate::model::{NULL, Row, TableId};
use crate::spool::{Spool, embedded};

const SEPARATORS: [char; 6] = ['/', '.', ',', '|', ':', '>'];
/// The share of rows that may be out of place in a tree.
const TOLERANCE: f64 = 0.02;

/// Each row's parent, and how many rows do not fit the code.
struct Decoded {
    parents: Vec<Row>,
    misfits: usize,
}

/// Adds a self link for the table's tree, unless it has none or a link says the same.
pub(super) fn add(
    catalog: &mut Catalog,
    scan: &Scan,
    spool: &Spool,
    table: TableId,
    sample: &Sample,
) -> Result<()> {
    let rows = scan[table].rows as usize;
    let few = (TOLERANCE * rows as f64) as usize;
    for code in candidates(&catalog.tables[table], &scan[table], sample) {
        let Decoded { parents, misfits } = decode(catalog, scan, spool, table, code)?;
        let linked = parents.iter().filter(|&&parent| parent != NULL).count();
        if misfits > few || linked < (rows / 10).max(2) {
            continue;
        }
        let says_the_same = |link: &Link| {
            resolve(catalog, scan, link).iter().zip(&parents).filter(|(a, b)| a != b && **b != NULL).count()
                <= few
        };
        let mut self_links = catalog.links.iter().filter(|link| link.child == table && link.parent == table);
        if !self_links.any(says_the_same) {
            let link = Link::new(Origin::Found, (table, Vec::new()), (table, Vec::new()));
            let evidence = vec!["its values spell out a tree".into()];
            catalog.add_link(Link { tree: Some(code), evidence, ..link });
        }
        // The ancestors in an array are part of the tree, and no references of their own.
        catalog.references.retain(|known| (known.child, known.column) != (table, code.columns()[0]));
        let name = catalog.embedded_name(table, code.columns()[0], &[]);
        catalog.forget_doubt(&name);
        break;
    }
    Ok(())
}

pub fn parents(
    catalog: &Catalog,
    scan: &Scan,
    spool: &Spool,
    table: TableId,
    code: TreeCode,
) -> Result<Vec<Row>> {
    Ok(decode(catalog, scan, spool, table, code)?.parents)
}

/// Whether a column's type could hold a path.
pub fn may_be_path(table: &Table, column: ColumnId) -> bool {
    let described = &table.columns[column];
    let is_text = matches!(described.wire_type, WireType::Text | WireType::Printed);
    described.generated.is_none()
        && (is_text || described.element_type().is_some_and(|element| element != WireType::Numeric))
}

/// The width of a step, if these texts could be paths of such steps.
pub fn step_width<'a>(paths: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    let lengths = paths.clone().map(str::len).unique().collect_vec();
    let is_code = |path: &str| path.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if lengths.len() < 2 || !paths.into_iter().all(is_code) {
        return None;
    }
    // Steps of one character would make a tree of any column of numbers.
    (2..=*lengths.iter().min()?).rev().find(|width| lengths.iter().all(|length| length % width == 0))
}

/// The codes that a sample does not rule out, the most telling first.
fn candidates(table: &Table, digest: &Digest, sample: &Sample) -> Vec<TreeCode> {
    let key = table.primary_key().and_then(|key| key.into_iter().exactly_one().ok());
    let mut steps = Vec::new();
    let mut paths = Vec::new();
    for column in (0..table.columns.len()).filter(|&column| may_be_path(table, column)) {
        let texts =
            sample.values(column).filter_map(|(_, value)| embedded::text(&table.columns[column], value));
        let texts = texts.collect_vec();
        let are_distinct = texts.iter().all_unique();
        if are_distinct {
            steps.extend(
                step_width(texts.iter().map(String::as_str)).map(|width| TreeCode::Steps { column, width }),
            );
        }
        for separator in SEPARATORS {
            let depths = texts.iter().map(|text| text.trim_matches(separator).matches(separator).count());
            if depths.max().unwrap_or(0) > 0 {
                paths.extend(key.map(|key| TreeCode::Ancestors { column, separator, key }));
                paths.extend(are_distinct.then_some(TreeCode::Path { column, separator }));
            }
        }
    }
    let nested = nested_sets::find(table, digest).map(|found| TreeCode::NestedSet(found.set));
    itertools::chain!(steps, nested, paths).collect()
}

fn decode(catalog: &Catalog, scan: &Scan, spool: &Spool, table: TableId, code: TreeCode) -> Result<Decoded> {
    let texts = |column: ColumnId| texts(catalog, spool, table, column);
    Ok(match code {
        TreeCode::Steps { column, width } => {
            let paths = texts(column)?;
            by_prefix(paths.iter().map(Option::as_deref).collect(), |path| {
                path.get(..path.len().checked_sub(width)?)
            })
        }
        TreeCode::Path { column, separator } => {
            let paths = texts(column)?;
            let trimmed = paths.iter().map(|path| Some(path.as_ref()?.trim_matches(separator)));
            by_prefix(trimmed.collect(), |path| Some(split_last(path, separator)?.0))
        }
        TreeCode::Ancestors { column, separator, key } => {
            by_last_key(&texts(column)?, &texts(key)?, separator)
        }
        TreeCode::NestedSet(set) => {
            let rows = scan[table].rows as usize;
            match nested_sets::read(&scan[table], set) {
                Some(nesting) => Decoded { parents: nesting.parents, misfits: 0 },
                None => Decoded { parents: vec![NULL; rows], misfits: rows },
            }
        }
    })
}

/// A path without its last label, and that label. The empty path has neither.
fn split_last(path: &str, separator: char) -> Option<(&str, &str)> {
    (!path.is_empty()).then(|| path.rsplit_once(separator).unwrap_or(("", path)))
}

/// `above` gives the path of a row's parent, which is empty for a root.
fn by_prefix<'a>(paths: Vec<Option<&'a str>>, above: impl Fn(&'a str) -> Option<&'a str>) -> Decoded {
    let rows: FxHashMap<&str, Row> =
        paths.iter().zip(0..).filter_map(|(path, row)| Some(((*path)?, row))).collect();
    let mut decoded = Decoded { parents: Vec::new(), misfits: paths.len() - rows.len() };
    for path in paths {
        let above = path.and_then(&above);
        let parent = above.and_then(|above| rows.get(above).copied());
        decoded.misfits += usize::from(parent.is_none() && above.is_some_and(|above| !above.is_empty()));
        decoded.parents.push(parent.unwrap_or(NULL));
    }
    decoded
}

fn by_last_key(paths: &[Option<String>], keys: &[Option<String>], separator: char) -> Decoded {
    let rows: FxHashMap<&str, Row> =
        keys.iter().zip(0..).filter_map(|(key, row)| Some((key.as_deref()?, row))).collect();
    let path = |row: usize| paths[row].as_deref().unwrap_or("").trim_matches(separator);
    let mut decoded = Decoded { parents: Vec::new(), misfits: 0 };
    for row in 0..paths.len() {
        let parts = split_last(path(row), separator);
        let parent =
            parts.and_then(|(above, key)| rows.get(key).filter(|&&parent| path(parent as usize) == above));
        decoded.misfits += usize::from(parts.is_some() && parent.is_none());
        decoded.parents.push(parent.copied().unwrap_or(NULL));
    }
    decoded
}
