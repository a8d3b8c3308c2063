//! Texts that name a row by a unique column other than its primary key, as an `owner` holds a user's login.

use itertools::Itertools;

use super::keys::{MANY, NEARLY_ALL};
use crate::analysis::names::{is_role, mentions};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Origin, Table, WireType};

/// The links that names and types alone suggest.
pub fn candidates(catalog: &Catalog) -> Vec<Link> {
    let texts = || {
        let tables = catalog.tables.iter().enumerate();
        let columns =
            tables.flat_map(|(id, table)| (0..table.columns.len()).map(move |column| (id, table, column)));
        columns.filter(|&(_, table, column)| is_text(table, column))
    };
    let is_natural_key =
        |table: &Table, key: ColumnId| table.is_key(&[key]) && table.primary_key() != Some(vec![key]);
    let keys = texts().filter(|&(_, table, key)| is_natural_key(table, key)).collect_vec();
    let mut links = Vec::new();
    for (child, own, column) in
        texts().filter(|&(id, table, column)| !table.outside && !catalog.is_linked(id, column))
    {
        let name = &own.columns[column].name;
        let is_role = is_role(name);
        for &(parent, _, key) in keys.iter().filter(|(_, table, _)| is_role || mentions(name, &table.name)) {
            // Beside a link to the same table, such a text only repeats its parent's.
            let is_linked = catalog.links.iter().any(|link| (link.child, link.parent) == (child, parent));
            if parent != child && !is_linked {
                let link = Link::new(Origin::Found, (child, vec![column]), (parent, vec![key]));
                links.push(Link { evidence: vec!["its name".into(), "its texts are keys".into()], ..link });
            }
        }
    }
    links
}

fn is_text(table: &Table, column: ColumnId) -> bool {
    table.columns[column].wire_type == WireType::Text && table.columns[column].generated.is_none()
}

/// Adds the first candidate for each column that the rows bear out.
pub(super) fn add(catalog: &mut Catalog, scan: &Scan) {
    let holds = |link: &Link| {
        let keys = scan[link.parent].distinct(link.keys[0]);
        let is_key = |value: &i64| keys.binary_search(value).is_ok();
        let values = scan[link.child].values(link.columns[0]);
        let hits = values.clone().filter(is_key);
        hits.clone().count() as f64 >= NEARLY_ALL * values.count() as f64
            && hits.unique().nth(MANY - 1).is_some()
    };
    let links = candidates(catalog).into_iter().filter(holds).unique_by(|link| (link.child, link.columns[0]));
    for link in links.collect_vec() {
        // Two unique columns may each hold the other's values.
        let is_mirror = |other: &Link| (other.child, &other.columns) == (link.parent, &link.keys);
        if !catalog.links.iter().any(is_mirror) {
            catalog.add_link(link);
        }
    }
}
