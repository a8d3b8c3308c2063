//! The statements that make a copy's objects, read from the source's catalog.

mod naming;
mod triggers;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use tokio_postgres::types::Json;

pub use self::naming::{Naming, Renamer, copy_names};
use crate::catalog::Catalog;

/// When a statement runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Before the rows. One that needs something later, as a view may need a key, waits for `After`.
    Before,
    /// As `Before`; its body names the copy's schema only once everything else is built.
    Function,
    /// As `Before`, but it cannot wait.
    Table,
    Index,
    Attach,
    Foreign,
    Validate,
    After,
    Last,
    Security,
    Comment,
    Owner,
    /// The owner of a function that runs with its owner's rights.
    Definer,
    Revoke,
    Grant,
}

/// SQL that names the source's objects, with an empty search path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    pub phase: Phase,
    /// The table that it is about, or 0.
    pub table: u32,
    pub sql: String,
    /// The roles that follow `sql`, of which only those that exist are named; the empty name is PUBLIC.
    pub roles: Option<Vec<String>>,
    /// What follows the roles.
    pub tail: String,
    /// Whether the role of a grant may use the source's schema.
    pub has_usage: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SchemaTraits {
    pub owner: String,
    pub comment: Option<String>,
    /// Privileges and roles.
    pub grants: Vec<(String, String)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SchemaDdl {
    pub statements: Vec<Statement>,
    /// By schema, the name of each object that is copied, and of each that an extension brings, with that extension.
    pub names: BTreeMap<String, BTreeMap<String, Option<String>>>,
    /// The extensions that another database needs, with their schemas.
    pub extensions: Vec<(String, String)>,
    pub schemas: BTreeMap<String, SchemaTraits>,
    /// For the report.
    pub notes: Vec<String>,
}

impl SchemaDdl {
    /// With `elsewhere`, the copy is in another database and needs everything that its objects depend on.
    pub async fn read(client: &Client, catalog: &Catalog, elsewhere: bool) -> Result<SchemaDdl> {
        SchemaDdl::try_read(client, catalog, elsewhere).await.context("cannot read the schema's definitions")
    }

    async fn try_read(client: &Client, catalog: &Catalog, elsewhere: bool) -> Result<SchemaDdl> {
        let tables = catalog.tables.iter().map(|table| table.oid).collect_vec();
        // The planner cannot know the sizes of these lists, and a nested loop over them takes minutes.
        client.batch_execute("set local enable_nestloop = off").await?;
        let objects = client
            .query(include_str!("../../../sql/ddl/objects.sql"), &[&catalog.schemas, &tables, &elsewhere])
            .await?;
        let (classes, ids): (Vec<u32>, Vec<u32>) =
            objects.iter().map(|row| (row.get::<_, u32>(0), row.get::<_, u32>(1))).unzip();
        let about = async |sql: &str| client.query(sql, &[&classes, &ids]).await;
        let phase = |name: &str| serde_json::from_value::<Phase>(name.into());

        let mut ddl = SchemaDdl::default();
        for sql in
            [include_str!("../../../sql/ddl/definitions.sql"), include_str!("../../../sql/ddl/keys.sql")]
        {
            for row in about(sql).await? {
                let (table, sql) = (row.get(1), row.try_get(2)?);
                ddl.statements.push(Statement {
                    phase: phase(row.get(0))?,
                    table,
                    sql,
                    roles: None,
                    tail: String::new(),
                    has_usage: true,
                });
            }
        }
        for row in about(include_str!("../../../sql/ddl/extras.sql")).await? {
            let (sql, roles, tail, has_usage) = (row.try_get(1)?, row.get(2), row.get(3), row.get(4));
            ddl.statements.push(Statement {
                phase: phase(row.get(0))?,
                table: 0,
                sql,
                roles,
                tail,
                has_usage,
            });
        }
        for row in about(include_str!("../../../sql/ddl/names.sql")).await? {
            ddl.names.entry(row.get(0)).or_default().insert(row.get(1), row.get(2));
        }
        let extensions = "select extname::text, nspname::text from pg_extension e join pg_namespace n on n.oid = extnamespace
                          where (e.tableoid, e.oid) in (select * from unnest($1::oid[], $2::oid[])) order by e.oid";
        ddl.extensions = about(extensions).await?.iter().map(|row| (row.get(0), row.get(1))).collect();
        let schemas = ddl.names.keys().collect_vec();
        for row in client.query(include_str!("../../../sql/ddl/schemas.sql"), &[&schemas]).await? {
            let traits =
                SchemaTraits { owner: row.get(1), comment: row.get(2), grants: row.get::<_, Json<_>>(3).0 };
            ddl.schemas.insert(row.get(0), traits);
        }
        client.batch_execute("set local enable_nestloop = on").await?;
        if !elsewhere {
            triggers::disable_unsafe(client, &ids, &mut ddl).await?;
        }
        Ok(ddl)
    }

    /// The names of the objects that are copied from a schema.
    pub fn copied(&self, schema: &str) -> impl Iterator<Item = &String> {
        self.names
            .get(schema)
            .into_iter()
            .flatten()
            .filter(|(_, extension)| extension.is_none())
            .map(|(name, _)| name)
    }
}
