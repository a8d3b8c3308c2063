//! The definitions of a schema's objects, as typed statements in an order in which they can run.

pub mod effects;
pub mod order;
pub mod partitions;
pub mod references;
pub mod reprint;
mod statement;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use self::statement::{ForeignKey, Kind, Section, Statement, StatementId, UniqueKey};

/// Everything that a copy needs besides its rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SchemaDdl {
    /// By section, and each after those that it needs.
    pub statements: Vec<Statement>,
    /// By schema, the name of each object that is copied, and of each that an extension brings, with that extension.
    pub names: BTreeMap<String, BTreeMap<String, Option<String>>>,
    /// The extensions that another database needs.
    pub extensions: Vec<Extension>,
    pub schemas: BTreeMap<String, SchemaTraits>,
    /// The schemas that objects are copied from, and that the target database has for purposes of its own.
    pub occupied: BTreeSet<String>,
    /// The numbers that stand for the oids of the partitions that the source lacks, each with the date from which
    /// a copy needs it.
    #[serde(skip)]
    pub added_relations: BTreeMap<u32, i64>,
    /// The keys that count as valid in the source, although some of its rows have no parent.
    #[serde(skip)]
    pub broken_keys: Vec<ForeignKey>,
    /// For the report.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extension {
    pub name: String,
    pub schema: String,
    /// False if no definition depends on it, so that the copy can be built without it.
    pub is_required: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SchemaTraits {
    pub owner: String,
    pub comment: Option<String>,
    /// Privileges and roles.
    pub grants: Vec<(String, String)>,
    /// Whether it holds more than is copied, such as an extension, and so has to stay on search paths.
    pub holds_more: bool,
}

impl SchemaDdl {
    /// The names of the objects that are copied from a schema.
    pub fn copied(&self, schema: &str) -> impl Iterator<Item = &String> {
        let names = self.names.get(schema).into_iter().flatten();
        names.filter(|(_, extension)| extension.is_none()).map(|(name, _)| name)
    }

    pub fn section(&self, section: Section) -> impl Iterator<Item = &Statement> {
        self.statements.iter().filter(move |statement| statement.section == section)
    }
}
