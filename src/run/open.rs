//! Reads and analyses a source.

use std::sync::Arc;

use anyhow::Result;
use tokio_postgres::Client;

use super::Context;
use super::estimate::check_source;
use crate::analysis::catalog::Catalog;
use crate::analysis::scan::{Scan, scan};
use crate::analysis::{Analysis, analyse, configure, links};
use crate::config::Config;
use crate::postgres::{catalog, read};
use crate::values::mask;
use crate::values::spool::Spool;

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

pub struct Opened {
    pub analysis: Analysis,
    pub scan: Scan,
    pub spool: Arc<Spool>,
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
    pub async fn finish(self, context: &Context) -> Result<(Opened, Client)> {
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

    pub fn analyse(self, spool: Spool, context: &Context) -> Result<(Opened, Client)> {
        let Opening { client, mut catalog, memory_limit, config, keep, empty } = self;
        context.progress.begin("analysing", 1);
        let opened = context.compute(|| {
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
            anyhow::Ok(Opened {
                analysis: analyse(catalog, &digests, &spool, config, keep)?,
                scan: digests,
                spool: Arc::new(spool),
            })
        });
        Ok((opened?, client))
    }
}

/// For commands that only look at a source.
pub async fn open(
    context: &Context,
    schemas: &[String],
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Opened> {
    let opening = Opening::new(context.source.connect().await?, schemas, config, keep, &[]).await?;
    Ok(opening.finish(context).await?.0)
}
