//! Links to a primary key of several columns, such as a tenant and a number within it.

use itertools::Itertools;

use super::keys::{MANY, NEARLY_ALL};
use crate::analysis::links::orphans;
use crate::analysis::names::{is_table_of, snake};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Origin, Table};

/// Adds the links in which each column has its key's name, and some have the parent's before it.
pub(super) fn add(catalog: &mut Catalog, scan: &Scan) {
    let keys = catalog.tables.iter().enumerate().filter_map(|(id, table)| Some((id, table.primary_key()?)));
    for (parent, keys) in keys.filter(|(_, keys)| keys.len() > 1).collect_vec() {
        for child in (0..scan.len()).filter(|&child| child != parent && scan[child].rows as usize >= MANY) {
            let (own, other) = (&catalog.tables[child], &catalog.tables[parent]);
            let Some(columns) = namesakes(own, other, &keys).filter(|_| !own.outside) else { continue };
            let is_linked = catalog.links.iter().any(|link| (link.child, link.parent) == (child, parent));
            let link = Link::new(Origin::Found, (child, columns), (parent, keys.clone()));
            let (orphans, all) = orphans(catalog, scan, &link);
            if !is_linked && all >= MANY && (all - orphans) as f64 >= NEARLY_ALL * all as f64 {
                catalog.add_link(Link { evidence: vec!["its names".into()], ..link });
            }
        }
    }
}

fn namesakes(child: &Table, parent: &Table, keys: &[ColumnId]) -> Option<Vec<ColumnId>> {
    let mut names_parent = false;
    let namesake = |&key: &ColumnId| {
        let key = &parent.columns[key];
        let prefixed = child.columns.iter().position(|column| {
            let stem = column.name.strip_suffix(&key.name).map(snake);
            stem.is_some_and(|stem| is_table_of(&parent.name, stem.trim_end_matches('_')))
        });
        names_parent |= prefixed.is_some();
        let column = prefixed.or(child.column(&key.name))?;
        let described = &child.columns[column];
        let is_alike = described.wire_type == key.wire_type
            || described.wire_type.is_integer() && key.wire_type.is_integer();
        (is_alike && described.generated.is_none() && key.generated.is_none()).then_some(column)
    };
    let columns: Vec<ColumnId> = keys.iter().map(namesake).collect::<Option<_>>()?;
    names_parent.then_some(columns)
}
