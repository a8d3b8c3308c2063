//! Chooses the objects that a copy consists of.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::{Client, Row};

use super::bodies::Bodies;
use super::graph::Graph;
use super::inventory::{Inventory, Object, ObjectKind};
use super::statements::Draft;
use super::{ObjectId, PG_CLASS, Provided, note};
use crate::catalog::Catalog;
use crate::catalog::definitions::Kind;

pub struct Selection {
    objects: BTreeSet<ObjectId>,
    /// Those that the schemas' definitions depend on, by the catalog.
    declared: BTreeSet<ObjectId>,
    /// The objects of other schemas that the target database has too.
    provided: BTreeSet<ObjectId>,
    /// The oids of the foreign tables that stay foreign.
    remote: Vec<u32>,
    is_elsewhere: bool,
}

impl Selection {
    pub async fn read(
        client: &Client,
        catalog: &Catalog,
        inventory: &Inventory,
        bodies: &Bodies,
        elsewhere: Option<&Provided>,
    ) -> Result<Selection> {
        let is_provided = |object: &&Object| {
            !catalog.schemas.contains(&object.schema) && elsewhere.is_some_and(|target| target.has(object))
        };
        let is_remote =
            |object: &&Object| object.kind == ObjectKind::ForeignTable && object.may_reach_outside;
        let mut selection = Selection {
            objects: catalog.tables.iter().map(|table| (PG_CLASS, table.oid)).collect(),
            declared: BTreeSet::new(),
            provided: inventory.objects.iter().filter(is_provided).map(|object| object.id).collect(),
            remote: inventory.objects.iter().filter(is_remote).map(|object| object.id.1).collect(),
            is_elsewhere: elsewhere.is_some(),
        };
        selection.complete(client, &catalog.schemas).await?;
        selection.declared = selection.objects.clone();

        if selection.is_elsewhere {
            selection.add_extensions(client, &catalog.schemas).await?;
            selection.add_named_by_bodies(client, &catalog.schemas, inventory, bodies).await?;
        }
        Ok(selection)
    }

    /// Adds objects that the copy could have shared, with what they need.
    pub async fn add(
        &mut self,
        client: &Client,
        schemas: &[String],
        inventory: &Inventory,
        bodies: &Bodies,
        objects: Vec<ObjectId>,
    ) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        let before = self.objects.clone();
        self.objects.extend(objects);
        self.complete(client, schemas).await?;
        self.declared.extend(self.objects.difference(&before));
        if self.is_elsewhere {
            self.add_named_by_bodies(client, schemas, inventory, bodies).await?;
        }
        Ok(())
    }

    pub fn remove(&mut self, objects: &BTreeSet<ObjectId>) {
        self.objects.retain(|id| !objects.contains(id));
    }

    /// An application's queries may use an extension in its schema that no definition does, such as pgcrypto. Only
    /// trusted ones come along, since others may need a server that is set up for them.
    async fn add_extensions(&mut self, client: &Client, schemas: &[String]) -> Result<()> {
        let sql = "select e.tableoid, e.oid from pg_extension e join pg_namespace n on n.oid = extnamespace
                   join pg_available_extension_versions on (name, version) = (extname, extversion)
                   where trusted and nspname = any ($1::text[])";
        self.objects.extend(client.query(sql, &[&schemas]).await?.iter().map(|row| (row.get(0), row.get(1))));
        Ok(())
    }

    /// What a body names may have a body of its own, so this goes on until nothing is missing.
    async fn add_named_by_bodies(
        &mut self,
        client: &Client,
        schemas: &[String],
        inventory: &Inventory,
        bodies: &Bodies,
    ) -> Result<()> {
        let mut tried = BTreeSet::new();
        loop {
            let named = self.objects.iter().flat_map(|&id| bodies.named_by(id));
            let needed = named.filter(|id| !self.provided.contains(id)).filter_map(|id| inventory.get(id));
            let brought =
                needed.map(|object| object.extension.as_ref().map_or(object.id, |extension| extension.0));
            let missing = brought.filter(|id| !self.contains(*id) && !tried.contains(id)).collect_vec();
            if missing.is_empty() {
                return Ok(());
            }
            tried.extend(missing.iter().copied());
            self.objects.extend(missing);
            self.complete(client, schemas).await?;
        }
    }

    /// Adds all that is in the schemas, and what the objects cannot be without.
    async fn complete(&mut self, client: &Client, schemas: &[String]) -> Result<()> {
        let (classes, oids) = self.columns();
        let provided = self.provided.iter().map(|id| id.1).collect_vec();
        let sql = include_str!("../../../sql/ddl/objects.sql");
        let rows = client
            .query(sql, &[&schemas, &classes, &oids, &self.is_elsewhere, &provided, &self.remote])
            .await?;
        self.objects = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        Ok(())
    }

    fn columns(&self) -> (Vec<u32>, Vec<u32>) {
        self.objects.iter().copied().unzip()
    }

    /// Runs a query that continues `prelude.sql`.
    pub async fn query(&self, client: &Client, rest: &str) -> Result<Vec<Row>> {
        let sql = format!("{}{rest}", include_str!("../../../sql/ddl/prelude.sql"));
        let (classes, oids) = self.columns();
        Ok(client.query(&sql, &[&classes, &oids, &self.is_elsewhere, &self.remote]).await?)
    }

    pub fn contains(&self, id: ObjectId) -> bool {
        self.objects.contains(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = ObjectId> {
        self.objects.iter().copied()
    }

    /// The oids of the objects of one class.
    pub fn oids(&self, class: u32) -> Vec<u32> {
        self.iter().filter(|id| id.0 == class).map(|id| id.1).collect()
    }

    /// Whether the copy can be built without an object, though not all of its code would work.
    pub fn is_optional(&self, id: ObjectId) -> bool {
        !self.declared.contains(&id)
    }

    /// What a copy in another database takes from that database, and which of its tables come without rows.
    pub fn notes(
        &self,
        catalog: &Catalog,
        inventory: &Inventory,
        bodies: &Bodies,
        graph: &Graph,
        drafts: &[Draft],
    ) -> Vec<String> {
        let identity = |id: ObjectId| inventory.get(id).map(|object| &object.identity);
        let used = self.iter().flat_map(|id| graph.used_by(id).chain(bodies.named_by(id)));
        let borrowed = used.filter(|&id| self.provided.contains(&id) && !self.contains(id));

        let loaded: BTreeSet<u32> = catalog.tables.iter().map(|table| table.oid).collect();
        let tables = drafts.iter().filter(|draft| matches!(draft.statement.kind, Kind::Table { .. }));
        let empty =
            tables.filter(|draft| !loaded.contains(&draft.statement.table)).map(|draft| draft.subject);
        let empty =
            empty.filter(|&id| inventory.get(id).is_some_and(|table| table.kind == ObjectKind::Table));
        let notes = [
            note("the copy uses what the target database already has", borrowed.filter_map(identity)),
            note("other objects need these, so the copy has them, without rows", empty.filter_map(identity)),
        ];
        notes.into_iter().flatten().collect()
    }
}
