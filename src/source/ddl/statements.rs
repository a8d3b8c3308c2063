//! Asks the source's server for the statements that make the selected objects.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio_postgres::{Client, Row};

use super::inventory::Inventory;
use super::selection::Selection;
use super::{ObjectId, PG_CLASS, note};
use crate::catalog::definitions::references::{self, Author};
use crate::catalog::definitions::reprint::without_implicit_casts;
use crate::catalog::definitions::{Kind, Statement};

const QUERIES: [&str; 7] = [
    include_str!("../../../sql/ddl/types.sql"),
    include_str!("../../../sql/ddl/routines.sql"),
    include_str!("../../../sql/ddl/sequences.sql"),
    include_str!("../../../sql/ddl/relations.sql"),
    include_str!("../../../sql/ddl/keys.sql"),
    include_str!("../../../sql/ddl/behaviour.sql"),
    include_str!("../../../sql/ddl/access.sql"),
];

/// The end of each of those queries.
const COLUMNS: &str =
    "select kind, details, classid::oid, objid, relid, coalesce(pg_partition_root(relid)::oid, relid),
                              coalesce(needs, '{}'), sql from statement";

/// A statement that has no id and no needs yet.
pub struct Draft {
    pub statement: Statement,
    /// The object that it makes or changes.
    pub subject: ObjectId,
    /// Objects that it needs, beyond those that its subject depends on.
    pub also_needs: Vec<ObjectId>,
}

pub async fn read(client: &Client, selection: &Selection, inventory: &Inventory) -> Result<Vec<Draft>> {
    let mut drafts = Vec::new();
    for query in QUERIES {
        for row in selection.query(client, &format!("{query}{COLUMNS}")).await? {
            let mut draft = draft(&row, inventory)?;
            draft.statement.is_optional = selection.is_optional(draft.subject);
            drafts.push(draft);
        }
    }
    // Objects are made in the source's order where they are free to, so that the planner meets them in that order.
    drafts.sort_by_key(|draft| draft.subject.1);
    Ok(drafts)
}

fn draft(row: &Row, inventory: &Inventory) -> Result<Draft> {
    let kind = json!({ "kind": row.get::<_, &str>(0), "details": row.get::<_, Option<Value>>(1) });
    let mut kind: Kind = serde_json::from_value(kind)?;
    let subject = (row.get(2), row.get(3));
    let sql: &str = row.try_get(7).context("an object was dropped meanwhile; try again")?;
    let sql = without_implicit_casts(sql);
    if let Kind::Policy { conditions, .. } = &mut kind {
        *conditions = without_implicit_casts(conditions);
    }
    let mut statement = Statement { relation: row.get(4), table: row.get(5), ..Statement::new(0, kind, sql) };

    // A name in a part that cannot be read would not be rewritten, and would lead back to the source.
    let is_opaque = references::read(&statement.sql, Author::Server).is_opaque;
    ensure!(!is_opaque, "cannot find the names in `{}`", statement.summary());

    statement.makes = match &statement.kind {
        // Such a key's index has the key's name, in its table's schema.
        Kind::Key(key) => inventory
            .get((PG_CLASS, statement.relation))
            .map(|table| (table.schema.clone(), key.name.clone())),
        kind if kind.creates() => inventory.get(subject).map(|made| (made.schema.clone(), made.name.clone())),
        _ => None,
    };
    let also_needs = row.get::<_, Vec<u32>>(6).into_iter().map(|relation| (PG_CLASS, relation)).collect();
    Ok(Draft { statement, subject, also_needs })
}

/// Notes on what the source has and no statement makes.
pub async fn omissions(client: &Client, selection: &Selection) -> Result<Vec<String>> {
    let rows = selection.query(client, include_str!("../../../sql/ddl/omissions.sql")).await?;
    let describe = |row: &Row| {
        note(&format!("the copy lacks these {}", row.get::<_, &str>(0)), row.get::<_, Vec<String>>(1))
    };
    Ok(rows.iter().filter_map(describe).collect())
}
