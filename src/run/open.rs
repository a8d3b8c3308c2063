//! Reads and analyses a source.

use std::sync::Arc;

use anyhow::Result;
use tokio_postgres::Client;

use super::estimate::{Allowance, check_source};
use super::select::{Part, Selecting};
use super::{Context, Request, masks};
use crate::analysis::finding::Finding;
use crate::analysis::personal::identifiers::Identifiers;
use crate::analysis::scan::scan;
use crate::analysis::{Analysed, accounts, configure, links, references};
use crate::catalog::Catalog;
use crate::catalog::definitions::SchemaDdl;
use crate::config::Config;
use crate::connect::Database;
use crate::connect::settings::{READ_ONLY, begin_anew};
use crate::conventions::analyse;
use crate::model::{Row, TableId};
use crate::plan::selection::Selected;
use crate::rows::mask::definitions::Definitions;
use crate::rows::recompute::recompute;
use crate::source::select::sample::Sampler;
use crate::source::select::{Choice, RowLocator};
use crate::source::snapshot::{Purpose, Snapshot};
use crate::source::{catalog, large_objects, personal, read, usage};
use crate::spool::Spool;

/// A catalog that the options fit, and the transaction that read it.
pub struct Opening<'a> {
    pub snapshot: Snapshot,
    pub catalog: Catalog,
    /// A source that needs more is refused before its analysis.
    pub memory: Allowance,
    /// Whether long values are dropped as they are read, for a run that makes no copy.
    pub abridges: bool,
    config: &'a Config,
    keep: Option<&'a [String]>,
    empty: Vec<bool>,
    /// What is masked beside the rows.
    definitions: Option<Definitions<'a>>,
}

/// What was read under the snapshot.
pub struct Reading {
    spool: Spool,
    /// Real values of masked columns that the spool lacks.
    identifiers: Identifiers,
    pinned: Vec<(TableId, Row)>,
    /// Set for a part of the source, whose own rows do not show its lookups and its derived columns.
    surveyed: Option<(Vec<String>, Vec<Finding>)>,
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
        let mut opening = Opening::under(snapshot, schemas, config, keep, empty).await?;
        accounts::adopt(&mut opening.catalog, keep.unwrap_or_default());
        Ok(opening)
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
        catalog.usage = usage::read(&snapshot.client, &catalog).await?;
        personal::check_conditions(&snapshot.client, &catalog, config).await?;
        Ok(Opening {
            snapshot,
            catalog,
            memory: Allowance::default(),
            abridges: false,
            config,
            keep,
            empty,
            definitions: None,
        })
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

    /// Has the definitions of a copy masked with its rows.
    pub async fn include_definitions(&mut self, ddl: &'a mut SchemaDdl) -> Result<()> {
        if self.config.has_masks() {
            let outside = personal::outside_rows(&self.snapshot.client, ddl).await?;
            self.definitions = Some(Definitions { ddl, outside });
        }
        Ok(())
    }

    /// Reads the rows, lets go of the snapshot and its locks, and analyses them.
    pub async fn finish(self, context: &Context) -> Result<Analysed> {
        let reading = self.rows(context).await?;
        self.let_go_and_analyse(reading, context).await
    }

    /// The same for the rows that a request selects. Also says what was selected, unless that is everything.
    pub async fn finish_selection(
        mut self,
        context: &Context,
        request: &Request,
    ) -> Result<(Analysed, Option<Selected>)> {
        if !request.is_subset && !request.selection.narrows() {
            let locator = self.locator();
            let choice = Choice::check(locator, &request.selection, request.tweaking.seed).await?;
            let mut reading = self.rows(context).await?;
            reading.pinned = choice.pinned_positions(locator, None).await?;
            return Ok((self.let_go_and_analyse(reading, context).await?, None));
        }
        let selecting = Selecting {
            context,
            client: &self.snapshot.client,
            config: self.config,
            selection: &request.selection,
            seed: request.tweaking.seed,
            keep: self.keep,
            empty: &self.empty,
            memory: self.memory,
            is_compared: request.is_subset && request.report,
        };
        let spool = self.new_spool()?;
        let Part { catalog, lookups, derived, pinned, selected, whole } =
            selecting.read(&self.catalog, &spool).await?;
        self.catalog = catalog;
        large_objects::read(&self.snapshot.client, &self.catalog, &spool).await?;
        let identifiers = masks::unspooled_identifiers(
            context,
            self.locator(),
            self.config,
            &spool,
            self.definitions.as_ref(),
            true,
        )
        .await?;
        let reading = Reading { spool, identifiers, pinned, surveyed: Some((lookups, derived)) };
        let analysed = self.let_go_and_analyse(reading, context).await?;
        Ok((Analysed { whole, ..analysed }, Some(selected)))
    }

    fn new_spool(&self) -> Result<Spool> {
        let tables = self.catalog.tables.len();
        if self.abridges { Spool::abridged(tables) } else { Spool::new(tables) }
    }

    fn locator(&self) -> RowLocator<'_> {
        RowLocator { client: &self.snapshot.client, catalog: &self.catalog }
    }

    /// Reads all rows.
    pub async fn rows(&self, context: &Context) -> Result<Reading> {
        let Opening { snapshot, catalog, config, empty, .. } = self;
        self.check_size().await?;
        let spool = self.new_spool()?;
        let queue = read::queue(catalog, empty).into();
        let reader =
            read::Reader { snapshot, catalog, config, progress: &context.progress, spool: &spool, queue };
        read::rows(&context.source, reader, context.jobs).await?;
        let identifiers = masks::unspooled_identifiers(
            context,
            self.locator(),
            config,
            &spool,
            self.definitions.as_ref(),
            false,
        )
        .await?;
        Ok(Reading { spool, identifiers, pinned: Vec::new(), surveyed: None })
    }

    /// Refuses a source that is too large before it is read. Its rows are counted only if its pages could hold too many.
    async fn check_size(&self) -> Result<()> {
        const SMALLEST_ROW: u64 = 28;
        let most_rows: Vec<_> =
            self.catalog.tables.iter().map(|table| table.heap_bytes / SMALLEST_ROW).collect();
        if check_source(&self.catalog, &most_rows, self.memory).is_ok() {
            return Ok(());
        }
        check_source(&self.catalog, &Sampler::new(self.locator(), &self.empty).await?.rows, self.memory)
    }

    async fn let_go_and_analyse(self, reading: Reading, context: &Context) -> Result<Analysed> {
        begin_anew(&self.snapshot.client, READ_ONLY).await?;
        Ok(self.analyse(reading, context)?.0)
    }

    pub fn analyse(self, reading: Reading, context: &Context) -> Result<(Analysed, Client)> {
        let Opening { snapshot, mut catalog, config, keep, empty, definitions, .. } = self;
        let Reading { spool, identifiers, pinned, surveyed } = reading;
        let spool = Arc::new(spool);
        context.progress.begin("analysing", 1);
        let analysed = context.compute(|| {
            let mut digests = scan(&catalog, &spool)?;
            match &surveyed {
                Some((lookups, derived)) => {
                    recompute(&catalog, lookups, derived.clone(), &mut digests, &spool)?
                }
                None => {
                    let sizes: Vec<u64> = digests.iter().map(|digest| digest.rows.into()).collect();
                    references::find(&mut catalog, &digests, &spool, &sizes, config)?;
                }
            }
            configure::spread_masks(&mut catalog, config)?;
            links::cut_off(&mut catalog, &digests, &empty)?;
            masks::apply(context, &catalog, config, (&spool, definitions), identifiers, &mut digests)?;
            let keep = surveyed.as_ref().map(|(lookups, _)| &lookups[..]).or(keep);
            let mut analysis = analyse(catalog, &digests, &spool, config, keep)?;
            Arc::make_mut(&mut analysis.source).pin(&pinned);
            anyhow::Ok(Analysed { analysis, scan: digests, spool, whole: None })
        });
        Ok((analysed?, snapshot.client))
    }
}

/// The request, with each table under the label that the source gives it. Users may qualify a name, or change its case.
pub async fn spelled(context: &Context, request: &Request) -> Result<Request> {
    request.check()?;
    if !request.names_tables() {
        return Ok(request.clone());
    }
    let snapshot = Snapshot::take(&context.source, &request.schemas, Purpose::Read).await?;
    request.spelled_as(&catalog::read(&snapshot.client, &request.schemas).await?)
}

/// For commands that only look at a source, and jump between its rows to count features.
pub async fn open(context: &Context, request: &Request) -> Result<Analysed> {
    open_with(context, request, Allowance::default()).await
}

/// For those that need only the analysis, which can page.
pub async fn open_any_size(context: &Context, request: &Request) -> Result<Analysed> {
    open_with(context, request, Allowance { limit: request.memory_limit, may_page: true }).await
}

async fn open_with(context: &Context, request: &Request, memory: Allowance) -> Result<Analysed> {
    let request = spelled(context, request).await?;
    let opening =
        Opening::new(&context.source, &request.schemas, &request.config, request.lookups(), &[]).await?;
    Opening { memory, ..opening }.finish(context).await
}
