//! Reads and analyses a source.

use std::sync::Arc;

use anyhow::Result;
use tokio_postgres::Client;

use super::Context;
use super::estimate::check_source;
use crate::analysis::scan::scan;
use crate::analysis::{Analysed, analyse, configure, links};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::connect::Database;
use crate::connect::settings::{READ_ONLY, begin_anew};
use crate::rows::mask;
use crate::source::snapshot::{Purpose, Snapshot};
use crate::source::{catalog, large_objects, read};
use crate::spool::Spool;

/// A catalog that the options fit, and the transaction that read it.
pub struct Opening<'a> {
    pub snapshot: Snapshot,
    pub catalog: Catalog,
    /// A source that needs more is refused before its analysis.
    pub memory_limit: Option<u64>,
    config: &'a Config,
    keep: Option<&'a [String]>,
    empty: Vec<bool>,
}

impl<'a> Opening<'a> {
    pub async fn new(
        database: &Database,
        schemas: &[String],
        config: &'a Config,
        keep: Option<&'a [String]>,
        empty: &[String],
    ) -> Result<Opening<'a>> {
        let snapshot = Snapshot::take(database, schemas, Purpose::Read).await?;
        Opening::under(snapshot, schemas, config, keep, empty).await
    }

    pub async fn under(
        snapshot: Snapshot,
        schemas: &[String],
        config: &'a Config,
        keep: Option<&'a [String]>,
        empty: &[String],
    ) -> Result<Opening<'a>> {
        let mut catalog = catalog::read(&snapshot.client, schemas).await?;
        configure::apply(&mut catalog, config)?;
        configure::listed(&catalog, "the lookups of --keep or of the profile", keep.unwrap_or_default())?;
        let empty = configure::listed(&catalog, "--empty", empty)?;
        read::check_access(&catalog, &empty)?;
        Ok(Opening { snapshot, catalog, memory_limit: None, config, keep, empty })
    }

    /// Has the large objects read with the rows, as a copy needs. This changes the search path, so definitions come first.
    pub async fn include_large_objects(&mut self) -> Result<()> {
        let client = &self.snapshot.client;
        client
            .batch_execute(&format!(
                "set local search_path = {}",
                self.catalog.search_path(&self.catalog.schemas)
            ))
            .await?;
        large_objects::find(client, &mut self.catalog, self.config, &self.empty).await
    }

    /// Reads the rows, lets go of the snapshot and its locks, and analyses them.
    pub async fn finish(self, context: &Context) -> Result<Analysed> {
        let spool = self.rows(context).await?;
        begin_anew(&self.snapshot.client, READ_ONLY).await?;
        Ok(self.analyse(spool, context)?.0)
    }

    pub async fn rows(&self, context: &Context) -> Result<Spool> {
        read::rows(
            &context.source,
            &self.snapshot,
            &self.catalog,
            self.config,
            &self.empty,
            context.jobs,
            &context.progress,
        )
        .await
    }

    pub fn analyse(self, spool: Spool, context: &Context) -> Result<(Analysed, Client)> {
        let Opening { snapshot, mut catalog, memory_limit, config, keep, empty } = self;
        context.progress.begin("analysing", 1);
        let analysed = context.compute(|| {
            check_source(&catalog, &spool, memory_limit)?;
            let mut digests = scan(&catalog, &spool)?;
            links::find(&mut catalog, &digests, config);
            configure::spread_masks(&mut catalog, config)?;
            links::cut_off(&mut catalog, &digests, &empty)?;
            if mask::apply(&catalog, &digests, &spool)? {
                digests.clear();
                digests = scan(&catalog, &spool)?;
            }
            mask::check(&catalog, &digests, config)?;
            anyhow::Ok(Analysed {
                analysis: analyse(catalog, &digests, &spool, config, keep)?,
                scan: digests,
                spool: Arc::new(spool),
            })
        });
        Ok((analysed?, snapshot.client))
    }
}

/// For commands that only look at a source.
pub async fn open(
    context: &Context,
    schemas: &[String],
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Analysed> {
    let opening = Opening::new(&context.source, schemas, config, keep, &[]).await?;
    opening.finish(context).await
}
