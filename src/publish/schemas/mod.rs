//! Builds a copy in hidden schemas, and puts it in its place in one transaction.

mod access;
mod build;
pub mod citus;
pub mod contents;
mod extensions;
pub mod swap;
mod tasks;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use itertools::Itertools;

pub use self::access::DEFAULT_GRANTS;
use self::access::Roles;
use self::build::Builder;
use self::citus::Distribution;
use crate::connect::Database;
use crate::progress::Progress;
use crate::rows::generator::RowGenerator;
use crate::source::ddl::{Naming, Renamer, SchemaDdl};
use crate::sql::ident;

/// Nothing built here counts until the swap commits, which waits for the log of all of it.
const SETTINGS: &str = "set synchronous_commit = off; set check_function_bodies = off; set lock_timeout = 0;
    set maintenance_work_mem = '256MB'; set work_mem = '128MB'; set default_tablespace = ''";

pub struct Build<'a> {
    pub run: i64,
    pub work_schema: &'a str,
    pub ddl: &'a SchemaDdl,
    pub naming: &'a Naming,
    pub distribution: Option<&'a Distribution>,
    pub generator: Arc<RowGenerator>,
    pub progress: &'a Progress,
}

/// A copy that waits in its hidden schemas.
pub struct Built {
    /// For the report.
    pub notes: Vec<String>,
    /// SQL that can run only once the schemas have their final names.
    pub last_steps: Vec<String>,
}

impl Build<'_> {
    /// Builds the copy anew.
    pub async fn build(&self, database: &Database, jobs: usize) -> Result<Built> {
        let hidden = self.naming.building(self.run);
        let client = database.connect().await?;
        for schema in hidden.targets() {
            client.batch_execute(&format!("create schema {}", ident(&schema))).await?;
        }
        access::revoke_defaults(&client, &hidden.targets()).await?;
        let (extensions, notes) = extensions::install(&client, self.ddl, self.naming).await?;
        let roles = Roles::read(&client, &hidden.targets()).await?;
        drop(client);

        let settings = format!("{SETTINGS}; set search_path = {}", self.path(&hidden, &extensions));
        let builder = Builder {
            build: self,
            pool: database.pool(jobs, &settings).await?,
            renamer: Renamer { ddl: self.ddl, naming: &hidden, extensions: &extensions },
            published: Renamer { ddl: self.ddl, naming: self.naming, extensions: &extensions },
            roles,
            left_out: Mutex::default(),
            notes: Mutex::new(notes),
        };
        builder.build().await?;

        let mut last_steps = builder.last_steps();
        if !last_steps.is_empty() {
            last_steps.insert(0, format!("set local search_path = {}", self.path(self.naming, &extensions)));
            last_steps.push("set local search_path = ''".into());
        }
        Ok(Built { notes: builder.into_notes(), last_steps })
    }

    /// The search path under which the bodies of functions find what they name without a schema.
    fn path(&self, naming: &Naming, extensions: &BTreeMap<String, String>) -> String {
        let catalog = &self.generator.analysis.catalog;
        let asked = catalog.schemas.iter().map(|schema| &naming.0[schema]);
        let own = asked.chain(naming.0.values()).cloned().collect_vec();
        // The target may keep an extension in another schema than the source does.
        let homes = self.ddl.extensions.iter().filter_map(|extension| extensions.get(&extension.name));
        let homes = homes.filter(|&home| home != "pg_catalog").unique().map(|home| ident(home));
        itertools::chain([catalog.search_path(&own)], homes).join(", ")
    }
}
