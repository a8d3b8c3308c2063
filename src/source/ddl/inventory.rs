//! The objects of a database that SQL can name.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::selection::Selection;
use super::{ObjectId, PG_EXTENSION};
use crate::catalog::definitions::effects::OUTSIDE_EXTENSIONS;
use crate::config::matches;
use crate::error::Usage;

#[derive(Clone, Copy, PartialEq)]
pub enum ObjectKind {
    Table,
    ForeignTable,
    View,
    MaterializedView,
    Sequence,
    /// A function or a procedure.
    Routine,
    Other,
}

pub struct Object {
    pub id: ObjectId,
    pub kind: ObjectKind,
    pub schema: String,
    pub name: String,
    /// Its kind and its full name, such as `function auth.uid()`. It is the same in another database.
    pub identity: String,
    /// The extension that brings it, with its name.
    pub extension: Option<(ObjectId, String)>,
    /// Whether a built-in function has the same name.
    pub has_builtin_namesake: bool,
    /// Whether the user wants it copied as it is, wherever it leads.
    pub may_reach_outside: bool,
}

impl Object {
    /// As the config has it.
    pub fn full_name(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }

    /// Whether it is a function of an extension such as dblink.
    pub fn is_outside_function(&self) -> bool {
        let extension = self.extension.as_ref().map(|(_, name)| name.as_str());
        self.kind == ObjectKind::Routine && extension.is_some_and(|name| OUTSIDE_EXTENSIONS.contains(&name))
    }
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
            kind: match row.get(8) {
                "table" => ObjectKind::Table,
                "foreign table" => ObjectKind::ForeignTable,
                "view" => ObjectKind::View,
                "materialized view" => ObjectKind::MaterializedView,
                "sequence" => ObjectKind::Sequence,
                "function" | "procedure" => ObjectKind::Routine,
                _ => ObjectKind::Other,
            },
            schema: row.get(2),
            name: row.get(3),
            identity: row.get(4),
            extension: row.get::<_, Option<u32>>(5).map(|oid| ((PG_EXTENSION, oid), row.get(6))),
            has_builtin_namesake: row.get(7),
            may_reach_outside: false,
        });
        let objects = objects.collect_vec();
        Ok(Inventory {
            by_id: objects.iter().map(|object| object.id).zip(0..).collect(),
            by_name: objects.iter().map(|object| object.name.clone()).zip(0..).into_group_map(),
            objects,
        })
    }

    /// Marks the objects that the config's `allow_outside` lists.
    pub fn allow_outside(&mut self, patterns: &[String]) -> Result<()> {
        for pattern in patterns {
            let mut is_found = false;
            for object in self.objects.iter_mut().filter(|object| matches(pattern, &object.full_name())) {
                object.may_reach_outside = true;
                is_found = true;
            }
            ensure!(
                is_found,
                Usage(format!(
                    "`{pattern}` of allow_outside in the config names nothing; write it as schema.name, without arguments"
                ))
            );
        }
        Ok(())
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
