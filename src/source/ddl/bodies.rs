//! The objects that the bodies of functions name. PostgreSQL does not record these as dependencies.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::inventory::{Inventory, Object};
use super::{ObjectId, PG_CLASS, PG_PROC, PG_TYPE};
use crate::catalog::definitions::effects;
use crate::catalog::definitions::references::{self, Author, Meaning, Reference, Usage, path_entries};

pub struct Mention {
    pub object: ObjectId,
    pub usage: Usage,
    pub binding: Binding,
}

/// What decides which object a name stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Binding {
    /// Its schema, or the function's own search path. A copy of the function has these rewritten.
    Fixed,
    /// The search path of whoever calls the function.
    CallersPath,
    /// It is in a string that may be mere data, and is never rewritten.
    InString,
}

#[derive(Default)]
pub struct Body {
    /// The function's name with its schema and arguments.
    pub name: String,
    pub mentions: Vec<Mention>,
    /// Whether it may use objects that it does not name: it builds SQL, or it cannot be read.
    pub is_unpredictable: bool,
    /// The same, where it may also change them.
    pub may_change_anything: bool,
    /// Only a volatile function can itself write.
    pub is_volatile: bool,
    /// Whether its language can use the server's files and network.
    pub is_untrusted: bool,
    /// Whether it runs a command such as `COPY`, or calls a function such as `pg_terminate_backend`.
    pub acts_on_server: bool,
    pub ends_transactions: bool,
    /// Whether it names something that a copied schema does not have, or creates a table in any schema. Such a name is
    /// not rewritten.
    pub names_absent_object: bool,
}

/// By function.
pub struct Bodies(pub BTreeMap<ObjectId, Body>);

/// Where the names in one function are looked up.
struct Scope<'a> {
    inventory: &'a Inventory,
    /// Those that are copied.
    schemas: &'a [String],
    own_path: Option<Vec<String>>,
    /// The schemas that its callers probably have on their path.
    likely: Vec<&'a str>,
}

impl Bodies {
    pub async fn read(client: &Client, inventory: &Inventory, schemas: &[String]) -> Result<Bodies> {
        let mut bodies = BTreeMap::new();
        for row in client.query(include_str!("../../../sql/ddl/functions.sql"), &[]).await? {
            let own_schema: &str = row.get(2);
            let scope = Scope {
                inventory,
                schemas,
                own_path: row.get::<_, Option<&str>>(5).map(path_entries),
                likely: schemas.iter().map(String::as_str).chain([own_schema, "public"]).collect(),
            };
            let is_sql: bool = row.get(4);
            let mut body = Body {
                name: row.get(1),
                is_unpredictable: !is_sql,
                may_change_anything: !is_sql,
                is_volatile: row.get(6),
                is_untrusted: row.get(7),
                ..Body::default()
            };
            if is_sql {
                scope.read(row.get(3), false, &mut body);
            }
            bodies.insert((PG_PROC, row.get(0)), body);
        }
        Ok(Bodies(bodies))
    }

    /// What a function's code names. Any other object names nothing.
    pub fn named_by(&self, id: ObjectId) -> impl Iterator<Item = ObjectId> {
        let mentions = self.0.get(&id).into_iter().flat_map(|body| &body.mentions);
        mentions.filter(|mention| mention.binding != Binding::InString).map(|mention| mention.object)
    }
}

impl Scope<'_> {
    fn read(&self, text: &str, is_data: bool, body: &mut Body) {
        let references = references::read(text, Author::User);
        body.is_unpredictable |= !is_data && (references.is_dynamic || references.is_opaque);
        if !is_data {
            body.may_change_anything |= effects::may_change_anything(text);
            body.acts_on_server |= effects::acts_on_server(text);
            body.ends_transactions |= effects::ends_transactions(text);
        }
        for reference in references.found {
            if let Reference::Name { name, usage: Usage::Call, .. } = &reference {
                let is_users_own = self.inventory.named(name).any(|object| object.extension.is_none());
                body.acts_on_server |= effects::is_outside_function(name) && !is_users_own;
            }
            match reference {
                Reference::Name { schema: Some(schema), name, usage, .. } => {
                    let binding = if is_data { Binding::InString } else { Binding::Fixed };
                    let objects =
                        self.inventory.named(&name).filter(|object| object.schema == schema).collect_vec();
                    let is_object = !is_data && usage != Usage::Unknown;
                    let may_be_made =
                        self.schemas.contains(&schema) || usage == Usage::Write && schema != "pg_temp";
                    body.names_absent_object |= is_object && objects.is_empty() && may_be_made;
                    body.mentions.extend(objects.into_iter().map(|object| Mention {
                        object: object.id,
                        usage,
                        binding,
                    }));
                }
                Reference::Name { schema: None, name, usage, .. } if !is_data => {
                    let binding = if self.own_path.is_some() { Binding::Fixed } else { Binding::CallersPath };
                    let objects = self.unqualified(&name, usage).into_iter();
                    body.mentions.extend(objects.map(|object| Mention { object: object.id, usage, binding }));
                }
                Reference::Text { value, meaning: Meaning::Data, .. } if !is_data => {
                    self.read(&value, true, body)
                }
                Reference::Text { value, meaning: Meaning::Code | Meaning::Object, .. } if !is_data => {
                    self.read(&value, false, body)
                }
                _ => {}
            }
        }
    }

    /// The objects that a name without a schema may stand for.
    fn unqualified(&self, name: &str, usage: Usage) -> Vec<&Object> {
        let fits = |object: &&Object| match usage {
            Usage::Read | Usage::Write => object.id.0 == PG_CLASS,
            // An extension's `max` or `replace` is for its own types, which bring it along anyway.
            Usage::Call => {
                object.id.0 == PG_PROC && !(object.has_builtin_namesake && object.extension.is_some())
            }
            Usage::Cast => object.id.0 == PG_TYPE,
            // Such as the type of a variable. Most of these words are columns.
            Usage::Unknown => object.id.0 == PG_TYPE && object.extension.is_some(),
        };
        let candidates = self.inventory.named(name).filter(fits).collect_vec();
        if let Some(path) = &self.own_path {
            return candidates.into_iter().filter(|object| path.contains(&object.schema)).collect();
        }
        // A table of the copied schemas hides its namesakes.
        let is_copied = |object: &&Object| object.id.0 == PG_CLASS && self.schemas.contains(&object.schema);
        if candidates.iter().any(is_copied) {
            return candidates.into_iter().filter(is_copied).collect();
        }
        let (likely, others): (Vec<_>, Vec<_>) =
            candidates.into_iter().partition(|object| self.likely.contains(&object.schema.as_str()));
        let is_in_one_schema = others.iter().map(|object| &object.schema).all_equal();
        if likely.is_empty() && is_in_one_schema { others } else { likely }
    }
}
