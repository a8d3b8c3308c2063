//! Reads the definitions of a copy's objects from the source's catalog.

mod bodies;
mod confine;
mod graph;
mod inventory;
mod naming;
mod orphans;
mod provided;
mod reach;
mod rename;
mod selection;
mod statements;

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

use self::bodies::Bodies;
use self::confine::Confinement;
use self::graph::Graph;
use self::inventory::Inventory;
pub use self::naming::{Naming, copy_names};
pub use self::provided::Provided;
use self::reach::Reach;
pub use self::rename::Renamer;
use self::selection::Selection;
use crate::catalog::Catalog;
pub use crate::catalog::definitions::SchemaDdl;
use crate::catalog::definitions::{Extension, SchemaTraits, order};

/// An object in the source's catalog: the oid of the system table that lists it, and its own oid.
type ObjectId = (u32, u32);

const PG_TYPE: u32 = 1247;
const PG_PROC: u32 = 1255;
const PG_CLASS: u32 = 1259;
const PG_CONSTRAINT: u32 = 2606;
const PG_TRIGGER: u32 = 2620;
const PG_EXTENSION: u32 = 3079;

/// The most names that one note lists.
const NAMES_IN_A_NOTE: usize = 20;

impl SchemaDdl {
    /// `elsewhere` is what the target database has, if it is another than the source's. A copy there needs everything
    /// that its objects depend on. Only what `allow_outside` lists can act outside the copy.
    pub async fn read(
        client: &Client,
        catalog: &Catalog,
        elsewhere: Option<&Provided>,
        allow_outside: &[String],
    ) -> Result<SchemaDdl> {
        // The planner cannot know the sizes of these lists, and a nested loop over them takes minutes.
        client.batch_execute("set local enable_nestloop = off").await?;
        let ddl = read(client, catalog, elsewhere, allow_outside)
            .await
            .context("cannot read the schema's definitions")?;
        client.batch_execute("set local enable_nestloop = on").await?;
        if let Some(provided) = elsewhere {
            provided.check_extensions(&ddl.extensions)?;
        }
        Ok(ddl)
    }
}

async fn read(
    client: &Client,
    catalog: &Catalog,
    elsewhere: Option<&Provided>,
    allow_outside: &[String],
) -> Result<SchemaDdl> {
    let mut inventory = Inventory::read(client).await?;
    inventory.allow_outside(allow_outside)?;
    let bodies = Bodies::read(client, &inventory, &catalog.schemas).await?;
    let graph = Graph::read(client).await?;
    let reach = Reach::new(&inventory, &bodies, &graph, elsewhere);
    let mut selection = Selection::read(client, catalog, &inventory, &bodies, elsewhere).await?;
    let unshareable = reach.unshareable(&selection);
    selection.add(client, &catalog.schemas, &inventory, &bodies, unshareable).await?;

    let mut drafts = statements::read(client, &selection, &inventory).await?;
    let confinement = Confinement::new(client, &reach, &selection, &drafts).await?;
    selection.remove(&confinement.idle_extensions(&selection));
    let mut ddl = SchemaDdl { names: inventory.names(&selection), ..SchemaDdl::default() };
    ddl.notes = statements::omissions(client, &selection).await?;
    confinement.apply(client, catalog, &selection, &mut drafts, &mut ddl).await?;
    read_schemas(client, catalog, &mut ddl).await?;
    if let Some(provided) = elsewhere {
        read_extensions(client, &selection, &mut ddl).await?;
        let outside = ddl.names.keys().filter(|&schema| !catalog.schemas.contains(schema));
        ddl.occupied = outside.filter(|&schema| provided.has_schema(schema)).cloned().collect();
        ddl.notes.extend(selection.notes(catalog, &inventory, &bodies, &graph, &drafts));
    }
    ddl.statements = order::sort(graph.link(drafts, &bodies))?;
    Ok(ddl)
}

async fn read_schemas(client: &Client, catalog: &Catalog, ddl: &mut SchemaDdl) -> Result<()> {
    let schemas = ddl.names.keys().collect_vec();
    for row in client.query(include_str!("../../../sql/ddl/schemas.sql"), &[&schemas]).await? {
        let name: String = row.get(0);
        let traits = SchemaTraits {
            owner: row.get(1),
            comment: row.get(2),
            grants: row.get::<_, Json<_>>(3).0,
            holds_more: row.get(4) || !catalog.schemas.contains(&name),
        };
        ddl.schemas.insert(name, traits);
    }
    Ok(())
}

async fn read_extensions(client: &Client, selection: &Selection, ddl: &mut SchemaDdl) -> Result<()> {
    let oids = selection.oids(PG_EXTENSION);
    let mut filled = Vec::new();
    for row in client.query(include_str!("../../../sql/ddl/extensions.sql"), &[&oids]).await? {
        let is_required = !selection.is_optional((PG_EXTENSION, row.get(0)));
        ddl.extensions.push(Extension { name: row.get(1), schema: row.get(2), is_required });

        let tables: Vec<String> = row.get(3);
        let conditions: Vec<String> = row.get(4);
        for (table, condition) in tables.into_iter().zip(conditions) {
            let sql = format!("select from {table} {condition} limit 1");
            if client.query_opt(&sql, &[]).await?.is_some() {
                filled.push(table);
            }
        }
    }
    ddl.notes.extend(note("the copy lacks the rows that were added to these tables of extensions", filled));
    Ok(())
}

/// A line for the report about some objects, if there are any.
fn note(about: &str, names: impl IntoIterator<Item = impl AsRef<str>>) -> Option<String> {
    let names = names.into_iter().map(|name| name.as_ref().to_string()).sorted().dedup().collect_vec();
    let listed = names.iter().take(NAMES_IN_A_NOTE).join(", ");
    match names.len() {
        0 => None,
        1..=NAMES_IN_A_NOTE => Some(format!("{about}: {listed}")),
        count => Some(format!("{about}: {listed} and {} more", count - NAMES_IN_A_NOTE)),
    }
}
