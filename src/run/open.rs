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
use crate::rows::mask;
use crate::source::{catalog, read};
use crate::spool::Spool;

/// A catalog that the options fit, and the transaction that read it.
pub struct Opening<'a> {
    pub client: Client,
    pub catalog: Catalog,
    /// A source that needs more is refused before its analysis.
    pub memory_limit: Option<u64>,
    config: &'a Config,
    keep: Option<&'a [String]>,
    empty: Vec<bool>,
}

impl<'a> Opening<'a> {
    pub async fn new(
        client: Client,
        schemas: &[String],
        config: &'a Config,
        keep: Option<&'a [String]>,
        empty: &[String],
    ) -> Result<Opening<'a>> {
        client.batch_execute(read::BEGIN).await?;
        let mut catalog = catalog::read(&client, schemas).await?;
        configure::apply(&mut catalog, config)?;
        configure::listed(&catalog, "the lookups of --keep or of the profile", keep.unwrap_or_default())?;
        let empty = configure::listed(&catalog, "--empty", empty)?;
        read::check_access(&catalog, &empty)?;
        Ok(Opening { client, catalog, memory_limit: None, config, keep, empty })
    }

    /// Reads the rows and lets go of the snapshot. The connection is free again afterwards.
    pub async fn finish(self, context: &Context) -> Result<(Analysed, Client)> {
        let spool = self.rows(context).await?;
        self.client.batch_execute("rollback").await?;
        self.analyse(spool, context)
    }

    pub async fn rows(&self, context: &Context) -> Result<Spool> {
        read::rows(
            &context.source,
            &self.client,
            &self.catalog,
            self.config,
            &self.empty,
            context.jobs,
            &context.progress,
        )
        .await
    }

    pub fn analyse(self, spool: Spool, context: &Context) -> Result<(Analysed, Client)> {
        let Opening { client, mut catalog, memory_limit, config, keep, empty } = self;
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
        Ok((analysed?, client))
    }
}

/// For commands that only look at a source.
pub async fn open(
    context: &Context,
    schemas: &[String],
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Analysed> {
    let opening = Opening::new(context.source.connect().await?, schemas, config, keep, &[]).await?;
    Ok(opening.finish(context).await?.0)
}
