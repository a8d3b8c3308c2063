//! Tables of accounts in another schema, such as Supabase's `auth.users`.

use super::names;
use crate::catalog::Catalog;

/// Treats a table of accounts as the schema's own if a table there, such as `profiles`, has an account's key as its
/// own. As a lookup it would keep that table from growing. One that `keep` lists stays a lookup.
pub fn adopt(catalog: &mut Catalog, keep: &[String]) {
    let kept: Vec<_> = keep.iter().filter_map(|name| catalog.table(name)).collect();
    let extended = catalog.links.iter().filter(|link| {
        let child = &catalog.tables[link.child];
        !child.outside && child.is_key(&link.columns)
    });
    let parents: Vec<_> = extended.map(|link| link.parent).filter(|parent| !kept.contains(parent)).collect();
    for parent in parents {
        let table = &mut catalog.tables[parent];
        if names::is_party(&table.name) {
            table.outside = false;
        }
    }
}
