//! The rows with which someone can log in to manage an application, which a smaller copy should not lose.

use super::names;
use super::scan::Scan;
use crate::catalog::{Catalog, WireType};
use crate::model::{Row, TableId};
use crate::spool::wire;

/// The first row for each column that marks an administrator: by a flag such as `is_superuser`, or as `admin`.
pub fn find(catalog: &Catalog, scan: &Scan) -> Vec<(TableId, Row)> {
    let mut found = Vec::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for (column, values) in table.columns.iter().zip(&scan[id].columns) {
            let mark = match column.wire_type {
                WireType::Bool if names::is_administrator(&column.name) => 1,
                WireType::Text | WireType::Label if names::is_login_or_role(&column.name) => {
                    wire::hash(b"admin")
                }
                _ => continue,
            };
            found.extend(values.iter().position(|&value| value == mark).map(|row| (id, row as Row)));
        }
    }
    found
}
