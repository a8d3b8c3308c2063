//! The objects of a database that SQL can name.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::selection::Selection;
use super::{ObjectId, PG_EXTENSION};

pub struct Object {
    pub id: ObjectId,
    pub schema: String,
    pub name: String,
    /// Its kind and its full name, such as `function auth.uid()`. It is the same in another database.
    pub identity: String,
    /// The extension that brings it, with its name.
    pub extension: Option<(ObjectId, String)>,
    /// Whether a built-in function has the same name.
    pub has_builtin_namesake: bool,
}

pub struct Inventory {
    pub objects: Vec<Object>,
    by_id: HashMap<ObjectId, usize>,
    by_name: HashMap<String, Vec<usize>>,
}

impl Inventory {
    pub async fn read(client: &Client) -> Result<Inventory> {
        let rows = client.query(include_str!("../../../sql/ddl/inventory.sql"), &[]).await?;
        let objects = rows.iter().map(|row| Object {
            id: (row.get(0), row.get(1)),
            schema: row.get(2),
            name: row.get(3),
            identity: row.get(4),
            extension: row.get::<_, Option<u32>>(5).map(|oid| ((PG_EXTENSION, oid), row.get(6))),
            has_builtin_namesake: row.get(7),
        });
        let objects = objects.collect_vec();
        Ok(Inventory {
            by_id: objects.iter().map(|object| object.id).zip(0..).collect(),
            by_name: objects.iter().map(|object| object.name.clone()).zip(0..).into_group_map(),
            objects,
        })
    }

    pub fn get(&self, id: ObjectId) -> Option<&Object> {
        self.by_id.get(&id).map(|&at| &self.objects[at])
    }

    /// The objects of all kinds and schemas that have a name.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Object> + use<'_> {
        self.by_name.get(name).into_iter().flatten().map(|&at| &self.objects[at])
    }

    /// By schema, the names of the selected objects, and those that the selected extensions bring.
    pub fn names(&self, selection: &Selection) -> BTreeMap<String, BTreeMap<String, Option<String>>> {
        let mut names: BTreeMap<String, BTreeMap<_, _>> = BTreeMap::new();
        for object in &self.objects {
            let extension = match &object.extension {
                Some((id, name)) if selection.contains(*id) => Some(name.clone()),
                None if selection.contains(object.id) => None,
                _ => continue,
            };
            names.entry(object.schema.clone()).or_default().insert(object.name.clone(), extension);
        }
        names
    }
}
