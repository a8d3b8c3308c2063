//! Links whose parent table is named by a column beside them, as Rails, Laravel and Django write them.

use super::keys::key_column;
use crate::analysis::links::orphans;
use crate::analysis::names::{is_table_of, snake};
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Link, Origin, Table, WireType};
use crate::model::TableId;
use crate::spool::wire;

/// The column that says which table `column` points at.
pub fn type_column(table: &Table, column: ColumnId) -> Option<ColumnId> {
    let name = snake(&table.columns[column].name);
    let stem = ["_id", "_pk", "_uuid"].iter().find_map(|ending| name.strip_suffix(ending))?;
    let mut wanted =
        ["type", "kind", "class", "table", "content_type_id"].map(|word| format!("{stem}_{word}")).to_vec();
    if let Some(prefix) = stem.strip_suffix("object") {
        wanted.push(format!("{prefix}content_type_id"));
    }
    if ["record", "row"].contains(&stem) {
        wanted.push("table_name".into());
    }
    wanted.iter().find_map(|wanted| table.columns.iter().position(|other| snake(&other.name) == *wanted))
}

/// A link for each type that names a table. The name is strong evidence, so a history in which many rows are about
/// deleted ones counts too.
pub fn links(catalog: &Catalog, scan: &Scan, child: TableId, column: ColumnId) -> Vec<Link> {
    let table = &catalog.tables[child];
    let Some(types) = type_column(table, column) else { return Vec::new() };
    let parents = match table.columns[types].wire_type.is_integer() {
        true => content_types(catalog, scan, &scan[child].distinct(types)),
        false => classes(catalog, scan, (child, types)),
    };
    let link = |(value, parent): (String, TableId)| {
        let key = key_column(&catalog.tables[parent])?;
        let own_type = &table.columns[column].wire_type;
        let key_type = &catalog.tables[parent].columns[key].wire_type;
        let is_alike = own_type == key_type || own_type.is_integer() && key_type.is_integer();
        if !is_alike && *own_type != WireType::Text {
            return None;
        }
        let link = Link::new(Origin::Found, (child, vec![column]), (parent, vec![key]));
        let evidence = vec!["its type names the table".into()];
        let link = Link { when: Some((types, value)), evidence, ..link };
        let (orphans, all) = orphans(catalog, scan, &link);
        (orphans < all).then_some(link)
    };
    parents.into_iter().filter_map(link).collect()
}

/// A class such as `Blog::Post` or `App\Models\Post` without its modules, in snake case.
pub fn bare_class(class: &str) -> String {
    snake(class.rsplit([':', '\\', '.']).next().unwrap_or(class))
}

/// The table of each class name.
fn classes(catalog: &Catalog, scan: &Scan, (child, types): (TableId, ColumnId)) -> Vec<(String, TableId)> {
    let table_of = |class: &String| {
        let names = [snake(&class.replace("::", "_")), bare_class(class)];
        let parent = names
            .iter()
            .find_map(|name| catalog.tables.iter().position(|table| is_table_of(&table.name, name)));
        Some((class.clone(), parent?))
    };
    scan[child].dictionaries[types].iter().flat_map(|known| known.values()).filter_map(table_of).collect()
}

/// The table of each of Django's content types that is `used`. It is called `APP_MODEL`.
fn content_types(catalog: &Catalog, scan: &Scan, used: &[i64]) -> Vec<(String, TableId)> {
    let Some(registry) = catalog.tables.iter().position(|table| table.name == "django_content_type") else {
        return Vec::new();
    };
    let columns = ["id", "app_label", "model"].map(|name| catalog.tables[registry].column(name));
    let [Some(id), Some(app), Some(model)] = columns else { return Vec::new() };
    let rows = &scan[registry];
    let mut parents = Vec::new();
    for (parent, table) in catalog.tables.iter().enumerate() {
        for (at, _) in table.name.match_indices('_') {
            let [app_name, model_name] =
                [&table.name[..at], &table.name[at + 1..]].map(|part| wire::hash(part.as_bytes()));
            let row = (0..rows.rows as usize)
                .find(|&row| rows.of(&[app, model], row) == wire::combine(app_name, model_name));
            let number = row.map(|row| rows.columns[id][row]).filter(|number| used.contains(number));
            parents.extend(number.map(|number| (number.to_string(), parent)));
        }
    }
    parents
}
