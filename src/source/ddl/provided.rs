//! What another database has already, so that a copy uses it and does not bring its own.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::inventory::{Inventory, Object};
use crate::catalog::definitions::Extension;

#[derive(Default)]
pub struct Provided {
    identities: BTreeSet<String>,
    /// The schemas that are somebody else's, and into which nothing is copied.
    schemas: BTreeSet<String>,
    /// Those that are installed or can be.
    extensions: BTreeSet<String>,
    /// Whether it has an extension such as dblink installed, which built SQL could call.
    pub(super) has_outside_functions: bool,
}

impl Provided {
    /// Reads the target. What came with an earlier copy of the names `copy` does not count, since it will be replaced.
    pub async fn read(target: &Client, copy: &[String]) -> Result<Provided> {
        let replaced = earlier_copy(target, copy).await?;
        // A copy may share `public`, or an extension's schema, as long as nothing else is in it.
        let others = "select nspname::text from pg_namespace n
                      where nspname <> 'public' and not exists (select from pg_extension where extnamespace = n.oid)";
        let mut provided = Provided::default();
        provided.schemas.extend(target.query(others, &[]).await?.iter().map(|row| row.get::<_, String>(0)));
        for object in Inventory::read(target).await?.objects {
            provided.has_outside_functions |= object.is_outside_function();
            if object.extension.is_none() && !replaced.contains(&object.schema) {
                provided.schemas.insert(object.schema);
                provided.identities.insert(object.identity);
            }
        }
        provided.schemas.retain(|schema| !replaced.contains(schema));
        let extensions =
            "select name::text from pg_available_extensions union select extname::text from pg_extension";
        provided
            .extensions
            .extend(target.query(extensions, &[]).await?.iter().map(|row| row.get::<_, String>(0)));
        Ok(provided)
    }

    pub(super) fn has(&self, object: &Object) -> bool {
        self.identities.contains(&object.identity)
    }

    /// Refuses a copy that cannot be built without an extension which the target's server does not offer.
    pub(super) fn check_extensions(&self, needed: &[Extension]) -> Result<()> {
        let missing = needed
            .iter()
            .filter(|extension| extension.is_required && !self.extensions.contains(&extension.name));
        let missing = missing.map(|extension| &extension.name).join(", ");
        ensure!(
            missing.is_empty(),
            "the copy needs extensions that the target's server does not have: {missing}; install their packages there \
             (for --to-file, on this machine)"
        );
        Ok(())
    }

    pub(super) fn has_schema(&self, schema: &str) -> bool {
        self.schemas.contains(schema)
    }
}

/// The schemas `copy`, and those that Aspect made along with them.
async fn earlier_copy(target: &Client, copy: &[String]) -> Result<Vec<String>> {
    let mut schemas = copy.to_vec();
    let has_records = "select from pg_class c join pg_namespace n on n.oid = relnamespace
                       where (nspname, relname) = ('aspect', 'copy') and has_schema_privilege(n.oid, 'usage')";
    if target.query_opt(has_records, &[]).await?.is_some() {
        let sql = "select nspname::text from aspect.copy join pg_namespace n on (n.oid, nspname) = (namespace, name)
                   where run in (select run from aspect.copy where name = any ($1))";
        schemas.extend(target.query(sql, &[&copy]).await?.iter().map(|row| row.get::<_, String>(0)));
    }
    Ok(schemas)
}
