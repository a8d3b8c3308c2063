//! UUIDs within texts, such as that of an upload in a serialized document. Aspect cannot rewrite them, so a smaller
//! copy may lack the rows that they name.

use std::sync::LazyLock;

use itertools::Itertools;
use regex::bytes::Regex;

use super::keys::{MANY, NEARLY_ALL};
use super::quoted;
use crate::analysis::sample::Sample;
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Role, Unfollowed, WireType};
use crate::model::TableId;
use crate::spool::wire;

const UUID_LENGTH: usize = 36;
static UUID: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").expect("the pattern is valid"));

/// The text columns that mention rows of another table, with the config's line that keeps all of those.
pub(super) fn find(catalog: &Catalog, scan: &Scan, samples: &[Sample]) -> Vec<Unfollowed> {
    let columns = || {
        let tables = catalog.tables.iter().enumerate();
        tables.flat_map(|(id, table)| {
            table.columns.iter().enumerate().map(move |(at, column)| ((id, at), column))
        })
    };
    let values = |(table, column): (TableId, ColumnId)| samples[table].values(column).map(|(_, value)| value);
    let mut found = Vec::new();
    for (at, _) in columns().filter(|(_, column)| column.wire_type == WireType::Text) {
        let uuids = |text| UUID.find_iter(text).map(|uuid| wire::hash(uuid.as_bytes())).collect_vec();
        let mentioned = values(at).filter(|text| text.len() > UUID_LENGTH).map(uuids);
        let mentioned = mentioned.filter(|uuids| !uuids.is_empty()).collect_vec();
        if mentioned.len() < MANY {
            continue;
        }
        let may_be_named = columns().filter(|&(other, column)| {
            let is_uuid = |text: &[u8]| text.len() == UUID_LENGTH && UUID.is_match(text);
            let holds_uuids = column.wire_type == WireType::Uuid || values(other).next().is_some_and(is_uuid);
            other.0 != at.0 && catalog.tables[other.0].role != Role::Kept && holds_uuids
        });
        let is_named = |&(table, column): &(TableId, ColumnId)| {
            let keys = scan[table].distinct(column);
            let hits =
                mentioned.iter().filter(|uuids| uuids.iter().any(|uuid| keys.binary_search(uuid).is_ok()));
            keys.len() == scan[table].values(column).count()
                && hits.count() as f64 >= NEARLY_ALL * mentioned.len() as f64
        };
        if let Some((parent, _)) = may_be_named.map(|(other, _)| other).find(is_named) {
            let config = format!("tables.{}.keep = true", quoted(&catalog.tables[parent].label));
            let parents = vec![catalog.tables[parent].label.clone()];
            found.push(Unfollowed { name: catalog.column_name(at.0, at.1), config, parents });
        }
    }
    found
}
